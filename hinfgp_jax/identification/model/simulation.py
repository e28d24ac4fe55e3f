"""The Fourier lines of records that are simulated from rest.

A step's spectrum looks just like a transient's, so a fit that allows any transient learns nothing
from it. Here each regressor is the response from rest, cut to the record's length, and so needs no
transient at the end. One at the start is the response to an impulse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

# Outside the circle, what would wrap around is damped by exp(-22), and rounding grows by exp(11).
_LOG_ALIASING = 22.0


@dataclass(frozen=True)
class Simulation:
    """Convolution by the FFT, on a contour outside the unit circle.

    Attributes:
        spectra: Of each record's inputs, and then of the impulses that start transients.
    """

    lengths: tuple[int, ...]
    log_z: Complex[np.ndarray, " points"]
    spectra: Complex[np.ndarray, "records channels points"]

    def driven(self, gains: Complex[np.ndarray, "#channels #points"]) -> "Simulation":
        return replace(self, spectra=self.spectra * gains)

    def lines(
        self, functions: Complex[np.ndarray, "k points"], delays: Float[np.ndarray, " channels"]
    ) -> Complex[np.ndarray, "channels k lines"]:
        """Each function's response to each of the first channels, for the records in turn."""
        delayed = self.spectra[:, : len(delays)] * np.exp(-np.outer(delays, self.log_z))
        records = []
        for length, spectra in zip(self.lengths, delayed, strict=True):
            damped = fft.irfft(spectra[:, None] * functions)[..., :length]
            responses = damped * np.exp(self.log_z[0].real * np.arange(length))
            records.append(fft.rfft(responses, norm="ortho")[..., 1 : (length + 1) // 2])
        return np.concatenate(records, axis=-1)


def simulation(
    inputs: Sequence[Float[np.ndarray, "inputs _"]], unsettled: Sequence[int]
) -> Simulation:
    """`inputs` are changes from the values at rest. The `unsettled` records have a transient."""
    lengths = tuple(u.shape[1] for u in inputs)
    size = 2 * fft.next_fast_len(max(lengths), real=True)
    log_z = _LOG_ALIASING / size + 2j * np.pi * fft.rfftfreq(size)
    spectra = []
    for index, u in enumerate(inputs):
        # An impulse of this height has lines of size 1, like any other transient's drive.
        impulses = np.outer(np.equal(unsettled, index), np.eye(1, u.shape[1])) * u.shape[1] ** 0.5
        damping = np.exp(-log_z[0].real * np.arange(u.shape[1]))
        spectra.append(fft.rfft(np.vstack([u, impulses]) * damping, size))
    return Simulation(lengths, log_z, np.array(spectra))
