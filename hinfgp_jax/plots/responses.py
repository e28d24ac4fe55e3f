"""Frequency responses with their pointwise confidence regions."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float

from hinfgp_jax._core.compiling import jit
from hinfgp_jax._core.validation import checked_positive, checked_probability
from hinfgp_jax.data import FrequencyData
from hinfgp_jax.data.experiments import as_experiments
from hinfgp_jax.loops.loop import Loop, close_loop
from hinfgp_jax.plots import canvas
from hinfgp_jax.plots.canvas import DANGER, Axes
from hinfgp_jax.process.frequencies import Band, checked_band, hertz, resolving_grid, usual_band
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import on_axis
from hinfgp_jax.process.matrix import GPMatrix
from hinfgp_jax.systems.timebase import require_same_dt

_ELLIPSES = 60
_CROWD = 400
_LOOP_VIEW = 3.0  # how far from the origin a loop's curve is followed
_DEEPEST_DB = 160
_MARKS: dict[str, dict[str, Any]] = {
    "data": {"linestyle": "", "marker": ".", "color": "0.15", "markersize": 3, "zorder": 4},
    "outliers": {"linestyle": "", "marker": "x", "color": DANGER},
}


def bode(
    model: Any,
    data: Any = None,
    *,
    level: float = 0.95,
    band: Any = None,
    label: str | None = None,
    axes: Any = None,
) -> Any:
    """The mean's gain and phase, in a band that holds each value alone with probability `level`.

    Args:
        model: A `GP`, a `GPMatrix`, or the result of `fit` or `identify`. The outliers that
            `identify` found are marked, so give it the data that it had.
        data: `FrequencyData` or a list of them. For a record, pass an estimate from `etfe`.
        band: `(low, high)` in rad/s. By default, the measured band.
        label: The mean's name in the legend.
        axes: For the gain and the phase. For a matrix, they are shaped `(2 * outputs, inputs)`.
    """
    posterior = getattr(model, "posterior", model)
    if not isinstance(posterior, GP | GPMatrix):
        raise ValueError(f"model must be a GP or have a posterior, got {type(model).__name__}")
    level = float(checked_probability("level", level))
    matrix = posterior if isinstance(posterior, GPMatrix) else GPMatrix([[posterior]])
    outputs, inputs = matrix.shape
    omega, measured = _measurements(data, matrix)
    stray = np.isin(np.arange(len(omega)), getattr(model, "outliers", ()))
    band = None if band is None else checked_band(band, matrix.dt)
    if axes is None:
        size = (3 + 4 * inputs, 2 + 3.5 * outputs)
        axes = canvas.new_axes(2 * outputs, inputs, sharex=True, figsize=size)
    if np.size(axes) != 2 * outputs * inputs:
        raise ValueError(f"axes must be {2 * outputs * inputs} axes, got {np.size(axes)}")

    for row, column in np.ndindex(outputs, inputs):
        gain, phase = np.reshape(axes, (outputs, 2, inputs))[row, :, column]
        gp, points = matrix[row, column], (omega, measured[:, row, column], stray)
        _draw_bode(gain, phase, gp, band or _span(gp, omega), level, label, *points)
        canvas.finish(gain, ylabel="Gain (dB)", legend=row == column == 0)
        canvas.finish(phase, canvas.FREQUENCY_LABEL, "Phase (degrees)", legend=False)
        phase.locator_params("y", steps=[1, 1.5, 3, 4.5, 9, 10])
        if outputs * inputs > 1:
            gain.set_title(f"Output {row + 1}, input {column + 1}", fontsize="medium")
    return axes


def nyquist(
    plant: Any,
    controller: Any = None,
    *,
    gamma: float | None = None,
    level: float = 0.95,
    band: Any = None,
    ax: Axes = None,
) -> Axes:
    """The mean curve of a GP, or of `controller * plant`, with pointwise confidence ellipses.

    Args:
        plant: A `GP`, or with a controller also an `UncertainPlant`.
        gamma: Shades the forbidden region: where the gain, or with a controller the sensitivity
            `1 / (1 + K G)`, exceeds `gamma`.
        band: `(low, high)` in rad/s. By default, the measured band.
    """
    loop = close_loop(plant, 1.0 if controller is None else controller)
    gp, is_loop = loop.gp, controller is not None
    gamma = None if gamma is None else float(checked_positive("gamma", gamma))
    band = usual_band(gp) if band is None else checked_band(band, gp.dt)
    omega = resolving_grid(gp, band, canvas.POINTS)
    region = gp.confidence(omega, level)
    offset, factor = np.asarray(_open_loop(loop, on_axis(gp, omega)))
    curve = offset + factor * np.asarray(region.center)
    turn = np.exp(2j * np.pi * np.linspace(0, 1, 181))[:, None]
    outlines = curve + factor * (turn.real * region.major + turn.imag * region.minor)

    ax = canvas.new_axes() if ax is None else ax
    name = "mean of K G" if is_loop else "mean"
    color = ax.plot(curve.real, curve.imag, label=name)[0].get_color()
    in_view = abs(curve) <= (_LOOP_VIEW if is_loop else np.inf)
    shown = outlines[:, _evenly_along(curve, in_view)]
    ellipses = ax.fill(shown.real, shown.imag, color=color, alpha=0.2, linewidth=0.5)
    ellipses[0].set_label(f"{canvas.percent(level)} at each frequency")
    extent = np.append(outlines[:, in_view], [0, -1] if is_loop else [0])
    if is_loop:
        ax.plot(-1, 0, "+", color=DANGER, markersize=10, label="critical point")
    if gamma is not None:
        edge = (turn / gamma - 1 if is_loop else gamma * turn).ravel()
        extent = np.append(extent, edge)
        # The outside of a circle is drawn as a ring that reaches past the view.
        shape = edge if is_loop else np.append(edge, 1e3 * abs(extent).max() * turn[::-1])
        forbidden = f"{'|S|' if is_loop else 'gain'} > {gamma:.4g}"
        ax.fill(shape.real, shape.imag, color=DANGER, alpha=0.15, linewidth=0, label=forbidden)
        ax.plot(edge.real, edge.imag, color=DANGER, linewidth=0.8)
    # Equal scales keep circles round, and the view grows to fill the axes.
    ax.ignore_existing_data_limits = True
    ax.update_datalim(np.column_stack([extent.real, extent.imag]))
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    return canvas.finish(ax, "Real part", "Imaginary part")


def _draw_bode(
    gain_ax: Axes,
    phase_ax: Axes,
    gp: GP,
    band: Band,
    level: float,
    label: str | None,
    at: Float[np.ndarray, " n"],
    measured: Complex[np.ndarray, " n"],
    stray: np.ndarray,
) -> None:
    omega = resolving_grid(gp, band, canvas.POINTS)
    mean, (least, most), (first, last) = jax.device_get(_intervals(gp, omega, np.array(level)))
    phase = np.unwrap(np.angle(mean))
    turns = phase - np.angle(mean)
    hz, name = hertz(omega), "mean" if label is None else canvas.plain(label)
    layer = 3 if len(at) < _CROWD else 5  # under a few points, and over many
    color = gain_ax.semilogx(hz, _decibels(mean), label=name, zorder=layer)[0].get_color()
    phase_ax.semilogx(hz, np.degrees(np.where(mean == 0, np.nan, phase)), color=color, zorder=layer)
    shade = {"color": color, "alpha": 0.25, "linewidth": 0}
    phase_ax.fill_between(hz, np.degrees(first + turns), np.degrees(last + turns), **shade)

    visible = (at >= band[0]) & (at <= band[1])
    # Each point goes on the branch of the phase that is nearest the mean's.
    branch = np.interp(at, omega, phase)
    angles = np.degrees(branch + np.angle(measured * np.exp(-1j * branch)))
    for text, chosen in [("data", visible & ~stray), ("outliers", visible & stray)]:
        if chosen.any():
            gain_ax.plot(hertz(at[chosen]), _decibels(measured[chosen]), label=text, **_MARKS[text])
            phase_ax.plot(hertz(at[chosen]), angles[chosen], **_MARKS[text])

    # A band that holds zero has no lower edge in dB, so it runs off the bottom of the view.
    seen = _decibels(np.concatenate([mean, most, measured[visible]]))
    top = np.nanmax(seen, initial=-6000)
    lowest = max(np.nanmin(seen, initial=top), top - _DEEPEST_DB)
    bottom = max(np.nan_to_num(_decibels(least.min()), nan=-np.inf), lowest - 10)
    lower = np.nan_to_num(_decibels(least), nan=bottom - 1000)
    text = f"{canvas.percent(level)} at each frequency"
    earlier = gain_ax.get_ylim() if gain_ax.collections else ()
    gain_ax.fill_between(hz, lower, _decibels(most), label=text, **shade)
    margin = 0.05 * (top - bottom) + 0.1
    limits = [bottom - margin, top + margin, *earlier]
    gain_ax.set_ylim(min(limits), max(limits))
    for ax in (gain_ax, phase_ax):
        canvas.frequency_axis(ax)


@jit
def _intervals(gp: GP, omega: Any, level: Any) -> Any:
    region = gp.confidence(omega, level)
    return region.center, region.magnitude(), region.phase()


@jit
def _open_loop(loop: Loop, z: Any) -> Any:
    """`K G` as `offset + factor * f`."""
    numerators = jax.vmap(loop.numerators)(z)
    return (numerators[:, 1] / numerators[:, 0, :1]).T


def _measurements(data: Any, matrix: GPMatrix) -> tuple[np.ndarray, np.ndarray]:
    omega, response = [np.zeros(0)], [np.zeros((0, *matrix.shape))]
    for sweep in () if data is None else as_experiments(data):
        if not isinstance(sweep, FrequencyData):
            raise ValueError("data must be a frequency response; estimate one with etfe.welch")
        require_same_dt(**{"the model": matrix.dt, "the data": sweep.dt})
        shape = sweep.response.shape[1:] or (1, 1)
        if shape != matrix.shape:
            raise ValueError(f"data has {shape} outputs and inputs, and the model {matrix.shape}")
        omega.append(np.asarray(sweep.omega))
        response.append(np.reshape(sweep.response, (-1, *shape)))
    return np.concatenate(omega), np.concatenate(response)


def _span(gp: GP, measured: Float[np.ndarray, " n"]) -> Band:
    edges = np.append(usual_band(gp), measured[measured > 0])
    return edges.min(), edges.max()


def _decibels(value: Any) -> np.ndarray:
    size = abs(np.asarray(value))
    return 20 * np.log10(np.where(size > 0, size, np.nan))


def _evenly_along(curve: Complex[np.ndarray, " n"], in_view: np.ndarray) -> np.ndarray:
    length = np.cumsum(abs(np.diff(curve, prepend=curve[0])) * in_view + 1e-300)
    return np.searchsorted(length, np.linspace(1e-6, 1 - 1e-6, _ELLIPSES) * length[-1])
