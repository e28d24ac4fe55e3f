"""The search over structures: add, remove and shift while the posterior probability rises."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from hinfgp_jax.identification.averaging.structures import VisitedModels
from hinfgp_jax.identification.model import background
from hinfgp_jax.identification.model.delay import delay_unit, rough_delays
from hinfgp_jax.identification.model.fit import MODEST_DRIFT, NO_DRIFT, Fit, Model
from hinfgp_jax.identification.model.layout import Layout, make_layout
from hinfgp_jax.identification.model.noise import Form, initial_noise
from hinfgp_jax.identification.model.observations import SEARCH_LINES, Observations
from hinfgp_jax.identification.search import refine
from hinfgp_jax.identification.search.scan import Scan, mode_support, scan, separation

MOST_MODES = 100
_STAGE_RATIO = 6
_MOST_ROUNDS = 60
_WORTHWHILE = 0.3  # nats
_LARGE_WORK = 1e8  # lines times columns squared, beyond which fewer steps are taken
_SMALL_SHARE, _LARGE_SHARE = 1e-4, 0.02  # of the response's energy
_CHANCE_AGREEMENT = 2.0  # standard deviations
_SEARCH_EFFORT = 0.3
_FAR_BEHIND = 25.0  # nats, which tuning the banks seldom makes up
_MOST_WORK = 5e9  # the same, beyond which a model is fitted to a part of the lines
_HOPELESS = -6.0  # log odds, before the poles and scales have adapted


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
        fit = final.ascend(fit, [_clear_additions], rounds=4)
    else:
        fit = _first_stage(lines, lines.thinned(count), delays, final)
        while count < (most := min(len(lines), _affordable(fit))) and 1.5 * len(fit.lines) < most:
            count = count * _STAGE_RATIO if 2 * count * _STAGE_RATIO < most else most
            fit = final.settle(_carried_over(fit, lines.thinned(count)), 2)
            fit = final.ascend(fit, [_clear_additions], rounds=4)
    fit = final.settle(fit)
    converged, fit = final.finished and refine.at_rest(fit), refine.with_averaged_banks(fit)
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
    if _neglects_peaks(best := max(fits, key=_score)) or is_step:
        delays = rough_delays(lines, Form.ABSOLUTE) if lines.is_sweep else delays
        forced = _blank(subset, layout, delays, Form.ABSOLUTE)
        for tunes_banks in (False, True) if lines.is_sweep else (False,):
            even = _LocalSearch(report, visited, Form.ABSOLUTE, tunes_banks)
            forced = even.ascend(even.settle(forced, 2), rounds=20 if lines.is_sweep else 6)
        forced = free.settle(forced, 2)
        if lines.is_sweep or is_step or forced.score > best.score - 10:
            fits.append(free.ascend(forced))
    fit = max(fits, key=_score)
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
    kinds = [_additions_on_either_side, _delay_changes, _removals, _pairs_as_real_poles]
    best = max((local.ascend(local.settle(b, 2), kinds, rounds=14) for b in blanks), key=_score)
    if len(subset) < len(lines):
        best = _carried_over(best, lines)
    return _LocalSearch(lambda _: None, VisitedModels(), Form.COLORED).settle(best, 2)


def _is_large(fit: Fit) -> bool:
    return fit.columns.doubles.stop**2 * len(fit.lines) > _LARGE_WORK


def _score(fit: Fit) -> float:
    return fit.score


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
        return refine.polish(fit, 1 if _is_large(fit) else 4)

    def adapt(self, fit: Fit) -> Fit:
        fit = refine.polish(fit, 3 if _is_large(fit) else 5)
        if self.tunes_banks:
            fit = refine.polish(refine.with_tuned_banks(fit), 1 if _is_large(fit) else 3)
        self.visited.note(fit)
        return fit

    def trial(self, fit: Fit, best: float) -> Fit:
        """One change among many modes hardly moves the banks, and tuning them is costly."""
        fit = refine.polish(fit, 3 if _is_large(fit) else 5)
        if self.tunes_banks and not _is_large(fit) and fit.score > best - _FAR_BEHIND:
            fit = refine.polish(refine.with_tuned_banks(fit), 3)
        self.visited.note(fit)
        return fit

    def ascend(self, fit: Fit, kinds: Sequence[Change] = (), rounds: int = _MOST_ROUNDS) -> Fit:
        """Try each kind of change for as long as it helps, until none does."""
        kinds = kinds or [_additions, _delay_changes, _removals, _outliers_as_modes, _drift_changes]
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
            settled = self.adapt(better) if _is_large(better) else better
            settled = self.settle(refine.with_noise(settled, self.form), rounds=0)
            fit = max(better, settled, key=_score)
            if _is_large(fit) and len(fit.lines.unsettled) and fit.lines.simulation is None:
                fit = max(fit, _without_transients(fit), key=_score)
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


def _without_transients(fit: Fit) -> Fit:
    """A long record often starts and ends at rest, and each transient costs as much as an input."""
    lines, layout, model, inputs = fit.lines, fit.layout, fit.model, len(fit.lines.u)
    return Fit(
        replace(lines, unsettled=lines.unsettled[:0]),
        replace(layout, unmeasured_scales=layout.unmeasured_scales[:inputs]),
        replace(model, mode_scales=model.mode_scales[:inputs], transient_scales=np.zeros(0)),
    )


def _peaks(found: Scan, least: float, count: int) -> list[int]:
    """The best candidates that are unlike each other."""
    odds = found.log_odds.copy()
    chosen: list[int] = []
    while len(chosen) < count and odds.max() > least:
        chosen.append(int(np.argmax(odds)))
        odds[separation(found.poles, found.poles[chosen[-1]]) < 0.9] = -np.inf
    return chosen


def _with_candidates(fit: Fit, found: Scan, chosen: list[int]) -> Fit:
    model = fit.model
    sizes = np.sqrt(np.trace(found.moment[:, chosen], axis1=-2, axis2=-1) / 2)
    unscanned = np.tile(sizes.max(0) / 10, (len(model.mode_scales) - len(sizes), 1))
    return fit.changed(
        poles=np.append(model.poles, found.poles[chosen]),
        mode_scales=np.hstack([model.mode_scales, np.vstack([sizes, unscanned])]),
    )


def _room(fit: Fit) -> int:
    """For more modes. Each has four parameters, and a third of the data must remain."""
    return min(MOST_MODES, max(len(fit.lines.grid) // 3, 1)) - len(fit.model.poles)


def _additions(fit: Fit, least: float = _HOPELESS, unstable: bool = False) -> Iterator[Fit]:
    if _room(fit) <= 0:
        return
    least = max(least, 0) if _is_large(fit) else least
    found = scan(fit, unstable=unstable, effort=_SEARCH_EFFORT)
    batch = min(_room(fit), 1 + len(fit.model.poles) // 2, 8)
    clear = _peaks(found, max(5.0, found.log_odds.max() / 5), batch)
    if len(clear) > 1:
        yield _with_candidates(fit, found, clear)
    for candidate in _peaks(found, least, 3):
        yield _with_candidates(fit, found, [candidate])


def _clear_additions(fit: Fit) -> Iterator[Fit]:
    return _additions(fit, least=2.0)


def _additions_on_either_side(fit: Fit) -> Iterator[Fit]:
    """The first choice among stable poles and among unstable ones, the better first."""
    firsts = [next(_additions(fit, 0.0, unstable), None) for unstable in (False, True)]
    trials = [refine.polish(trial, 5) for trial in firsts if trial is not None]
    yield from sorted(trials, key=_score, reverse=True)


def _outliers_as_modes(fit: Fit) -> Iterator[Fit]:
    """A sharp resonance looks like an outlier until it is modelled."""
    noise = fit.model.noise
    if not noise.outliers.any() or _room(fit) <= 0:
        return
    found = scan(fit.changed(noise=noise.trusting(noise.outliers)))
    for candidate in _peaks(found, 0.0, 3):
        s = fit.lines.axis.to_s(found.poles[candidate])
        near = abs(fit.lines.frequency - s.imag) < 2 * (fit.lines.spacing(s.imag) - s.real)
        yield _with_candidates(fit, found, [candidate]).changed(noise=noise.trusting(near))


def _removals(fit: Fit) -> Iterator[Fit]:
    support = mode_support(fit)
    for mode in np.argsort(support)[:3]:
        if support[mode] < 15:
            yield _without_mode(fit, mode)


def _without_mode(fit: Fit, mode: np.intp) -> Fit:
    poles, scales = fit.model.poles, fit.model.mode_scales
    return fit.changed(poles=np.delete(poles, mode), mode_scales=np.delete(scales, mode, axis=1))


def _pairs_as_real_poles(fit: Fit) -> Iterator[Fit]:
    """A pair beside the real axis imitates one real pole, and no move takes it there."""
    model, axis = fit.model, fit.lines.axis
    s = axis.to_s(model.poles)
    for mode in np.flatnonzero((model.poles.imag != 0) & (abs(s.imag) < abs(s.real))):
        real = axis.to_z(np.sign(s.real) * abs(s) + 0j)
        yield fit.changed(poles=np.where(np.arange(len(s)) == mode, real, model.poles))


def _drift_changes(fit: Fit) -> Iterator[Fit]:
    scales, poles = fit.model.drift_scales, fit.model.poles
    if len(scales) and len(poles):  # the slowest mode may only stand for a drift
        slowest = np.argmin(abs(fit.lines.axis.to_s(poles)))
        yield _without_mode(fit, slowest).changed(drift_scales=np.maximum(scales, MODEST_DRIFT))
    for drift, scale in enumerate(scales):
        for other in (NO_DRIFT, MODEST_DRIFT, 1.0):
            if other != scale:
                yield fit.changed(
                    drift_scales=np.where(np.arange(len(scales)) == drift, other, scales)
                )


def _delay_changes(fit: Fit) -> Iterator[Fit]:
    delays, unit = fit.model.delays, delay_unit(fit.lines, fit.layout)
    continuous = fit.lines.axis.continuous
    for index, delay in enumerate(delays):
        options = (
            [delay - 2 * unit, delay + 2 * unit, 0] if continuous else [delay - unit, delay + unit]
        )
        options += [delay - 4 * unit] if delay > unit else []
        options += [delay // 2, 0] if fit.lines.simulation is not None else []
        for option in dict.fromkeys(max(option, 0) for option in options):
            if option != delay:
                yield _with_delay(fit, index, option)


def _with_delay(fit: Fit, index: int, delay: float) -> Fit:
    delays = fit.model.delays.copy()
    delays[index] = delay
    return fit.changed(delays=delays)
