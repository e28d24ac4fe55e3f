"""What the integrator needs to know about a process and a region."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hinfgp_jax._core.compiling import array_module, bind, on_host
from hinfgp_jax.certificates.gaussian import TINY
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.moments import (
    NODES_PER_STEP,
    Angles,
    Moments,
    MomentsAt,
    moments_of,
)
from hinfgp_jax.systems.base import Poles

Scalar = Float[Array, ""]

# Flatter ellipses than this are rounded up to it, by adding an independent constant to f.
_FLATTEST = 1e-14
MEAN_ROUNDING = 1e-13
"""No standard deviation is smaller than this share of what it is measured against."""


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

    MARGINAL_SIZE: ClassVar[int]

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

    def bearing(self) -> tuple[Scalar, Scalar, Scalar]:
        """The least `abs(margin)` if the error's ellipse could turn freely, and how it is turned.

        That is the cosine and sine of twice the angle from its major axis to the region.
        """
        return abs(self.margin), jnp.ones(()), jnp.zeros(())

    @abc.abstractmethod
    def least_distance(self, defects: Float[Array, " tracked"]) -> Scalar:
        """How small `abs(margin)` could be if the tracked quantities were off by `defects`."""

    @abc.abstractmethod
    def marginal(self) -> Float[Array, " MARGINAL_SIZE"]:
        """What `log_outside` needs, in one array."""

    @staticmethod
    @abc.abstractmethod
    def log_outside(marginal: Float[Array, " MARGINAL_SIZE"]) -> Scalar: ...

    def log_pointwise(self) -> Scalar:
        """Of being outside the region at this frequency."""
        return self.log_outside(self.marginal())


class AbstractLaw(eqx.Module):
    """A few numbers that fix a slice, whatever the GP and the constraint that they came from.

    The costly code sees only these, so it is compiled once for each kind of region.
    """

    @abc.abstractmethod
    def slice(self) -> AbstractSlice: ...


Laws = Callable[[Angles, Angles], AbstractLaw]
"""At many angles. At one of a region's `edges`, the middle of its panel tells the side."""


class AbstractRegion(eqx.Module):
    """Where the Nyquist curve of `gp` should stay. The methods are for drivers."""

    SLICE: ClassVar[type[AbstractSlice]]

    gp: GP

    @abc.abstractmethod
    def laws(self, moments: MomentsAt) -> Laws:
        """From the moments of `gp`."""

    @abc.abstractmethod
    def log_start(self, laws: Laws) -> Scalar:
        """Of the failures that no crossing counts."""

    @abc.abstractmethod
    def edges(self) -> Float[Array, " edges"]:
        """The first and last angle, and between them those where the region changes its form."""

    @abc.abstractmethod
    def poles(self) -> Poles:
        """The region's own sharp features, on either side of the circle."""

    def slice(self, angle: Scalar, panel_middle: Scalar) -> AbstractSlice:
        """At one angle. Call it under `jit`."""
        return laws_at(self.laws(moments_of(self.gp)), angle, panel_middle).slice()


def laws_at(laws: Laws, angles: ArrayLike, panel_middles: ArrayLike) -> Any:
    """At one angle or a few. On the host they fill a batch, whose size is compiled already."""
    xp, shape = array_module(), np.shape(angles)
    count = math.prod(shape)
    batch = (xp.resize(x, NODES_PER_STEP if on_host() else count) for x in (angles, panel_middles))
    return jax.tree.map(lambda x: x[:count].reshape(shape + x.shape[1:]), laws(*batch))


def log_pointwise(law: AbstractLaw, kind: type[AbstractSlice]) -> Scalar:
    return bind(kind.log_outside)(bind(_marginal)(law))


def _marginal(law: AbstractLaw) -> Array:
    return law.slice().marginal()


def floored_covariance(moments: Moments, size: ArrayLike) -> Float[Array, "4 4"]:
    """That of `(f, f')`, raised by its rounding error and that of a mean of this size."""
    _, covariance, roundoff = moments
    value = roundoff[0] + _FLATTEST * (covariance[0, 0] + covariance[1, 1])
    value += jax.lax.stop_gradient(MEAN_ROUNDING * jnp.abs(size)) ** 2
    return covariance + jnp.diag(jnp.repeat(jnp.stack([value, roundoff[1]]) + TINY, 2))


def variance_with_slope(covariance: Float[Array, "4 4"]) -> Float[Array, " 2"]:
    return jnp.stack(
        [covariance[0, 0] + covariance[1, 1], 2 * (covariance[0, 2] + covariance[1, 3])]
    )
