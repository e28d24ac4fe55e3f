"""The plane less the ray from -1 to minus infinity, for the error of a process times a known gain.

At both ends `f` is real, and the density of its imaginary part is singular. Within a short cut of
each end, the half-plane `Re f <= -1` stands in for the ray. It contains the ray, so the length of
the cuts affects how tight the bound is, never whether it holds.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Float

from hinfgp_jax._core.arithmetic import EPS
from hinfgp_jax._core.compiling import array_module, bind, stop_gradient
from hinfgp_jax.certificates.gaussian import SQRT_2PI, TINY, log_below, positive_part, safe_sqrt
from hinfgp_jax.certificates.regions.base import (
    AbstractLaw,
    AbstractRegion,
    AbstractSlice,
    Laws,
    Scalar,
    floored_covariance,
    laws_at,
)
from hinfgp_jax.certificates.result import LOG_ZERO
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import poles_of
from hinfgp_jax.process.moments import Angles, Moments, MomentsAt, moments_of
from hinfgp_jax.systems.base import Point, Poles
from hinfgp_jax.systems.timebase import on_circle

_LONGEST_CUT = 0.03
"""As a share of the angle over which the process is smooth."""
# Between the cuts, this share of the variance of Re f is added to Im f. A process that is one
# random number times a known system then crosses the axis in a spike that float64 can resolve.
_THINNEST = 1e-10
# What rounding leaves of a difference that should be 0: of variances, and of 1 - correlation**2.
_CANCELLED, _CANCELLED_SLOPE, _LEAST_INDEPENDENT = 1e-15, 1e-16, 1e-14


class RaySlice(AbstractSlice):
    """`tracked` holds the covariance of `(Re f, Im f)`, and then their correlation.

    Where a thin ellipse sweeps across the real axis between two nodes, the correlation jumps.
    """

    MARGINAL_SIZE = 0

    scaled_rate: Scalar
    regression: Scalar
    """Of `Re f` on `Im f`, or 0 within the cuts."""

    def rate(self, position: ArrayLike) -> Scalar:
        return self.scaled_rate

    def least_distance(self, defects: Float[Array, " 4"]) -> Scalar:
        (xx, _, yy, correlation), slope = self.tracked[0], abs(self.regression)
        growth = defects[0] + slope * (2 * defects[1] + slope * defects[2])
        growth += xx * defects[3] * (2 * abs(correlation) + defects[3])
        total = xx + yy + defects[0] + defects[2]
        return jax.lax.rsqrt(jnp.minimum(self.margin**-2 + growth, total))

    def marginal(self) -> Float[Array, " MARGINAL_SIZE"]:
        return jnp.zeros(0)

    @staticmethod
    def log_outside(marginal: Float[Array, " MARGINAL_SIZE"]) -> Scalar:
        return jnp.array(LOG_ZERO, float)  # a ray has no area


class RayLaw(AbstractLaw):
    covariance: Float[Array, "4 4"]
    roundoff: Scalar
    end: Scalar
    """1 within the first cut, -1 within the last, and 0 between them."""

    def slice(self) -> RaySlice:
        covariance, roundoff = self.covariance, self.roundoff
        (xx, xy, xu, xv), (_, yy, yu, yv) = covariance[:2]
        uu, vv = covariance[2, 2], covariance[3, 3]
        near_end = self.end != 0
        yy, yv = yy + _THINNEST * xx, yv + _THINNEST * xu
        # The variance of Re f: alone near the ends, and given Im f = 0 between them.
        variance = jnp.where(near_end, xx, jnp.maximum(xx - xy**2 / yy, _CANCELLED * xx))
        exact_margin = variance**-0.5
        margin = jax.lax.stop_gradient(exact_margin)

        # Each cut is swept away from its own end, where `log_start` counts the failures.
        leftward = self.end * xu / xx
        half_plane = positive_part(leftward, safe_sqrt(uu - xu**2 / xx)) * exact_margin / SQRT_2PI

        speed = safe_sqrt(vv - yv**2 / yy, _CANCELLED_SLOPE * vv + TINY)
        correlation = (xv - xy * yv / yy) / speed * exact_margin
        ray = speed * _scaled_tail_speed(correlation, exact_margin) / (SQRT_2PI * jnp.sqrt(yy))

        density = jnp.exp(jnp.minimum(margin**2 - exact_margin**2, 2.0) / 2)
        noise = (1 + margin**2) * roundoff * (1 / variance + jnp.where(near_end, 0, 1 / yy))
        # Rounding the angle matters too, where Im f passes through 0 quickly.
        noise += jnp.where(near_end, 0, 4 * EPS * (1 + margin**2) * jnp.sqrt(vv / yy))
        scale = jnp.where(near_end, 0, jax.lax.rsqrt(xx) * jax.lax.rsqrt(yy))
        turning = xv + yu - xy * (xu / xx + yv / yy)
        tracked = [[xx, xy, yy, scale * xy], [2 * xu, xv + yu, 2 * yv, scale * turning]]
        return RaySlice(
            margin=margin,
            noise=jax.lax.stop_gradient(noise),
            tracked=jnp.array(tracked),
            empty=jnp.array(False),
            scaled_rate=density * jnp.where(near_end, half_plane, ray),
            regression=jax.lax.stop_gradient(jnp.where(near_end, 0, xy / yy)),
        )


class RayRegion(AbstractRegion):
    """For the process `gain(z, mean(z)) * (f - mean)`."""

    SLICE = RaySlice

    gain: Callable[[Point, Point], Point]
    gain_poles: Poles
    cuts: Float[Array, " 2"]

    @classmethod
    def around(cls, gp: GP, gain: Callable[[Point, Point], Point], poles: Poles) -> "RayRegion":
        xp, ends = array_module(), np.array([0, np.pi])
        uncut = stop_gradient(cls(gp, gain, poles, xp.zeros(2)))
        covariance = laws_at(uncut.laws(moments_of(uncut.gp)), ends, ends).covariance
        value, floor, _, slope = xp.diagonal(covariance, 0, 1, 2).T
        all_poles = xp.append(bind(poles_of, uncut.gp)(), uncut.gain_poles)
        smooth = xp.min(abs(np.array([[1], [-1]]) - all_poles[None]), axis=1, initial=1.0)
        smooth = xp.minimum(smooth, xp.sqrt(value / slope))
        # The half-plane's excess grows as the cut squared, and that of the floor as its inverse.
        cuts = smooth * xp.minimum(xp.cbrt(xp.sqrt(floor / slope) / smooth), _LONGEST_CUT)
        return cls(gp, gain, poles, cuts)

    def edges(self) -> Float[Array, " 4"]:
        return array_module().array([0, self.cuts[0], np.pi - self.cuts[1], np.pi])

    def poles(self) -> Poles:
        return self.gain_poles

    def laws(self, moments: MomentsAt) -> Laws:
        from_moments = bind(_laws, self.gain, self.cuts)
        return lambda angles, middles: from_moments(angles, middles, moments(angles))

    def log_start(self, laws: Laws) -> Scalar:
        ends = np.array([0, np.pi])
        return bind(_log_beyond)(laws_at(laws, ends, ends).covariance[:, 0, 0])


def _log_beyond(variances: Float[Array, " 2"]) -> Scalar:
    return jnp.logaddexp(*log_below(-(variances**-0.5)))


def _laws(
    gain: Callable[[Point, Point], Point],
    cuts: Float[Array, " 2"],
    angles: Angles,
    middles: Angles,
    moments: Moments,
) -> RayLaw:
    def at(z: Point, middle: Scalar, moments: Moments) -> RayLaw:
        mean, slope = moments.mean
        error = moments.of_error_times(jnp.stack(jax.jvp(gain, (z, mean), (1j * z, slope))))
        end = (middle < cuts[0]).astype(float) - (middle > jnp.pi - cuts[1]).astype(float)
        return RayLaw(floored_covariance(error, 1.0), error.roundoff[0], end)

    return jax.vmap(at)(on_circle(angles), middles, moments)


def _scaled_tail_speed(correlation: Scalar, level: Scalar) -> Scalar:
    """`E[|V|; X > level] * exp(level**2 / 2)` for two correlated standard normals."""
    correlation = jnp.clip(correlation, -1, 1)
    independent = safe_sqrt(1 - correlation**2, _LEAST_INDEPENDENT)
    tail = 2 / SQRT_2PI * jnp.exp(jnp.minimum(log_below(-level / independent) + level**2 / 2, 0))
    return tail + correlation * erf(correlation * level / independent / math.sqrt(2)) / SQRT_2PI
