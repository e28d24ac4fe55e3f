"""The step response of a stable system, as a linear map of its frequency response.

    y(t) = 2/pi * integral of Re H(j omega) sin(omega t) / omega

is integrated exactly for a `Re H` that is linear between frequencies. So frequencies and times can
both span many decades, and one matrix serves every draw.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from hinfgp_jax.analysis.responses import Frequencies

Times = Float[np.ndarray, " times"]


def step_times(typical: float, last: float, count: int, dt: float) -> Times:
    """Even up to about `typical`, and then in even ratios. Sampling instants may repeat."""
    times = typical * np.sinh(np.linspace(0, np.arcsinh(last / typical), count + 1)[1:])
    return dt * np.round(times / dt) if dt else times


def step_matrix(omega: Frequencies, times: Times, dt: float) -> Float[np.ndarray, "times points"]:
    """Multiplies `Re H`, which is taken as constant beyond the ends of `omega`."""
    # The sum of an impulse response has Dirichlet's kernel in place of sin(omega t) / omega.
    t, dirichlet = times[:, None] + dt / 2, 1 / np.sinc(omega * dt / (2 * np.pi))
    sine_integral = special.sici(omega * t)[0]
    # Integrated by parts, a segment weighs its rise by the mean of the sine integral over it.
    middle, half_width = (omega[1:] + omega[:-1]) / 2 * t, np.diff(omega) / 2 * t
    means = np.diff(omega * sine_integral) / np.diff(omega) - np.sin(middle) * np.sinc(
        half_width / np.pi
    )
    last = sine_integral[:, -1:] if dt else np.pi / 2
    return 2 / np.pi * np.diff(means, prepend=0, append=last) * dirichlet
