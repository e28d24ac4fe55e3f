"""How large the modes outside the measured band are, in the bulk and in the tails.

Where a sweep has levelled off below and is rolling off above, it most likely goes on so, and the
chance that it does not is a matter for the tails. Beyond a record's input, anything may lie.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from hinfgp_jax.identification.model.fit import Fit
from hinfgp_jax.identification.model.gaussian import fitted_response
from hinfgp_jax.identification.model.layout import is_level_below

# Factors on the prior's scales: for the bulk, and then for each tail.
_CALM = np.array([0.25, 2, 2, 2, 2])
_UNREACHED = np.array([1, 3, 3, 8, 8])
_ROLLING_OFF = 0.7  # the gain at the edge, over that an octave below
_DOUBTED = 1.0  # nats, by which the data may favour the tails' scales

Factors = Float[np.ndarray, "components unmeasured+1"]


def factors(fit: Fit) -> Factors:
    layout, lines = fit.layout, fit.lines
    low, high = layout.band
    rates = np.append(np.inf, abs(lines.axis.to_s(layout.unmeasured_poles)))
    result = np.ones((len(_CALM), len(rates)))
    if not lines.is_sweep:
        if lines.simulation is None and np.isfinite(rates[rates > high]).any():
            result[:, rates > high] = _UNREACHED[:, None]
        return result
    inside = lines.grid[:: len(lines.grid) // 100 + 1]
    mean, deviation = fitted_response(
        fit, 0, np.concatenate([[high, high / 2, 2 * high, 0], inside])
    )
    # Where the prior does not decide the largest error, one Gaussian serves as well.
    above, below = deviation[2:4] > deviation[4:].max() / 3
    falls = lines.axis.continuous and abs(mean[0]) < _ROLLING_OFF * abs(mean[1])
    result[:, (rates > high) & (falls and above)] = _CALM[:, None]
    result[:, (rates < low) & (is_level_below(lines) and below)] = _CALM[:, None]
    bulk, tail = (scaled(fit, x).log_marginal_likelihood for x in result[:2])
    return result if bulk > tail - _DOUBTED else np.ones_like(result)


def scaled(fit: Fit, factors: Float[np.ndarray, " unmeasured+1"]) -> Fit:
    if np.all(factors == 1):
        return fit
    layout = replace(fit.layout, unmeasured_scales=fit.layout.unmeasured_scales * factors)
    result = Fit(fit.lines, layout, fit.model)
    result.compressed = fit.compressed
    return result
