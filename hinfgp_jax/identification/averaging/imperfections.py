"""What a record's distortion, drift, hum and input noise add to the error of a linear fit."""

import numpy as np
from jaxtyping import Bool, Complex

from hinfgp_jax.identification.model.fit import Fit
from hinfgp_jax.identification.model.gaussian import from_columns

_BLOCKS = (1, 8, 64)  # samples over which the noise may depend on the signal
_FEWEST_BLOCKS = 12
_CHANCE_EXCESS = 2.5  # standard errors
_SHAPED, _LEAST_IF_SHAPED = 5.0, 2.0
_LONGEST = 2**21
_STEADY = 0.5  # of the spacing between lines: a narrower pole hardly decays within the record
_UNHEARD = 4.0  # standard deviations of the input's residue


def is_stationary_record(fit: Fit) -> bool:
    return not fit.lines.is_sweep and fit.lines.simulation is None


def dependence(fit: Fit) -> float:
    """The variance of the fitted gain, over what it would be if the noise ignored the signal.

    Distortion is uncorrelated with the input, but is largest where the input is. This is the
    sandwich estimator for the gain, and 1 unless the excess is beyond chance.
    """
    lines = fit.lines
    error = fit.residuals.error @ np.array([1, 1j]) * fit.whitener
    signal = _driven(fit).sum(axis=0) * fit.whitener
    scores, expected = [], 0.0
    for own in (lines.experiment == x for x in np.unique(lines.experiment)):
        step = np.diff(lines.frequency[own], prepend=0).min()
        length = int(np.clip(round(2 * np.pi / step), 4, _LONGEST))
        spectra = np.zeros((2, length // 2 + 1), complex)
        spectra[:, np.rint(lines.frequency[own] / np.pi * (length // 2)).astype(int)] = [
            signal[own],
            error[own],
        ]
        x, e = np.fft.irfft(spectra, length)
        scores.append(x * e)
        expected += 2 * np.sum(abs(spectra.prod(axis=0)) ** 2) / length**2
    score, ratios = np.concatenate(scores), [1.0]
    for block in (x for x in _BLOCKS if len(score) >= _FEWEST_BLOCKS * x):
        sums = np.add.reduceat(score, np.arange(0, len(score), block))
        ratio = sums @ sums / (expected + 1e-300)
        ratios.append(ratio if ratio > 1 + _CHANCE_EXCESS * np.sqrt(8 / len(sums)) else 1.0)
    # Distortion and input noise pass through the plant, so their colour is its own.
    noise, gains = fit.model.noise.regular, abs(_response(fit, 0))
    is_shaped = (
        noise[np.argmax(gains)] > _SHAPED * np.median(noise)
        and np.argmax(gains) > len(gains) // 100
    )
    return max(*ratios, _LEAST_IF_SHAPED if is_shaped else 1.0)


def gain_deviation(fit: Fit, channel: int) -> float:
    """The relative error of the gain, if all else were known and the noise independent."""
    return float(1 / (np.linalg.norm(_driven(fit)[channel] * fit.whitener) + 1e-300))


def input_noise_bias(fit: Fit, channel: int) -> float:
    """The share by which the gain is too low if the input had as much white noise as it can.

    Such noise cannot be told from the output's, but at no frequency can it explain more than all.
    """
    lines = fit.lines
    power = np.mean(abs(lines.u[channel]) ** 2)
    gains = abs(_response(fit, channel)) ** 2
    return float(np.min(fit.model.noise.regular / (power * gains + 1e-300), initial=0.25))


def tones(fit: Fit) -> Bool[np.ndarray, " modes"]:
    """Poles that last all through a record but that no input is seen to drive: hum and drift."""
    model, inputs = fit.model, len(fit.lines.u)
    s = fit.lines.axis.to_s(model.poles)
    shape = (*model.mode_scales.shape, 2)
    scores = (fit.linear.mean**2 / fit.linear.variance)[fit.columns.modes].reshape(shape).sum(-1)
    is_steady = (-s.real < _STEADY * fit.lines.spacing(s.imag)) & (s.imag < np.pi)
    driven, ringing = scores[:inputs].max(0), scores[inputs:].max(0, initial=0)
    return is_steady & (driven < _UNHEARD**2) & (ringing > driven / 2)


def _response(fit: Fit, channel: int) -> Complex[np.ndarray, " n"]:
    gaussian = from_columns(fit, channel, fit.weights, np.zeros((0, 0)))
    chunks = np.array_split(fit.lines.frequency, len(fit.lines) // 4096 + 1)
    return np.concatenate([gaussian.mean @ gaussian.features(x) for x in chunks])


def _driven(fit: Fit) -> Complex[np.ndarray, "inputs n"]:
    return fit.lines.u * np.array([_response(fit, x) for x in range(len(fit.lines.u))])
