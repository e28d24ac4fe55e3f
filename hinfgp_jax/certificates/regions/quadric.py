"""Regions `constant + 2 Re(conj(linear) f) + quadratic |f|^2 >= 0`: every scalar IQC.

That is the inside of a disk, a half-plane or the outside of a disk, as `quadratic` is negative,
zero or positive. Working with the coefficients, not a centre and a radius, lets it change sign.
"""

import abc
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add, mul
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from hinfgp_jax._core.arithmetic import EPS
from hinfgp_jax._core.compiling import array_module, bind, stop_gradient
from hinfgp_jax.certificates.gaussian import (
    SQRT_2PI,
    TINY,
    log_below,
    log_within,
    positive_part,
    safe_sqrt,
)
from hinfgp_jax.certificates.regions.base import (
    MEAN_ROUNDING,
    AbstractLaw,
    AbstractRegion,
    AbstractSlice,
    Laws,
    Scalar,
    floored_covariance,
    laws_at,
    log_pointwise,
    variance_with_slope,
)
from hinfgp_jax.certificates.regions.circle import Circle, Matrix, Pair, locate, major_axis
from hinfgp_jax.certificates.result import LOG_ZERO
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import poles_of
from hinfgp_jax.process.moments import Angles, Moments, MomentsAt, moments_of
from hinfgp_jax.systems.base import Poles

# A boundary that bends by less than this, over one standard deviation, is a line.
_STRAIGHT = 1e-8
# An end is pinned if the quadric there is this share of its size a sliver away, and the margin
# changes by less than this share over the decade before.
_PINNED, _LEVELLED = 1e-7, 1e-3
# As a share of the nearest pole's distance from the end, and the least angle that float64 resolves.
_SLIVER, _THINNEST_SLIVER = 1e-5, 1e-11


class Quadric(NamedTuple):
    constant: Scalar
    linear: Complex[Array, ""]
    quadratic: Scalar

    def __call__(self, f: ArrayLike) -> Float[Array, "..."]:
        """Negative where `f` breaks the constraint."""
        return self.constant + (jnp.conj(f) * (2 * self.linear + self.quadratic * f)).real

    def discriminant(self) -> Scalar:
        """The squared radius times `quadratic**2`."""
        return (self.linear * self.linear.conj()).real - self.constant * self.quadratic

    def normalised(self) -> tuple["Quadric", Scalar]:
        """The same region with coefficients of order 1, whose products cannot underflow."""
        size = jnp.abs(self.constant) + jnp.abs(self.linear) + jnp.abs(self.quadratic)
        scale = 1 / jax.lax.stop_gradient(size + 1e-300)
        return Quadric(self.constant * scale, self.linear * scale, self.quadratic * scale), scale


class AbstractConstraint(eqx.Module):
    """A quadric at each frequency. `gp` supplies the time base."""

    @abc.abstractmethod
    def quadric(self, gp: GP, angle: Scalar) -> Quadric:
        """Coefficients that are finite and smooth from 0 to pi. Their common scale is free."""

    def poles(self, gp: GP) -> Poles:
        return jnp.zeros(0, complex)

    def discriminant(self, gp: GP, angle: Scalar) -> Scalar | None:
        """That of `quadric`, if it is known without cancellation, which would lose a small disk."""
        return None


