"""The search over structures: add, remove and shift while the posterior probability rises."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from hinfgp_jax.identification import background, refine
from hinfgp_jax.identification.delay import delay_unit
from hinfgp_jax.identification.layout import Layout
from hinfgp_jax.identification.model import Fit, Model
from hinfgp_jax.identification.noise import initial_noise
from hinfgp_jax.identification.observations import Observations
from hinfgp_jax.identification.scan import Scan, mode_support, scan, separation

MOST_MODES = 100
SEARCH_LINES = 2000  # the search starts on this many, and sees the rest in stages
_STAGE_RATIO = 6
_MOST_ROUNDS = 60
_WORTHWHILE = 0.3  # nats
_HOPELESS = -6.0  # log odds, before the poles and scales have adapted


@dataclass
class Search:
    """The state of one search. `report` is told of each structure that is accepted."""

    report: Callable[[Fit], None]
    tune_banks: bool = False
    finished: bool = True

    def run(self, lines: Observations, layout: Layout, delays: Float[np.ndarray, " inputs"]) -> Fit:
        count = SEARCH_LINES if len(lines) > 1.5 * SEARCH_LINES else len(lines)
        subset = lines.thinned(count)
        # Modes come first, beside short banks: long ones would absorb them and hide the evidence.
        fit = self.climb(self.settle(_blank(subset, layout, delays), 3))
        self.tune_banks = True
        fit = self.climb(self.settle(fit, 2))
        smooth = self.settle(_blank(subset, layout, delays), 4)
        if smooth.score > fit.score - 10:
            fit = max(fit, self.climb(smooth), key=lambda fit: fit.score)
        while len(fit.lines) < len(lines):
            count = count * _STAGE_RATIO if 2 * count * _STAGE_RATIO < len(lines) else len(lines)
            fit = self.settle(_carried_over(fit, lines.thinned(count)), 2)
            fit = self.climb(fit, rounds=4, thorough=False)
        return self.settle(fit, 1 if len(lines) > SEARCH_LINES else 2)

    def settle(self, fit: Fit, rounds: int = 1) -> Fit:
        for _ in range(rounds):
            fit = refine.with_noise(self.adapt(fit))
        return refine.polish(fit, 4)

    def adapt(self, fit: Fit) -> Fit:
        fit = refine.polish(fit, 5)
        return refine.polish(refine.with_tuned_banks(fit), 3) if self.tune_banks else fit

    def climb(self, fit: Fit, rounds: int = _MOST_ROUNDS, thorough: bool = True) -> Fit:
        """Try each kind of change for as long as it helps, until none does."""
        kinds = [_additions, _delay_changes, _removals, _outliers_as_modes]
        kinds = kinds if thorough else [_clear_additions]
        best, failures, kind = fit.score, 0, 0
        for _ in range(rounds):
            while failures < len(kinds):
                trials = map(self.adapt, kinds[kind](fit))
                better = next((t for t in trials if t.score > best + _WORTHWHILE), None)
                if better is not None:
                    break
                failures, kind = failures + 1, (kind + 1) % len(kinds)
            else:
                self.finished = True
                return fit
            fit = max(better, self.settle(better), key=lambda fit: fit.score)
            best, failures = fit.score, 0
            self.report(fit)
        self.finished = not thorough
        return fit


def _blank(lines: Observations, layout: Layout, delays: Float[np.ndarray, " inputs"]) -> Fit:
    banks = background.prior_mean(layout)
    banks[..., 1] = 0
    channels = len(lines.u) + len(lines.transients)
    transients = np.full(len(lines.transients), 0.1)
    no_poles = np.zeros(0, complex)
    model = Model(
        no_poles, np.zeros((channels, 0)), banks, transients, delays, initial_noise(lines)
    )
    return Fit(lines, layout, model)


def _carried_over(fit: Fit, lines: Observations) -> Fit:
    noise = initial_noise(lines)
    regular = np.interp(lines.frequency, fit.lines.frequency, fit.model.noise.regular)
    noise = replace(noise, regular=np.maximum(regular, lines.least_variance))
    return refine.with_noise(Fit(lines, fit.layout, replace(fit.model, noise=noise)))


def _peaks(found: Scan, least: float, count: int) -> list[int]:
    """The best candidates that are unlike each other."""
    odds, chosen = found.log_odds.copy(), []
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


def _additions(fit: Fit, least: float = _HOPELESS) -> Iterator[Fit]:
    if _room(fit) <= 0:
        return
    found = scan(fit)
    batch = min(_room(fit), 1 + len(fit.model.poles) // 2, 8)
    clear = _peaks(found, max(5.0, found.log_odds.max() / 5), batch)
    if len(clear) > 1:
        yield _with_candidates(fit, found, clear)
    for candidate in _peaks(found, least, 3):
        yield _with_candidates(fit, found, [candidate])


def _clear_additions(fit: Fit) -> Iterator[Fit]:
    return _additions(fit, least=2.0)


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
    model = fit.model
    support = np.array([log_odds for log_odds, _ in mode_support(fit)])
    for mode in np.argsort(support)[:3]:
        if support[mode] < 15:
            yield fit.changed(
                poles=np.delete(model.poles, mode),
                mode_scales=np.delete(model.mode_scales, mode, axis=1),
            )


def _delay_changes(fit: Fit) -> Iterator[Fit]:
    delays, unit = fit.model.delays, delay_unit(fit.lines, fit.layout)
    continuous = fit.lines.axis.continuous
    for index, delay in enumerate(delays):
        options = (
            [delay - 2 * unit, delay + 2 * unit, 0] if continuous else [delay - unit, delay + unit]
        )
        options += [delay - 4 * unit] if delay > unit else []
        for option in dict.fromkeys(max(option, 0) for option in options):
            if option != delay:
                yield _with_delay(fit, index, option)


def _with_delay(fit: Fit, index: int, delay: float) -> Fit:
    delays = fit.model.delays.copy()
    delays[index] = delay
    return fit.changed(delays=delays)
