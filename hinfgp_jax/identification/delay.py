"""A first estimate of the delay, and the all-pass filter that stands for it in continuous time."""

import math

import numpy as np
from jaxtyping import Complex, Float
from scipy import signal

from hinfgp_jax.identification import background
from hinfgp_jax.identification.layout import Layout
from hinfgp_jax.identification.linear import Regression
from hinfgp_jax.identification.observations import Observations
from hinfgp_jax.identification.sections import laguerre_banks

PADE_ORDER = 16
_MOST_TRIALS = 4096
_TRIALS_AT_ONCE = 256
_PHASE_ERROR = 1e-8


def delay_unit(lines: Observations, layout: Layout) -> float:
    """The least change of delay that matters."""
    highest = layout.band[1] or 1.0
    return 0.5 / highest if lines.axis.continuous else max(1, int(0.5 / highest))


def rough_delays(
    lines: Observations, layout: Layout, longest: float
) -> Float[np.ndarray, " inputs"]:
    """For each input, the delay up to `longest` after which a broad prior explains the most."""
    unit = delay_unit(lines, layout)
    trials = unit * np.arange(np.clip(longest // unit, 1, _MOST_TRIALS))
    taps = laguerre_banks(lines.z, layout.bank_poles, layout.bank_taps, lines.axis.continuous)
    scales = 10 * background.tap_scales(background.prior_mean(layout), layout.group_taps)
    whitener = 3 / np.maximum(lines.magnitude, abs(lines.y) / 3)
    target = whitener * lines.y
    turns = np.exp(1j * np.outer(trials[:_TRIALS_AT_ONCE], lines.frequency))
    delays = []
    for u, scale in zip(lines.u, scales[:, layout.lead_taps :], strict=True):
        design = (scale[:, None] * taps * u * whitener).view(float).T
        directions = design @ Regression(design, target.view(float)).factor
        explained = np.concatenate(
            [
                np.sum(
                    (
                        (turns * (target * np.exp(1j * start * lines.frequency))).view(float)
                        @ directions
                    )
                    ** 2,
                    axis=1,
                )
                for start in trials[::_TRIALS_AT_ONCE]
            ]
        )[: len(trials)]
        evidence = -len(lines) * np.log(np.sum(abs(target) ** 2) - explained)
        delays.append(trials[np.argmax(evidence - 2 * np.log1p(trials / unit))])
    return np.array(delays, float)


def pade_poles(delay: float, highest: float) -> tuple[Complex[np.ndarray, " order"], int]:
    """The poles in `s` of an all-pass filter, and how often to apply it, to delay a band."""
    if delay == 0:
        return np.zeros(0, complex), 0
    repeats = math.ceil(delay * highest / PADE_ORDER)
    phase = delay * highest / repeats

    def error(order: int) -> float:
        leading = math.comb(2 * order, order) * math.factorial(2 * order + 1)
        return repeats * phase ** (2 * order + 1) / leading

    order = next((n for n in range(1, PADE_ORDER) if error(n) < _PHASE_ERROR), PADE_ORDER)
    return 2 * repeats / delay * signal.besselap(order, norm="delay")[1].astype(complex), repeats