class QuadricSlice(AbstractSlice):
    """`tracked` holds the coefficients for the error `f - mean`, then the variance."""

    MARGINAL_SIZE = 16

    circle: Circle
    is_line: Bool[Array, ""]
    has_circle: Bool[Array, ""]
    line_margin: Scalar
    line_rate: Scalar
    circle_scale: Scalar
    """Of the rate on the circle. This or `line_rate` is 0, since a flag would stop vectorising."""
    drift: tuple[Scalar, ...]
    """The boundary's own inward speed, in terms of `(1, x, y, x**2 + y**2)`."""
    regression: Matrix
    """The mean of the error's slope given its whitened value, signed so that outward is out."""
    residual: Matrix
    """The covariance of the slope given the value."""

    def rate(self, position: ArrayLike) -> Scalar:
        return self._rate(position, None)

    def smoothed_rate(self, position: Scalar, spacing: Scalar) -> Scalar:
        _, slope = jax.jvp(jax.lax.stop_gradient(self)._speed, (position,), (spacing,))
        return self._rate(position, 0.6 * abs(slope))

    def _speed(self, position: ArrayLike) -> Scalar:
        """The mean outward speed of a curve that is at this point of the circle."""
        (x, y), (nx, ny) = self.circle.node(position)
        (u, v), drift, gain = self.circle.whiten(x, y), self.drift, self.regression
        speed = drift[0] + drift[1] * x + drift[2] * y + drift[3] * (x**2 + y**2)
        speed += nx * (gain[0][0] * u + gain[0][1] * v)
        return speed + ny * (gain[1][0] * u + gain[1][1] * v)

    def _rate(self, position: ArrayLike, least_scatter: Scalar | None) -> Scalar:
        circle, left, speed = self.circle, self.residual, self._speed(position)
        (x, y), (nx, ny) = circle.node(position)
        u, v = circle.whiten(x, y)
        variance = nx**2 * left[0][0] + 2 * nx * ny * left[0][1] + ny**2 * left[1][1]
        scatter = safe_sqrt(variance, TINY if least_scatter is None else TINY + least_scatter**2)
        density = jnp.exp(jnp.minimum(self.margin**2 - u**2 - v**2, 2.0) / 2)
        return self.line_rate + self.circle_scale * density * positive_part(speed, scatter)

    def bearing(self) -> tuple[Scalar, Scalar, Scalar]:
        circle, (x, y) = self.circle, self.circle.offset
        square, is_circle = x**2 + y**2 + TINY, self.has_circle & ~self.is_line
        aligned = abs(jnp.sqrt(square) - circle.radius) / circle.major
        least = jnp.where(is_circle, aligned, abs(self.margin))
        return least, (x**2 - y**2) / square, 2 * x * y / square

    def least_distance(self, defects: Float[Array, " 5"]) -> Scalar:
        size = jnp.sum(abs(self.tracked[0, :4]) + defects[:4]) + 1e-300
        distance, height = abs(self.margin), abs(self.tracked[0, 0]) / size
        constant, linear, quadratic = jnp.array([defects[0], defects[1:3].sum(), defects[3]]) / size
        variance = self.tracked[0, 4]
        # How fast the quadric falls per standard deviation, and how much faster it might.
        bending = jnp.minimum(
            quadratic * variance * distance, jnp.sqrt(quadratic * variance * height)
        )
        fall = height / (distance + TINY) + 2 * linear * jnp.sqrt(variance) + bending
        reach = jnp.maximum(height - constant, 0) / (fall + TINY)
        return reach / jnp.sqrt(1 + defects[4] / variance)

    def marginal(self) -> Float[Array, " MARGINAL_SIZE"]:
        circle = self.circle
        law = circle.radius, *circle.offset, circle.major, circle.shear, circle.minor
        window = circle.distance, *circle.peak_normal, *circle.turns
        flags = self.tracked[0, 3] < 0, self.has_circle, self.is_line, self.empty
        return jnp.array([*law, *window, self.line_margin, *flags])

    @staticmethod
    def log_outside(marginal: Float[Array, " MARGINAL_SIZE"]) -> Scalar:
        radius, x, y, major, shear, minor, distance, cos, sin, low, high, line_margin = marginal[
            :-4
        ]
        outside, has_circle, is_line, empty = marginal[-4:] > 0
        circle = Circle(radius, (x, y), major, shear, minor, distance, (cos, sin), (low, high))
        curved = jnp.where(has_circle, circle.log_probability(outside), LOG_ZERO)
        return jnp.where(empty, 0.0, jnp.where(is_line, log_below(-line_margin), curved))


class QuadricLaw(AbstractLaw):
    values: Float[Array, " 4"]
    """The quadric's coefficients for the error `f - mean`, times `scale`."""
    slopes: Float[Array, " 4"]
    scale: Scalar
    discriminant: Scalar
    real_discriminant: Scalar
    """That of the quadric on the real axis."""
    covariance: Float[Array, "4 4"]
    roundoff: Scalar
    mean_noise: Scalar

    def slice(self) -> QuadricSlice:
        return _slice(self)

    def log_outside_if_real(self) -> Scalar:
        """On the real axis, the quadric changes sign at the ends of an interval or a half-line."""
        (constant, linear, _, quadratic), gap = self.values, self.real_discriminant
        std = jnp.sqrt(self.covariance[0, 0])
        is_line = abs(quadratic) * std <= _STRAIGHT * abs(linear)
        scale = jnp.where(is_line, 1.0, abs(quadratic) * std)
        curved = log_within(safe_sqrt(gap) / scale, linear / scale, quadratic < 0)
        curved = jnp.where((gap <= TINY) & (quadratic < 0), 0.0, curved)
        curved = jnp.where((gap <= 0) & (quadratic >= 0), LOG_ZERO, curved)
        spread = 2 * abs(linear) * std + MEAN_ROUNDING * abs(constant) + TINY
        return jnp.where(is_line, log_below(-constant / spread), curved)


