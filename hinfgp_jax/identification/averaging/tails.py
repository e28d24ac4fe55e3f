"""Heavy tails, as a few Gaussians of falling weight and growing variance about one mean.

Thousands of possible peaks are gathered into a few places, and each place gets a double pole with
a random residue. In every component its variance is the least for which the mixture exceeds each
height at least as often as the peaks do. A double pole has almost no skirts, so it leaves the
measured lines beside it nearly alone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from hinfgp_jax.identification.averaging.peaks import Peaks
from hinfgp_jax.identification.model.fit import Fit
from hinfgp_jax.identification.model.gaussian import ModalGaussian
from hinfgp_jax.kernels.sections import pole_pairs

WEIGHTS = np.array([0.97, 0.022, 0.006, 0.0017, 0.0003])
"""Of the bulk, and of each tail."""
_ROOM = 2.0  # a component takes the heights that are at least this much rarer than itself
_LEAST_CHANCE = 2e-5  # of a place's exceeding a height, for the last tail
# The least chance of a peak above this share of the response. Smaller ones need ten times that.
_WORTH_A_MIXTURE, _LARGE = 5e-4, 0.3
# A peak matters if it exceeds both this many standard deviations and this share of the response.
_NOTABLE, _MATERIAL = 2.0, 0.03
_NOTICED, _WORTH_A_COMPONENT = 2.0, 4.0  # ratios of variances: to the bulk's, and to a tail's
# The rarer a peak is said to be, the more that rests on the prior. Below 1% it is tempered.
_TRUSTED_CHANCE, _TEMPERING = 0.01, 0.7
_NARROWEST = 0.1  # of the spacing between lines
_MOST_NARROWING = 100.0  # a sharper pole would only slow the certificates

Places = Float[np.ndarray, " places"]


class Tails(NamedTuple):
    poles: Complex[np.ndarray, " places"]
    deviations: Float[np.ndarray, "components places"]
    """Of each of the two weights of a place's double pole."""
    chances: Float[np.ndarray, " places"]
    """That the response there is off by more than its own size."""


def tails(fit: Fit, channel: int, bulk: ModalGaussian, peaks: Peaks, most: int) -> Tails:
    """For at most `most` places."""
    none = Tails(np.zeros(0, complex), np.zeros((len(WEIGHTS), 0)), np.zeros(0))
    if not len(peaks.chance):
        return none
    frequency, index = np.unique(peaks.frequency, return_inverse=True)
    level = fit.layout.level(frequency)[channel][index]
    peaks = peaks.take(
        peaks.height > np.maximum(_NOTABLE * bulk.deviation(frequency)[index], _MATERIAL * level)
    )
    is_large = peaks.height > _LARGE * fit.layout.level(peaks.frequency)[channel]
    if (
        peaks.chance[is_large].sum() < _WORTH_A_MIXTURE
        and peaks.chance.sum() < 10 * _WORTH_A_MIXTURE
    ):
        return none
    groups, centres, widths = zip(*_places(fit, peaks, most), strict=True)
    frequency, known = np.array(centres), bulk.deviation(np.array(centres)) ** 2
    variances, chances = [], []
    for own, level, least in zip(groups, fit.layout.level(frequency)[channel], known, strict=True):
        scaled = own.height * level / fit.layout.level(own.frequency)[channel]
        variances.append(_variances(own.chance, scaled, least))
        chances.append(own.chance[scaled > level].sum())
    heights = np.sqrt(_merged(np.transpose(variances)) - known)
    narrow = _clear_of_the_band(fit, bulk, frequency, np.array(widths), heights[-1])
    deviations = heights / _gains(fit, frequency, narrow, frequency)
    needed = deviations.any(axis=0)
    poles = fit.lines.axis.to_z(1j * frequency - narrow)
    return Tails(poles[needed], deviations[:, needed], np.array(chances)[needed])


def _gains(fit: Fit, centres: Places, widths: Places, frequency: Places) -> Places:
    """Of each place's double pole, at a frequency of its own."""
    axis = fit.lines.axis
    z, poles = axis.to_z(1j * frequency), axis.to_z(1j * centres - widths)
    return np.linalg.norm(pole_pairs(z, poles, axis.continuous, True, pairwise=True), axis=1)


