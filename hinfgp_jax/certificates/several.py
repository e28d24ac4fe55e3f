"""One claim about several plants, and the search for the least limit at which a claim holds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hinfgp_jax._core.compiling import array_module, jit, stop_gradient
from hinfgp_jax.certificates.quadrature.levels import LEAST_GUESS, least_level
from hinfgp_jax.certificates.result import LOG_ZERO, Bound, Certificate, Status

Level = Float[Array, ""]

_LEVEL_RTOL = 1e-6  # a sampled bound has small jumps, at which the search ends by bisection
_HOPELESS = 1e8  # times the guess; a limit that fails even there fails by instability


def certify_all(plants: Any, certify: Callable[[Any], Certificate], name: str) -> Certificate:
    """For a list, the bound is on the claim's failing for any of them, however they are related."""
    if not isinstance(plants, list | tuple):
        return certify(plants)
    return _union([certify(plant) for plant in _checked(plants, name)])


def least_for_all(
    plants: Any,
    least: Callable[[Any], Level],
    certify: Callable[[Any, Level], Certificate],
    risk: Array,
    name: str,
) -> Level:
    """`least` gives one plant's level at this risk, and `certify` its certificate at any level."""
    if not isinstance(plants, list | tuple):
        return least(plants)
    xp, first = array_module(), least(_checked(plants, name)[0])
    if len(plants) == 1:
        return first
    guess = xp.asarray(stop_gradient(first))

    def bound_at(level: Level) -> Bound:
        union = certify_all(plants, lambda plant: certify(plant, level), name)
        union, nothing = jax.tree.map(xp.asarray, union), xp.zeros(())
        logs = nothing + LOG_ZERO, union.log_bound, nothing + LOG_ZERO, xp.log(union.probability)
        bound = Bound(*logs, nothing, nothing, union.status)
        return bound.refused_if(xp.isinf(guess), Status.NOMINALLY_UNSTABLE)

    with np.errstate(all="ignore"):
        return least_limit(bound_at, risk, xp.where(xp.isinf(guess), 1, guess))[0]


def least_limit(
    bound_at: Callable[[Level], Bound], risk: Array, guess: Level
) -> tuple[Level, Int[Array, ""]]:
    """As `least_level`, for a bound that need not be smooth, nor fall to 0."""

    def capped(level: Level) -> Bound:
        is_hopeless = level > _HOPELESS * (guess + LEAST_GUESS)
        bound = bound_at(level)
        is_hopeless &= bound.status != Status.BUDGET_EXHAUSTED.value
        return bound.refused_if(is_hopeless, Status.NOMINALLY_UNSTABLE)

    return least_level(capped, risk, guess + LEAST_GUESS, _LEVEL_RTOL)


def _checked(plants: list | tuple, name: str) -> list | tuple:
    if not plants or any(isinstance(plant, list | tuple) for plant in plants):
        raise ValueError(
            f"{name} must be a model or a non-empty, flat list of them. For the entries of one "
            "plant with several inputs and outputs, use GPMatrix(rows)"
        )
    return plants


@jit
def _union(certificates: list[Certificate]) -> Certificate:
    each = jax.tree.map(lambda *fields: jnp.stack(fields), *certificates)
    worst = jnp.argmax(jnp.where(each.ok, each.log_bound, np.inf))
    return Certificate(
        probability=jnp.minimum(each.probability.sum(), 1),
        log_bound=jax.nn.logsumexp(each.log_bound),
        start=jnp.minimum(each.start.sum(), 1),
        expected_crossings=each.expected_crossings.sum(),
        error=each.error.sum(),
        critical_frequency=each.critical_frequency[worst],
        extrapolated=each.extrapolated[worst],
        status=each.status.max(),
        ambiguous=each.ambiguous[worst],
    )
