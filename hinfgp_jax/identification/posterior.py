"""From the best structure to Gaussian processes that also carry the doubts about it.

The covariance matches that of a mixture over what the search fixed: the banks' scales, the poles,
the noise level, modes that were nearly added, and modes that were nearly dropped.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from scipy import special, stats

from hinfgp_jax.identification import background, refine
from hinfgp_jax.identification.basis import ModalBasis
from hinfgp_jax.identification.delay import pade_poles
from hinfgp_jax.identification.linear import triangle
from hinfgp_jax.identification.model import Fit
from hinfgp_jax.identification.scan import Scan, mode_support, scan, separation
from hinfgp_jax.process.gp import GP

_POLES_AT_A_TIME = 32  # shapes come in few sizes, so that certificates seldom recompile
_LEAST_DOUBTS = 12
_TAIL = 1e-3


@dataclass(frozen=True)
class Belief:
    """A Gaussian over the weights of the fit's columns, and then over those of doubtful modes."""

    doubtful_poles: Complex[np.ndarray, " doubts"]
    mean: Float[np.ndarray, " weights"]
    factor: Float[np.ndarray, "weights k"]


def with_averaged_banks(fit: Fit) -> Fit:
    scales = background.averaged_scales(refine.bank_problem(fit), fit.model.banks, fit.layout)
    return fit.changed(tap_scales=scales, delay_is_final=True)


def belief(fit: Fit, inflation: Float[np.ndarray, " n"]) -> Belief:
    """The posterior with its doubts. `inflation` multiplies the noise for the error bars."""
    inputs, size = len(fit.lines.u), fit.columns.doubles.stop
    used = len(fit.layout.guard_poles) + 2 * len(fit.model.poles)
    slots = -(used + _LEAST_DOUBTS) % _POLES_AT_A_TIME + _LEAST_DOUBTS
    weights = fit.weights
    fit = fit.changed(noise=fit.model.noise.scaled(inflation))
    found = scan(fit)
    doubts = _doubts(found, slots, inputs)

    # `to_joint` is linear, and its matrix takes the joint unknowns back to the columns.
    to_weights = np.pad(fit.to_joint(np.eye(size, size + 2)), [(0, inputs * slots * 2), (0, 0)])
    spread = to_weights @ fit.joint.factor
    mean = np.pad(weights, (0, len(spread) - len(weights)))
    factors = [spread]

    for slot, (candidate, chance) in enumerate(doubts):
        for channel in range(inputs):
            # The other weights make room for the candidate's.
            effect = -spread @ found.overlap[channel, candidate].T
            effect[size + 2 * (channel * slots + slot) + np.arange(2)] = np.eye(2)
            shift = chance * found.mean[channel, candidate]
            variances, axes = np.linalg.eigh(
                chance * found.moment[channel, candidate] - np.outer(shift, shift)
            )
            mean = mean + effect @ shift
            factors.append(effect @ axes * np.sqrt(np.maximum(variances, 0)))

    for log_odds, removal in mode_support(fit):
        chance = special.expit(-max(log_odds, 0))
        factors.append(np.sqrt(chance) * (spread @ removal)[:, None])

    poles = np.zeros(slots, complex)
    poles[: len(doubts)] = found.poles[[candidate for candidate, _ in doubts]]
    return Belief(poles, mean, np.sqrt(_student_factor(fit)) * np.hstack(factors))


def _doubts(found: Scan, count: int, inputs: int) -> list[tuple[int, float]]:
    """The candidates that matter most, each with the chance of a mode there or nearby."""
    odds = np.exp(np.minimum(found.log_odds, 30))
    stakes = odds * found.novelty[:inputs].sum(0)
    doubts: list[tuple[int, float]] = []
    while len(doubts) < count and stakes.max() > 0:
        best = int(np.argmax(stakes))
        near = (separation(found.poles, found.poles[best]) < 0.8) & (stakes > 0)
        total = odds[best] * stakes[near].sum() / stakes[best]
        doubts.append((best, total / (1 + total)))
        stakes[near] = 0
    return doubts


def _student_factor(fit: Fit) -> float:
    """An estimated noise level makes the errors Student's. This matches them far in the tail."""
    if not fit.model.noise.parameters:
        return 1.0
    freedom = max(fit.freedom / fit.model.noise.parameters, 3)
    return float((stats.t.isf(_TAIL, freedom) / stats.norm.isf(_TAIL)) ** 2)


def processes(fit: Fit, belief: Belief, channel: int, dt: float) -> tuple[GP, GP]:
    """The prior and the posterior of one input's response, in the units of the data."""
    lines, layout, columns, poles = fit.lines, fit.layout, fit.columns, fit.model.poles
    inputs, channels = len(lines.u), len(fit.model.mode_scales)
    doubtful = slice(columns.doubles.stop, len(belief.mean))
    kinds = [columns.banks, columns.guards, columns.modes, columns.doubles, doubtful]
    shares = [inputs, inputs, channels, channels, inputs]
    own = np.concatenate(
        [
            np.split(np.arange(kind.start, kind.stop), share)[channel]
            for kind, share in zip(kinds, shares, strict=True)
        ]
    )
    groups = [layout.guard_poles, poles, poles, belief.doubtful_poles]
    delay_poles, repeats = np.zeros(1, complex), fit.model.delays[channel]
    if lines.axis.continuous:
        delay_poles, repeats = pade_poles(repeats, layout.band[1])
        delay_poles = lines.axis.to_z(delay_poles)
    basis = ModalBasis(
        *map(
            jnp.asarray,
            (
                layout.bank_poles,
                np.concatenate(groups),
                np.repeat([False, False, True, False], list(map(len, groups))),
                delay_poles,
                np.float64(repeats),
            ),
        ),
        lead_taps=layout.lead_taps,
        bank_taps=layout.bank_taps,
        continuous=lines.axis.continuous,
    )

    unit = lines.y_unit / lines.u_units[channel]
    scales = np.pad(fit.scales, (0, len(belief.mean) - len(fit.scales)))[own]
    omega_ref = lines.axis.unit if lines.axis.continuous else 1.0
    prior = GP.from_weights(basis, 0 * scales, np.diag(unit * scales), dt, omega_ref=omega_ref)
    posterior = GP.from_weights(
        basis,
        unit * belief.mean[own],
        unit * triangle(belief.factor[own].T).T,
        dt,
        omega_ref=omega_ref,
        band=lines.axis.unit * np.array(layout.band),
    )
    return prior, posterior
