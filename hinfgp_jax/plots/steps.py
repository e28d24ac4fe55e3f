"""Closed-loop step responses of draws.

Each loop is closed in the time domain, around a draw's impulse response, so an unstable one grows
as it should. Continuous time is integrated by the trapezoidal rule, which keeps stability.
"""

from typing import Any

import numpy as np
import scipy.signal
from jaxtyping import Float, PRNGKeyArray

from hinfgp_jax._core.validation import checked_count, checked_positive
from hinfgp_jax.kernels.interface import has_remainder
from hinfgp_jax.loops.loop import Loop, close_loop
from hinfgp_jax.plots import canvas
from hinfgp_jax.plots.canvas import Axes
from hinfgp_jax.process.frequencies import resolving_grid, whole_band
from hinfgp_jax.systems.lti import Rational
from hinfgp_jax.systems.polynomials import tustin

_CONTINUOUS_STEPS = 1000
# Joint draws of a kernel of infinite rank take the cube of their length.
_MOST_STEPS, _MOST_STEPS_AT_INFINITE_RANK = 20_000, 2000
_LOG_ALIASING = -14.0


def step_responses(
    plant: Any,
    controller: Any,
    key: PRNGKeyArray,
    *,
    count: int = 20,
    duration: float | None = None,
    ax: Axes = None,
) -> Axes:
    """The output after a unit step in the reference, for the mean plant and for `count` draws.

    Args:
        plant: A `GP` or an `UncertainPlant`.
        duration: In seconds. By default it follows from the mean loop's bandwidth.
    """
    loop, count = close_loop(plant, controller), checked_count("count", count)
    dt = loop.gp.dt
    most = _MOST_STEPS_AT_INFINITE_RANK if has_remainder(loop.gp.kernel) else _MOST_STEPS
    if duration is None:
        duration = float(np.clip(_settling_time(loop), 40 * dt, most * dt or np.inf))
    duration = float(checked_positive("duration", duration))
    steps = max(round(duration / dt), 2) if dt else _CONTINUOUS_STEPS
    if steps > most:
        raise ValueError(f"duration must be at most {most} samples, {most * dt:g} s, for this GP")
    period = dt or duration / steps
    mean, *draws = _simulate(loop, key, count, steps, period)
    # To the trapezoidal rule, a step at sample 0 happens half a period earlier.
    time = period * (np.arange(steps) + (0 if dt else 0.5))

    ax = canvas.new_axes() if ax is None else ax
    style = {"drawstyle": "steps-post" if dt else "default"}
    lines = ax.plot(time, np.transpose(draws), color="0.5", alpha=0.5, linewidth=0.7, **style)
    lines[0].set_label(f"{count} draws")
    ax.plot(time, mean, label="mean plant", **style)
    ax.axhline(1, color="black", linestyle=":", linewidth=0.8, label="reference")
    # An unstable draw leaves the view, and does not flatten the others.
    reach = 3 * max(np.nanmax(abs(mean)), 1)
    ax.set(xlim=(0, time[-1]), ylim=np.clip(ax.get_ylim(), -reach, reach))
    return canvas.finish(ax, "Time (s)", "Output")


def _simulate(
    loop: Loop, key: PRNGKeyArray, count: int, steps: int, period: float
) -> Float[np.ndarray, "1+count steps"]:
    gp = loop.gp
    # On a contour outside the circle, the tail that would wrap around is damped.
    log_radius = -_LOG_ALIASING / (2 * steps)
    z = np.exp(log_radius + 2j * np.pi * np.fft.rfftfreq(2 * steps))
    points = z if gp.dt else 2 / period * (z - 1) / (z + 1)
    values = np.vstack([gp(points), gp.sample_at(key, points, count)])
    impulses = np.fft.irfft(values)[:, :steps] * np.exp(log_radius * np.arange(steps))

    num, den = _sampled(loop.controller, period)
    known = np.asarray(loop.plant.coefficients)[:, :2]
    known = known if gp.dt else known @ tustin(loop.plant.order, period)
    add, outputs = np.polynomial.polynomial.polyadd, []
    for impulse in impulses:
        top, bottom = (add(constant, np.convolve(gain, impulse)) for constant, gain in known)
        forward = np.convolve(num, top)
        characteristic = add(np.convolve(den, bottom), forward)
        outputs.append(scipy.signal.lfilter(forward, characteristic, np.ones(steps)))
    return np.where(np.abs(outputs) < 1e100, outputs, np.nan)


def _sampled(system: Rational, period: float) -> Float[np.ndarray, "2 order+1"]:
    """Numerator and denominator in powers of `1 / z`."""
    num, den = np.asarray(system.lti.num), np.asarray(system.lti.den)
    both = np.stack([np.pad(num, (len(den) - len(num), 0)), den])
    return both if system.lti.dt else both @ tustin(len(den) - 1, period)


def _settling_time(loop: Loop) -> float:
    """Some periods of the lowest frequency at which the mean loop stops following."""
    gp = loop.gp
    omega = resolving_grid(gp, whole_band(gp), canvas.POINTS)
    plant = np.asarray(loop.plant.response(omega))
    sensitivity = 1 / (1 + np.asarray(loop.controller.lti.response(omega)) * plant)
    change = abs(sensitivity - sensitivity[0])
    return 12 / omega[np.argmax(change >= 0.4 * change.max())]
