"""From the best structure to Gaussian processes that also carry the uncertainty about it.

The covariance matches that of a mixture over what the search fixed: the banks' scales, the poles,
the noise level, modes that were nearly added, and other structures.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from hinfgp_jax.identification.averaging.structures import averaged, missing_poles
from hinfgp_jax.identification.model.fit import MODEST_DRIFT, Fit
from hinfgp_jax.identification.model.gaussian import (
    ModalGaussian,
    column_factor,
    from_columns,
    own_columns,
)
from hinfgp_jax.identification.search.scan import Scan, scan, separation
from hinfgp_jax.identification.search.visited import VisitedModels

_POLES_AT_A_TIME = 32  # shapes come in few sizes, so that certificates seldom recompile
_LEAST_SPARE_POLES = 16
# Where a heavy-tailed error is replaced by a Gaussian one, they are matched at this probability.
_TAIL = 1e-3
_RISK = 0.1


def priors(fit: Fit) -> list[ModalGaussian]:
    """One for each input, in the fit's units."""
    spare = np.zeros(_spare_poles(fit))
    return [
        from_columns(fit, channel, np.zeros(0), np.diag(fit.scales)).with_poles(spare)
        for channel in range(len(fit.lines.u))
    ]


def posteriors(
    fit: Fit, visited: VisitedModels, inflation: Float[np.ndarray, " n"]
) -> list[ModalGaussian]:
    """One for each input. `inflation` multiplies the noise, for the error bars alone."""
    # A drift that the data do not demand may still be there.
    drifts = np.maximum(fit.model.drift_scales, MODEST_DRIFT)
    cautious = fit.changed(noise=fit.model.noise.scaled(inflation), drift_scales=drifts)
    # A narrow mode can hide between a sweep's lines. In a record it would leak into them.
    hides = fit.lines.is_sweep
    found = scan(cautious, finer=2 * hides)
    spread = column_factor(cautious, cautious.joint.factor)
    seen = column_factor(cautious, found.factor)
    factor = np.hstack([spread, spread @ _sharp_peaks(cautious)])

    result = []
    for channel in range(len(fit.lines.u)):
        gaussian = from_columns(fit, channel, fit.weights, factor)
        others, spare = visited.weighted(fit, channel), _spare_poles(fit)
        borrowed = missing_poles(gaussian, others, spare // 3)
        possible = _possible_modes(found, channel, spare - len(borrowed), hides)
        gaussian = _with_possible_modes(
            gaussian, found, channel, possible, seen[own_columns(fit, channel)]
        )
        gaussian = gaussian.with_poles(np.pad(borrowed, (0, spare - len(possible) - len(borrowed))))
        gaussian = replace(gaussian, factor=_student_factor(fit) * gaussian.factor)
        result.append(averaged(gaussian, others, fit.lines.grid))
    return result


def _spare_poles(fit: Fit) -> int:
    used = len(fit.layout.unmeasured_poles) + 2 * len(fit.model.poles)
    return -(used + _LEAST_SPARE_POLES) % _POLES_AT_A_TIME + _LEAST_SPARE_POLES


def _sharp_peaks(fit: Fit) -> Float[np.ndarray, "joint modes"]:
    """A peak that falls between lines is log-normal like its width, and so has a long tail."""
    s = fit.lines.axis.to_s(fit.model.poles)
    widths = fit.joint.factor[len(fit.scales) + 1 : -1 : 2]
    spreads = np.linalg.norm(widths, axis=1)
    unseen = 1 / (1 + (2 * s.real / fit.lines.spacing(s.imag)) ** 2)
    stretch = special.exprel(-special.ndtri(_TAIL) * spreads * unseen)
    return widths.T / spreads * np.sqrt(stretch**2 - 1)


class _PossibleMode(NamedTuple):
    candidate: int
    chance: float  # of a mode there or nearby
    weight: float  # of that mode in the covariance


def _possible_modes(found: Scan, channel: int, count: int, hides: bool) -> list[_PossibleMode]:
    """The candidates that matter most.

    A mode that `hides` is rare but large, and matching moments would understate it. It gets the
    weight at which the Gaussian reaches its size as often as it occurs, if that is `_RISK`.
    """
    odds, sizes = np.exp(np.minimum(found.log_odds, 30)), found.novelty[channel]
    stakes = odds * sizes
    possible: list[_PossibleMode] = []
    while len(possible) < count and stakes.max() > 0:
        best = int(np.argmax(stakes))
        near = separation(found.poles, found.poles[best]) < 0.8
        here = stakes[near].sum() / sizes[best]
        chance = here / (1 + here)
        weight = max(chance, hides * min(chance / _RISK, 1) / -np.log(_RISK))
        possible.append(_PossibleMode(best, chance, weight))
        stakes[near] = 0
    return possible


def _with_possible_modes(
    gaussian: ModalGaussian,
    found: Scan,
    channel: int,
    possible: list[_PossibleMode],
    spread: Float[np.ndarray, "features joint"],
) -> ModalGaussian:
    gaussian = gaussian.with_poles(found.poles[[mode.candidate for mode in possible]])
    mean, factors = gaussian.mean, [gaussian.factor]
    for slot, (candidate, chance, weight) in enumerate(possible):
        # The other weights make room for the candidate's.
        room = -spread @ found.overlap[channel, candidate].T
        effect = np.vstack([room, np.eye(2 * len(possible), 2, -2 * slot)])
        shift = chance * found.mean[channel, candidate]
        covariance = weight * found.moment[channel, candidate] - np.outer(shift, shift)
        variances, axes = np.linalg.eigh(covariance)
        mean = mean + effect @ shift
        factors.append(effect @ axes * np.sqrt(np.maximum(variances, 0)))
    return replace(gaussian, mean=mean, factor=np.hstack(factors))


def _student_factor(fit: Fit) -> float:
    """An estimated noise level makes the errors Student's."""
    if not fit.model.noise.parameters:
        return 1.0
    freedom = max(fit.freedom / fit.model.noise.parameters, 3)
    return float(special.stdtrit(freedom, _TAIL) / special.ndtri(_TAIL))
