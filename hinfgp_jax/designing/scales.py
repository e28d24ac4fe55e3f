"""What the mean plant says before any tuning: how fast a loop can be, and at what gain."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from hinfgp_jax.analysis import responses
from hinfgp_jax.analysis.responses import Frequencies
from hinfgp_jax.loops.coprime import to_s
from hinfgp_jax.loops.models import Model, SingleModel

# With this much lag, a filtered PID has no phase margin to speak of.
_MOST_LAG, _LAG_PAST_BEST = math.radians(200), math.radians(20)
_LAG_BEYOND_PI = math.radians(165)
_UNKNOWN = 0.3  # a standard deviation of this share of the gain leaves no room for a crossover
_OF_BAND = 0.2  # if the data show no end to the plant's phase, a loop stays this far below theirs
_DRAWS = 32
_POINTS_PER_OCTAVE = 24
_RESONANT = 2.0  # a peak this far above the gain around it
_NOISE_AT_REACH = 2.0
_NOISE_AT_REST = 100.0  # noise of 1% of a move then asks for the input of that whole move
_FLAT = 0.8  # of the largest gain


class Scales(NamedTuple):
    """Frequencies are in rad/s."""

    omega: Frequencies
    gain: Float[np.ndarray, " points"]
    """Of a matrix, the least singular value."""
    trend: Float[np.ndarray, " points"]
    """The gain's median over an octave to either side, which passes under resonances."""
    reach: float
    """No PID crosses over beyond this, for lack of phase or of knowledge."""
    needs_lead: bool
    """Whether it lags too much for a PI at every frequency."""

    @classmethod
    def of(cls, model: Model) -> "Scales":
        omega = responses.frequencies(model, *responses.known_band(model))
        drawn = responses.plant_responses(model, omega, _DRAWS)[0]
        mean, spread = drawn[0], np.sqrt(np.mean(abs(drawn[1:] - drawn[0]) ** 2, axis=0))
        gain, reaches, needs_lead = responses.singular_values(mean)[:, -1], [], False
        for output, strongest in enumerate(np.log(abs(mean) + spread).mean(axis=0).argmax(axis=1)):
            entry, error = mean[:, output, strongest], spread[:, output, strongest]
            lag = _lag(omega, entry, _unstable_poles(model))
            is_known = _trend(omega, error) < _UNKNOWN * _trend(omega, abs(entry))
            best = int(np.argmin(np.where(is_known, lag, np.inf)))
            is_lost = (lag > max(_MOST_LAG, lag[best] + _LAG_PAST_BEST)) | ~is_known
            reaches.append(next(iter(omega[best:][is_lost[best:]]), _OF_BAND * omega[-1]))
            # A mode that is collocated lends phase, but only over its own narrow band.
            needs_lead |= bool(_trend(omega, lag).min() > _LAG_BEYOND_PI)
        return cls(omega, gain, _trend(omega, gain), float(min(reaches)), needs_lead)

    @property
    def noise_gain(self) -> float:
        """Enough for a derivative whose filter lies some times above the best crossover."""
        at_reach = _NOISE_AT_REACH / self.trend[self.omega <= self.reach].min()
        octave = np.interp(2 * self.omega[0], self.omega, self.gain)
        is_lag = min(self.gain[0], octave) > _FLAT * self.gain.max()
        return float(min(at_reach, _NOISE_AT_REST / self.gain[0]) if is_lag else at_reach)

    @property
    def least_noise_gain(self) -> float:
        """Where the loop follows its reference, `KS` is the plant's inverse. This leaves room."""
        return float(_NOISE_AT_REACH / self.gain[0])

    @property
    def resonances(self) -> Float[np.ndarray, " resonances"]:
        gain = self.gain
        is_peak = (gain[1:-1] > gain[:-2]) & (gain[1:-1] >= gain[2:])
        return self.omega[1:-1][is_peak & (gain > _RESONANT * self.trend)[1:-1]]


def _trend(omega: Frequencies, values: np.ndarray) -> np.ndarray:
    octaves = np.log2(omega)
    even = np.linspace(octaves[0], octaves[-1], 2 + int(np.ptp(octaves) * _POINTS_PER_OCTAVE))
    padded = np.pad(np.interp(even, octaves, values), _POINTS_PER_OCTAVE, "edge")
    medians = np.median(sliding_window_view(padded, 2 * _POINTS_PER_OCTAVE + 1), axis=1)
    return np.interp(octaves, even, medians)


def _lag(omega: Frequencies, response: np.ndarray, unstable_poles: int) -> np.ndarray:
    """In radians, whatever the plant's sign: the slope at the lowest octave gives its start."""
    octave = np.interp(2 * omega[0], omega, abs(response))
    expected = np.pi / 2 * np.log2(abs(response[0]) / octave) + np.pi * unstable_poles
    lag = -np.unwrap(np.angle(response))
    return lag + np.pi * np.round(np.nan_to_num(expected - lag[0]) / np.pi)


def _unstable_poles(model: Model) -> int:
    if isinstance(model, SingleModel):
        plant = responses.mean_plant(model)
        with contextlib.suppress(ValueError):  # the count only moves a default
            poles = to_s(plant.persistent_poles, plant.plant.dt)
            return int(np.sum(abs(poles) > plant.usual_band[0]))
    return 0
