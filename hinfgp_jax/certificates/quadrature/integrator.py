"""One adaptive integrator over frequency, for every region.

A loop with static shapes splits the panels with the largest errors. It runs without gradients, and
the derivative is that of the weighted sum over the panels it ends with.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from hinfgp_jax._core.validation import checked_count, is_traced
from hinfgp_jax.certificates.quadrature.gradients import attach_gradient, stop_gradient
from hinfgp_jax.certificates.quadrature.panels import (
    Panels,
    Slicer,
    log_weights,
    measure,
    positions,
    slices_on,
)
from hinfgp_jax.certificates.regions.base import AbstractRegion, AbstractSlice, Scalar
from hinfgp_jax.certificates.result import LOG_TINY, LOG_ZERO, Bound, Status, doubt_status
from hinfgp_jax.process.interface import poles_of
from hinfgp_jax.systems.base import Poles

DEFAULT_RTOL = 1e-5
DEFAULT_PANELS = 256
_BATCH = 4
_RETRY_FACTOR = 16
_POLES_PER_PANEL = 128
# Relative errors past which nothing is claimed: one left by the budget, and one of any kind.
_UNFINISHED, _UNTRUSTED = 1e-3, 0.1


class Accuracy(eqx.Module):
    rtol: float = eqx.field(static=True, default=DEFAULT_RTOL)
    max_panels: int = eqx.field(static=True, default=DEFAULT_PANELS)

    def __check_init__(self) -> None:
        checked_count("max_panels", self.max_panels, least=0)
        if not (isinstance(self.rtol, float) and 1e-12 <= self.rtol <= 1e-2):
            raise ValueError(f"rtol must be a plain number from 1e-12 to 1e-2, got {self.rtol!r}")


def with_retry(compute: Callable[[Accuracy], tuple[Any, Array]], accuracy: Accuracy) -> Any:
    """Calls `compute` again with more panels if its status, being concrete, asks for them."""
    result, status = compute(accuracy)
    if not is_traced(status) and status == Status.BUDGET_EXHAUSTED.value:
        panels = _RETRY_FACTOR * max(accuracy.max_panels, DEFAULT_PANELS)
        result, _ = compute(Accuracy(accuracy.rtol, panels))
    return result


class _Search(NamedTuple):
    panels: Panels
    measured: Int[Array, ""]
    log_crossings: Scalar
    log_gain: Scalar
    critical: Float[Array, " packed"]
    """The least margin with its angle and slice, in one array, which compiles faster."""
    valid: Bool[Array, ""]
    empty: Bool[Array, ""]


def integrate(region: AbstractRegion, accuracy: Accuracy) -> Bound:
    """Bounds the probability that the curve leaves `region`. Call it under `jit`."""
    # A user's function may close over traced values, which a custom derivative must see.
    slicer = eqx.filter_closure_convert(region.slice, jnp.zeros(()), jnp.zeros(()))
    log_start = jnp.maximum(region.log_start(), LOG_ZERO)
    still = stop_gradient(region)
    poles = poles_of(still.gp)
    own_poles = still.poles()
    seeds, count = seed_panels(still.edges(), jnp.concatenate([poles, own_poles]))
    search, critical_angle, critical = _search(
        stop_gradient(slicer), seeds, count, stop_gradient(log_start), accuracy
    )
    bound = Bound(
        log_start=log_start,
        log_crossings=attach_gradient(
            slicer, search.log_crossings, search.panels, gradient=_log_crossings_gradient
        ),
        log_error=logsumexp(search.panels.log_error),
        log_pointwise=critical.log_pointwise(),
        margin=critical.margin,
        critical_angle=critical_angle,
        status=jnp.array(Status.OK.value),
    )
    log_total = stop_gradient(bound.log_total)
    log_claim = jnp.logaddexp(log_total, bound.log_error)
    matters = jnp.maximum(log_claim, bound.log_pointwise) > LOG_TINY
    valid = search.valid & jnp.all(abs(poles) < 1) & ~jnp.isnan(log_claim + bound.log_pointwise)
    valid &= ~jnp.any(jnp.isnan(own_poles))
    unfinished = search.log_gain > log_total + math.log(max(_UNFINISHED, accuracy.rtol))
    missed = bound.log_pointwise > log_claim + _UNFINISHED
    # The estimate jitters as nodes move. Rounding it up to what was asked for leaves the claim as
    # smooth as the bound.
    log_error = jnp.maximum(bound.log_error, bound.log_total + math.log(2.5 * accuracy.rtol))
    bound = (
        bound._replace(log_error=log_error)
        .refused_if(matters & missed, Status.BELOW_POINTWISE)
        .refused_if(
            matters & (bound.log_error > log_total + math.log(_UNTRUSTED)), Status.INACCURATE
        )
        .refused_if(matters & unfinished, Status.BUDGET_EXHAUSTED)
        .refused_if(search.empty, Status.EMPTY_REGION)
        .refused_if(~valid, Status.INVALID_INPUT)
    )
    doubt = doubt_status(still.gp, still.edges()[np.array([0, -1])])
    return bound._replace(status=jnp.maximum(bound.status, doubt))


def seed_panels(
    edges: Float[Array, " edges"], poles: Poles
) -> tuple[Float[Array, "panels 2"], Int[Array, ""]]:
    """Panels that fence in every pole, and their number. Empty ones pad the array.

    The fences lie on dyadic grids, so that poles which are close together share them.
    """
    poles = jnp.where(jnp.isfinite(poles), poles, 0)
    cells = 0.5 ** np.arange(2, 41)
    finer = cells[None, 1:] * np.pi >= 4 * abs(1 - abs(poles))[:, None]
    cell = jnp.min(jnp.where(finer, cells[None, 1:], cells[0]), axis=1)
    below = jnp.floor(abs(jnp.angle(poles)) / jnp.pi / cell) * cell
    # A long impulse response can make a narrow bump anywhere, with all its poles at 0.
    even = max(4, 2 ** (len(poles) // _POLES_PER_PANEL).bit_length())
    fences = jnp.pi * jnp.concatenate([below, below + cell, np.arange(1, even) / even])
    points = jnp.sort(jnp.clip(jnp.concatenate([edges, fences]), edges[0], edges[-1]), stable=False)
    is_new = jnp.diff(points) > 0
    tops = jnp.sort(jnp.where(is_new, points[1:], edges[-1]), stable=False)
    points = jnp.concatenate([edges[:1], tops, jnp.repeat(edges[-1], -len(tops) % _BATCH)])
    return jnp.stack([points[:-1], points[1:]], axis=1), jnp.maximum(jnp.sum(is_new), 1)


def _search(
    slicer: Slicer, seeds: Array, seed_count: Array, log_start: Scalar, accuracy: Accuracy
) -> tuple[_Search, Scalar, AbstractSlice]:
    """The final state, and the critical angle and slice."""
    capacity = len(seeds) + accuracy.max_panels
    last_seed = -(-seed_count // _BATCH) * _BATCH

    def unfinished(state: _Search) -> Bool[Array, ""]:
        log_total = jnp.logaddexp(log_start, state.log_crossings)
        # Below the least probability that is claimed, only the logarithm needs its digits.
        slack = jnp.maximum(LOG_TINY - log_total, 0) * 1e-4
        inaccurate = state.log_gain > log_total + math.log(accuracy.rtol) + slack
        has_room = state.measured + _BATCH // 2 <= last_seed + accuracy.max_panels
        splittable = state.log_gain > LOG_ZERO / 2
        return state.valid & ((state.measured < last_seed) | (inaccurate & splittable & has_room))

    def step(state: _Search) -> _Search:
        seeding = state.measured < last_seed
        fresh = state.measured + jnp.arange(_BATCH)
        worst = _two_largest(
            jnp.where(jnp.arange(capacity) < state.measured, state.panels.log_gain, -jnp.inf)
        )
        low, high = state.panels.ends[worst].T
        halves = jnp.stack(
            [jnp.append(low, (low + high) / 2), jnp.append((low + high) / 2, high)], 1
        )
        slots = jnp.where(seeding, fresh, jnp.append(worst, fresh[: _BATCH // 2]))
        ends = jnp.where(seeding, seeds[jnp.minimum(fresh, len(seeds) - 1)], halves)

        angles, slices = slices_on(slicer, ends)
        # Panels about to be replaced may be far too large, and must not loosen the tolerance.
        settled = jnp.max(
            state.panels.log_value - 1e9 * (state.panels.log_error > state.panels.log_value)
        )
        # Under vmap a finished entry steps on unseen, and must not hold the others up.
        log_total = jnp.where(unfinished(state), jnp.maximum(log_start, settled), jnp.inf)
        new = measure(slices, ends, log_total, accuracy.rtol)
        panels = jax.tree.map(lambda old, new: old.at[slots].set(new), state.panels, new)
        nearest = jnp.argmin(slices.margin)
        critical = jax.vmap(lambda *node: ravel_pytree(node)[0])(slices.margin, angles, slices)[
            nearest
        ]
        return _Search(
            panels=panels,
            measured=state.measured + jnp.where(seeding, _BATCH, _BATCH // 2),
            log_crossings=logsumexp(panels.log_value),
            log_gain=logsumexp(panels.log_gain),
            critical=jnp.where(critical[0] < state.critical[0], critical, state.critical),
            valid=~jnp.isnan(jnp.sum(new.log_value + new.log_error) + jnp.sum(slices.margin)),
            empty=state.empty | jnp.any(slices.empty),
        )

    nothing, zero = jnp.full(capacity, LOG_ZERO), jnp.zeros(())
    blank = jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(slicer, zero, zero))
    packed, unpack = ravel_pytree((zero + jnp.inf, zero, blank))
    start = _Search(
        panels=Panels(jnp.zeros((capacity, 2)), nothing, nothing, nothing, jnp.full(capacity, 2)),
        measured=jnp.array(0),
        log_crossings=nothing[0],
        log_gain=nothing[0],
        critical=packed,
        valid=jnp.array(True),
        empty=jnp.array(False),
    )
    end = jax.lax.while_loop(unfinished, step, start)
    _, angle, critical = unpack(end.critical)
    return end, angle, critical


def _two_largest(values: Float[Array, " n"]) -> Int[Array, " 2"]:
    first = jnp.argmax(values)
    return jnp.stack(
        [first, jnp.argmax(jnp.where(jnp.arange(len(values)) == first, -jnp.inf, values))]
    )


def _log_crossings_gradient(moving: Any, still: Any, log_crossings: Scalar, panels: Panels) -> Any:
    matters = panels.log_value > jnp.maximum(log_crossings - 25, LOG_ZERO / 2)
    (order,) = jnp.nonzero(matters, size=len(matters) + _BATCH, fill_value=jnp.argmax(matters))
    count = jnp.sum(matters)

    def accumulate(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        done, shift, total = state
        places = done + jnp.arange(_BATCH)
        ends, shifts = panels.ends[order[places]], jnp.max(panels.shifts[order[places]])

        def share(moving: Any) -> Scalar:
            _, slices = slices_on(eqx.combine(moving, still), ends)
            weights = jnp.exp(jnp.minimum(log_weights(slices, ends) - log_crossings, 300))
            weights = ((places < count)[:, None] * weights).ravel()
            nodes = jnp.concatenate([positions(shift), positions(shift + 1)])
            spacing = 2 / (len(nodes) * shifts)
            rates = jax.vmap(lambda one: jax.vmap(one.smoothed_rate, (0, None))(nodes, spacing))
            return jnp.mean(rates(slices), axis=1) @ weights * 2 / shifts

        total = jax.tree.map(jnp.add, total, jax.grad(share)(moving))
        return done + _BATCH * (shift + 2 == shifts), (shift + 2) % shifts, total

    start = jnp.array(0), jnp.array(0), jax.tree.map(jnp.zeros_like, moving)
    return jax.lax.while_loop(lambda state: state[0] < count, accumulate, start)[2]
