"""Whether the mean loop is stable, by the argument principle.

The mean of a posterior is not rational, but `characteristic / z**order` is analytic outside the
circle, infinity included. So the loop is stable and well posed exactly if that does not wind
around 0. Panels are split until no step between nodes can hide a turn. The slopes must say so,
and so must the poles: by Bernstein's inequality, their Poisson kernels limit the mean's speed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from hinfgp_jax._core.arithmetic import EPS
from hinfgp_jax._core.compiling import (
    array_module,
    bind,
    driver,
    on_host,
    stop_gradient,
    updated,
    while_loop,
)
from hinfgp_jax.certificates.quadrature.integrator import seed_panels
from hinfgp_jax.certificates.result import Bound, Status, doubt_status
from hinfgp_jax.kernels.base import with_slope
from hinfgp_jax.loops.loop import Loop
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import poles_of
from hinfgp_jax.process.moments import NODES_PER_NYQUIST_PANEL, Angles, means_of
from hinfgp_jax.process.standard import standard_form
from hinfgp_jax.systems.base import Poles
from hinfgp_jax.systems.timebase import on_circle

# A step on the host has a large fixed cost, and so takes more panels at once.
_TRACED_BATCH, _HOST_BATCH, _STEPS = 4, 32, NODES_PER_NYQUIST_PANEL - 1
# Uneven, so that no periodic response looks constant.
_NODES = np.append(0, np.cumsum(1 + 0.3 * np.sin(np.arange(_STEPS) ** 2)))
_NODES /= _NODES[-1]
_MAX_PANELS, _MAX_DEPTH = 32768, 48
# A kernel may list a repeated pole once, so there are nodes to spare: at 0, and at any other.
_SPARE_TAPS, _SPARE_REPEATS = 300, 4
_NARROWEST = 1e-12
_ROUNDINGS = 32
# As shares of the distance from 0: the longest step, and the most that slopes leave unexplained.
_STRIDE, _DEFECT = 0.5, 1e-3
_SPARE_FEATURES = 64
# Features further than the first from the circle need no seeds. Nearer than the second,
# one that goes unlisted could hide from the quadrature.
_BROAD, _SHARP = 0.25, 1e-3


class Nominal(NamedTuple):
    status: Int[Array, ""]
    poles: Poles
    """Inside the circle, beside each narrow dip or peak of the characteristic; padded with 0.

    Those at the dips are close to closed-loop poles.
    """

    def judge(self, bound: Bound) -> Bound:
        """`bound`, refused unless the mean loop is stable."""
        stable = self.status == Status.OK.value
        return bound._replace(status=array_module().where(stable, bound.status, self.status))


class _Walk(NamedTuple):
    stack: Float[Array, "capacity 2"]
    height: Int[Array, ""]
    phase: Float[Array, ""]
    roots: Complex[Array, " kept"]
    """Complex angles at which the characteristic vanishes, nearest to the real axis first."""
    status: Int[Array, ""]
    panels: Int[Array, ""]


@driver
def nominal_stability(loop: Loop) -> Nominal:
    xp, loop = array_module(), stop_gradient(standard_form(loop))
    gp, batch = loop.gp, _HOST_BATCH if on_host() else _TRACED_BATCH
    open_poles, mean_poles = bind(_poles, gp)()
    means, probes = means_of(gp), bind(_probes, loop, mean_poles)
    edges = xp.array([0, np.pi])
    seeds, count = seed_panels(edges, open_poles)
    start = _Walk(
        stack=xp.pad(seeds, ((0, 2 * batch * _MAX_DEPTH + 2), (0, 0))),
        height=count,
        phase=xp.zeros(()),
        roots=xp.full(_SPARE_FEATURES + 2 * (len(mean_poles) + loop.order), 1j),
        status=xp.where(
            xp.all(abs(open_poles) < 1), doubt_status(gp, edges), Status.INVALID_INPUT.value
        ),
        panels=xp.array(0),
    )
    end = while_loop(
        lambda walk: (walk.height > 0) & (walk.status == Status.OK.value),
        lambda walk: _advance(lambda angles: probes(angles, means(angles)), batch, walk),
        start,
    )
    widths, half_turns = abs(end.roots.imag), loop.order - xp.asarray(loop.plant.cancelled)
    verdict = xp.select(
        [end.status != Status.OK.value, abs(end.phase / np.pi - half_turns) > 0.25],
        [end.status, Status.NOMINALLY_UNSTABLE.value],
        xp.where(widths[-1] < _SHARP, Status.STABILITY_UNRESOLVED.value, Status.OK.value),
    )
    poles = xp.where(widths < _BROAD, xp.exp(1j * end.roots.real - widths - EPS), 0)
    return Nominal(verdict, poles[:-1])


def _poles(gp: GP) -> tuple[Poles, Poles]:
    """All of them, and the mean's."""
    return poles_of(gp), jnp.zeros(0, complex) if gp.mean is None else gp.mean.poles()


