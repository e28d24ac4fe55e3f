"""A convex set of errors, at one frequency, on which an interconnection keeps a gain below 1.

The set holds 0. So if an error lies in it at every frequency, so does each smaller multiple, no
pole crosses the axis on the way from the mean, and the loop is as stable as the mean's.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hinfgp_jax.certificates.matrix.claim import Interconnection
from hinfgp_jax.systems import factoring

# The uncertainty is enlarged by this share, so that it has full rank. That only shrinks the set.
_FULL_RANK = 1e-8
# A radius that is small beside the center is kept from vanishing, which would make the set jump.
_SMALL_RADIUS, _LEAST_RADIUS = 0.01, 3e-4
_LEAST_SHARE = 1e-24  # of the largest variance, that the scales take for an entry that is known
_LEAST_SIZE = 1e-100
_EXPONENTS = np.linspace(-1, 1, 5)
_SHARPNESS = 8.0  # of the choice among the exponents, which must be smooth in frequency
_REPEATED = 1e-6  # the relative gap below which a slope stands in for a divided difference


class ConvexSet(NamedTuple):
    """The errors `E` for which `hermitian(E)`, which is linear in them, has no eigenvalue of 1."""

    left: Complex[Array, "inputs+outputs outputs"]
    """If its last `outputs` rows are 0, the set's boundary is made of planes."""
    right: Complex[Array, "inputs inputs+outputs"]
    gains: Complex[Array, "outputs inputs"]

    def hermitian(self, error: Complex[Array, "outputs inputs"]) -> Array:
        half = self.left @ (self.gains * error) @ self.right
        return half + half.conj().T

    def entry_sizes(self) -> Float[Array, "outputs inputs"]:
        """Above the squared Frobenius norm of `hermitian`, for an error of 1 in one entry."""
        rows, columns = power(self.left).sum(axis=0), power(self.right).sum(axis=1)
        return 4 * power(self.gains) * jnp.outer(rows, columns)


def power(values: Array) -> Array:
    """`abs` squared, with a derivative at 0."""
    return values.real**2 + values.imag**2


def convex_set(loop: Interconnection, variances: Float[Array, "outputs inputs"]) -> ConvexSet:
    """The nominal gain must be below 1. Any `variances` are safe, and true ones are best."""
    outputs, inputs = loop.gains.shape
    variances = variances * power(loop.gains)
    rows, columns = _scales(variances)
    center, (before, from_before), (after, from_after) = _as_a_ball(loop, rows, columns)
    center = from_before @ center @ from_after.conj().T
    # With Δ' = to_rows Δ to_columns, the claim is |(I - center Δ') q| > |Δ' q| for every q.
    to_rows, to_columns = after.conj().T / rows[None], before / columns[:, None]

    dilation = jnp.pad(center, ((0, outputs), (inputs, 0)))
    dilation += dilation.conj().T
    values, vectors = factoring.eigh(dilation)
    exponent = jax.lax.stop_gradient(
        _best_exponent(values, vectors, to_rows, to_columns, variances)
    )
    whitening, plane, curve = _spectral(_tangent, dilation, exponent, values, vectors)
    left = jnp.vstack([plane[:inputs, inputs:], curve[inputs:, inputs:]]) @ to_rows
    right = jnp.pad(to_columns @ whitening[:inputs, :inputs], ((0, 0), (0, outputs)))
    return ConvexSet(left, right, loop.gains)


def _scales(variances: Float[Array, "outputs inputs"]) -> tuple[Array, Array]:
    """Of the rows and the columns, so that the set does not depend on the channels' units."""
    variances = variances + _LEAST_SHARE * variances.max() + _LEAST_SIZE
    rows = variances.sum(axis=1)
    for _ in range(3):
        columns = (variances / rows[:, None]).sum(axis=0)
        rows = (variances / columns[None]).sum(axis=1)
    return jnp.sqrt(rows), jnp.sqrt(columns)


