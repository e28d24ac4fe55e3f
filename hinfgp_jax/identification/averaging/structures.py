"""The average over structures that the search met and that scored nearly as well as the best."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from hinfgp_jax.identification.model.gaussian import ModalGaussian
from hinfgp_jax.identification.model.linear import Regression
from hinfgp_jax.identification.search.scan import separation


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
