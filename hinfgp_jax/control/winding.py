"""Whether the mean loop is stable, by the argument principle.

The mean of a posterior is not rational, but `characteristic / z**order` is analytic outside the
circle, infinity included. So the loop is stable and well posed exactly if that does not wind
around 0. Panels are split until the slopes show that no step between nodes can hide a turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from hinfgp_jax.certificates.certificate import Bound, Status
from hinfgp_jax.certificates.gradients import stop_gradient
from hinfgp_jax.certificates.integrator import seed_panels
from hinfgp_jax.compiling import jit
from hinfgp_jax.control.loop import Loop
from hinfgp_jax.kernels.base import with_slope
from hinfgp_jax.process.moments import EPS
from hinfgp_jax.systems import Poles
from hinfgp_jax.timebase import on_circle

_BATCH, _STEPS = 4, 16
_MAX_ROUNDS, _MAX_DEPTH = 4096, 48
_NARROWEST = 1e-12
# As shares of the distance from 0: the longest step, and the most that slopes leave unexplained.
_STRIDE, _DEFECT = 0.5, 1e-3
_KEPT_POLES = 64
# Closed-loop poles further than the first from the circle need no seeds. Nearer than the second,
# one that goes unlisted could hide from the quadrature.
_BROAD, _SHARP = 0.25, 1e-3


class Nominal(NamedTuple):
    status: Int[Array, ""]
    poles: Poles
    """Estimates of the closed-loop poles near the circle, mirrored inside it and padded with 0."""

    def judge(self, bound: Bound) -> Bound:
        """`bound`, refused unless the mean loop is stable."""
        stable = self.status == Status.OK.value
        return bound._replace(status=jnp.where(stable, bound.status, self.status))


class _Walk(NamedTuple):
    stack: Float[Array, "capacity 2"]
    height: Int[Array, ""]
    phase: Float[Array, ""]
    roots: Complex[Array, " kept+1"]
    """Complex angles at which the characteristic vanishes, nearest to the real axis first."""
    status: Int[Array, ""]
    rounds: Int[Array, ""]


@jit
def nominal_stability(loop: Loop) -> Nominal:
    loop = stop_gradient(loop)
    open_poles = loop.gp._poles()
    seeds, count = seed_panels(jnp.array([0, jnp.pi]), open_poles)
    start = _Walk(
        stack=jnp.pad(seeds, ((0, 2 * _BATCH * _MAX_DEPTH), (0, 0))),
        height=count,
        phase=jnp.zeros(()),
        roots=jnp.full(_KEPT_POLES + 1, 1j),
        status=jnp.where(jnp.all(abs(open_poles) < 1), Status.OK.value, Status.INVALID_INPUT.value),
        rounds=jnp.array(0),
    )
    end = jax.lax.while_loop(
        lambda walk: (walk.height > 0) & (walk.status == Status.OK.value),
        lambda walk: _advance(loop, walk),
        start,
    )
    widths = abs(end.roots.imag)
    verdict = jnp.select(
        [end.status != Status.OK.value, abs(end.phase / jnp.pi - loop.order) > 0.25],
        [end.status, Status.NOMINALLY_UNSTABLE.value],
        jnp.where(widths[-1] < _SHARP, Status.STABILITY_UNRESOLVED.value, Status.OK.value),
    )
    poles = jnp.where(widths < _BROAD, jnp.exp(-widths - EPS) * on_circle(end.roots.real), 0)
    return Nominal(verdict, poles[:-1])


def _advance(loop: Loop, walk: _Walk) -> _Walk:
    """Takes panels off the stack, and either counts their phase or puts back their halves."""
    positions = walk.height - 1 - jnp.arange(_BATCH)
    live = positions >= 0
    low, high = walk.stack[jnp.maximum(positions, 0)].T
    step = ((high - low) / _STEPS)[:, None]
    angles = jnp.linspace(low, high, _STEPS + 1, axis=1)
    value, slope, rounding = (
        x.reshape(angles.shape) for x in jax.vmap(lambda x: _probe(loop, x))(angles.ravel())
    )
    resolved = live & _is_resolved(value, step * slope)
    turns = jnp.angle(value[:, 1:] / value[:, :-1]).sum(axis=1)

    split = live & ~resolved
    base = jnp.maximum(walk.height - _BATCH, 0)
    height = base + 2 * split.sum()
    slots = jnp.where(split, base + 2 * (jnp.cumsum(split) - 1), len(walk.stack))
    middle = (low + high) / 2
    halves = jnp.stack([jnp.append(low, middle), jnp.append(middle, high)], axis=1)

    found = jnp.where(resolved[:, None], _roots_beside(angles, value, slope), 1j)
    roots = jnp.append(walk.roots, found)
    stuck = jnp.any(abs(value) <= rounding) | jnp.any(split & (high - low < _NARROWEST))
    stuck |= (walk.rounds >= _MAX_ROUNDS) | (height > len(walk.stack))
    return _Walk(
        stack=walk.stack.at[jnp.append(slots, slots + 1)].set(halves, mode="drop"),
        height=height,
        phase=walk.phase + jnp.sum(jnp.where(resolved, turns, 0)),
        roots=roots[jax.lax.top_k(-abs(roots.imag), len(walk.roots))[1]],
        status=jnp.select(
            [~jnp.all(jnp.isfinite(value + slope)), stuck],
            [Status.INVALID_INPUT.value, Status.STABILITY_UNRESOLVED.value],
            Status.OK.value,
        ),
        rounds=walk.rounds + 1,
    )


def _probe(loop: Loop, angle: Float[Array, ""]) -> tuple[Array, Array, Array]:
    """The characteristic, its slope in the angle, and a size below which it could be 0."""
    z = on_circle(angle)
    (constant, gain), (constant_slope, gain_slope) = with_slope(loop.characteristic, z)
    mean, mean_slope = with_slope(loop.gp._mean_at, z)
    sizes = jnp.maximum(loop.coefficient_sizes(), abs(jnp.stack([constant, gain])))
    return (
        constant + gain * mean,
        constant_slope + gain_slope * mean + gain * mean_slope,
        64 * EPS * (sizes[0] + sizes[1] * abs(mean)),
    )


def _is_resolved(
    value: Complex[Array, "panels nodes"], stride: Complex[Array, "panels nodes"]
) -> Bool[Array, " panels"]:
    distance = jnp.minimum(abs(value[:, 1:]), abs(value[:, :-1]))
    longest = jnp.maximum(abs(stride[:, 1:]), abs(stride[:, :-1]))
    defect = abs(jnp.diff(value) - (stride[:, 1:] + stride[:, :-1]) / 2)
    return jnp.all((longest < _STRIDE * distance) & (defect < _DEFECT * distance), axis=1)


def _roots_beside(angles: Array, value: Array, slope: Array) -> Complex[Array, "panels steps"]:
    """One Newton step from each dip of the modulus, and from both ends. Elsewhere, `1j`."""
    rising = (value.conj() * slope).real > 0
    first, last = angles[:, :-1] == 0, angles[:, 1:] == jnp.pi
    dip = (~rising[:, :-1] & rising[:, 1:]) | first | last
    newton = angles - value / jnp.where(slope == 0, 1e-300, slope)
    newton = jnp.where(last, newton[:, 1:], newton[:, :-1])
    return jnp.where(dip & (abs(newton - angles[:, :-1]) < _BROAD), newton, 1j)