def _clear_of_the_band(
    fit: Fit, bulk: ModalGaussian, centres: Places, widths: Places, heights: Places
) -> Places:
    """Widths at which the skirts of places beyond the band stay within the error bars in it."""
    edges = np.clip(centres, *fit.layout.band)
    at_edge, at_peak = (_gains(fit, centres, widths, x) for x in (edges, centres))
    excess = heights * at_edge / at_peak / bulk.deviation(edges)
    is_beyond = abs(edges - centres) > fit.lines.spacing(edges)
    return widths / np.where(is_beyond, np.clip(np.sqrt(excess), 1, _MOST_NARROWING), 1)


def _merged(variances: Float[np.ndarray, "components places"]) -> np.ndarray:
    """Components that differ little become equal, and so one. Each costs a certificate."""
    merged, first = variances.copy(), 0
    for index, own in enumerate(variances):
        if np.any(own > (_WORTH_A_COMPONENT if first else _NOTICED) * variances[first]):
            first = index
        merged[first : index + 1] = own if first else variances[0]
    return merged


def _variances(
    chances: Float[np.ndarray, " peaks"], heights: Float[np.ndarray, " peaks"], known: float
) -> Float[np.ndarray, " components"]:
    """A complex normal exceeds `h` with the probability `exp(-h**2 / variance)`."""
    order = np.argsort(-heights)
    power, uncovered = heights[order] ** 2, np.cumsum(chances[order])
    uncovered = np.maximum(uncovered, _TRUSTED_CHANCE * (uncovered / _TRUSTED_CHANCE) ** _TEMPERING)
    variances, variance = [], known
    for weight, least in zip(WEIGHTS, [*(WEIGHTS[1:] / _ROOM), _LEAST_CHANCE], strict=True):
        own = uncovered > least
        needed = power[own] / np.log(np.maximum(weight / uncovered[own], _ROOM))
        variances.append(variance := needed.max(initial=variance))
        uncovered = uncovered - weight * np.exp(-power / variance)
    return np.array(variances)


def _places(fit: Fit, peaks: Peaks, most: int) -> list[tuple[Peaks, float, float]]:
    """Each with its peaks, its frequency and its width.

    The likeliest stand for themselves. The many faint others are cut into runs of equal
    probability along the band, and the likeliest of each run stands for it.
    """
    places, spacing = list[Peaks](), fit.lines.spacing
    while len(places) < most // 2 and peaks.chance.sum() > _LEAST_CHANCE:
        near = _likeliest(fit, peaks)
        places.append(peaks.take(near))
        peaks = peaks.take(np.setdiff1d(np.arange(len(peaks.chance)), near))
    groups = [(own, own) for own in places]
    if peaks.chance.sum() > _LEAST_CHANCE:
        peaks = peaks.take(np.argsort(peaks.frequency, kind="stable"))
        shares = np.cumsum(peaks.chance) / peaks.chance.sum()
        count = min(most - len(places), int(peaks.chance.sum() / _WORTH_A_MIXTURE) + 1)
        runs = np.minimum((shares * count).astype(int), count - 1)
        for run in (peaks.take(runs == x) for x in np.unique(runs)):
            groups.append((run, run.take(_likeliest(fit, run))))
    result = []
    for own, core in groups:
        stakes = core.chance * core.height
        centre = np.average(core.frequency, weights=stakes)
        reach = np.average(np.hypot(core.frequency - centre, core.width), weights=stakes)
        result.append((own, centre, max(reach, _NARROWEST * spacing(centre))))
    return result


def _likeliest(fit: Fit, peaks: Peaks) -> Int[np.ndarray, " near"]:
    """The peaks around the stretch between two lines that holds the most probability."""
    gaps = np.searchsorted(fit.lines.grid, peaks.frequency)
    inside = gaps == np.argmax(np.bincount(gaps, peaks.chance))
    centre, width = (np.average(x[inside], weights=peaks.chance[inside]) for x in peaks[1:3])
    reach = max(fit.lines.spacing(centre) / 2, width)
    return np.flatnonzero(inside | (abs(peaks.frequency - centre) < reach))
