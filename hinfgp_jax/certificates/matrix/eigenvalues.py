"""The largest eigenvalue of very many small Hermitian matrices, from above.

LAPACK takes them one at a time. Here the batch is the last axis, and every step is a vector
operation on it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_LAGUERRE_STEPS = 3
_LEAST_SQUARE = 1e-200

Matrices = Float[Array, "n n batch"]


def largest_eigenvalue(real: Matrices, imaginary: Matrices) -> Float[Array, " batch"]:
    """Never below it but for rounding, and close to it unless it is repeated."""
    size = len(real)
    if size == 1:
        return real[0, 0]
    diagonal, squares = _tridiagonal(real, imaginary)
    center = sum(diagonal) / size
    diagonal = [x - center for x in diagonal]
    # Samuelson's inequality, which is an equality for two rows.
    spread = (sum(x * x for x in diagonal) + 2 * sum(squares)) * ((size - 1) / size)
    radius = jnp.sqrt(spread + _LEAST_SQUARE)
    if size == 2:
        return center + radius
    scale = 1 / radius
    scaled = jnp.stack([x * scale for x in diagonal] + [x * scale * scale for x in squares])

    def step(_: int, x: Array) -> Array:
        return _laguerre(scaled[:size], scaled[size:], x)

    return center + radius * jax.lax.fori_loop(0, _LAGUERRE_STEPS, step, jnp.ones_like(radius))


def _tridiagonal(real: Matrices, imaginary: Matrices) -> tuple[list[Array], list[Array]]:
    """The diagonal, and the squared sizes beside it, by Householder's reflections."""
    diagonal, squares = [], []
    while len(real) > 1:
        diagonal.append(real[0, 0])
        x, y = real[1:, 0], imaginary[1:, 0]
        squares.append(_total(x * x + y * y))
        real, imaginary = real[1:, 1:], imaginary[1:, 1:]
        if len(real) > 1:
            real, imaginary = _reflected(real, imaginary, x, y, squares[-1])
    return [*diagonal, real[0, 0]], squares


def _reflected(
    real: Matrices, imaginary: Matrices, x: Array, y: Array, square: Array
) -> tuple[Matrices, Matrices]:
    """On both sides, by the reflection that takes `x + iy` to the first axis."""
    first = jnp.sqrt(x[0] ** 2 + y[0] ** 2)
    is_zero, length = first**2 < _LEAST_SQUARE, jnp.sqrt(square)
    stretch = length / jnp.where(is_zero, 1, first)
    scale = jax.lax.rsqrt(square + length * first + _LEAST_SQUARE)[None]
    head = jnp.where(is_zero, length, x[0] * stretch), y[0] * stretch
    x, y = (
        jnp.concatenate([(v[0] + h)[None], v[1:]]) * scale
        for v, h in zip((x, y), head, strict=True)
    )
    p = _total(real * x[:, None] + imaginary * y[:, None])
    q = _total(real * y[:, None] - imaginary * x[:, None])
    half = _total(x * p + y * q)[None] / 2
    p, q = p - half * x, q - half * y
    real -= (
        x[:, None] * p[None] + y[:, None] * q[None] + p[:, None] * x[None] + q[:, None] * y[None]
    )
    imaginary -= (
        y[:, None] * p[None] - x[:, None] * q[None] + q[:, None] * x[None] - p[:, None] * y[None]
    )
    return real, imaginary


def _total(terms: Array) -> Array:
    """Over the first axis. Unlike a reduction, this fuses with its neighbours."""
    return sum(terms[1:], terms[0])


def _laguerre(diagonal: Array, squares: Array, x: Array) -> Array:
    """From above all the roots of a polynomial with real roots, a step never passes the largest."""
    size = len(diagonal)
    before: tuple = (1.0, 0.0, 0.0)
    value, slope, curvature = x - diagonal[0], 1.0, 0.0
    for entry, square in zip(diagonal[1:], squares, strict=True):
        gap, now = x - entry, (value, slope, curvature)
        curvature = gap * curvature + 2 * slope - square * before[2]
        slope = gap * slope + value - square * before[1]
        value, before = gap * value - square * before[0], now
    root = jnp.sqrt(jnp.maximum((size - 1) * ((size - 1) * slope**2 - size * value * curvature), 0))
    return x - jnp.where((value > 0) & (slope > 0), size * value / (slope + root), 0)
