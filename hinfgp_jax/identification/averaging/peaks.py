"""The peaks that the best structure may lack, each with its posterior probability.

There are three kinds: a mode that the data do not show, a pole whose place and width they leave
open, and a stray point that is a resonance. For each, the likelihood is marginalised over every
other unknown and evaluated on a grid of poles, so that nothing is linearised in the pole itself.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import special

from hinfgp_jax._core.threads import stop_if_abandoned
from hinfgp_jax.identification.averaging.imperfections import is_stationary_record
from hinfgp_jax.identification.model import modes
from hinfgp_jax.identification.model.fit import Fit
from hinfgp_jax.identification.model.gaussian import column_factor, from_columns, own_columns
from hinfgp_jax.identification.search.moves import is_large
from hinfgp_jax.identification.search.scan import Scan, scan_poles
from hinfgp_jax.kernels.sections import pole_pairs

SIZES = 10.0 ** np.arange(-3, 3.1, 0.5)
"""A mode's peak over the response around it."""
_NEGLIGIBLE = 1e-8  # the chance of one candidate
_RESOLVED = 0.15  # the spread of a pole's moves, below which their linearisation holds
_LIGHT_DAMPING = 0.15
# The lightly damped modes of one plant have alike dampings, give or take this in the logarithm.
_KINSHIP, _UNRELATED_SHARE = 0.8, 0.1
_BELOW_FIRST_MODE = 0.9  # in the logarithm, how far below those seen a further mode tends to lie
_NEAR_THE_BAND = 2.5  # times its top; further up, the unmeasured modes speak for the prior
_WIDTH_RATIO, _WIDTHS = 1.6, 14
_MOST_STRAYS, _REFUTING = 6, 4.0  # the second in standard deviations
_EVIDENT, _LEAST_SHARE = 5.0, 0.02  # a log Bayes factor, and what is left of the prior without one
# That 2, 3 or more strays side by side are modes that the search missed, and how much taller.
_RUN_CHANCES, _RUN_HEIGHTS = (0.004, 0.05, 0.3), np.array([1.0, 3.0, 9.0])
_RECORD_STRAYS, _RECORD_STRAY_SHARE, _SHORT_RECORD = 2, 0.01, 2000  # most are interference; lines
_TONE_DAMPING, _TONE_DENSITY = 2e-3, 0.2  # hum is steadier than this; per unit of the logarithm
_FAINT_RINGING, _FEWEST_CYCLES = 10.0, 3  # nats of evidence; with fewer cycles it is drift
_CROWDED_MODES = 2e-3  # the share of sweeps in which missed modes leave such a run


class Peaks(NamedTuple):
    """Errors of the best structure's mean. Frequencies and heights are in the fit's units."""

    chance: Float[np.ndarray, " peaks"]
    frequency: Float[np.ndarray, " peaks"]
    width: Float[np.ndarray, " peaks"]
    height: Float[np.ndarray, " peaks"]

    def take(self, index: np.ndarray) -> "Peaks":
        return Peaks(*(x[index] for x in self))

    @staticmethod
    def joined(parts: list["Peaks"]) -> "Peaks":
        return Peaks(*map(np.concatenate, zip([np.zeros(0)] * 4, *parts, strict=True)))


def odds_of_unseen(fit: Fit, found: Scan, channel: int) -> Float[np.ndarray, "sizes k"]:
    """The search's prior is generous, so as to miss no mode.

    It counts in full only for one that has evidence, or is like the plant's other modes.
    """
    evident = np.exp(np.clip(found.log_odds - found.log_prior - _EVIDENT, np.log(_LEAST_SHARE), 0))
    odds = np.exp(np.minimum(found.log_odds + _log_kinship(fit, found.poles), 30))
    return odds * found.by_size[0][:, channel] * np.maximum(evident, _as_alike(fit, found, channel))


def _as_alike(fit: Fit, found: Scan, channel: int) -> Float[np.ndarray, "sizes k"] | float:
    """From 0 to 1: whether it is no weaker than they are, and not far below the lowest.

    A mode's strength is its peak times its damping, which its skirts show. Its place counts only
    in a sweep, whose first gaps could otherwise hide a mode of any height in any plant.
    """
    axis, poles = fit.lines.axis, fit.model.poles
    damping, rates = modes.damping_ratio(axis, poles), abs(axis.to_s(poles))
    strengths = abs(fit.residues[channel]) * damping / fit.layout.level(rates)[channel]
    if not (is_known := (damping < _LIGHT_DAMPING) & (strengths > 0)).any():
        return 0.0
    known = np.log(strengths[is_known])
    own = np.log(SIZES[:, None] * modes.damping_ratio(axis, found.poles))
    weaker = np.minimum(own - known.mean(), 0) ** 2 / (_KINSHIP**2 + known.var())
    places = abs(axis.to_s(found.poles))
    lower = np.minimum(np.log(places / rates[is_known].min()), 0) * fit.lines.is_sweep
    is_near = places < _NEAR_THE_BAND * fit.layout.top
    return is_near * np.exp(-(weaker + (lower / _BELOW_FIRST_MODE) ** 2) / 2)


