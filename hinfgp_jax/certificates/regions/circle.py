"""A zero-mean Gaussian point in the plane, and a circle.

In the principal axes of the covariance, fold the circle along the minor axis. On the half nearer
the mean the log density is concave in the minor coordinate, so it has one peak, and it exceeds the
density at the mirror point on the far half. One window around that peak therefore serves both
halves. Out along one half and back along the other, the integrand is periodic, so the trapezoid
rule converges geometrically however narrow the window is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from hinfgp_jax._core.arithmetic import sine_versine
from hinfgp_jax.certificates.gaussian import SQRT_2PI, log_within, safe_log

_WINDOW = 23.0
"""How far the log density falls at the edges of the window."""

Scalar = Float[Array, ""]
Pair = tuple[Array, Array]
Matrix = tuple[Pair, Pair]
"""Under `vmap`, entries that are arrays of their own lie side by side, as vector units need."""


class Circle(NamedTuple):
    """The circle and the law in principal axes. Only the first five fields carry gradients."""

    radius: Scalar
    offset: Pair
    """Of the mean from the centre. The first coordinate is not negative."""
    major: Scalar
    shear: Scalar
    minor: Scalar
    """With `major` and `shear`, the Cholesky factor. The shear is zero, but its gradient is not."""
    distance: Scalar
    """From the mean to the circle, in standard deviations."""
    peak_normal: Pair
    """The cosine and sine of the angle at which the density peaks."""
    turns: Pair
    """The angles from the peak to the edges of the window."""

    def whiten(self, x: Array, y: Array) -> Pair:
        first = x * (1 / self.major)
        return first, (y - self.shear * first) * (1 / self.minor)

    def node(self, position: ArrayLike) -> tuple[Pair, Pair]:
        """A point relative to the mean, and its outward normal.

        As `position` goes from 0 to 1, the point laps the window on both halves.
        """
        (peak_cos, peak_sin), (low, high) = self.peak_normal, self.turns
        side = 1 - 2 * jnp.floor(2 * position)
        turn = high - (high - low) * jnp.abs(2 * position - 1)
        # Steps from the peak keep their digits when the window is narrow.
        sine, versine = sine_versine(turn)
        step_cos, step_sin = (
            -peak_cos * versine - peak_sin * sine,
            peak_cos * sine - peak_sin * versine,
        )
        x = (side * self.radius * peak_cos - self.offset[0]) + side * self.radius * step_cos
        y = (self.radius * peak_sin - self.offset[1]) + self.radius * step_sin
        normal = side * (peak_cos + step_cos), peak_sin + step_sin
        return (x, y), normal

    def lap_scale(self) -> Scalar:
        """The length of a lap, times the density at the mean."""
        return (self.turns[1] - self.turns[0]) * self.radius / (jnp.pi * self.major * self.minor)

    def log_probability(self, outside: ArrayLike) -> Scalar:
        """Of lying inside the circle, or outside it, summed in strips along the major axis."""
        radius, (along, across), major, shear, minor = self[:5]
        bulk = jnp.arcsin(jnp.clip((across + minor * jnp.array([-7, 0, 7])) / radius, -1, 1))
        peak = jnp.arctan2(self.peak_normal[1], self.peak_normal[0])
        near = jnp.array(
            [-jnp.pi / 2, peak + self.turns[0], peak, peak + self.turns[1], jnp.pi / 2]
        )
        edges = jnp.sort(jax.lax.stop_gradient(jnp.concatenate([bulk, near])))
        nodes, weights = np.polynomial.legendre.leggauss(24)
        half = jnp.diff(edges)[:, None] / 2
        angle = edges[:-1, None] + half * (1 + nodes[None])
        chord, height = radius * jnp.cos(angle), (radius * jnp.sin(angle) - across) / minor
        log_strips = safe_log(half * weights[None] * chord / (minor * SQRT_2PI)) - height**2 / 2
        centre = along + major * shear / minor * height
        total = logsumexp(log_strips + log_within(chord / major, centre / major, outside))
        beyond = log_within(radius / minor, across / minor, True)
        return jnp.where(outside, jnp.logaddexp(total, beyond), total)


def major_axis(covariance: Matrix, offset: Pair) -> Pair:
    """Its direction, signed to point along `offset`."""
    ((xx, xy), (_, yy)), (x, y) = jax.lax.stop_gradient((covariance, offset))
    angle = jnp.arctan2(2 * xy, xx - yy) / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    sign = jnp.where(cos * x + sin * y < 0, -1.0, 1.0)
    return sign * cos, sign * sin


def locate(radius: Scalar, offset: Pair, major: Scalar, shear: Scalar, minor: Scalar) -> Circle:
    """Finds the peak and the window by bisection, which cannot fail however flat the ellipse."""
    law = radius, offset, major, shear, minor
    radius, offset, major, _, minor = jax.lax.stop_gradient(law)
    along, across, flatness = offset[0] / radius, offset[1] / radius, (minor / major) ** 2

    def energy(t: Array) -> Array:
        """Minus the log density at the angle `2 * atan(t)`."""
        cos, sin = _cos_sin(t)
        x, y = (radius * cos - offset[0]) / major, (radius * sin - offset[1]) / minor
        return (x**2 + y**2) / 2

    def towards_peak(_: int, state: Pair) -> Pair:
        t, step = state
        # The slope of the energy, with its positive denominators cleared.
        cos, sin, norm = 1 - t * t, 2 * t, 1 + t * t
        slope = (sin - across * norm) * cos - flatness * (cos - along * norm) * sin
        return t - jnp.where(slope > 0, step, -step), step / 2

    peak, _ = jax.lax.fori_loop(0, 52, towards_peak, (jnp.zeros(()), jnp.array(0.5)))
    limit = energy(peak) + _WINDOW

    def towards_edges(_: int, state: Pair) -> Pair:
        reach, ratio = state
        beyond = energy(jnp.clip(peak + reach / ratio, -1, 1)) > limit
        return jnp.where(beyond, reach / ratio, reach), jnp.sqrt(ratio)

    start = jnp.array([-2.0, 2.0]), jnp.array(2.0**26)
    reach, _ = jax.lax.fori_loop(0, 11, towards_edges, start)
    window = jnp.clip(peak + reach, -1, 1)
    low, high = 2 * jnp.arctan2(window - peak, 1 + window * peak)
    return Circle(*law, jnp.sqrt(2 * energy(peak)), _cos_sin(peak), (low, high))


def _cos_sin(half_tangent: Array) -> Pair:
    scale = 1 / (1 + half_tangent**2)
    return (1 - half_tangent) * (1 + half_tangent) * scale, 2 * half_tangent * scale
