"""Linear solves, determinants and factors that are safe under `vmap`.

On a CPU, jaxlib 0.10 shares a batch of matrices among its threads and waits for them. Once as many
such calls run side by side as there are cores, every thread waits and the program hangs. These
functions hand LAPACK one matrix at a time.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Complex, Float, Inexact

Square = Inexact[Array, "n n"]


@jax.custom_jvp
def invert(matrix: Square) -> tuple[Square, Complex[Array, ""]]:
    """The inverse, and a logarithm of the determinant."""
    return _invert(matrix)


@invert.defjvp
def _invert_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple, tuple]:
    inverse, log_determinant = invert(*primals)
    slopes = -inverse @ tangents[0] @ inverse, jnp.sum(inverse.T * tangents[0]) + 0j
    return (inverse, log_determinant), slopes


@jax.custom_jvp
def solve(matrix: Square, right: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """Its slope takes no product of square matrices."""
    return invert(matrix)[0] @ right


@solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = invert(primals[0])[0]
    solution = inverse @ primals[1]
    return solution, inverse @ (tangents[1] - tangents[0] @ solution)


@jax.custom_jvp
def cholesky(matrix: Square) -> tuple[Square, Square]:
    """The lower factor of a Hermitian matrix, and that factor's inverse."""
    return _cholesky(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple, tuple]:
    factor, inverse = cholesky(*primals)
    whitened = inverse @ (tangents[0] + tangents[0].conj().T) @ inverse.conj().T / 2
    change = jnp.tril(whitened) / (1 + jnp.eye(len(factor)))
    return (factor, inverse), (factor @ change, -change @ inverse)


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Of a Hermitian matrix: the rising eigenvalues, and the eigenvectors. Neither has a slope."""
    return _eigh(jax.lax.stop_gradient(matrix))


@jax.jit
@sequential_vmap
def _eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@jax.jit
@sequential_vmap
def _cholesky(matrix: Square) -> tuple[Square, Square]:
    factor, identity = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    return factor, jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


@jax.jit
@sequential_vmap
def _invert(matrix: Square) -> tuple[Square, Complex[Array, ""]]:
    factors, pivots, order = jax.lax.linalg.lu(matrix)
    inverse = jnp.eye(len(matrix), dtype=matrix.dtype)[order]
    for lower in (True, False):
        inverse = jax.lax.linalg.triangular_solve(
            factors, inverse, left_side=True, lower=lower, unit_diagonal=lower
        )
    swaps = jnp.sum(pivots != jnp.arange(len(matrix)))
    return inverse, jnp.log(jnp.diagonal(factors) + 0j).sum() + 1j * jnp.pi * (swaps % 2)
