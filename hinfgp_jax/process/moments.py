"""The joint law of a process and its slope at one frequency: all that a certificate sees."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from hinfgp_jax.kernels.base import AbstractKernel, slope_covariance, with_slope
from hinfgp_jax.kernels.interface import expansion_at, has_remainder, memory_at, remainder_at
from hinfgp_jax.systems.base import Point

EPS = 2.0**-52


class Spread(NamedTuple):
    covariance: Float[Array, "4 4"]
    """Of `(Re f, Im f, Re f', Im f')`, with primes for derivatives in the angle."""
    roundoff: Float[Array, " 2"]
    """The size of the rounding error in the variances of `f` and of `f'`."""


def spread(kernel: AbstractKernel, z: Point) -> Spread:
    added, removed = (_gram(part) for part in with_slope(partial(expansion_at, kernel), z))
    if not has_remainder(kernel):
        return Spread(added, jnp.zeros(2))
    hermitian, mirrored = jax.vmap(lambda w: slope_covariance(partial(remainder_at, kernel), z, w))(
        jnp.stack([z, z.conj()])
    )
    # The mirror image of z moves the other way.
    complementary = mirrored * jnp.array([[1, -1]])
    remainder = real_covariance(hermitian, complementary).transpose(1, 0, 3, 2).reshape(4, 4)
    roundoff = 4 * rounding(kernel, z) * jnp.diagonal(hermitian).real
    return Spread(added + (remainder - removed), jax.lax.stop_gradient(roundoff))


def rounding(kernel: AbstractKernel, z: Point) -> Float[Array, ""]:
    """The remainder's relative rounding error, which is mostly that of `z` times the memory."""
    return EPS * (1 + memory_at(kernel, z))


def real_covariance(
    hermitian: Complex[Array, "n m"], complementary: Complex[Array, "n m"]
) -> Float[Array, "2 n 2 m"]:
    """The covariance of real parts (index 0) and imaginary parts (index 1)."""
    plus, minus = (complementary + hermitian) / 2, (complementary - hermitian) / 2
    return jnp.stack(
        [jnp.stack([plus.real, minus.imag], axis=1), jnp.stack([plus.imag, -minus.real], axis=1)]
    )


def _gram(features: Complex[Array, "2 rank"]) -> Float[Array, "4 4"]:
    rows = jnp.stack([features.real, features.imag], axis=1).reshape(4, -1)
    return rows @ rows.T
