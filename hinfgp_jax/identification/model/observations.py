"""Sweeps and records as one regression: `y = sum(G[i] * u[i]) + transient + noise` on each line.

A sweep has `u = 1`. A record's discrete Fourier transform obeys the relation exactly, with one
transient for each experiment that is not periodic, and with offsets confined to frequency 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from hinfgp_jax.data import FrequencyData, TimeData

SEARCH_LINES = 2000  # searches start on this many, and see the rest in stages
# A periodic input leaves rounding and sensor noise on the lines that it does not excite.
_SILENT_LINE = 1e-6
_NOISE_FLOOR = 1e-6  # of the signal; a closer fit would be lost in rounding


@dataclass(frozen=True)
class Axis:
    """Frequency without units: rad/sample, or multiples of `unit` rad/s in continuous time."""

    unit: float
    continuous: bool

    def to_z(self, s: Complex[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
        return (1 + s) / (1 - s) if self.continuous else np.exp(s)

    def to_s(self, z: Complex[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
        return (z - 1) / (z + 1) if self.continuous else np.log(np.where(z == 0, 1e-12, z))


@dataclass(frozen=True)
class Observations:
    """The lines of one output, sorted by frequency and scaled to unit size.

    Attributes:
        excitation: Each input's magnitude, without the leakage that a transient could imitate.
        experiment: Which record each line comes from.
        unsettled: The records that have a transient.
        variance: Of the noise, if it is known.
        incoherence: Noise power over signal power, up to a factor, if coherence was measured.
        source: Each line's place in the data as given.
        y_unit, u_units: What `y` and `u` were divided by.
    """

    axis: Axis
    frequency: Float[np.ndarray, " n"]
    y: Complex[np.ndarray, " n"]
    u: Complex[np.ndarray, "inputs n"]
    excitation: Float[np.ndarray, "inputs n"]
    experiment: Int[np.ndarray, " n"]
    unsettled: Int[np.ndarray, " transients"]
    variance: Float[np.ndarray, " n"] | None
    incoherence: Float[np.ndarray, " n"] | None
    source: Int[np.ndarray, " n"]
    is_sweep: bool
    y_unit: float = 1.0
    u_units: Float[np.ndarray, " inputs"] = field(default_factory=lambda: np.ones(1))

    def __len__(self) -> int:
        return len(self.frequency)

    @cached_property
    def transients(self) -> Bool[np.ndarray, "transients n"]:
        """Which lines each unknown initial state reaches."""
        return self.experiment == self.unsettled[:, None]

    @cached_property
    def z(self) -> Complex[np.ndarray, " n"]:
        return self.axis.to_z(1j * self.frequency)

    @cached_property
    def grid(self) -> Float[np.ndarray, " distinct"]:
        """The distinct frequencies. Repeats may differ by rounding."""
        return self.frequency[np.diff(self.frequency, prepend=-1) > 1e-9 * self.frequency]

    @cached_property
    def _steps(self) -> Float[np.ndarray, " distinct"]:
        return np.gradient(self.grid) if len(self.grid) > 1 else np.array([self.grid[0] or 1.0])

    @cached_property
    def magnitude(self) -> Float[np.ndarray, " n"]:
        """The median `|y|` of each line's neighbours, so independent of the line's own noise."""
        reach = np.clip(len(self) // 200, min(3, len(self) // 4 + 1), 10)
        around = np.pad(abs(self.y), reach, mode="reflect")
        windows = np.lib.stride_tricks.sliding_window_view(around, 2 * reach + 1)
        median = np.median(np.delete(windows, reach, axis=1), axis=1)
        return np.where(median > 0, np.maximum(median, 1e-12), 1.0)

    @cached_property
    def least_variance(self) -> Float[np.ndarray, " n"]:
        """The stated noise variance, or else the floor."""
        signal = np.maximum(np.maximum(self.magnitude, abs(self.y)), 1e-4 if self.is_sweep else 1)
        floor = (_NOISE_FLOOR * signal) ** 2
        return floor if self.variance is None else np.maximum(floor, self.variance)

    def spacing(self, frequency: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return np.interp(frequency, self.grid, self._steps)

    def take(self, lines: Int[np.ndarray, " kept"]) -> "Observations":
        return replace(
            self,
            frequency=self.frequency[lines],
            y=self.y[lines],
            u=np.ascontiguousarray(self.u[:, lines]),
            excitation=self.excitation[:, lines],
            experiment=self.experiment[lines],
            variance=None if self.variance is None else self.variance[lines],
            incoherence=None if self.incoherence is None else self.incoherence[lines],
            source=self.source[lines],
        )

    def thinned(self, count: int) -> "Observations":
        """About `count` lines, favouring low frequencies and strong excitation."""
        if count >= len(self):
            return self
        shares = [np.ones(len(self)), 1 / np.arange(1, len(self) + 1), np.sum(abs(self.u) ** 2, 0)]
        density = sum(weight * s / s.sum() for weight, s in zip((2, 1, 2), shares, strict=True))
        chance = np.minimum(count * density / 5, 1)
        # A stride would alias long delays; the golden ratio spreads the lines without a period.
        return self.take(np.flatnonzero(np.arange(len(self)) * (5**0.5 - 1) / 2 % 1 < chance))


def sweep_axis(sweeps: Sequence[FrequencyData]) -> Axis:
    if sweeps[0].dt:
        return Axis(1 / sweeps[0].dt, continuous=False)
    omega = np.concatenate([sweep.omega for sweep in sweeps])
    positive = omega[omega > 0]
    centre = np.sqrt(positive.min() * positive.max()) if len(positive) else 1.0
    return Axis(float(centre), continuous=True)


def from_sweeps(sweeps: Sequence[FrequencyData], entry: tuple[int, ...]) -> Observations:
    """The observations of one entry `(output, input)`, or `()` for scalar sweeps."""

    def gather(name: str) -> np.ndarray | None:
        columns = []
        for sweep in sweeps:
            if getattr(sweep, name) is None:
                return None
            values = np.asarray(getattr(sweep, name))
            values = values[:, entry[0], entry[1]] if values.ndim == 3 else values
            columns.append(np.broadcast_to(values, sweep.omega.shape))
        return np.concatenate(columns)

    axis = sweep_axis(sweeps)
    omega, response, coherence = gather("omega"), gather("response"), gather("coherence")
    assert omega is not None and response is not None
    lines = Observations(
        axis=axis,
        frequency=omega / axis.unit,
        y=response,
        u=np.ones((1, len(omega)), complex),
        excitation=np.ones((1, len(omega))),
        experiment=np.zeros(len(omega), int),
        unsettled=np.zeros(0, int),
        variance=gather("variance"),
        incoherence=None if coherence is None else 1 / np.clip(coherence, 1e-3, 1 - 1e-9) - 1,
        source=np.arange(len(omega)),
        is_sweep=True,
    )
    return _normalized(lines)


def from_records(
    records: Sequence[TimeData], output: int, lags: Int[np.ndarray, " inputs"] | None = None
) -> Observations:
    """The observations of one output.

    With `lags`, each input is first aligned with the output, which leaves a transient that is
    short even if the delay is long. The delay itself stays in the relation between `u` and `y`.
    """
    frequency, y, u, tapered, variance = zip(
        *(_lines(r, output, lags) for r in records), strict=True
    )
    experiment = np.repeat(np.arange(len(records)), [len(lines) for lines in frequency])
    if not len(experiment):
        raise ValueError("the record is too short: it has no frequency between 0 and Nyquist")
    unsettled = [index for index, record in enumerate(records) if record.period is None]
    lines = Observations(
        axis=Axis(1 / records[0].dt, continuous=False),
        frequency=np.concatenate(frequency),
        y=np.concatenate(y),
        u=np.hstack(u),
        excitation=np.hstack(tapered),
        experiment=experiment,
        unsettled=np.array(unsettled, int),
        variance=None if variance[0] is None else np.concatenate(variance),
        incoherence=None,
        source=np.arange(len(experiment)),
        is_sweep=False,
    )
    return _normalized(lines)


def skipped_samples(record: TimeData, lags: Int[np.ndarray, " inputs"] | None) -> int:
    """How many samples of the output aligning leaves off."""
    return 0 if lags is None or record.period else min(int(lags.max()), len(record.y) // 2)


def _lines(record: TimeData, output: int, lags: Int[np.ndarray, " inputs"] | None) -> tuple:
    u = np.asarray(record.u).reshape(len(record.u), -1).T
    y = np.asarray(record.y).reshape(len(record.y), -1)[:, output]
    skip = skipped_samples(record, lags)
    lags = np.zeros(len(u), int) if lags is None else np.minimum(lags, skip)
    u = np.array([row[skip - lag : len(y) - lag] for row, lag in zip(u, lags, strict=True)])
    y = y[skip:]

    # Distortion repeats from period to period, so only their mean counts as a measurement.
    length = record.period or len(y)
    periods = len(y) // length
    u, y = u.reshape(len(u), periods, length).mean(1), y.reshape(periods, length).mean(0)
    bins = np.arange(1, (length + 1) // 2)
    frequency = 2 * np.pi * bins / length
    taper = 1.0 if record.period else np.hanning(length + 2)[1:-1]
    tapered = abs(np.fft.rfft(taper * (u - u.mean(1, keepdims=True)), norm="ortho")[:, bins])
    # Removing the first sample keeps a large offset out of the rounding, and a constant at zero.
    u = np.fft.rfft(u - u[:, :1], norm="ortho")[:, bins] * np.exp(1j * np.outer(lags, frequency))
    y = np.fft.rfft(y - y[0], norm="ortho")[bins]

    keep = np.ones(len(bins), bool)
    if record.period and len(bins):
        power = abs(u) ** 2
        keep = np.any(power >= _SILENT_LINE * power.mean(1, keepdims=True) + 1e-300, axis=0)
        keep |= not keep.any()
    variance = None
    if record.variance is not None:
        white = np.ravel(record.variance)[output if np.ndim(record.variance) else 0]
        variance = np.full(keep.sum(), white / periods)
    return frequency[keep], y[keep], u[:, keep], tapered[:, keep], variance


def _normalized(lines: Observations) -> Observations:
    y_unit, u_units = float(np.mean(abs(lines.y))), np.mean(abs(lines.u), axis=1)
    if not np.all(u_units > 0):
        raise ValueError(f"input {np.argmin(u_units)} is constant, so it excites nothing")
    if y_unit == 0:
        raise ValueError("the response is zero throughout, so there is nothing to identify")
    lines = replace(
        lines,
        y=_rounded(lines.y / y_unit),
        u=_rounded(lines.u / u_units[:, None]),
        excitation=_rounded(lines.excitation / u_units[:, None]).real,
        variance=None if lines.variance is None else _rounded(lines.variance / y_unit**2).real,
        y_unit=y_unit,
        u_units=u_units,
    )
    return lines.take(np.lexsort((lines.y.real, lines.frequency)))


def _rounded(values: np.ndarray) -> Complex[np.ndarray, "..."]:
    """Rounded far below the noise floor, so that a change of units changes no later decision."""
    return values.astype(np.complex64).astype(complex)
