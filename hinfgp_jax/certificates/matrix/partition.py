"""Halves the cells of the frequency axis until each is resolved, and the critical ones are fine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from hinfgp_jax._core.arithmetic import LEAST_POWER
from hinfgp_jax._core.compiling import array_module, bind, updated, while_loop
from hinfgp_jax.certificates.matrix.cells import RARE, TYPICAL_TAIL, Cell, probe_angles
from hinfgp_jax.systems.timebase import on_circle

MOST_NODES = 256
"""At how many frequencies the errors can be drawn together."""
MOST_DRAWN_CELLS = MOST_NODES - 24  # each run of neighbouring cells needs one node more
BATCH = 32
NARROWEST = 1e-12

_START = np.pi * np.append(0, np.cumsum(1 + 0.3 * np.sin(np.arange(1, 30) ** 2)))
_START *= np.pi / _START[-1]
_START[-1] = np.pi
# A cell is no wider than its distance from a pole. By Bernstein's inequality, the poles' Poisson
# kernels limit how fast a system can turn; a cell is so narrow that it turns by this much at most.
_MOST_TURN = 4.0
_FINEST_FOR_TIGHTNESS = 1e-9
# What a cell's allowance may be: where the risk is, and where the eigenvalue is far from 1.
_CRITICAL_ALLOWANCE, _HARMLESS_ALLOWANCE = 0.005, 0.3
_ROUGH = 0.25
_NEGLIGIBLE = 1e-4  # of the guess, which is rough
_LIKELY_REACH = 1.3  # that of a probability near 1e-3, above which the guess is not trusted


class Partition(NamedTuple):
    """The last row of each array takes what is not kept."""

    ends: Float[Array, "capacity 2"]
    count: Int[Array, ""]  # type: ignore[assignment]
    pending: Bool[Array, " capacity"]
    """Which cells are yet to be measured."""
    cells: Any

    @property
    def live(self) -> Bool[Array, " capacity"]:
        return np.arange(len(self.ends)) < self.count  # type: ignore[return-value]

    @property
    def widths(self) -> Float[Array, " capacity"]:
        return self.ends[:, 1] - self.ends[:, 0]


Measure = Callable[[Float[Array, "batch 2"]], Any]


def resolving(poles: Complex[Array, "gps poles"], cuts: Array, capacity: int) -> Partition:
    """Cells that end at `cuts`, and in which nothing with these poles can hide.

    `.cells` says which are still too wide.
    """
    xp = array_module()
    edges = xp.sort(xp.append(_START, cuts))
    ends = xp.stack([edges[:-1], edges[1:]], axis=1)
    ends = ends[xp.argsort(ends[:, 1] <= ends[:, 0], stable=True)]
    count = xp.sum(ends[:, 1] > ends[:, 0])
    ends = xp.pad(ends, ((0, capacity + 1 - len(ends)), (0, 0)))
    start = Partition(ends, count, np.arange(len(ends)) < count, xp.zeros(len(ends), bool))
    return _refined(start, bind(_is_too_wide, poles), lambda x: x.cells & (x.widths > NARROWEST))


def refined(start: Partition, measure: Measure) -> Partition:
    xp, flags = array_module(), ("is_valid", "is_counted", "is_peak_known")
    cells = Cell(*(xp.zeros(len(start.ends), bool if x in flags else float) for x in Cell._fields))
    return _refined(start._replace(pending=start.live, cells=cells), measure, _worth_halving)


def is_unresolved(partition: Partition) -> Bool[Array, " capacity"]:
    return partition.live & ~(partition.cells.is_counted & partition.cells.is_peak_known)


def needs_draws(partition: Partition) -> Bool[Array, " capacity"]:
    """Which cells have a tail bound that would count beside a guess at the whole probability."""
    xp, cells = array_module(), partition.cells
    reach = xp.max(xp.where(partition.live, cells.reach, 0)) + LEAST_POWER**0.5
    log_guess = -((TYPICAL_TAIL / xp.minimum(reach, _LIKELY_REACH)) ** 2) / 2
    return partition.live & (
        cells.log_risk > xp.maximum(log_guess + np.log(_NEGLIGIBLE), np.log(RARE))
    )


def ranks(scores: Array) -> Int[Array, " n"]:
    """0 for the largest."""
    xp = array_module()
    return xp.argsort(xp.argsort(-scores, stable=True), stable=True)


def _worth_halving(partition: Partition) -> Bool[Array, " capacity"]:
    xp, cells, live = array_module(), partition.cells, partition.live
    unresolved, drawn = is_unresolved(partition), needs_draws(partition)
    reach = xp.max(xp.where(drawn, cells.reach, 0))
    slack = 1 - cells.reach / xp.minimum(reach, 1)
    allowed = _CRITICAL_ALLOWANCE + _HARMLESS_ALLOWANCE * xp.maximum(slack, 0)
    excess = xp.where(drawn, cells.allowance / allowed, 0)
    coarse = (excess > 1) & (ranks(excess) < MOST_DRAWN_CELLS - drawn.sum())
    # Halving may show that such a cell needs no draws.
    coarse |= (
        drawn & (cells.roughness > _ROUGH) & (slack > 0.5) & (drawn.sum() > MOST_DRAWN_CELLS / 2)
    )
    coarse &= (partition.widths > _FINEST_FOR_TIGHTNESS) & ~xp.any(live & (cells.peak >= 1))

    stuck = ~cells.is_counted & (partition.widths <= NARROWEST)
    hopeless = xp.any(live & (stuck | ~cells.is_valid | (cells.peak == np.inf)))
    wanted = xp.where(xp.any(unresolved), unresolved & (partition.widths > NARROWEST), coarse)
    return wanted & ~hopeless


def _refined(start: Partition, measure: Measure, wanted: Callable[[Partition], Array]) -> Partition:
    xp, spare = array_module(), len(start.ends) - 1

    def step(old: Partition) -> Partition:
        taken = xp.argsort(~old.pending, stable=True)[:BATCH]
        slots = xp.where(old.pending[taken], taken, spare)
        found = measure(old.ends[xp.where(old.pending[taken], taken, taken[0])])
        cells = jax.tree.map(lambda kept, new: updated(kept, slots, new), old.cells, found)
        new = old._replace(pending=updated(old.pending, taken, False), cells=cells)
        return _halved(new, wanted(new) & new.live & ~new.pending.any())

    start = jax.tree.map(xp.asarray, start)
    return while_loop(lambda partition: partition.pending.any(), step, start)


def _halved(partition: Partition, chosen: Bool[Array, " capacity"]) -> Partition:
    """As many as there is room for."""
    xp, spare = array_module(), len(chosen) - 1
    slots = partition.count + xp.cumsum(chosen) - 1
    chosen &= slots < spare
    slots = xp.where(chosen, slots, spare)
    low, high = partition.ends.T
    middle = xp.where(chosen, (low + high) / 2, high)
    ends = updated(xp.stack([low, middle], axis=1), slots, xp.stack([middle, high], axis=1))
    pending = updated(partition.pending | chosen, slots, chosen)
    return Partition(ends, partition.count + chosen.sum(), pending, partition.cells)


def _is_too_wide(poles: Complex[Array, "gps poles"], ends: Array) -> Bool[Array, " batch"]:
    poles = jax.lax.complex(poles.real, abs(poles.imag))

    def one(angles: Array) -> Array:
        offsets = on_circle(angles)[:, None, None] - poles[None]
        squares = (offsets.real**2 + offsets.imag**2).min(axis=0)
        speed = jnp.max(jnp.sum((1 - poles.real**2 - poles.imag**2) / squares, axis=1))
        width = angles[-1] - angles[0]
        return (width**2 > squares.min()) | (width * speed > _MOST_TURN)

    return jax.vmap(one)(probe_angles(ends))
