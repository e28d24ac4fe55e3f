"""Structures that the search met and that scored nearly as well as the best, in its features."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from hinfgp_jax.identification.model.gaussian import ModalGaussian, ModalMixture
from hinfgp_jax.identification.model.linear import Regression
from hinfgp_jax.identification.search.scan import separation

Rivals = list[tuple[float, ModalGaussian]]

_BEYOND_ERROR_BARS = 3.0  # standard deviations, past which a rival is a component of its own
_MOST_COMPONENTS = 3
_LEAST_CHANCE = 2e-4
_MOST_FOR_RIVALS = 0.999  # rounding could leave the Gaussian no weight at all
_ANOTHER_POLE = 0.3  # a separation
_BROAD_POLE = 0.8  # the banks can imitate one that is nearer to 0
_FREE = 1e3  # standard deviations: the prior that keeps a projection's weights finite


def with_their_poles(gaussian: ModalGaussian, rivals: Rivals, most: int) -> ModalGaussian:
    """With room for those that are least like its own, the likeliest rivals' first."""
    new = np.zeros(0, complex)
    for _, rival in rivals:
        for pole in rival.poles[rival.doubled]:
            is_sharp = abs(pole) > _BROAD_POLE or gaussian.axis.continuous
            if is_sharp and np.all(
                separation(np.append(gaussian.poles, new), pole) > _ANOTHER_POLE
            ):
                new = np.append(new, pole)
    new = new[: most // 2]
    return gaussian.with_poles(new).with_poles(new, doubled=True)


def with_rivals(
    gaussian: ModalGaussian, rivals: Rivals, measured: Float[np.ndarray, " n"]
) -> ModalMixture:
    """Those within its error bars only move and widen the Gaussian. The others stand beside it."""
    if not rivals:
        return ModalMixture([1.0], [gaussian])
    total = sum(chance for chance, _ in rivals)
    rivals = [(chance / max(total / _MOST_FOR_RIVALS, 1), rival) for chance, rival in rivals]
    frequency = _resolving_grid(gaussian, measured)
    features = gaussian.features(frequency)
    # Each is rewritten in the Gaussian's features, to a small part of the error bars.
    spread = np.linalg.norm(_times(gaussian.factor, features), axis=0)
    design = (features / spread).view(float).T
    scales = _FREE / np.maximum(np.linalg.norm(design, axis=0), 1e-100)
    root = scales[:, None] * Regression(design * scales, design[:, 0]).factor
    projection = root @ (design @ root).T

    near, far = [], ModalMixture([], [])
    for chance, rival in rivals:
        own = rival.features(frequency) / spread
        gap, errors = (
            rival.mean @ own - gaussian.mean @ features / spread,
            _times(rival.factor, own),
        )
        offset = projection @ gap.view(float)
        reach = np.hypot(abs(gap), np.linalg.norm(errors, axis=0)).max()
        has_room = len(far.weights) < _MOST_COMPONENTS and chance > _LEAST_CHANCE
        if reach > _BEYOND_ERROR_BARS and has_room:
            factor = projection @ errors.view(float).T
            far.weights.append(chance)
            far.gaussians.append(replace(gaussian, mean=gaussian.mean + offset, factor=factor))
        else:
            near.append((chance, offset))
    rest = 1 - sum(far.weights)
    merged = _with_spread(gaussian, [(chance / rest, offset) for chance, offset in near])
    return ModalMixture([rest, *far.weights], [merged, *far.gaussians])


def _times(
    factor: Float[np.ndarray, "features k"], features: Complex[np.ndarray, "features n"]
) -> Complex[np.ndarray, "k n"]:
    return (factor.T @ features.view(float)).view(complex)


def _with_spread(
    gaussian: ModalGaussian, others: list[tuple[float, Float[np.ndarray, " features"]]]
) -> ModalGaussian:
    """Moves the mean to that of the mixture, and adds the spread of the means to the covariance."""
    chances = np.array([1 - sum(chance for chance, _ in others), *(x for x, _ in others)])
    offsets = np.column_stack([0 * gaussian.mean, *(offset for _, offset in others)])
    shift = offsets @ chances
    between = (offsets - shift[:, None]) * np.sqrt(np.maximum(chances, 0))
    return replace(gaussian, mean=gaussian.mean + shift).widened(between)


def _resolving_grid(
    gaussian: ModalGaussian, measured: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " k"]:
    """Frequencies between which no feature can hide."""
    axis, layout = gaussian.axis, gaussian.layout
    s = axis.to_s(np.unique(gaussian.poles))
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
