"""The smallest level whose bound meets a risk, differentiated implicitly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from hinfgp_jax._core.compiling import array_module, as_result, on_host, stop_gradient, while_loop
from hinfgp_jax.certificates.quadrature.gradients import attach_gradient
from hinfgp_jax.certificates.regions.base import Scalar
from hinfgp_jax.certificates.result import Bound, Status

_MAX_STEPS = 80
_LEVEL_RTOL = 1e-11
LEAST_GUESS = 1e-60
"""Keeps a guess positive for a process that is 0."""
_HOPELESS = np.array(
    [Status.INVALID_INPUT, Status.NOMINALLY_UNSTABLE, Status.STABILITY_UNRESOLVED]
    + [status for status in Status if status >= Status.RISING_AT_HIGH_EDGE]
)
"""The refusals that no other level would mend."""
_SURPLUS = 2e-9
"""How many standard deviations safer than the risk the answer may be."""


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    """The least level certified so far."""
    trial: Scalar
    last: Scalar
    last_score: Scalar
    status: Int[Array, ""]
    """Why `low` was not certified."""
    steps: Int[Array, ""]


def least_level(
    bound_at: Callable[[Scalar], Bound], risk: Scalar, guess: Scalar, rtol: float = _LEVEL_RTOL
) -> tuple[Scalar, Int[Array, ""]]:
    """The least positive level that is certified at `risk`, or infinity if none is found.

    The bound must fall as the level grows. The status is that of the nearest level below.
    Call it from a driver.
    """
    if not on_host():
        bound_at = eqx.filter_closure_convert(bound_at, jnp.zeros(()))
    level, status = _solve(*stop_gradient((bound_at, risk, guess, rtol)))
    level = attach_gradient((bound_at, risk), level, None, gradient=_implicit_gradient)
    return as_result(level), status


def _solve(
    bound_at: Callable[[Scalar], Bound], risk: Scalar, guess: Scalar, rtol: float
) -> tuple[Array, Array]:
    xp = array_module()
    target = xp.sqrt(-2 * xp.log(xp.asarray(risk)))

    def step(state: _Bracket) -> _Bracket:
        level, bound = state.trial, bound_at(state.trial)
        # In standard deviations the bound is nearly linear in the level, so secants converge fast.
        score = xp.sqrt(xp.maximum(-2 * bound.log_claim, 0)) + xp.minimum(bound.margin, 0)
        score -= target + _SURPLUS / 2
        certified = (bound.status == Status.OK.value) & (score >= -_SURPLUS / 4)
        low = xp.where(certified, state.low, level)
        high = xp.where(certified, level, state.high)
        secant = level - score * (level - state.last) / (score - state.last_score)
        secant = xp.where(state.steps == 0, level * xp.where(certified, 0.95, 1.05), secant)
        middle = xp.where(low > 0, xp.minimum(xp.sqrt(low * high), 4 * low), high / 4)
        stalled = (state.steps >= 10) & (state.steps % 2 == 0)
        usable = (secant > xp.maximum(low, level / 100)) & (secant < xp.minimum(high, 100 * level))
        hopeless = xp.isin(bound.status, _HOPELESS)
        done = (certified & (score <= _SURPLUS / 2)) | (low >= high * (1 - rtol)) | hopeless
        return _Bracket(
            low=low,
            high=high,
            trial=xp.where(usable & ~stalled, secant, middle),
            last=level,
            last_score=score,
            status=xp.where(certified, state.status, bound.status),
            steps=xp.where(done, _MAX_STEPS, state.steps + 1),
        )

    zero = xp.zeros(())
    start = _Bracket(zero, zero + xp.inf, xp.asarray(guess), zero, zero, xp.array(0), xp.array(0))
    end = while_loop(lambda state: state.steps < _MAX_STEPS, step, start)
    return end.high, end.status


def _implicit_gradient(moving: Any, still: Any, level: Scalar, _: None) -> Any:
    found = jnp.isfinite(level)

    def excess(moving: Any, level: Scalar) -> Scalar:
        bound_at, risk = eqx.combine(moving, still)
        return bound_at(level).log_total - jnp.log(risk)

    slopes, in_level = jax.grad(excess, (0, 1))(moving, jnp.where(found, level, 1.0))
    return jax.tree.map(lambda slope: jnp.where(found, -slope / in_level, 0), slopes)
