"""A loop's margins: on the mean plant, over draws, and as far as they are certified."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hinfgp_jax._core import wording
from hinfgp_jax._core.validation import checked_probability, is_traced
from hinfgp_jax._core.wording import Table
from hinfgp_jax.analysis.closed_loop import ClosedLoop
from hinfgp_jax.analysis.figures import SETTLED, figures_of
from hinfgp_jax.analysis.responses import overruled, shape_of
from hinfgp_jax.certificates.result import Certificate, Status
from hinfgp_jax.loops.bounds import instability_bound, sensitivity_peak
from hinfgp_jax.loops.models import Model, Result, model_of
from hinfgp_jax.systems.types import SystemLike

LEVEL = 0.95
NO_MARGINS = "There are no margins, since the mean loop is not stable or has no gain."
_DRAWS, _DRAWS_OF_MATRIX = 400, 100
_MEAN_LOOP_FAILS = Status.NOMINALLY_UNSTABLE, Status.STABILITY_UNRESOLVED, Status.INVALID_INPUT


class Estimate(NamedTuple):
    """One figure of a loop. It is NaN if the loop has none, and infinite if it has no limit.

    Attributes:
        nominal: On the mean plant.
        low: With `high`, the range that holds 95% of the stable draws. It is sampled.
        high: The upper end of that range.
        certified: A bound on the side that matters, or `None`.
    """

    nominal: float
    low: float
    high: float
    certified: float | None = None


class _Row(NamedTuple):
    label: str
    is_floor: bool = False
    """Whether more is better."""
    is_frequency: bool = False


_ROWS = {
    "crossover": _Row("crossover (Hz)", True, True),
    "bandwidth": _Row("bandwidth of S (Hz)", True, True),
    "gain_margin_up": _Row("gain margin, upward", True),
    "gain_margin_down": _Row("gain margin, downward"),
    "phase_margin": _Row("phase margin (degrees)", True),
    "delay_margin": _Row("delay margin (s)", True),
    "peak_s": _Row("peak S"),
    "peak_t": _Row("peak T"),
    "noise_gain": _Row("noise gain, peak KS"),
    "overshoot": _Row("overshoot (%)"),
    "settling_time": _Row(f"settling time, {SETTLED:.0%} (s)"),
    "load_error": _Row("load step's IAE"),
}


@dataclass(frozen=True, repr=False, eq=False)
class Margins:
    """A loop's figures of merit. Print it for a table.

    With several loops, the margins are those of the worst while the others are closed, and the
    peaks are of the largest singular value. If the mean loop is unstable or open, all are NaN.

    Attributes:
        crossover: Where the loop's gain first falls through 1, in rad/s.
        bandwidth: Where `|S|` first rises through `1 / sqrt(2)`, in rad/s.
        gain_margin_up: The factor above 1 by which the gain may rise.
        gain_margin_down: The factor below 1 to which it may fall, which is 0 for most loops.
        phase_margin: In degrees, the least of any crossover.
        delay_margin: The further delay that the loop tolerates, in seconds.
        peak_s: Of the sensitivity.
        peak_t: Of the complementary sensitivity.
        noise_gain: The peak of `KS`, in units of the plant's input per unit of its output.
        overshoot: After a step in the reference, in per cent of the final value.
        settling_time: To within 2% of that value, in seconds.
        load_error: The integrated absolute error after a unit step at the plant's input.
        draws: How many the ranges come from, which is 0 if there are no figures.
        unstable_draws: How many of those gave an unstable loop, and were left out.
    """

    crossover: Estimate
    bandwidth: Estimate
    gain_margin_up: Estimate
    gain_margin_down: Estimate
    phase_margin: Estimate
    delay_margin: Estimate
    peak_s: Estimate
    peak_t: Estimate
    noise_gain: Estimate
    overshoot: Estimate
    settling_time: Estimate
    load_error: Estimate
    draws: int
    unstable_draws: int

    def summary(self) -> dict[str, object]:
        """The figures, ready for JSON.

        Returns:
            Plain numbers, with frequencies in Hz and `None` for NaN and infinity.
        """
        facts = {
            name + "_hz" * row.is_frequency: _in_hertz(getattr(self, name), row)._asdict()
            for name, row in _ROWS.items()
        }
        return wording.finite(facts | {"draws": self.draws, "unstable_draws": self.unstable_draws})

    def __str__(self) -> str:
        if not self.draws:
            return NO_MARGINS
        return f"{margins_table(self)}\n{wording.paragraph(sampling_note(self))}"

    def __repr__(self) -> str:
        figures = ("crossover", "phase_margin", "peak_s")
        return f"Margins({', '.join(f'{x}={getattr(self, x).nominal:.4g}' for x in figures)}, ...)"


def margins(plant: Model | Result, controller: SystemLike = 1.0, risk: float = 0.01) -> Margins:
    """Crossover, margins, peaks and step response of a loop, with their ranges under the model.

    It runs on the host, and the same call gives the same numbers.

    Args:
        plant: A model, or the result of `identify`.
        controller: `K` in `u = K (r - y)`. For a measured loop gain, leave it at 1.
        risk: The probability with which each certified bound may fail.

    Returns:
        Each figure on the mean plant and over draws. The peaks, and the gain and phase margins
        that follow from them, also have certified bounds.

    Example:
        >>> import hinfgp_jax as hgp
        >>> plant = hgp.GP(hgp.kernels.Geometric(0.5, 1e-3), hgp.LTI([1], [1, 3, 3, 1], dt=0), dt=0)
        >>> round(hgp.margins(plant, 2.0).gain_margin_up.nominal, 2)
        4.0
    """
    model, risk = model_of(plant, "plant"), float(checked_probability("risk", risk))
    if is_traced(model, controller):
        raise ValueError("margins runs on the host, so it cannot be called under jit, grad or vmap")
    stability, certified = instability_bound(model, controller), {}
    if stability.probability < risk:
        for name, function in {"peak_s": "S", "peak_t": "T", "noise_gain": "KS"}.items():
            certified[name] = float(sensitivity_peak(model, controller, risk, function=function))
    return sampled_margins(model, controller, certified, stability)


def drawn_loop(model: Model, controller: Any) -> ClosedLoop:
    draws = _DRAWS if shape_of(model) == (1, 1) else _DRAWS_OF_MATRIX
    return ClosedLoop.around(model, controller, draws)


def sampled_margins(
    model: Model, controller: Any, certified: dict[str, float], proof: Certificate | None
) -> Margins:
    """`certified` has bounds by their names in `Margins`. `proof` is a certificate of the loop."""
    if proof is None or model.doubts:  # a doubt hides what a certificate found of the mean loop
        proof = instability_bound(overruled(model, model.doubts), controller)
    loop = None if int(proof.status) in _MEAN_LOOP_FAILS else drawn_loop(model, controller)
    if loop is None or not loop.L[0].any():
        unknown = dict.fromkeys(_ROWS, Estimate(math.nan, math.nan, math.nan))
        return Margins(**unknown, draws=0, unstable_draws=0)
    estimates = {}
    bounds = {name: x for name, x in _with_implied(certified).items() if 0 < x < math.inf}
    for name, values in figures_of(loop).items():
        drawn = values[1:][loop.is_stable[1:] & ~np.isnan(values[1:])]
        low, high = central_range(drawn).tolist() if len(drawn) else [math.nan] * 2
        estimates[name] = Estimate(float(values[0]), low, high, bounds.get(name))
    unstable = int(np.sum(~loop.is_stable))
    return Margins(**estimates, draws=len(loop.plant) - 1, unstable_draws=unstable)


def central_range(draws: np.ndarray) -> np.ndarray:
    """Its ends are draws, so that infinite ones do no harm."""
    return np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0, method="nearest")


def _with_implied(certified: dict[str, float]) -> dict[str, float]:
    """A peak keeps the Nyquist curve out of a disk about -1, which leaves these margins."""
    s, t = (max(certified.get(name, math.inf), 1.0) for name in ("peak_s", "peak_t"))
    if min(s, t) == math.inf:
        return certified
    return certified | {
        "gain_margin_up": 1 / max(min(1 - 1 / s, 1 / (1 + 1 / t)), 1e-300),
        "gain_margin_down": min(1 / (1 + 1 / s), 1 - 1 / t),
        "phase_margin": math.degrees(2 * math.asin(1 / (2 * min(s, t)))),
    }


def margins_table(found: Margins, without: Sequence[str] = ()) -> Table:
    rows = []
    for name, row in _ROWS.items():
        if name in without:
            continue
        nominal, low, high, certified = _in_hertz(getattr(found, name), row)
        first, last = (_text(x, name) for x in (low, high))
        bound = "" if certified is None else _bound_text(certified, row)
        shown = _text(nominal, name)
        if name.startswith("gain_margin") and 0 < nominal < math.inf:
            shown += f" ({20 * math.log10(nominal):.1f} dB)"
        rows.append((row.label, shown, first if first == last else f"{first} to {last}", bound))
    return Table(("", "mean plant", f"sampled, {LEVEL:.0%}", "certified"), rows)


def sampling_note(found: Margins) -> str:
    note = f"Ranges are from {found.draws} draws of the model, and are not certified."
    if found.unstable_draws:
        note += f" They leave out {found.unstable_draws} draws whose loop is UNSTABLE."
    return note


def _in_hertz(estimate: Estimate, row: _Row) -> Estimate:
    if not row.is_frequency:
        return estimate
    return Estimate(*(x and x / math.tau for x in estimate))  # type: ignore[arg-type]


def _bound_text(bound: float, row: _Row) -> str:
    return f"at least {wording.lower(bound)}" if row.is_floor else f"at most {wording.upper(bound)}"


def _text(value: float, name: str) -> str:
    if "margin" in name and value == (0 if name == "gain_margin_down" else math.inf):
        return "no limit"
    if not math.isfinite(value):
        return "none" if math.isnan(value) else "unbounded"
    return wording.number(round(value, 1) if name == "overshoot" else value)
