"""The average over structures that the search met and that scored nearly as well as the best."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import special

from hinfgp_jax.identification.averaging.gaussian import ModalGaussian, from_columns
from hinfgp_jax.identification.model.fit import Fit
from hinfgp_jax.identification.model.linear import Regression
from hinfgp_jax.identification.search.scan import separation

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

    def note(self, fit: Fit) -> None:
        model = fit.model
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


def missing_poles(
    gaussian: ModalGaussian, visited: list[tuple[float, ModalGaussian]], most: int
) -> Complex[np.ndarray, " k"]:
    """The other models' poles that are least like the Gaussian's, the likeliest first."""
    poles = gaussian.poles
    for _, alternative in visited:
        for pole in alternative.poles:
            if abs(pole) > 0.8 and np.all(separation(poles, pole) > 0.3):
                poles = np.append(poles, pole)
    return poles[len(gaussian.poles) :][:most]


def averaged(
    gaussian: ModalGaussian,
    visited: list[tuple[float, ModalGaussian]],
    measured: Float[np.ndarray, " n"],
) -> ModalGaussian:
    """Moves the mean to that of the mixture, and adds the spread of the means to the covariance."""
    if not visited:
        return gaussian
    frequency = _resolving_grid(gaussian, measured)
    features = gaussian.features(frequency)
    # Each is rewritten in the Gaussian's features, to a small part of the error bars.
    spread = np.linalg.norm(gaussian.factor.T @ features, axis=0)
    design = (features / spread).view(float).T
    scales = 1e3 / np.maximum(np.linalg.norm(design, axis=0), 1e-100)
    gaps = np.array(
        [alternative.mean @ alternative.features(frequency) for _, alternative in visited]
    )
    gaps = ((gaps - gaussian.mean @ features) / spread).view(float).T
    root = scales[:, None] * Regression(design * scales, gaps[:, 0]).factor
    offsets = root @ ((design @ root).T @ gaps)

    chances = np.array([chance for chance, _ in visited])
    shift = offsets @ chances
    own = -shift * np.sqrt(max(1 - chances.sum(), 0))
    between = np.column_stack([own, (offsets - shift[:, None]) * np.sqrt(chances)])
    return replace(
        gaussian, mean=gaussian.mean + shift, factor=np.hstack([gaussian.factor, between])
    )


def _resolving_grid(
    gaussian: ModalGaussian, measured: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " k"]:
    """Frequencies between which no feature can hide."""
    axis, layout = gaussian.axis, gaussian.layout
    s = axis.to_s(gaussian.poles[~gaussian.doubled])
    parts = [
        measured[:: len(measured) // 300 + 1],
        abs(s.imag + np.outer([-4, -1.5, -0.5, 0, 0.5, 1.5, 4], s.real)).ravel(),
    ]
    for pole, taps in zip(layout.bank_poles, layout.bank_taps, strict=True):
        warped = (
            (1 - pole) / (1 + pole) * np.tan(np.pi / 2 * (np.arange(2 * taps) + 0.5) / (2 * taps))
        )
        parts.append(warped if axis.continuous else 2 * np.arctan(warped))
    return np.concatenate(parts)
