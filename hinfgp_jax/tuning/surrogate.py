"""Cheap stand-ins for certificates: does each confidence ellipse keep clear of failure?

A clearance is positive where it does. It has no units, and stays well scaled however small the
ellipses are, which a probability does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from hinfgp_jax.loops.loop import Affine, Loop
from hinfgp_jax.loops.peaks import Transfer, below_one
from hinfgp_jax.systems.timebase import on_circle
from hinfgp_jax.tuning.grid import Grid

_TINY = 1e-100
_NEWTON_STEPS = 5

Curve = Complex[Array, "n 2"]
"""A polynomial of the loop on the grid: its value at the mean, and its gain on the error."""


class GridLoop(NamedTuple):
    grid: Grid
    numerators: Complex[Array, "n 4 2"]
    """As `Loop.numerators`, but about the mean, and scaled so that the first two are near 1."""

    @property
    def characteristic(self) -> Curve:
        return self.numerators[:, 0] + self.numerators[:, 1]

    def numerator(self, transfer: Transfer) -> Curve:
        return jax.vmap(transfer.numerator)(self.numerators, on_circle(self.grid.angle))

    def has_turns(self, half_turns: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the mean loop is stable, as far as the grid can tell."""
        value = self.characteristic[:, 0]
        return abs(jnp.angle(value[1:] * value[:-1].conj()).sum() / jnp.pi - half_turns) < 0.25


def on_grid(loop: Loop, grid: Grid) -> GridLoop:
    constant, slope = jnp.moveaxis(jax.vmap(loop.numerators)(on_circle(grid.angle)), -1, 0)
    constant += slope * grid.mean[:, None]
    parts = jax.lax.stop_gradient(constant[:, :2])
    unit = 1 / (jnp.sum(abs(parts.real) + abs(parts.imag), axis=1) + 1e-300)
    return GridLoop(grid, unit[:, None, None] * jnp.stack([constant, slope], axis=-1))


def squared(x: Array) -> Array:
    return x.real**2 + x.imag**2


def peak_clearance(
    numerator: Affine, denominator: Affine, axes: Complex[Array, " 2"]
) -> tuple[Float[Array, ""], Complex[Array, ""]]:
    """Of `|numerator| <= |denominator|` over one ellipse, and the error at which it is least.

    Minimising a quadric over an ellipse is a trust-region problem, whose dual has one variable.
    """
    constant, linear, quadratic = below_one(numerator, denominator)
    scale = 1 / (squared(numerator[0]) + squared(denominator[0]) + _TINY)
    slope, bend = scale * (linear.conj() * axes).real, scale * quadratic * squared(axes)

    def stiffness(multiplier: Array, slope: Array, bend: Array) -> Array:
        floor = jax.lax.stop_gradient(0.5 * abs(slope) + 1e-30)
        return jnp.maximum(bend + multiplier, floor)

    still = jax.lax.stop_gradient((slope, bend))
    multiplier = jnp.maximum(jnp.maximum(*(abs(still[0]) - still[1])), 0)
    for _ in range(_NEWTON_STEPS):
        inverse = 1 / stiffness(multiplier, *still)
        shares = (still[0] * inverse) ** 2
        total, fall = shares[0] + shares[1], shares[0] * inverse[0] + shares[1] * inverse[1]
        multiplier += jnp.maximum(jnp.sqrt(total) - 1, 0) * total / (fall + _TINY)
    worst = -slope / stiffness(multiplier, slope, bend)
    return scale * constant - multiplier + jnp.sum(slope * worst), jnp.sum(worst * axes)


def stability_clearance(loop: GridLoop, radius: Float[Array, " n"]) -> Float[Array, " n"]:
    """Of the characteristic from 0, along the chord from each point to the next."""

    def following(x: Array) -> Array:
        return jnp.append(x[1:], x[-1:], axis=0)

    size = squared(loop.numerators[:, 0, 0]) + squared(loop.numerators[:, 1, 0]) + _TINY
    start, gain = (loop.characteristic * jax.lax.rsqrt(size)[:, None]).T
    chord = following(start) - start

    # Each chord is judged by the average of the covariances at its ends.
    errors = gain[:, None] * loop.grid.axes
    variance, skew = ((x + following(x)) / 2 for x in (squared(errors).sum(1), (errors**2).sum(1)))
    variance = variance * (1 + 1e-8) + 1e-30
    skew = skew / variance

    def form(left: Array, right: Array) -> Array:
        """Proportional to the inner product in standard deviations."""
        return (left.conj() * right - skew.conj() * left * right).real

    along = jnp.clip(-form(start, chord) / (form(chord, chord) + 1e-30), 0, 1)
    nearest = start + along * chord
    distance = squared(nearest) + 1e-30
    spread = variance * (1 - squared(skew)) / 2 * distance / (form(nearest, nearest) + 1e-30)
    return jnp.sqrt(distance) - radius * jnp.sqrt(spread)


def within_band(
    clearance: Float[Array, " n"], position: Float[Array, " n"], band: Float[Array, " 2"]
) -> Float[Array, " n"]:
    """Points outside the band repeat its edge, and far from it they let go."""
    inside = jnp.clip(position, band[0], band[1])
    return jnp.interp(inside, position, clearance) + jnp.maximum(abs(position - inside) - 1, 0)


def expected_energy(loop: GridLoop, transfer: Transfer, measure: Float[Array, " n"]) -> Array:
    """`E ||transfer||_2^2`, by the four-point rule that is exact for cubics in the error.

    The true expectation is infinite, since a Gaussian reaches the edge of stability.
    """
    errors = jnp.sqrt(2) * jnp.concatenate([loop.grid.axes, -loop.grid.axes], axis=1)
    top, bottom = (
        squared(curve[:, :1] + curve[:, 1:] * errors)
        for curve in (loop.numerator(transfer), loop.characteristic)
    )
    return measure @ jnp.mean(top / (bottom + _TINY), axis=1)
