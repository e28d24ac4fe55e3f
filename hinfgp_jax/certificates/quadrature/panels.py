"""The crossing rate integrated over a few panels of frequency, with three kinds of error.

The quadrature's own estimate sees only what the nodes see. So a panel is also charged for
probability that could hide between nodes, judged from the margin, and for any mismatch between
the tracked quantities and the integrals of their derivatives, which betrays jumps and spikes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.polynomial import legendre

from hinfgp_jax._core.arithmetic import EPS
from hinfgp_jax.certificates.gaussian import safe_log
from hinfgp_jax.certificates.regions.base import AbstractSlice, Scalar
from hinfgp_jax.certificates.result import LOG_ZERO
from hinfgp_jax.process.moments import NODES_PER_PANEL, Angles

_LAP = 28
"""The nodes along the boundary in one shifted copy of the trapezoid rule."""
_MAX_SHIFTS = 128
_SAFETY = 2.0
_RESOLVED = 4.0
"""The largest change of log density between neighbours that the quadrature's estimate can judge."""
_SWING = 0.5  # the chord of twice 15 degrees, by which an ellipse may turn between neighbours

# Lobatto's rule has nodes at both ends, so nothing can hide between two panels.
_NODES = np.concatenate(
    [[-1], legendre.Legendre.basis(NODES_PER_PANEL - 1).deriv().roots().real, [1]]
)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, NODES_PER_PANEL - 1))
_WEIGHTS = 2 * _TO_SERIES[0]
_RUNNING_INTEGRAL = legendre.legval(_NODES, legendre.legint(_TO_SERIES, lbnd=-1)).T
_NARROWEST = 1e-18  # ends the halving beside the angle 0, where rounding does not


class Panels(NamedTuple):
    ends: Float[Array, "panels 2"]
    log_value: Float[Array, " panels"]
    log_error: Float[Array, " panels"]
    log_gain: Float[Array, " panels"]
    """The part of the error that splitting the panel can remove."""
    shifts: Int[Array, " panels"]


def nodes_of(ends: Float[Array, "panels 2"]) -> tuple[Angles, Angles]:
    """The nodes' angles, and the middles of their panels, each in one flat batch."""
    low, high = ends[:, :1], ends[:, 1:]
    angles = (low + (high - low) * (1 + _NODES[None]) / 2).ravel()
    return angles, ((low + high) / 2).repeat(NODES_PER_PANEL)


def positions(index: Int[Array, ""]) -> Float[Array, " lap"]:
    """The nodes of one copy of the rule. The first `2**k` copies interleave evenly."""
    shift = sum(((index >> bit) & 1) * 0.5 ** (bit + 1) for bit in range(_MAX_SHIFTS.bit_length()))
    return (jnp.arange(_LAP) + shift + 0.5 / _MAX_SHIFTS) / _LAP


def _rates_at(slices: AbstractSlice, position: Scalar) -> Float[Array, " nodes"]:
    return jax.vmap(lambda one: one.rate(position))(slices)


def log_weights(slices: AbstractSlice, ends: Float[Array, "panels 2"]) -> Array:
    """Of the scaled rates, at each node."""
    log_density = -(slices.margin.reshape(-1, NODES_PER_PANEL) ** 2) / 2
    return safe_log(jnp.diff(ends) / 2) + np.log(_WEIGHTS)[None] + log_density


def measure(
    slices: AbstractSlice, ends: Float[Array, "panels 2"], log_total: Scalar, rtol: ArrayLike
) -> Panels:
    """`log_total` is the bound so far, against which errors along the boundary are judged."""
    margin, noise = (
        slices.margin.reshape(-1, NODES_PER_PANEL),
        slices.noise.reshape(-1, NODES_PER_PANEL),
    )
    log_weight = log_weights(slices, ends)
    # Within a panel, work in units of its largest weight.
    log_unit = jnp.max(log_weight, axis=1)
    weight = jnp.exp(log_weight - log_unit[:, None])
    rounding = weight * jnp.minimum(noise, 1.0)

    def is_accurate(rate: Array, change: Array) -> Bool[Array, ""]:
        excess = jnp.sum(weight * (change - rtol * rate) - rounding * rate, axis=1)
        log_values = log_unit + safe_log(jnp.sum(weight * rate, axis=1))
        log_allowed = jnp.maximum(log_total, jnp.max(log_values)) + jnp.log(rtol / 8)
        return ~jnp.any(log_unit + safe_log(excess) > log_allowed)

    rate, change, shifts = _along_boundary(slices, is_accurate)
    terms = weight * rate
    last_coefficients = (terms / _WEIGHTS[None]) @ _TO_SERIES[-3:].T
    quadrature = jnp.sum(abs(last_coefficients), axis=1) / 2
    floor = jnp.sum(weight * change + rounding * rate, axis=1)
    log_value, log_quadrature, log_floor = (
        log_unit + safe_log(jnp.stack([terms.sum(axis=1), quadrature, floor]))[:, :]
    )

    half_width = jnp.diff(ends) / 2
    log_repeats = jnp.log1p(jnp.max(rate, axis=1) * half_width[:, 0])
    bearings = jax.vmap(type(slices).bearing)(slices)
    log_hidden = _log_hidden(margin, *(x.reshape(margin.shape) for x in bearings)) + log_repeats
    log_unseen, log_unseen_floor = _log_mismatch(slices, half_width)
    log_error = jax.nn.logsumexp(
        jnp.stack([log_quadrature, log_floor, log_hidden, log_unseen]), axis=0
    )
    # An error no larger than its own noise does not shrink when the panel is split.
    log_gain = jnp.max(
        jnp.stack(
            [
                jnp.where(log_quadrature > log_floor + 1, log_quadrature, LOG_ZERO),
                jnp.where(log_unseen > log_unseen_floor + 2, log_unseen, LOG_ZERO),
                log_hidden,
            ]
        ),
        axis=0,
    )
    splittable = half_width[:, 0] > EPS * NODES_PER_PANEL * ends[:, 1] + _NARROWEST
    used = half_width[:, 0] > 0
    return Panels(
        ends,
        jnp.where(used, log_value, LOG_ZERO),
        jnp.where(used, log_error, LOG_ZERO),
        jnp.where(splittable, log_gain, LOG_ZERO),
        jnp.full(len(ends), shifts, int),
    )


