"""Whether the mean loop is stable, by the argument principle.

The mean of a posterior is not rational, but `characteristic / z**order` is analytic outside the
circle, infinity included. So the loop is stable and well posed exactly if that does not wind
around 0. Panels are split until no step between nodes can hide a turn. The slopes must say so,
and so must the poles: by Bernstein's inequality, their Poisson kernels limit the mean's speed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from hinfgp_jax._core.compiling import jit
from hinfgp_jax.certificates.quadrature.gradients import stop_gradient
from hinfgp_jax.certificates.quadrature.integrator import seed_panels
from hinfgp_jax.certificates.result import Bound, Status, doubt_status
from hinfgp_jax.kernels.base import with_slope
from hinfgp_jax.loops.loop import Loop
from hinfgp_jax.process.interface import mean_at, poles_of
from hinfgp_jax.process.moments import EPS
from hinfgp_jax.systems.base import Poles
from hinfgp_jax.systems.timebase import on_circle

_BATCH, _STEPS = 4, 16
# Uneven, so that no periodic response looks constant.
_NODES = np.append(0, np.cumsum(1 + 0.3 * np.sin(np.arange(_STEPS) ** 2)))
_NODES /= _NODES[-1]
_MAX_ROUNDS, _MAX_DEPTH = 8192, 48
# A kernel may list a repeated pole once, so there are nodes to spare: at 0, and at any other.
_SPARE_TAPS, _SPARE_REPEATS = 300, 4
_NARROWEST = 1e-12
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
        return bound._replace(status=jnp.where(stable, bound.status, self.status))


class _Walk(NamedTuple):
    stack: Float[Array, "capacity 2"]
    height: Int[Array, ""]
    phase: Float[Array, ""]
    roots: Complex[Array, " kept"]
    """Complex angles at which the characteristic vanishes, nearest to the real axis first."""
    status: Int[Array, ""]
    rounds: Int[Array, ""]


@jit
def nominal_stability(loop: Loop) -> Nominal:
    loop = stop_gradient(loop)
    open_poles = poles_of(loop.gp)
    mean_poles = open_poles[:0] if loop.gp.mean is None else loop.gp.mean.poles()
    edges = jnp.array([0, jnp.pi])
    seeds, count = seed_panels(edges, open_poles)
    start = _Walk(
        stack=jnp.pad(seeds, ((0, 2 * _BATCH * _MAX_DEPTH), (0, 0))),
        height=count,
        phase=jnp.zeros(()),
        roots=jnp.full(_SPARE_FEATURES + 2 * (len(mean_poles) + loop.order), 1j),
        status=jnp.where(
            jnp.all(abs(open_poles) < 1), doubt_status(loop.gp, edges), Status.INVALID_INPUT.value
        ),
        rounds=jnp.array(0),
    )
    end = jax.lax.while_loop(
        lambda walk: (walk.height > 0) & (walk.status == Status.OK.value),
        lambda walk: _advance(loop, mean_poles, walk),
        start,
    )
    widths = abs(end.roots.imag)
    verdict = jnp.select(
        [end.status != Status.OK.value, abs(end.phase / jnp.pi - loop.half_turns) > 0.25],
        [end.status, Status.NOMINALLY_UNSTABLE.value],
        jnp.where(widths[-1] < _SHARP, Status.STABILITY_UNRESOLVED.value, Status.OK.value),
    )
    poles = jnp.where(widths < _BROAD, jnp.exp(-widths - EPS) * on_circle(end.roots.real), 0)
    return Nominal(verdict, poles[:-1])


def _advance(loop: Loop, poles: Poles, walk: _Walk) -> _Walk:
    """Takes panels off the stack, and either counts their phase or puts back their halves."""
    positions = walk.height - 1 - jnp.arange(_BATCH)
    live = positions >= 0
    low, high = walk.stack[jnp.maximum(positions, 0)].T
    angles = low[:, None] * (1 - _NODES[None]) + high[:, None] * _NODES[None]
    probes = jax.vmap(lambda x: (*_probe(loop, x), _top_speed(poles, x)))(angles.ravel())
    value, slope, rounding, speed = (x.reshape(angles.shape) for x in probes)
    resolved = live & _is_resolved(value, slope, jnp.diff(angles))
    resolved &= (high - low) * (speed.max(axis=1) + loop.order) < _STEPS
    turns = jnp.angle(value[:, 1:] / value[:, :-1]).sum(axis=1)

    split = live & ~resolved
    base = jnp.maximum(walk.height - _BATCH, 0)
    height = base + 2 * split.sum()
    slots = jnp.where(split, base + 2 * (jnp.cumsum(split) - 1), len(walk.stack))
    middle = (low + high) / 2
    halves = jnp.stack([jnp.append(low, middle), jnp.append(middle, high)], axis=1)

    found = jnp.where(resolved[:, None], _roots_beside(angles, value, slope), 1j)
    roots = jax.lax.cond(jnp.any(found != 1j), _narrowest, lambda old, _: old, walk.roots, found)
    stuck = jnp.any(abs(value) <= rounding) | jnp.any(split & (high - low < _NARROWEST))
    stuck |= (walk.rounds >= _MAX_ROUNDS) | (height > len(walk.stack))
    return _Walk(
        stack=walk.stack.at[jnp.append(slots, slots + 1)].set(halves, mode="drop"),
        height=height,
        phase=walk.phase + jnp.sum(jnp.where(resolved, turns, 0)),
        roots=roots,
        status=jnp.select(
            [~jnp.all(jnp.isfinite(value + slope)), stuck],
            [Status.INVALID_INPUT.value, Status.STABILITY_UNRESOLVED.value],
            Status.OK.value,
        ),
        rounds=walk.rounds + 1,
    )


def _narrowest(old: Complex[Array, " kept"], new: Array) -> Complex[Array, " kept"]:
    both = jnp.append(old, new)
    return both[jax.lax.top_k(-abs(both.imag), len(old))[1]]


def _probe(loop: Loop, angle: Float[Array, ""]) -> tuple[Array, Array, Array]:
    """The characteristic, its slope in the angle, and a size below which it could be 0."""
    z = on_circle(angle)
    (constant, gain), (constant_slope, gain_slope) = with_slope(loop.characteristic, z)
    mean, mean_slope = with_slope(partial(mean_at, loop.gp), z)
    sizes = jnp.maximum(loop.coefficient_sizes(), abs(jnp.stack([constant, gain])))
    return (
        constant + gain * mean,
        constant_slope + gain_slope * mean + gain * mean_slope,
        64 * EPS * (sizes[0] + sizes[1] * abs(mean)),
    )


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
    distance = jnp.minimum(abs(value[:, 1:]), abs(value[:, :-1]))
    longest = step * jnp.maximum(abs(slope[:, 1:]), abs(slope[:, :-1]))
    defect = abs(jnp.diff(value) - step * (slope[:, 1:] + slope[:, :-1]) / 2)
    return jnp.all((longest < _STRIDE * distance) & (defect < _DEFECT * distance), axis=1)


def _roots_beside(angles: Array, value: Array, slope: Array) -> Complex[Array, "panels steps"]:
    """One Newton step from both ends, and each dip and peak of the modulus; elsewhere `1j`."""
    rising = (value.conj() * slope).real > 0
    first, last = angles[:, :-1] == 0, angles[:, 1:] == jnp.pi
    turns = (rising[:, :-1] != rising[:, 1:]) | first | last
    newton = angles - value / jnp.where(slope == 0, 1e-300, slope)
    newton = jnp.where(last, newton[:, 1:], newton[:, :-1])
    return jnp.where(turns & (abs(newton - angles[:, :-1]) < _BROAD), newton, 1j)
