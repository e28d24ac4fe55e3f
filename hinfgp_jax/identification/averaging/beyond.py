"""How much may lie at and beyond the edges of the measured band, in the bulk and in the tails.

A response that has levelled off below, or is rolling off above, most likely goes on so, and the
chance that it does not is a matter for the tails. Above a record's input, anything may lie.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from hinfgp_jax.identification.averaging.imperfections import is_stationary_record
from hinfgp_jax.identification.model.background import tap_scales
from hinfgp_jax.identification.model.fit import Fit
from hinfgp_jax.identification.model.gaussian import fitted_response
from hinfgp_jax.identification.model.layout import is_level_below

# Factors on the prior's scales: for the bulk, and then for each tail.
_CALM = np.array([0.15, 2, 2, 2, 2])
# Where the input is strong but a transient could imitate it, as at the start of a swept sine.
_LIKE_A_TRANSIENT = np.array([0.05, 0.1, 0.3, 1, 1])
_WEAKLY_EXCITED = np.array([0.05, 1, 1, 1, 1])
_STRONG = 0.1  # of an input's usual power in the lines that it excites
_UNREACHED = np.array([1, 2, 2, 3, 3])
_SLOW_BANKS = np.array([0.1, 1, 1, 1, 1])  # from their likeliest scales (0) to their averaged (1)
_ROLLING_OFF = 0.7  # the gain at the edge, over that an octave below
_DECIDES = 0.5  # an error bar's share of the largest within the band
_DOUBTED = 1.0  # nats, by which the data may favour the tails' scales

Factors = Float[np.ndarray, " unmeasured+2"]
"""For the constant, each unmeasured mode, and the slow banks."""


def factors(fit: Fit, widened: Sequence[float]) -> Float[np.ndarray, "components unmeasured+2"]:
    """All are 1 where the prior does not decide the largest error: one Gaussian then serves.

    Each component will be `widened` as a whole, which counts towards what a record does not reach.
    """
    layout, lines, (low, high) = fit.layout, fit.lines, fit.layout.band
    rates = abs(lines.axis.to_s(layout.unmeasured_poles))
    inside = np.linspace(low, high, 50), np.geomspace(max(low, lines.span[0]), layout.top, 50)
    frequency = np.concatenate([[high, high / 2, 2 * high, 0], *inside])
    mean, deviation = fitted_response(fit, 0, frequency)
    above, below = deviation[2:4] > _DECIDES * deviation[4:].max()
    usual = np.ones((len(_CALM), len(rates) + 2))
    if is_stationary_record(fit):
        usual[:, 1:-1][:, rates > high] = np.maximum(_UNREACHED / widened, 1)[:, None]
    result = usual.copy()
    constant, modes, banks = result[:, 0], result[:, 1:-1], result[:, -1]
    if lines.axis.continuous and above and abs(mean[0]) < _ROLLING_OFF * abs(mean[1]):
        constant[:], modes[:, rates > high] = _CALM, _CALM[:, None]
    if below and is_level_below(lines):
        modes[:, rates < low] = _CALM[:, None]
    is_gap = (rates > low) & (rates < high) & is_stationary_record(fit)
    if is_gap.any():
        is_driven = _is_driven(fit, rates[is_gap])
        modes[:, is_gap] = np.where(is_driven, _LIKE_A_TRANSIENT[:, None], _WEAKLY_EXCITED[:, None])
    if below and len(layout.bank_taps) > 1:
        banks[:] = _SLOW_BANKS
    wider = np.where(np.pad(is_gap, 1), 1, result[1])
    bulk, tail = (scaled(fit, x).log_marginal_likelihood for x in (result[0], wider))
    return result if bulk > tail - _DOUBTED else usual


def _is_driven(fit: Fit, frequency: Float[np.ndarray, " k"]) -> Bool[np.ndarray, " k"]:
    """Whether every input is strong there."""

    def least_share(u: np.ndarray) -> np.ndarray:
        power = ndimage.minimum_filter1d(abs(u) ** 2, 5)
        there, excited = (
            np.interp(x, fit.lines.frequency, power) for x in (frequency, fit.layout.frequency)
        )
        return there / (np.quantile(excited, 0.75) + 1e-300)

    return np.all([least_share(u) > _STRONG for u in fit.lines.u], axis=0)


def scaled(fit: Fit, factors: Factors) -> Fit:
    if np.all(factors == 1):
        return fit
    layout = replace(fit.layout, unmeasured_scales=fit.layout.unmeasured_scales * factors[:-1])
    likeliest = tap_scales(fit.model.banks, layout.group_taps)
    taps = fit.scales[fit.columns.banks].reshape(likeliest.shape).copy()
    slow = sum(layout.bank_taps[len(layout.bank_taps) // 2 :])
    taps[:, -slow:] *= np.minimum(likeliest / (taps + 1e-300), 1)[:, -slow:] ** (1 - factors[-1])
    result = Fit(fit.lines, layout, replace(fit.model, tap_scales=taps.ravel()))
    result.compressed = fit.compressed
    return result