def _along_boundary(
    slices: AbstractSlice, is_accurate: Callable[[Array, Array], Array]
) -> tuple[Array, Array, Int[Array, ""]]:
    """Doubles the nodes on the boundary until the rates settle. Only kinks need many."""

    def add_shift(state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, previous, _, count, _ = state
        # One position at a time keeps a large batch's temporaries in cache.
        total, _ = jax.lax.scan(
            lambda total, position: (total + _rates_at(slices, position), None),
            total,
            positions(count),
        )
        count += 1
        mean, doubled = (
            total.reshape(-1, NODES_PER_PANEL) / (_LAP * count),
            count & (count - 1) == 0,
        )
        change = abs(mean - previous)
        done = doubled & (count > 1) & (is_accurate(mean, change) | (count == _MAX_SHIFTS))
        return total, jnp.where(doubled, mean, previous), change, count, done

    zeros = jnp.zeros_like(slices.margin).reshape(-1, NODES_PER_PANEL)
    start: tuple[Array, ...] = zeros.ravel(), zeros, zeros, jnp.array(0), jnp.array(False)
    _, rate, change, count, _ = jax.lax.while_loop(lambda state: ~state[-1], add_shift, start)
    return rate, change, count


def _log_hidden(
    margin: Float[Array, "panels nodes"], aligned: Array, cos: Array, sin: Array
) -> Float[Array, " panels"]:
    """The largest density that could lie in a gap too coarse to show it."""
    distance, gaps = abs(margin), np.diff(_NODES)[None]
    left, right = distance[:, :-1], distance[:, 1:]
    slopes = (right - left) / gaps
    # A convex dip stays above the secants that lead into its gap from both sides.
    fall = jnp.maximum(-jnp.pad(slopes[:, :-1], ((0, 0), (1, 0)), constant_values=-1e100), 0)
    rise = jnp.maximum(jnp.pad(slopes[:, 1:], ((0, 0), (0, 1)), constant_values=1e100), 0)
    share = fall / (fall + rise + 1e-300)
    meeting = left * (rise / (fall + rise + 1e-300)) + share * (right - rise * gaps)
    nearest = jnp.minimum(left, right)
    dip = jnp.where((fall > 0) & (rise > 0), jnp.maximum(nearest - meeting, 0), 0)
    crosses = (margin[:, :-1] < 0) != (margin[:, 1:] < 0)
    least = jnp.where(crosses, 0, jnp.maximum(nearest - _SAFETY * dip, 0))
    # No dip is convex where a thin ellipse swings past a small disk.
    swings = jnp.diff(cos) ** 2 + jnp.diff(sin) ** 2 > _SWING**2
    least = jnp.where(
        swings, jnp.minimum(least, jnp.minimum(aligned[:, :-1], aligned[:, 1:])), least
    )
    coarse = jnp.maximum(left, right) ** 2 - least**2 > 2 * _RESOLVED
    return jnp.max(jnp.where(coarse, -(least**2) / 2, LOG_ZERO), axis=1)


def _log_mismatch(slices: AbstractSlice, half_width: Float[Array, "panels 1"]) -> Array:
    """How much the pointwise probability could rise, and how much of that is rounding."""
    values, slopes = jnp.moveaxis(
        slices.tracked.reshape(len(half_width), NODES_PER_PANEL, 2, -1), 2, 0
    )
    integrals = half_width[:, :, None] * jnp.einsum("ij,pjt->pit", _RUNNING_INTEGRAL, slopes)
    defects = _SAFETY * jnp.max(abs(values - values[:, :1] - integrals), axis=1)
    least = jax.vmap(type(slices).least_distance)(
        slices, jnp.repeat(defects, NODES_PER_PANEL, axis=0)
    )
    distance = abs(slices.margin)
    rise = -jnp.expm1((least**2 - distance**2) / 2)
    tails = jnp.stack([rise, jnp.minimum(slices.noise, 0.1)]) / jnp.maximum(1, 2 * least)[None]
    log_tails = safe_log(tails) - jnp.stack([least, distance]) ** 2 / 2
    return jnp.max(log_tails.reshape(2, -1, NODES_PER_PANEL), axis=2)