def _as_a_ball(loop: Interconnection, rows: Array, columns: Array) -> tuple[Array, tuple, tuple]:
    """The claim is that `I - (center + before Θ after*) Δ` is regular for each contraction `Θ`.

    Each factor comes with its inverse.
    """
    nominal, left, right = loop.nominal, loop.left * rows[None], columns[:, None] * loop.right
    gap = jnp.eye(nominal.shape[1]) - nominal.conj().T @ nominal
    solved = factoring.solve(gap, jnp.hstack([right.conj().T, nominal.conj().T @ left]))
    from_right, from_left = jnp.split(solved, [len(right)], axis=1)
    center = columns[:, None] * loop.feedback * rows[None] + right @ from_left
    squares = right @ from_right, left.conj().T @ (left + nominal @ from_left)

    traces = [jnp.trace(square).real + _LEAST_SIZE for square in squares]
    radius = jnp.sqrt(traces[0] * traces[1])
    size = jnp.sqrt(power(center).sum() + _LEAST_SIZE**2)
    floor = (
        _FULL_RANK * (radius + size)
        + _LEAST_RADIUS * size * (size / (size + radius / _SMALL_RADIUS)) ** 4
    )
    before, after = (
        factoring.cholesky(radius / trace * square + floor * jnp.eye(len(square)))
        for square, trace in zip(squares, traces, strict=True)
    )
    return center, before, after


def _tangent(value: Float[Array, ""], exponent: Float[Array, ""]) -> Float[Array, " 3"]:
    """For one singular value of the center: the whitening, and the gains of the plane and curve.

    Below 1 the safe errors fill a disk, which is kept. Above 1 they lie outside a disk, and a
    tangent stands in for it. `exponent` moves the tangent, to balance rows against columns.
    """
    size = jnp.where(value < 0, -value, value)
    outside, inside = jnp.maximum(size, 1), jnp.where(size < 1, size, 0)
    slope = ((1 + outside**2) / (2 * outside)) ** exponent
    room = (2 * slope - (slope - 1) ** 2 / jnp.maximum(outside - 1, _FULL_RANK)) / (outside + 1)
    plane = jnp.where(size < 1, value, jnp.sign(value) * slope)
    curve = jnp.where(size < 1, jnp.sqrt(1 - inside**2), 0)
    return jnp.stack([room**-0.5, plane * room**-0.5, curve])


def _best_exponent(
    values: Array, vectors: Array, to_rows: Array, to_columns: Array, variances: Array
) -> Float[Array, ""]:
    """Near the one that makes the Hermitian matrix least, in mean square."""
    inputs = len(to_columns)
    rows, columns = power(vectors[inputs:].conj().T @ to_rows), power(to_columns @ vectors[:inputs])
    couplings = rows @ variances @ columns

    def cost(exponent: Array) -> Array:
        whitening, plane, curve = jax.vmap(_tangent, (0, None), 1)(values, exponent) ** 2
        return jnp.log((plane + curve) @ couplings @ whitening + _LEAST_SIZE)

    return jax.nn.softmax(-_SHARPNESS * jax.vmap(cost)(_EXPONENTS)) @ _EXPONENTS  # type: ignore[arg-type]


Functions = Callable[[Array, Array], Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spectral(
    functions: Functions, matrix: Array, parameter: Array, values: Array, vectors: Array
) -> Complex[Array, "functions n n"]:
    """Functions of a Hermitian matrix, given its eigenvalues and eigenvectors."""
    results = jax.vmap(functions, (0, None), 1)(values, parameter)
    return (vectors[None] * results[:, None]) @ vectors.conj().T


@_spectral.defjvp
def _spectral_jvp(functions: Functions, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Daleckii and Krein's formula, which unlike `eigh`'s holds at repeated eigenvalues."""
    _, parameter, values, vectors = primals
    results, slopes = (
        jax.vmap(x, (0, None), 1)(values, parameter) for x in (functions, jax.jacfwd(functions))
    )
    gaps = values[:, None] - values[None]
    repeated = abs(gaps) <= _REPEATED * (1 + abs(values[:, None]))
    differences = (results[:, :, None] - results[:, None]) / jnp.where(repeated, 1, gaps)[None]
    differences = jnp.where(repeated[None], slopes[:, :, None], differences)
    rotated = vectors.conj().T @ tangents[0] @ vectors
    change = vectors[None] @ (differences * rotated[None]) @ vectors.conj().T
    return _spectral(functions, *primals), change