def _advance(probes: Callable[[Angles], tuple[Array, ...]], batch: int, walk: _Walk) -> _Walk:
    """Takes panels off the stack, and either counts their phase or puts back their halves."""
    xp, room = array_module(), len(walk.stack) - 2  # the last two rows take what is not kept
    positions = walk.height - 1 - np.arange(batch)
    live = positions >= 0
    low, high = walk.stack[xp.maximum(positions, 0)].T
    angles = low[:, None] * (1 - _NODES[None]) + high[:, None] * _NODES[None]
    value, slope, rounding, speed = (x.reshape(angles.shape) for x in probes(angles.ravel()))
    resolved = live & _is_resolved(value, slope, xp.diff(angles))
    resolved &= (high - low) * speed.max(axis=1) < _STEPS
    turns = xp.angle(value[:, 1:] / value[:, :-1]).sum(axis=1)

    split = live & ~resolved
    base = xp.maximum(walk.height - batch, 0)
    height = base + 2 * split.sum()
    slots = xp.minimum(xp.where(split, base + 2 * (xp.cumsum(split) - 1), room), room)
    middle = (low + high) / 2
    halves = xp.stack([xp.append(low, middle), xp.append(middle, high)], axis=1)

    found = xp.where(resolved[:, None], _roots_beside(angles, value, slope), 1j)
    stuck = xp.any(abs(value) <= rounding) | xp.any(split & (high - low < _NARROWEST))
    stuck |= (walk.panels >= _MAX_PANELS) | (height > room)
    return _Walk(
        stack=updated(walk.stack, xp.append(slots, slots + 1), halves),
        height=height,
        phase=walk.phase + xp.sum(xp.where(resolved, turns, 0)),
        roots=_narrowest(walk.roots, found),
        status=xp.select(
            [~xp.all(xp.isfinite(value + slope)), stuck],
            [Status.INVALID_INPUT.value, Status.STABILITY_UNRESOLVED.value],
            Status.OK.value,
        ),
        panels=walk.panels + live.sum(),
    )


def _narrowest(old: Complex[Array, " kept"], new: Array) -> Complex[Array, " kept"]:
    both = array_module().append(old, new)
    if on_host():
        return both[np.argsort(abs(both.imag), kind="stable")[: len(old)]]
    return jax.lax.cond(
        jnp.any(new != 1j), lambda: both[jax.lax.top_k(-abs(both.imag), len(old))[1]], lambda: old
    )


def _probes(loop: Loop, poles: Poles, angles: Angles, means: Array) -> tuple[Array, ...]:
    """The characteristic, its slope, a size below which it could be 0, and its top speed."""

    def at(angle: Float[Array, ""], mean: Array, mean_slope: Array) -> tuple[Array, ...]:
        z = on_circle(angle)
        (constant, gain), (constant_slope, gain_slope) = with_slope(loop.characteristic, z)
        sizes = loop.characteristic_sizes(z)
        return (
            constant + gain * mean,
            constant_slope + gain_slope * mean + gain * mean_slope,
            _ROUNDINGS * EPS * (sizes[0] + sizes[1] * abs(mean)),
            _top_speed(poles, angle) + loop.order,
        )

    return jax.vmap(at)(angles, *means.T)


def _top_speed(poles: Poles, angle: Float[Array, ""]) -> Float[Array, ""]:
    """How fast, for its size, a system with these poles could change."""
    offset = on_circle(angle) - jax.lax.complex(poles.real, abs(poles.imag))
    poisson = (1 - poles.real**2 - poles.imag**2) / (offset.real**2 + offset.imag**2)
    return _SPARE_TAPS + jnp.sum(poisson) + _SPARE_REPEATS * jnp.max(poisson, initial=0)


def _is_resolved(
    value: Complex[Array, "panels nodes"],
    slope: Complex[Array, "panels nodes"],
    step: Float[Array, "panels steps"],
) -> Bool[Array, " panels"]:
    xp = array_module()
    distance = xp.minimum(abs(value[:, 1:]), abs(value[:, :-1]))
    longest = step * xp.maximum(abs(slope[:, 1:]), abs(slope[:, :-1]))
    defect = abs(xp.diff(value) - step * (slope[:, 1:] + slope[:, :-1]) / 2)
    return xp.all((longest < _STRIDE * distance) & (defect < _DEFECT * distance), axis=1)


def _roots_beside(angles: Array, value: Array, slope: Array) -> Complex[Array, "panels steps"]:
    """One Newton step from both ends, and each dip and peak of the modulus; elsewhere `1j`."""
    xp = array_module()
    rising = (value.conj() * slope).real > 0
    first, last = angles[:, :-1] == 0, angles[:, 1:] == np.pi
    turns = (rising[:, :-1] != rising[:, 1:]) | first | last
    newton = angles - value / xp.where(slope == 0, 1e-300, slope)
    newton = xp.where(last, newton[:, 1:], newton[:, :-1])
    return xp.where(turns & (abs(newton - angles[:, :-1]) < _BROAD), newton, 1j)
