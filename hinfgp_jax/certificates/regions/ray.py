"""The plane less the ray from -1 to minus infinity, for a process with zero mean.

At both ends `f` is real, and the density of its imaginary part is singular. Within a short cut of
each end, the half-plane `Re f <= -1` stands in for the ray. It contains the ray, so the length of
the cuts affects how tight the bound is, never whether it holds.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Float

from hinfgp_jax.certificates.gaussian import SQRT_2PI, TINY, log_below, positive_part, safe_sqrt
from hinfgp_jax.certificates.regions.base import (
    AbstractRegion,
    AbstractSlice,
    Scalar,
    floored_covariance,
)
from hinfgp_jax.certificates.result import LOG_ZERO
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.moments import EPS
from hinfgp_jax.systems.timebase import on_circle

_LONGEST_CUT = 0.03
"""As a share of the angle over which the process is smooth."""
# Between the cuts, this share of the variance of Re f is added to Im f. A process that is one
# random number times a known system then crosses the axis in a spike that float64 can resolve.
_THINNEST = 1e-10


class RaySlice(AbstractSlice):
    """`tracked` holds the covariance of `(Re f, Im f)`, and then their correlation.

    Where a thin ellipse sweeps across the real axis between two nodes, the correlation jumps.
    """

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

    def log_pointwise(self) -> Scalar:
        return jnp.array(LOG_ZERO)  # a ray has no area


class RayRegion(AbstractRegion):
    cuts: Float[Array, " 2"]
    end_variances: Float[Array, " 2"]

    def __init__(self, gp: GP) -> None:
        self.gp = gp.centered()
        ends = jnp.array([1, -1], complex)
        covariance, _ = jax.vmap(lambda z: _covariance(self.gp, z))(ends)
        self.end_variances = covariance[:, 0, 0]
        value, floor, _, slope = jax.lax.stop_gradient(jnp.diagonal(covariance, 0, 1, 2)).T
        poles = jax.lax.stop_gradient(self.gp.kernel.poles())
        smooth = jnp.min(abs(ends[:, None] - poles[None]), axis=1, initial=1.0)
        smooth = jnp.minimum(smooth, jnp.sqrt(value / slope))
        # The half-plane's excess grows as the cut squared, and that of the floor as its inverse.
        self.cuts = smooth * jnp.minimum(jnp.cbrt(jnp.sqrt(floor / slope) / smooth), _LONGEST_CUT)

    def edges(self) -> Float[Array, " 4"]:
        return jnp.array([0, self.cuts[0], jnp.pi - self.cuts[1], jnp.pi])

    def log_start(self) -> Scalar:
        return jnp.logaddexp(*log_below(-(self.end_variances**-0.5)))

    def slice(self, angle: Scalar, panel_middle: Scalar) -> RaySlice:
        covariance, roundoff = _covariance(self.gp, on_circle(angle))
        (xx, xy, xu, xv), (_, yy, yu, yv) = covariance[:2]
        uu, vv = covariance[2, 2], covariance[3, 3]
        at_start, at_end = panel_middle < self.cuts[0], panel_middle > jnp.pi - self.cuts[1]
        near_end = at_start | at_end
        yy, yv = yy + _THINNEST * xx, yv + _THINNEST * xu
        # The variance of Re f: alone near the ends, and given Im f = 0 between them.
        variance = jnp.where(near_end, xx, jnp.maximum(xx - xy**2 / yy, 1e-15 * xx))
        exact_margin = variance**-0.5
        margin = jax.lax.stop_gradient(exact_margin)

        # Each cut is swept away from its own end, where `log_start` counts the failures.
        leftward = jnp.where(at_start, 1, -1) * xu / xx
        half_plane = positive_part(leftward, safe_sqrt(uu - xu**2 / xx)) * exact_margin / SQRT_2PI

        speed = safe_sqrt(vv - yv**2 / yy, 1e-16 * vv + TINY)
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


def _covariance(gp: GP, z: Array) -> tuple[Float[Array, "4 4"], Scalar]:
    return floored_covariance(gp, z, 1.0)


def _scaled_tail_speed(correlation: Scalar, level: Scalar) -> Scalar:
    """`E[|V|; X > level] * exp(level**2 / 2)` for two correlated standard normals."""
    correlation = jnp.clip(correlation, -1, 1)
    independent = safe_sqrt(1 - correlation**2, 1e-14)
    tail = 2 / SQRT_2PI * jnp.exp(jnp.minimum(log_below(-level / independent) + level**2 / 2, 0))
    return tail + correlation * erf(correlation * level / independent / math.sqrt(2)) / SQRT_2PI
