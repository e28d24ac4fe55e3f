"""What the integrator needs to know about a process and a region."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from hinfgp_jax.certificates.gaussian import TINY
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.moments import spread
from hinfgp_jax.systems.base import Point, Poles

Scalar = Float[Array, ""]

# Flatter ellipses than this are rounded up to it, by adding an independent constant to f.
_FLATTEST = 1e-14


class AbstractSlice(eqx.Module):
    """The process and the region at one frequency.

    Attributes:
        margin: The distance from the mean to the boundary in standard deviations, negative if the
            mean is outside. Unlike a probability, it is smooth and never underflows.
        noise: The relative error that rounding leaves in the rate.
        tracked: Smooth quantities that fix the slice, above their derivatives in the angle. If the
            second row does not integrate to the first, something lies between the nodes.
        empty: Whether no value is allowed.
    """

    margin: Scalar
    noise: Scalar
    tracked: Float[Array, "2 tracked"]
    empty: Bool[Array, ""]

    @abc.abstractmethod
    def rate(self, position: ArrayLike) -> Scalar:
        """Its mean over `position` in [0, 1) is exits per unit angle, over `exp(-margin**2 / 2)`.

        It is periodic in `position`, which runs along the boundary.
        """

    def smoothed_rate(self, position: Scalar, spacing: Scalar) -> Scalar:
        """`rate`, with kinks rounded to the nodes' spacing: in a gradient they would be steps."""
        return self.rate(position)

    @abc.abstractmethod
    def least_distance(self, defects: Float[Array, " tracked"]) -> Scalar:
        """How small `abs(margin)` could be if the tracked quantities were off by `defects`."""

    @abc.abstractmethod
    def log_pointwise(self) -> Scalar:
        """Of being outside the region at this frequency."""


class AbstractRegion(eqx.Module):
    """Where the Nyquist curve of `gp` should stay."""

    gp: GP

    @abc.abstractmethod
    def slice(self, angle: Scalar, panel_middle: Scalar) -> AbstractSlice:
        """At one of the `edges`, `panel_middle` tells which side is meant."""

    @abc.abstractmethod
    def log_start(self) -> Scalar:
        """Of the failures that no crossing counts."""

    @abc.abstractmethod
    def edges(self) -> Float[Array, " edges"]:
        """The first and last angle, and between them those where the region changes its form."""

    def poles(self) -> Poles:
        """The region's own sharp features, on either side of the circle."""
        return jnp.zeros(0, complex)


def floored_covariance(gp: GP, z: Point, mean: ArrayLike) -> tuple[Float[Array, "4 4"], Scalar]:
    """The covariance of `(f, f')`, raised by its rounding error; and the part that cancels."""
    covariance, roundoff = spread(gp.kernel, z)
    value = roundoff[0] + _FLATTEST * (covariance[0, 0] + covariance[1, 1])
    value += jax.lax.stop_gradient(1e-13 * jnp.abs(mean)) ** 2
    floors = jnp.repeat(jnp.stack([value, roundoff[1]]) + TINY, 2)
    return covariance + jnp.diag(floors), roundoff[0]


def variance_with_slope(covariance: Float[Array, "4 4"]) -> Float[Array, " 2"]:
    return jnp.stack(
        [covariance[0, 0] + covariance[1, 1], 2 * (covariance[0, 2] + covariance[1, 3])]
    )