class QuadricRegion(AbstractRegion):
    SLICE = QuadricSlice

    constraint: AbstractConstraint
    first_angle: Scalar | None = None
    """`None` stands for 0, where `f` is real."""
    last_angle: Scalar | None = None

    def edges(self) -> Float[Array, " 2"]:
        xp, first = array_module(), 0.0 if self.first_angle is None else self.first_angle
        return xp.array([first, np.pi if self.last_angle is None else self.last_angle])

    def poles(self) -> Poles:
        return bind(type(self.constraint).poles, self.constraint, self.gp)()

    def laws(self, moments: MomentsAt) -> Laws:
        from_moments = bind(_laws, self.constraint, self.gp)
        return lambda angles, _: from_moments(angles, moments(angles))

    def log_start(self, laws: Laws) -> Scalar:
        first = self.edges()[0]
        law = laws_at(laws, first, first)
        if self.first_angle is None:
            return bind(QuadricLaw.log_outside_if_real)(law)
        return log_pointwise(law, self.SLICE)

    def short_of_pinned_end(self) -> "QuadricRegion":
        """Stops just short of pi if every draw ends on the boundary, where the margin is 0 / 0.

        A strictly proper plant does so under passivity. The sliver left out lies five decades past
        every pole, and is left out only if the margin has levelled off before it.
        """
        xp, still = array_module(), stop_gradient(self)
        distances = abs(xp.concatenate([bind(poles_of, still.gp)(), still.poles()]) + 1)
        sliver = _SLIVER * xp.min(distances, initial=1.0)
        angles = np.pi - sliver * np.array([0, 1, 10])
        margin, size = bind(_margins_and_sizes)(
            laws_at(still.laws(moments_of(still.gp)), angles, angles)
        )
        levelled = abs(margin[1] - margin[2]) < _LEVELLED * (1 + abs(margin[2]))
        pinned = (size[0] < _PINNED * size[1]) & levelled & (sliver > _THINNEST_SLIVER)
        return replace(self, last_angle=xp.where(pinned, angles[1], np.pi))


def _margins_and_sizes(laws: QuadricLaw) -> tuple[Array, Array]:
    slices = jax.vmap(_slice)(laws)
    constant, real, imaginary, quadratic, variance = abs(slices.tracked[:, 0]).T
    return slices.margin, constant + (real + imaginary) * jnp.sqrt(variance) + quadratic * variance


def _laws(constraint: AbstractConstraint, gp: GP, angles: Angles, moments: Moments) -> QuadricLaw:
    def about_mean(angle: Scalar, mean: Array) -> tuple[Array, tuple[Quadric, Scalar]]:
        quadric, scale = constraint.quadric(gp, angle).normalised()
        return _recentred(quadric, mean), (quadric, scale)

    def at(angle: Scalar, moments: Moments) -> QuadricLaw:
        mean, slope = moments.mean
        values, slopes, (quadric, scale) = jax.jvp(
            about_mean, (angle, mean), (jnp.ones(()), slope), has_aux=True
        )
        known = constraint.discriminant(gp, angle)
        discriminant = quadric.discriminant() if known is None else known * scale * scale
        return QuadricLaw(
            values=values,
            slopes=slopes,
            scale=scale,
            discriminant=discriminant,
            real_discriminant=quadric._replace(linear=quadric.linear.real).discriminant()
            if known is None
            else discriminant - quadric.linear.imag**2,
            covariance=floored_covariance(moments, mean),
            roundoff=moments.roundoff[0],
            mean_noise=4 * EPS * jax.lax.stop_gradient(abs(mean) + abs(slope)),
        )

    return jax.vmap(at)(angles, moments)


def _recentred(quadric: Quadric, mean: Complex[Array, ""]) -> Float[Array, " 4"]:
    linear = quadric.linear + quadric.quadratic * mean
    return jnp.stack([quadric(mean), linear.real, linear.imag, quadric.quadratic])


