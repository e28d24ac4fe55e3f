"""From measurements to a posterior, with no settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from hinfgp_jax._core.validation import is_traced, require_float64
from hinfgp_jax.data import FrequencyData, TimeData
from hinfgp_jax.data.experiments import as_experiments
from hinfgp_jax.identification import diagnostics
from hinfgp_jax.identification.averaging import posterior
from hinfgp_jax.identification.model.delay import rough_delays
from hinfgp_jax.identification.model.fit import Fit
from hinfgp_jax.identification.model.noise import Form
from hinfgp_jax.identification.model.observations import from_records, from_sweeps, skipped_samples
from hinfgp_jax.identification.result import Identification, Mode, NoiseLevel
from hinfgp_jax.identification.search.greedy import Outcome, Report, search
from hinfgp_jax.identification.search.scan import separation
from hinfgp_jax.identification.search.spikes import repaired
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.matrix import GPMatrix
from hinfgp_jax.systems.timebase import require_same_dt

_MOST_LINES = 1_000_000
_MOST_CHANNELS = 24  # inputs and unknown initial states, for one output
_SAME_MODE = 0.4  # poles about a half-width apart
_REPAIRS = 2  # large spikes can mask smaller ones
_DELAY_MARGIN = 4  # samples by which the search may shorten the delay of an aligned record


@dataclass(frozen=True)
class _Part:
    """One entry of a sweep, or one output of a record."""

    outcome: Outcome
    outliers: Int[np.ndarray, " outliers"]


def identify(
    data: FrequencyData | TimeData | Sequence[FrequencyData] | Sequence[TimeData],
    *,
    progress: bool = False,
) -> Identification:
    """Choose a prior for the data, fit it, and return the posterior with its diagnostics.

    The delay, time scales, resonances, noise and outliers all come from the data. The search over
    structures runs on the host, so `identify` cannot be traced; its posterior can.

    Args:
        data: A sweep or a record, or a list of sweeps or of records of the same plant.
        progress: Whether to show a progress bar.
    """
    experiments = _checked_experiments(data)
    first = experiments[0]
    is_sweep = isinstance(first, FrequencyData)
    entries = list(np.ndindex(first.response.shape[1:] if is_sweep else first.y.shape[1:]))
    fit_part = _fit_sweeps if is_sweep else _fit_records
    bar = tqdm(entries, desc="identify", unit="channel", disable=not progress)

    def report(fit: Fit) -> None:
        bar.set_postfix(modes=len(fit.model.poles), lines=len(fit.lines))

    # NumPy and SciPy each keep a pool of threads, and on small matrices the pools fight.
    with bar, threadpool_limits(1, "blas"):
        return _assemble([fit_part(experiments, entry, report) for entry in bar], entries, first)


def _checked_experiments(data: Any) -> list[Any]:
    require_float64()
    experiments: list[Any] = list(as_experiments(data))
    if len({type(experiment) for experiment in experiments}) > 1:
        raise ValueError("data must be all sweeps or all records, got both")
    if is_traced(experiments):
        raise ValueError("identify needs concrete data, so it cannot run under jit, grad or vmap")
    require_same_dt(**{f"experiment {i}": each.dt for i, each in enumerate(experiments)})
    for field in ("variance", "coherence"):
        if len({getattr(each, field, None) is None for each in experiments}) > 1:
            raise ValueError(f"{field} must be given for every experiment or for none")

    if isinstance(experiments[0], FrequencyData):
        channels = {each.response.shape[1:] for each in experiments}
        lines = sum(len(each.omega) for each in experiments)
    else:
        channels = {(each.y[0].size, each.u[0].size) for each in experiments}
        lines = sum(each.period or len(each.y) for each in experiments) // 2
        joint = experiments[0].u[0].size + sum(each.period is None for each in experiments)
        if joint > _MOST_CHANNELS:
            raise ValueError(
                f"identify takes at most {_MOST_CHANNELS} inputs and non-periodic records "
                f"together, got {joint}"
            )
    if len(channels) > 1:
        raise ValueError(f"the experiments differ in their (outputs, inputs): {sorted(channels)}")
    if lines > _MOST_LINES:
        raise ValueError(
            f"identify takes at most {_MOST_LINES:,} frequencies or {2 * _MOST_LINES:,} samples; "
            "decimate or shorten the data"
        )
    return experiments


def _fit_sweeps(sweeps: list[FrequencyData], entry: tuple[int, ...], report: Report) -> _Part:
    lines = from_sweeps(sweeps, entry)
    outcome = search(lines, rough_delays(lines, Form.RELATIVE), report)
    return _Part(outcome, lines.source[outcome.fit.model.noise.outliers])


def _fit_records(records: list[TimeData], entry: tuple[int, ...], report: Report) -> _Part:
    output = entry[0] if entry else 0
    delays = rough_delays(from_records(records, output), Form.RELATIVE)
    lags = np.maximum(delays - _DELAY_MARGIN, 0).astype(int)
    outcome = search(from_records(records, output, lags), delays, report)
    skipped = [skipped_samples(record, lags) for record in records]
    spikes = np.zeros(0, int)
    for _ in range(_REPAIRS):
        records, found = repaired(records, output, outcome.fit, skipped)
        if not len(found):
            break
        spikes = np.union1d(spikes, found)
        outcome = search(from_records(records, output, lags), delays, report)
    return _Part(outcome, spikes)


def _assemble(
    parts: list[_Part], entries: list[tuple[int, ...]], first: FrequencyData | TimeData
) -> Identification:
    fits = [part.outcome.fit for part in parts]
    shape = tuple(index + 1 for index in entries[-1])
    is_matrix = len(shape) == 2 or len(fits) > 1 or len(fits[0].lines.u) > 1
    outputs = shape[0] if shape else 1
    priors, posteriors, warnings = [], [], []
    for part, entry in zip(parts, entries, strict=True):
        fit, visited, _ = part.outcome
        inflation = diagnostics.inflation(fit)
        priors += posterior.priors(fit, first.dt)
        posteriors += posterior.posteriors(fit, visited, inflation, first.dt)
        where = ", ".join(
            f"{name} {i}" for name, i in zip(("Output", "input"), entry, strict=False)
        )
        prefix = f"{where}: " if len(fits) > 1 else ""
        warnings += [prefix + sentence for sentence in diagnostics.warnings(fit, inflation)]
    converged = all(part.outcome.converged for part in parts)
    if not converged:
        warnings.append("The search stopped before it came to rest, so a better model may exist.")

    def arranged(gps: list[GP]) -> GP | GPMatrix:
        inputs = len(gps) // outputs
        rows = [gps[start : start + inputs] for start in range(0, len(gps), inputs)]
        return GPMatrix(rows) if is_matrix else gps[0]

    delays = np.concatenate([fit.model.delays / fit.lines.axis.unit for fit in fits])
    noise = np.array([_noise_level(fit) for fit in fits]).T
    return Identification(
        prior=arranged(priors),
        posterior=arranged(posteriors),
        log_marginal_likelihood=sum(
            fit.log_marginal_likelihood - 2 * len(fit.lines) * float(np.log(fit.lines.y_unit))
            for fit in fits
        ),
        converged=converged,
        modes=_modes(fits),
        delay=delays.reshape(outputs, -1) if is_matrix else float(delays[0]),
        noise=NoiseLevel(*(x.reshape(shape or 1) if is_matrix else float(x[0]) for x in noise)),
        outliers=np.unique(np.concatenate([part.outliers for part in parts])),
        residuals=_residuals(fits).reshape(-1, *shape),
        warnings=tuple(warnings),
    )


def _noise_level(fit: Fit) -> tuple[float, float]:
    noise = fit.model.noise
    typical = np.median if fit.lines.is_sweep else np.mean
    relative = noise.regular * noise.relative_share
    return (
        fit.lines.y_unit * np.sqrt(typical(noise.regular - relative)),
        np.sqrt(np.median(relative / fit.residuals.signal)),
    )


def _residuals(fits: list[Fit]) -> np.ndarray:
    columns = [diagnostics.standardized_residuals(f)[np.argsort(f.lines.source)] for f in fits]
    # Aligning a record with a long delay costs that output a few lines.
    return np.column_stack([column[: min(map(len, columns))] for column in columns])


def _modes(fits: list[Fit]) -> tuple[Mode, ...]:
    """Each part has its own poles. One that several share is listed once, where it is strongest."""
    found: list[tuple[float, complex, int]] = []
    for part, fit in enumerate(fits):
        poles, units = fit.model.poles, fit.lines.y_unit / fit.lines.u_units
        peaks = np.max(abs(fit.residues[: len(units)]) * units[:, None], axis=0)
        found += zip(peaks * (1 + (poles.imag == 0)), poles, [part] * len(poles), strict=True)
    kept: list[tuple[complex, int]] = []
    modes = []
    for peak, pole, part in sorted(found, key=lambda mode: -mode[0]):
        others = np.array([other for other, owner in kept if owner != part], complex)
        if np.all(separation(others, pole) > _SAME_MODE):
            kept.append((pole, part))
            s = complex(fits[0].lines.axis.to_s(np.asarray(pole))) * fits[0].lines.axis.unit
            modes.append(Mode(abs(s) / (2 * np.pi), -s.real / abs(s), float(peak)))
    return tuple(sorted(modes))
