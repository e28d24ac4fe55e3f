"""The search over structures: add, remove and shift while the posterior probability rises."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from hinfgp_jax.identification.model import background
from hinfgp_jax.identification.model.delay import rough_delays
from hinfgp_jax.identification.model.fit import NO_DRIFT, Fit, Model
from hinfgp_jax.identification.model.layout import Layout, make_layout
from hinfgp_jax.identification.model.noise import Form, initial_noise
from hinfgp_jax.identification.model.observations import SEARCH_LINES, Observations
from hinfgp_jax.identification.search import moves, refine
from hinfgp_jax.identification.search.reach import within_reach
from hinfgp_jax.identification.search.visited import VisitedModels

_STAGE_RATIO = 6
_MOST_ROUNDS = 60
_WORTHWHILE = 0.3  # nats
_SMALL_SHARE, _LARGE_SHARE = 1e-4, 0.02  # of the response's energy
_CHANCE_AGREEMENT = 2.0  # standard deviations
_FAR_BEHIND = 25.0  # nats, which tuning the banks seldom makes up
_MOST_WORK = 2.5e9  # lines times columns squared; a larger model gets a part of the lines


Report = Callable[[Fit], None]
Change = Callable[[Fit], Iterator[Fit]]


class Outcome(NamedTuple):
    fit: Fit
    visited: VisitedModels
    converged: bool
    lines: Observations
    """All that were given. A large model is fitted to a part of them."""
    error: Complex[np.ndarray, " n"]
    """On those lines."""


def search(
    lines: Observations,
    delays: Float[np.ndarray, " inputs"],
    report: Report,
    earlier: Outcome | None = None,
) -> Outcome:
    """`report` sees each structure that is accepted. A long record refits an `earlier` one."""
    visited = VisitedModels()
    final = _LocalSearch(report, visited, Form.COLORED)
    count = SEARCH_LINES if len(lines) > 1.5 * SEARCH_LINES else len(lines)
    if earlier is not None and count < len(lines):
        fit, final.finished = earlier.fit, earlier.converged
        fit = final.settle(_carried_over(fit, lines.thinned(_affordable(fit))))
        fit = final.ascend(fit, [moves.clear_additions], rounds=4)
    else:
        fit = _first_stage(lines, lines.thinned(count), delays, final)
        while count < (most := min(len(lines), _affordable(fit))) and 1.5 * len(fit.lines) < most:
            count = count * _STAGE_RATIO if 2 * count * _STAGE_RATIO < most else most
            fit = final.settle(_carried_over(fit, lines.thinned(count)), 2)
            fit = final.ascend(fit, [moves.clear_additions], rounds=4)
    fit = final.settle(fit)
    converged = final.finished and refine.at_rest(fit)
    if (reached := within_reach(fit)) is not None:
        fit, visited = refine.with_averaged_banks(refine.with_tuned_banks(reached)), VisitedModels()
        fit = refine.polish(fit, 3)
    fit = refine.with_averaged_banks(refine.with_tuned_banks(fit) if reached else fit)
    return Outcome(fit, visited, converged, lines, _error_on(fit, lines))


def _first_stage(
    lines: Observations,
    subset: Observations,
    delays: Float[np.ndarray, " inputs"],
    final: "_LocalSearch",
) -> Fit:
    report, visited = final.report, final.visited
    layout = make_layout(lines)
    # A record's noise is often coloured. A sweep's seldom is, and colour could hide a resonance.
    form = Form.RELATIVE if lines.is_sweep else Form.COLORED
    free = _LocalSearch(report, visited, form)

    # Modes come first, beside short banks: long ones would absorb them and hide their evidence.
    held = _LocalSearch(report, visited, form, tunes_banks=False)
    sparse = held.ascend(held.settle(_blank(subset, layout, delays, form), 3))
    fits = [free.ascend(free.settle(sparse, 2))]
    smooth = free.settle(_blank(subset, layout, delays, form), 2)
    if smooth.score > fits[0].score - _FAR_BEHIND - len(subset) / 4:
        smooth = free.settle(smooth, 2)
    if smooth.score > fits[0].score - 10:
        fits.append(free.ascend(smooth))
    # A step's response lies in a few lines, where colour can pass for all of it.
    is_step = lines.simulation is not None
    if _neglects_peaks(best := max(fits, key=moves.score)) or is_step:
        delays = rough_delays(lines, Form.ABSOLUTE) if lines.is_sweep else delays
        forced = _blank(subset, layout, delays, Form.ABSOLUTE)
        for tunes_banks in (False, True) if lines.is_sweep else (False,):
            even = _LocalSearch(report, visited, Form.ABSOLUTE, tunes_banks)
            forced = even.ascend(even.settle(forced, 2), rounds=20 if lines.is_sweep else 6)
        forced = free.settle(forced, 2)
        if lines.is_sweep or is_step or forced.score > best.score - 10:
            fits.append(free.ascend(forced))
    fit = max(fits, key=moves.score)
    final.finished = free.finished
    if form is not Form.COLORED:
        before, fit = fit, final.settle(fit, 2)
        if fit.model.noise.parameters > before.model.noise.parameters:
            fit = final.ascend(fit)
    return fit


def _affordable(fit: Fit) -> int:
    """How many lines a model of this size is fitted to, at most."""
    return max(int(_MOST_WORK / fit.columns.doubles.stop**2), 2 * SEARCH_LINES)


def _error_on(fit: Fit, lines: Observations) -> Complex[np.ndarray, " n"]:
    if len(lines) == len(fit.lines):
        return fit.residuals.error @ np.array([1, 1j])
    whole = _on_other_lines(fit, lines)
    errors = [rows[-1] - fit.weights @ rows[: len(fit.weights)] for _, rows in whole.blocks()]
    return np.concatenate(errors) / whole.whitener


def search_with_unstable_poles(
    lines: Observations, layout: Layout, delays: Float[np.ndarray, " inputs"]
) -> Fit:
    """A short search in which poles may be unstable, from no delay and from `delays`."""
    subset = lines.thinned(SEARCH_LINES // 4)
    form = Form.RELATIVE if lines.is_sweep else Form.COLORED
    local = _LocalSearch(lambda _: None, VisitedModels(), form, tunes_banks=False)
    starts = dict.fromkeys([tuple(0 * delays), tuple(delays)])
    blanks = [_blank(subset, layout, np.array(start), form) for start in starts]
    kinds = [
        moves.additions_on_either_side,
        moves.delay_changes,
        moves.removals,
        moves.pairs_as_real_poles,
    ]
    best = max(
        (local.ascend(local.settle(b, 2), kinds, rounds=14) for b in blanks), key=moves.score
    )
    if len(subset) < len(lines):
        best = _carried_over(best, lines)
    return _LocalSearch(lambda _: None, VisitedModels(), Form.COLORED).settle(best, 2)


def _neglects_peaks(fit: Fit) -> bool:
    """Whether much of the response's energy may have been written off as uneven noise."""
    variance = fit.model.noise.variance
    uneven = variance.mean() > 10 * np.quantile(variance, 0.25)
    share = variance.sum() / np.sum(abs(fit.lines.y) ** 2)
    # True relative noise is uneven too, but its residuals do not follow each other.
    error = fit.residuals.error @ np.array([1, 1j]) * fit.whitener
    agreement = np.sum(error[1:] * error[:-1].conj()).real / np.sum(abs(error) ** 2)
    is_white = fit.lines.is_sweep and agreement * np.sqrt(2 * len(error)) < _CHANCE_AGREEMENT
    return uneven and share > (_LARGE_SHARE if is_white else _SMALL_SHARE)