def unseen_modes(fit: Fit, found: Scan, channel: int) -> Peaks:
    odds = odds_of_unseen(fit, found, channel)
    return _peaks(fit, fit, found, channel, odds / max(odds.sum(), 1))


def open_poles(fit: Fit) -> list[Peaks]:
    """For each input, of the light modes whose place or width the data leave open.

    A short record may show a mode only by its ringing, which a tone can imitate.
    """
    s, count = fit.lines.axis.to_s(fit.model.poles), len(fit.scales)
    spreads = np.sqrt(fit.joint.variance[count:-1].reshape(-1, 2))
    is_light = modes.damping_ratio(fit.lines.axis, fit.model.poles) < _LIGHT_DAMPING
    is_heard = fit.model.mode_scales[: len(fit.lines.u)] > 0
    is_open = spreads.max(axis=1, initial=0) > _RESOLVED
    only_rings = _is_short_record(fit) & ~is_heard.any(axis=0) & (len(fit.lines.transients) == 1)
    only_rings &= s.imag > _FEWEST_CYCLES * fit.lines.spacing(s.imag)
    is_heard, is_open = is_heard | only_rings, is_open | only_rings
    parts: list[list[Peaks]] = [[] for _ in is_heard]
    for mode in np.flatnonzero(is_light & is_heard.any(axis=0) & is_open).tolist():
        stop_if_abandoned()
        width, centre = -s[mode].real, s[mode].imag
        close = width * spreads[mode, 0] * np.linspace(-4, 4, 17)
        wide = max(fit.lines.spacing(centre), width) * np.linspace(-1.5, 1.5, 25)
        found = _scan_around(fit, centre + np.append(close, wide), 4 * width, mode)
        log_odds = found.log_odds + _log_kinship(fit, found.poles, mode)
        as_tone = _log_odds_as_tone(fit, found) if only_rings[mode] else -np.inf
        chances = np.exp(log_odds - special.logsumexp(np.append(log_odds, as_tone)))
        for channel in np.flatnonzero(is_heard[:, mode]).tolist():
            by_size = chances * found.by_size[0][:, channel]
            parts[channel].append(_peaks(fit, fit, found, channel, by_size))
    return list(map(Peaks.joined, parts))


def _is_short_record(fit: Fit) -> bool:
    return is_stationary_record(fit) and len(fit.lines) < _SHORT_RECORD


def _log_odds_as_tone(fit: Fit, found: Scan) -> Float[np.ndarray, " steady"]:
    """The louder it is, the less likely that the input which set a mode ringing leaves no trace."""
    damping = modes.damping_ratio(fit.lines.axis, found.poles)
    loudness = max(np.max(found.log_odds - found.log_prior) / _FAINT_RINGING, 1)
    log_odds = found.log_odds - modes.log_damping_density(damping)
    log_odds += np.log(_TONE_DENSITY * loudness)
    return log_odds[damping < _TONE_DAMPING]


def stray_resonances(fit: Fit, channel: int) -> Peaks:
    """Each line that was set aside, taken at its word, unless a repeat of it contradicts it."""
    lines, noise, parts = fit.lines, fit.model.noise, []
    unrefuted = noise.trusting(_is_refuted(fit, channel))
    sizes = unrefuted.excess / lines.magnitude**2
    most, share = _MOST_STRAYS, 1.0
    if not lines.is_sweep:
        most, share = _RECORD_STRAYS * _is_short_record(fit), _RECORD_STRAY_SHARE
    for line in np.argsort(-sizes)[: min(unrefuted.outliers.sum(), most)]:
        centre, spacing = lines.frequency[line], lines.spacing(lines.frequency[line])
        trusting = fit.changed(noise=noise.trusting(abs(lines.frequency - centre) < 1.5 * spacing))
        offsets = spacing * np.outer([-1, 1], np.geomspace(2e-3, 1, 24)).ravel()
        found = _scan_around(trusting, centre + offsets, float(spacing))
        log_odds = found.log_odds + _log_kinship(fit, found.poles)
        log_odds += _joint_score(trusting) - _joint_score(fit)
        chances = share * np.exp(log_odds - np.logaddexp(0, special.logsumexp(log_odds)))
        parts.append(_peaks(fit, trusting, found, channel, chances * found.by_size[0][:, channel]))
    for run in (x for x in unrefuted.runs() if len(x) > 1 and lines.is_sweep):
        frequency, heights = lines.frequency[run, None], np.sqrt(noise.excess[run, None])
        chances = _chance_of_run(noise.outliers, len(run)) / _RUN_HEIGHTS**2 / len(run)
        widths = lines.spacing(frequency) / 3
        columns = np.broadcast_arrays(chances, frequency, widths, heights * _RUN_HEIGHTS)
        parts.append(Peaks(*map(np.ravel, columns)))
    return Peaks.joined(parts)


