"""The structures that the search met, with their probabilities."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from hinfgp_jax.identification.model.fit import Fit
from hinfgp_jax.identification.model.gaussian import ModalGaussian, from_columns

# Scores are Laplace approximations that err by a few nats. So a gap between two counts for a
# quarter of itself, though never for much less than the whole.
_TEMPERATURE = 4.0
_SCORE_ERROR = 6.0
_WINDOW = 12.0
_MOST_MODELS = 16


@dataclass
class VisitedModels:
    """The best fit seen of each kind of structure, reduced to its score and mean responses."""

    _best: dict[tuple, tuple[float, list[ModalGaussian]]] = field(default_factory=dict)

    seen: list = field(default_factory=list)

    def note(self, fit: Fit) -> None:
        model = fit.model
        self.seen.append((fit.score, fit.lines, model))
        kind = (len(fit.lines), len(model.poles), *np.round(model.delays, 2), fit.score // 1.5)
        if fit.score > self._best.get(kind, (-np.inf,))[0]:
            certain = np.zeros((0, 0))
            means = [from_columns(fit, i, fit.weights, certain) for i in range(len(model.delays))]
            self._best[kind] = (fit.score, means)

    def weighted(self, best: Fit, channel: int) -> list[tuple[float, ModalGaussian]]:
        """Each with its probability. The rest of the probability belongs to `best`."""
        same_data = [item for kind, item in self._best.items() if kind[0] == len(best.lines)]
        close = [item for item in same_data if item[0] > best.score - _WINDOW]
        close = sorted(close, key=lambda item: -item[0])[:_MOST_MODELS]
        scores = np.array([best.score, *(score for score, _ in close)])
        gaps = scores.max() - scores
        chances = special.softmax(-np.maximum(gaps / _TEMPERATURE, gaps - _SCORE_ERROR))[1:]
        return [(chance, means[channel]) for chance, (_, means) in zip(chances, close, strict=True)]