@dataclass
class _LocalSearch:
    report: Report
    visited: VisitedModels
    form: Form
    tunes_banks: bool = True
    finished: bool = True

    def settle(self, fit: Fit, rounds: int = 1) -> Fit:
        for _ in range(rounds):
            fit = refine.with_noise(self.adapt(fit), self.form)
        return refine.polish(fit, 1 if moves.is_large(fit) else 4)

    def adapt(self, fit: Fit) -> Fit:
        fit = refine.polish(fit, 3 if moves.is_large(fit) else 5)
        if self.tunes_banks:
            fit = refine.polish(refine.with_tuned_banks(fit), 1 if moves.is_large(fit) else 3)
        self.visited.note(fit)
        return fit

    def trial(self, fit: Fit, best: float) -> Fit:
        """One change among many modes hardly moves the banks, and tuning them is costly."""
        fit = refine.polish(fit, 3 if moves.is_large(fit) else 5)
        if self.tunes_banks and not moves.is_large(fit) and fit.score > best - _FAR_BEHIND:
            fit = refine.polish(refine.with_tuned_banks(fit), 3)
        self.visited.note(fit)
        return fit

    def ascend(self, fit: Fit, kinds: Sequence[Change] = (), rounds: int = _MOST_ROUNDS) -> Fit:
        """Try each kind of change for as long as it helps, until none does."""
        kinds = kinds or [
            moves.additions,
            moves.delay_changes,
            moves.removals,
            moves.outliers_as_modes,
            moves.runs_as_modes,
            moves.drift_changes,
        ]
        best, failures, kind = fit.score, 0, 0
        for _ in range(rounds):
            while failures < len(kinds):
                trials = (self.trial(changed, best) for changed in kinds[kind](fit))
                better = next((t for t in trials if t.score > best + _WORTHWHILE), None)
                if better is not None:
                    break
                failures, kind = failures + 1, (kind + 1) % len(kinds)
            else:
                self.finished = True
                return fit
            settled = self.adapt(better) if moves.is_large(better) else better
            settled = self.settle(refine.with_noise(settled, self.form), rounds=0)
            fit = max(better, settled, key=moves.score)
            if moves.is_large(fit) and len(fit.lines.unsettled) and fit.lines.simulation is None:
                fit = max(fit, moves.without_transients(fit), key=moves.score)
            best, failures = fit.score, 0
            self.report(fit)
        self.finished = rounds < _MOST_ROUNDS
        return fit


def _blank(
    lines: Observations, layout: Layout, delays: Float[np.ndarray, " inputs"], form: Form
) -> Fit:
    banks = background.prior_mean(layout)
    banks[..., 1] = 0
    channels = len(lines.u) + len(lines.transients)
    transients = np.full(len(lines.transients), 0.1)
    no_poles = np.zeros(0, complex)
    drifts = np.full(0 if lines.drifts is None else len(lines.drifts), NO_DRIFT)
    noise = initial_noise(lines, form)
    model = Model(no_poles, np.zeros((channels, 0)), banks, transients, delays, noise, drifts)
    return Fit(lines, layout, model)


def _on_other_lines(fit: Fit, lines: Observations) -> Fit:
    noise = initial_noise(lines, Form.COLORED)
    regular = np.interp(lines.frequency, fit.lines.frequency, fit.model.noise.regular)
    noise = replace(noise, regular=np.maximum(regular, lines.least_variance))
    lines = replace(lines, unsettled=fit.lines.unsettled)
    return Fit(lines, fit.layout, replace(fit.model, noise=noise))


def _carried_over(fit: Fit, lines: Observations) -> Fit:
    return refine.with_noise(_on_other_lines(fit, lines), Form.COLORED)