def _slice(law: QuadricLaw) -> QuadricSlice:
    (constant, *linear, quadratic), (rise, *turning, bending) = law.values, law.slopes
    covariance, discriminant = [list(row) for row in law.covariance], law.discriminant
    variance = variance_with_slope(law.covariance)

    # A line: Rice's formula for the quadric itself, which is then Gaussian.
    level, trend = [2 * x for x in linear], [2 * x for x in (*turning, *linear)]
    std = jnp.sqrt(_form(level, covariance, level) + (MEAN_ROUNDING * constant) ** 2 + TINY)
    line_margin, is_line = constant / std, abs(quadratic) * variance[0] <= _STRAIGHT * std
    coupling = _form(level, covariance, trend) / std
    speed = coupling * line_margin - rise
    scatter = safe_sqrt(_form(trend, covariance, trend) - coupling**2)

    # A circle. Where it is a line, a stand-in keeps the unused values and gradients finite.
    curvature = jnp.where(is_line, std / variance[0], quadratic)
    gradient = safe_sqrt(jnp.where(is_line, (std / jnp.sqrt(variance[0])) ** 2, discriminant))
    radius, offset = gradient / abs(curvature), (linear[0] / curvature, linear[1] / curvature)
    cos, sin = major_axis(_block(covariance, 0, 0), offset)
    axes = (cos, sin), (-sin, cos)
    block, cross, slope_block = (
        [[_form(left, _block(covariance, *corner), right) for right in axes] for left in axes]
        for corner in ((0, 0), (2, 0), (2, 2))
    )
    floor = jax.lax.stop_gradient((MEAN_ROUNDING * (radius + abs(offset[0]) + abs(offset[1]))) ** 2)
    major = jnp.sqrt(block[0][0] + floor)
    shear = block[1][0] / major
    minor = safe_sqrt(block[1][1] - shear**2 + floor, floor + TINY)
    circle = locate(radius, _turned(axes, offset), major, shear, minor)
    regression = [circle.whiten(*row) for row in cross]
    residual = [
        tuple(entry - _dot(left, right) for entry, right in zip(row, regression, strict=True))
        for row, left in zip(slope_block, regression, strict=True)
    ]
    drift = rise, *(2 * x for x in _turned(axes, turning)), bending

    # Once a forbidden disk has shrunk to nothing, the margin climbs steeply but does not jump.
    vanished = jnp.maximum(-discriminant, 0) / (curvature * major) ** 2
    distance = jnp.sqrt(circle.distance**2 + 1e4 * vanished)
    margin = jnp.where(is_line, line_margin, jnp.where(constant < 0, -distance, distance))
    margin = jax.lax.stop_gradient(margin)
    density = jnp.exp(jnp.minimum(margin**2 - line_margin**2, 2.0) / 2) / (SQRT_2PI * std)
    # The standard deviation across the boundary, at the nearest point.
    cos = circle.peak_normal[0]
    across = jnp.where(
        is_line,
        std / (2 * jnp.hypot(*linear) + TINY),
        jnp.sqrt((cos * major) ** 2 + (1 - cos**2) * minor**2),
    )
    noise = (1 + margin**2) * law.roundoff / across**2 / 2
    noise += (1 + abs(margin)) * law.mean_noise / across
    return QuadricSlice(
        margin=margin,
        noise=jax.lax.stop_gradient(noise),
        tracked=jnp.column_stack([jnp.stack([law.values, law.slopes]) / law.scale, variance]),
        # A disk too small to represent counts as empty, rather than being rounded up.
        empty=(discriminant <= TINY) & jnp.where(is_line, constant < 0, quadratic < 0),
        circle=circle,
        is_line=is_line,
        has_circle=discriminant > 0,
        line_margin=line_margin,
        line_rate=jnp.where(is_line, density * positive_part(speed, scatter), 0),
        circle_scale=jnp.where(~is_line & (discriminant > 0), circle.lap_scale(), 0),
        drift=tuple(-x / (2 * gradient) for x in drift),
        regression=jax.tree.map(lambda x: -jnp.sign(curvature) * x, tuple(regression)),
        residual=(residual[0], residual[1]),  # type: ignore[arg-type]
    )


def _block(matrix: Sequence[Sequence[Array]], row: int, column: int) -> Matrix:
    first, second = matrix[row : row + 2]
    return (first[column], first[column + 1]), (second[column], second[column + 1])


def _dot(left: Sequence[Array], right: Sequence[Array]) -> Scalar:
    """The shorter is taken to end in zeros."""
    return reduce(add, map(mul, left, right))


def _turned(axes: Matrix, vector: Sequence[Array]) -> Pair:
    return _dot(axes[0], vector), _dot(axes[1], vector)


def _form(
    left: Sequence[Array], matrix: Sequence[Sequence[Array]], right: Sequence[Array]
) -> Scalar:
    return _dot(left, [_dot(row, right) for row in matrix[: len(left)]])
