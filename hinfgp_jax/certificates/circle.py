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

from hinfgp_jax.certificates.gaussian import SQRT_2PI, log_within, safe_log

NODES = 48
_WINDOW = 19.0
"""How far the log density falls at the edges of the window."""

Scalar = Float[Array, ""]
Pair = tuple[Array, Array]


class Circle(NamedTuple):
    """The circle and the law in principal axes. Only the first five fields carry gradients."""

    radius: Scalar
    offset: Float[Array, " 2"]
    """Of the mean from the centre. The first coordinate is not negative."""
    major: Scalar
    shear: Scalar
    minor: Scalar
    """With `major` and `shear`, the Cholesky factor. The shear is zero, but its gradient is not."""
    peak: Scalar
    """The tangent of half the angle at which the density peaks."""
    window: Float[Array, " 2"]
    """The same for the edges."""

    def whiten(self, x: Array, y: Array) -> Pair:
        first = x * (1 / self.major)
        return first, (y - self.shear * first) * (1 / self.minor)

    def distance(self) -> Scalar:
        """From the mean to the circle, in standard deviations."""
        return jnp.sqrt(2 * self._energy(self.peak))

    def nodes(self, shift: ArrayLike) -> tuple[Pair, Pair, Scalar]:
        """Points relative to the mean, their outward normals, and the weight of each in angle."""
        peak_cos, peak_sin = _cos_sin(self.peak)
        low, high = 2 * jnp.arctan2(self.window - self.peak, 1 + self.window * self.peak)
        progress = (jnp.arange(NODES) + shift) * (2 / NODES)
        side = jnp.where(progress < 1, 1.0, -1.0)
        turn = high - (high - low) * abs(progress - 1)
        # Steps from the peak keep their digits when the window is narrow.
        sine, versine = _sine_versine(turn)
        step_cos, step_sin = (
            -peak_cos * versine - peak_sin * sine,
            peak_cos * sine - peak_sin * versine,
        )
        x = (side * self.radius * peak_cos - self.offset[0]) + side * self.radius * step_cos
        y = (self.radius * peak_sin - self.offset[1]) + self.radius * step_sin
        normal = side * (peak_cos + step_cos), peak_sin + step_sin
        return (x, y), normal, (high - low) * (2 / NODES)

    def log_probability(self, outside: ArrayLike) -> Scalar:
        """Of lying inside the circle, or outside it, summed in strips along the major axis."""
        radius, (along, across), major, shear, minor = self[:5]
        bulk = jnp.arcsin(jnp.clip((across + minor * jnp.array([-7, 0, 7])) / radius, -1, 1))
        near = 2 * jnp.arctan(jnp.append(self.window, jnp.array([self.peak, -1, 1])))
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

    def _energy(self, half_tangent: Array) -> Array:
        cos, sin = _cos_sin(half_tangent)
        x, y = self.radius * cos - self.offset[0], self.radius * sin - self.offset[1]
        return ((x * (1 / self.major)) ** 2 + (y * (1 / self.minor)) ** 2) / 2


def principal_axes(covariance: Float[Array, "2 2"], offset: Float[Array, " 2"]) -> Array:
    """The major and minor directions as rows, the first signed to point along `offset`."""
    covariance, offset = jax.lax.stop_gradient((covariance, offset))
    angle = jnp.arctan2(2 * covariance[0, 1], covariance[0, 0] - covariance[1, 1]) / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    sign = jnp.where(cos * offset[0] + sin * offset[1] < 0, -1.0, 1.0)
    return sign * jnp.array([[cos, sin], [-sin, cos]])


def locate(radius: Scalar, offset: Array, major: Scalar, shear: Scalar, minor: Scalar) -> Circle:
    """Finds the peak and the window by bisection, which cannot fail however flat the ellipse."""
    circle = Circle(radius, offset, major, shear, minor, jnp.zeros(()), jnp.zeros(2))
    fixed = jax.lax.stop_gradient(circle)
    along, across = fixed.offset / fixed.radius
    flatness = (fixed.minor / fixed.major) ** 2

    def towards_peak(_: int, state: Pair) -> Pair:
        t, step = state
        # The slope of the energy, with its positive denominators cleared.
        cos, sin, norm = 1 - t * t, 2 * t, 1 + t * t
        slope = (sin - across * norm) * cos - flatness * (cos - along * norm) * sin
        return t - jnp.where(slope > 0, step, -step), step / 2

    peak, _ = jax.lax.fori_loop(0, 52, towards_peak, (jnp.zeros(()), jnp.array(0.5)))
    limit = fixed._energy(peak) + _WINDOW

    def towards_edges(_: int, state: Pair) -> Pair:
        reach, ratio = state
        beyond = fixed._energy(jnp.clip(peak + reach / ratio, -1, 1)) > limit
        return jnp.where(beyond, reach / ratio, reach), jnp.sqrt(ratio)

    start = jnp.array([-2.0, 2.0]), jnp.array(2.0**26)
    reach, _ = jax.lax.fori_loop(0, 11, towards_edges, start)
    return circle._replace(peak=peak, window=jnp.clip(peak + reach, -1, 1))


def _cos_sin(half_tangent: Array) -> Pair:
    scale = 1 / (1 + half_tangent**2)
    return (1 - half_tangent) * (1 + half_tangent) * scale, 2 * half_tangent * scale


def _sine_versine(angle: Array) -> Pair:
    """`sin` and `1 - cos` within half a turn, by series: XLA's own do not vectorise on a CPU."""
    quarter = angle / 4
    sine = jnp.ones_like(angle)
    for order in range(16, 0, -2):
        sine = 1 - sine * quarter**2 * (1 / (order * (order + 1)))
    sine = sine * quarter
    half_sine, half_cosine = 2 * sine * jnp.sqrt(1 - sine**2), 1 - 2 * sine**2
    return 2 * half_sine * half_cosine, 2 * half_sine**2
