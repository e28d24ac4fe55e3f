"""The largest eigenvalue of very many small Hermitian matrices, from above.

LAPACK takes them one at a time. Here the batch is the last axis, and every step is a vector
operation on it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax._core.arithmetic import LEAST_POWER

_SQUARINGS = 3
_ROUNDING = 1 + 1e-5  # of single precision, which is twice as fast

Packed = Float[Array, "n n batch"]
"""Hermitian matrices, each as the sum of its real and imaginary parts, which loses nothing."""


def largest_eigenvalue(matrix: Packed) -> Float[Array, " batch"]:
    """From the trace of a high power. It is never too low, and is close unless it is repeated."""
    size = len(matrix)
    identity, center = np.eye(size)[..., None], sum(matrix[i, i] for i in range(size)) / size
    matrix = matrix - identity * center[None, None]  # type: ignore[index]
    # No eigenvalue is further from the center, by Samuelson's inequality. Of two, both are so far.
    radius = jnp.sqrt(_squared_norm(matrix) * ((size - 1) / size) + LEAST_POWER)
    if size <= 2:
        return center + radius
    shifted = (matrix * (1 / radius)[None, None] + identity / 2).astype(jnp.float32)
    top = _squared_norm(jax.lax.fori_loop(0, _SQUARINGS, lambda _, x: _square(x), shifted))
    for _ in range(_SQUARINGS + 1):
        top = jnp.sqrt(top)
    return center + radius * jnp.minimum(_ROUNDING * top.astype(float) - 0.5, 1)


def gram(real: Float[Array, "rows n batch"], imaginary: Float[Array, "rows n batch"]) -> Packed:
    """`W* W`. A sum of slices fuses into one loop, and a reduction would not."""
    terms = [
        x[:, None] * (x + y)[None] + y[:, None] * (y - x)[None]
        for x, y in zip(real, imaginary, strict=True)
    ]
    return sum(terms[1:], terms[0])


def _square(matrix: Packed) -> Packed:
    rows = [(matrix[i], matrix[:, i]) for i in range(len(matrix))]
    terms = [(x + y)[:, None] * x[None] + (y - x)[:, None] * y[None] for x, y in rows]
    return sum(terms[1:], terms[0]) / 2


def _squared_norm(matrix: Packed) -> Float[Array, " batch"]:
    squares = (matrix * matrix).reshape(-1, matrix.shape[-1])
    return jnp.ones(len(squares), matrix.dtype) @ squares