def _is_refuted(fit: Fit, channel: int) -> Bool[np.ndarray, " lines"]:
    """Whether another line at that frequency is no stray, and would have shown such an error."""
    noise, power = fit.model.noise, abs(fit.lines.u[channel]) ** 2
    _, index = np.unique(fit.lines.frequency, return_inverse=True)
    precision = np.bincount(index, ~noise.outliers * power / noise.regular)[index]
    return noise.excess * precision > _REFUTING**2 * power


def _chance_of_run(strays: Bool[np.ndarray, " lines"], length: int) -> float:
    """Where strays are rare, accident seldom puts two side by side."""
    accidents = len(strays) * ((strays.sum() - length + 1) / len(strays)) ** length
    least, most = _RUN_CHANCES[min(length, 4) - 2], _RUN_CHANCES[-1]
    return float(np.clip(_CROWDED_MODES / (_CROWDED_MODES + accidents), least, most))


def _joint_score(fit: Fit) -> float:
    """With the poles free to move, as they are in a scan."""
    return fit.score + fit.linear.misfit - fit.joint.misfit


def _scan_around(
    fit: Fit, frequency: Float[np.ndarray, " n"], widest: float, without: int | None = None
) -> Scan:
    stride = 2 if is_large(fit) else 1
    frequency = np.unique(frequency[frequency > 0])[::stride]
    widths = widest / _WIDTH_RATIO ** np.arange(stride - 1, _WIDTHS, stride)[:, None]
    cells = stride * np.log(_WIDTH_RATIO) * np.gradient(frequency) / widths
    poles = fit.lines.axis.to_z(1j * frequency - widths)
    return scan_poles(fit, poles.ravel(), cells.ravel(), SIZES, without)


def _log_kinship(
    fit: Fit, poles: Complex[np.ndarray, " k"], without: int | None = None
) -> Float[np.ndarray, " k"]:
    """What the plant's other modes add to the prior on a damping ratio."""
    others = fit.model.poles[np.arange(len(fit.model.poles)) != without]
    known = modes.damping_ratio(fit.lines.axis, others[abs(others) < 1])
    known = np.log(known[known < _LIGHT_DAMPING])
    if not len(known):
        return np.zeros(len(poles))
    spread = _KINSHIP * np.sqrt(1 + 1 / len(known))
    damping = modes.damping_ratio(fit.lines.axis, poles)
    alike = -(((np.log(damping) - known.mean()) / spread) ** 2) / 2 - np.log(spread)
    ratio = alike - np.log(2 * np.pi) / 2 - modes.log_damping_density(damping)
    return np.logaddexp(np.log1p(-_UNRELATED_SHARE) + ratio, np.log(_UNRELATED_SHARE))


def _peaks(
    best: Fit, fit: Fit, found: Scan, channel: int, chances: Float[np.ndarray, "sizes k"]
) -> Peaks:
    """How far each candidate of `fit`, at each of its sizes, takes the response from `best`'s."""
    (kept,) = np.nonzero(chances.sum(axis=0) > _NEGLIGIBLE)
    if not len(kept):
        return Peaks.joined([])
    axis, poles, own = fit.lines.axis, found.poles[kept], own_columns(fit, channel)
    s = axis.to_s(poles)
    gaussian = from_columns(best, channel, best.weights, np.zeros((0, 0)))
    features = gaussian.features(s.imag).T
    rest = column_factor(fit, np.column_stack([found.rest, found.factor]))[own]
    rest[:, 0] -= gaussian.mean
    rest = features.real @ rest + 1j * (features.imag @ rest)
    # The other weights make room for the candidate's.
    direct = pole_pairs(axis.to_z(1j * s.imag), poles, axis.continuous, pairwise=True)
    gains = direct * np.exp(-1j * gaussian.delay * s.imag)[:, None]
    gains -= np.einsum("kis,ks->ki", found.overlap[channel, kept], rest[:, 1:])
    gains = np.einsum("ki,kij->kj", gains, found.axes[channel, kept])
    means, variances = (x[:, channel, kept] for x in found.by_size[1:])
    power = abs(rest[:, 0] + np.sum(gains * means, -1)) ** 2 + np.sum(
        abs(gains) ** 2 * variances, -1
    )
    # A candidate just past the Nyquist frequency has wrapped round to a negative one.
    columns = np.broadcast_arrays(chances[:, kept], abs(s.imag), -s.real, np.sqrt(power))
    peaks = Peaks(*map(np.ravel, columns))
    return peaks.take(peaks.chance > _NEGLIGIBLE)
