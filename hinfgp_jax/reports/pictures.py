"""The figures of a report. A bare `Figure` needs no display, and leaves pyplot's state alone."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from hinfgp_jax import etfe
from hinfgp_jax._core.optional import import_optional
from hinfgp_jax.analysis.margins import drawn_loop
from hinfgp_jax.analysis.responses import known_band, shape_of
from hinfgp_jax.data import TimeData
from hinfgp_jax.data.experiments import as_experiments
from hinfgp_jax.plots import bode, canvas, loops
from hinfgp_jax.plots.records import prediction, starts_at_rest
from hinfgp_jax.reports.claims import is_plain_peak
from hinfgp_jax.reports.loop import LoopReport, Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Picture = tuple[str, "Figure"]
"""With its caption."""

_SIZE = 4.8, 3.6  # inches: its text stays legible at the width of a phone
_MOST_ESTIMATE_ERROR = 10.0  # times the model's largest gain: such a point only spoils the view


def new_figure(width: float, height: float) -> "Figure":
    figures = import_optional("matplotlib.figure", "plot")
    return figures.Figure(figsize=(width, height), layout="constrained")


def fit_pictures(source: Source) -> Iterator[Picture]:
    outputs, inputs = shape_of(source.plant)
    figure = new_figure(_SIZE[0] * inputs**0.8, _SIZE[1] * outputs)
    draw_response(source, figure)
    yield "The model's frequency response" + ", with the data" * (source.data is not None), figure
    if (record := first_record(source)) is not None:
        figure = new_figure(_SIZE[0], _SIZE[1] * (1 + outputs) / 2)
        draw_record(source, record, figure)
        yield "The measured output, and the model's", figure


def loop_pictures(report: LoopReport, index: int) -> Iterator[Picture]:
    if not report.margins[index].draws:
        return
    plant, limits = report.sources[index].plant, _limits(report)
    loop, band = drawn_loop(plant, report.running), known_band(plant)
    loops.loop_bode(loop, band, (figure := new_figure(*_SIZE)).subplots(2, sharex=True))
    yield "The loop's Bode plot", figure
    drawings: dict[str, Any] = {
        "Its Nyquist plot": lambda ax: loops.loop_nyquist(loop, band, limits, ax),
        "Sensitivity S and its complement T": lambda ax: loops.functions(
            loop, band, ["S", "T"], limits, ax
        ),
        "After a unit step in the reference": lambda ax: loops.step(loop, "T", ax),
    }
    if not report.sign_note:
        drawings["After a unit step in the load"] = lambda ax: loops.step(loop, "GS", ax)
        drawings["Noise gain KS"] = lambda ax: loops.functions(loop, band, ["KS"], limits, ax)
    for caption, draw in drawings.items():
        draw((figure := new_figure(*_SIZE)).subplots())
        yield caption, figure


def overview(report: LoopReport) -> "Figure":
    """The plant that binds, its sensitivities and its step response, side by side."""
    source, figure = report.sources[report.binding], new_figure(12, 3.9)
    has_loop = bool(report.margins[report.binding].draws)
    left, *others = figure.subfigures(1, 1 + 2 * has_loop, squeeze=False)[0]
    draw_response(source, left)
    left.suptitle(canvas.plain(f"The model of {source.name}"), fontsize="medium")
    if has_loop:
        loop, band = drawn_loop(source.plant, report.running), known_band(source.plant)
        loops.functions(loop, band, ["S", "T"], _limits(report), others[0].subplots())
        verdict = "Certified" if report.is_certified else "NOT CERTIFIED"
        others[0].suptitle(f"{verdict} at risk {report.risk:g}", fontsize="medium")
        name, kind = ("T", "reference") if report.sign_note else ("GS", "load")
        loops.step(loop, name, others[1].subplots())
        others[1].suptitle(f"After a unit step in the {kind}", fontsize="medium")
    return figure


def draw_response(source: Source, figure: Any) -> None:
    outputs, inputs = shape_of(source.plant)
    axes = figure.subplots(2 * outputs, inputs, sharex=True)
    if source.identification is None or source.data is None:
        bode(source.identification or source.plant, axes=axes)
    elif first_record(source) is None:
        bode(source.identification, source.data, axes=axes)
    else:
        bode(source.identification.plant, _estimates(source), axes=axes)
    axes.flat[0].legend(fontsize="x-small", loc="upper right")  # clear of the note on warnings


def draw_record(source: Source, record: TimeData, figure: Any) -> None:
    outputs = shape_of(source.plant)[0]
    axes = figure.subplots(outputs + 1, sharex=True, height_ratios=[2.5] * outputs + [1])
    prediction(source.identification or source.plant, record, axes=axes)


def first_record(source: Source) -> TimeData | None:
    first = None if source.data is None else as_experiments(source.data)[0]
    return first if isinstance(first, TimeData) else None


def _estimates(source: Source) -> list[Any] | None:
    """Spectral estimates, where they mean something: a step's is noise, and feedback biases one."""
    result: Any = source.identification
    records: Any = as_experiments(source.data)
    if shape_of(source.plant) != (1, 1) or result.closed_loop or any(map(starts_at_rest, records)):
        return None
    try:
        estimates = [(etfe.dft_ratio if x.period else etfe.welch)(x) for x in records]
    except ValueError:  # too short for an estimate, though not for a model
        return None
    largest = max(abs(result.plant.response(x.omega)).max() for x in estimates)
    is_sane = all(np.median(abs(x.response)) < _MOST_ESTIMATE_ERROR * largest for x in estimates)
    return estimates if is_sane else None


def _limits(report: LoopReport) -> dict[str, float]:
    return {x.goal.function: x.goal.peak for x in report.claims if is_plain_peak(x.goal)}
