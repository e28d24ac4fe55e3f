"""The structures that the search met, with their probabilities."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from hinfgp_jax.identification.model.delay import delay_unit
from hinfgp_jax.identification.model.fit import Fit, Model
from hinfgp_jax.identification.model.layout import Layout
from hinfgp_jax.identification.model.observations import Observations
from hinfgp_jax.identification.search.scan import separation

# Scores are Laplace approximations that err by a few nats. So a gap between two counts for
# half of itself, though never for much less than the whole.
_TEMPERATURE = 2.0
_SCORE_ERROR = 6.0
_WINDOW = 14.0
_SAME_POLE = 0.6  # a separation that one structure's linearised covariance spans


class _Visit(NamedTuple):
    score: float
    lines: Observations
    layout: Layout
    model: Model


@dataclass
class VisitedModels:
    _visits: list[_Visit] = field(default_factory=list)

    def note(self, fit: Fit) -> None:
        """Forgets those that this one leaves far behind."""
        self._visits = [
            x
            for x in self._visits
            if len(x.lines) == len(fit.lines) and x.score > fit.score - _WINDOW
        ]
        self._visits.append(_Visit(fit.score, fit.lines, fit.layout, fit.model))

    def rivals(self, best: Fit, most: int) -> list[tuple[float, Fit]]:
        """Each distinct structure once, with its probability. The rest of that is `best`'s.

        One that only adds modes to `best` is left out, since the scans for peaks cover it.
        """
        unit, kept = delay_unit(best.lines, best.layout), list[_Visit]()
        for visit in sorted(self._visits, key=lambda x: -x.score):
            if len(kept) == most or visit.score < best.score - _WINDOW:
                break
            model, is_alike = visit.model, visit.lines.unsettled.shape == best.lines.unsettled.shape
            is_known = _extends(model, best.model, unit) or any(
                _extends(model, x.model, unit) and _extends(x.model, model, unit) for x in kept
            )
            kept += [visit] * (len(visit.lines) == len(best.lines) and is_alike and not is_known)
        scores = np.array([best.score, *(x.score for x in kept)])
        gaps = scores.max() - scores
        chances = special.softmax(-np.maximum(gaps / _TEMPERATURE, gaps - _SCORE_ERROR))[1:]
        return [(chance, Fit(*x[1:])) for chance, x in zip(chances, kept, strict=True)]


def _extends(model: Model, other: Model, delay_unit: float) -> bool:
    """Whether `model` is `other`, perhaps with more modes."""
    if len(model.poles) < len(other.poles):
        return False
    return bool(
        np.all(abs(model.delays - other.delays) < delay_unit / 2)
        and np.array_equal(model.drift_scales, other.drift_scales)
        and all(separation(model.poles, pole).min() < _SAME_POLE for pole in other.poles)
    )
