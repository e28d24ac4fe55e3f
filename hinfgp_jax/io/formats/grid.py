"""Logged times to an even grid: rounding, jitter, repeated stamps and dropped samples."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from hinfgp_jax.io.formats.column import Column
from hinfgp_jax.io.formats.refusals import MissingOption

Times = Float[np.ndarray, " n"]

# Steps this close to the usual one are even, and the samples are taken as they are.
EVEN = 0.01
# A step further than this from a whole number of usual ones is irregular.
_JITTER = 0.25
_MOST_IRREGULAR_SHARE = 0.25
# Interpolation bridges this many missing samples in a row. More is a gap.
_MOST_DROPPED_IN_A_ROW = 5
# Of all samples, this share may be dropped or repeated; in a short record a few, up to twice that.
_MOST_MENDED_SHARE, _A_FEW = 0.1, 3
# Rounding makes many steps differ. Fewer than this are dropped or repeated samples.
_LEAST_ROUNDED_SHARE, _LEAST_ROUNDED = 0.1, 4
# Stamps coarser than a step fix the period only to one sample in the record's length.
_LEAST_COARSE_SAMPLES = 50
_MOST_NAMED_GAPS = 3
# A time counts as a multiple of a digit if it is within this share of that digit.
_FLOAT_SLACK = 1e-3


@dataclass(frozen=True)
class Grid:
    """An even grid for a record's rows, in the unit of its time column.

    Attributes:
        note: What was done, if the times were not even.
        times: When each row of `kept` was logged, in steps from the first point of the grid, or
            `None` if the rows are the grid.
    """

    step: float
    note: str = ""
    times: Times | None = None
    kept: Int[np.ndarray, " n"] | None = None

    def interpolated(self, signal: np.ndarray) -> np.ndarray:
        """For an output, with its samples along the first axis."""
        if self.times is None:
            return signal
        times, points = self.times, self._points
        return np.apply_along_axis(lambda x: np.interp(points, times, x), 0, signal[self.kept])

    def held(self, signal: np.ndarray) -> np.ndarray:
        """For an input: the value in force at the middle of each step."""
        if self.times is None:
            return signal
        return signal[self.kept][np.searchsorted(self.times, self._points + 0.5) - 1]

    @property
    def _points(self) -> Times:
        assert self.times is not None
        return np.arange(round(self.times[-1]) + 1.0)


def even_grid(time: Column, stated: float | None, is_dt_known: bool, starts_twice: bool) -> Grid:
    """The grid that fits a time column.

    Args:
        time: The column.
        stated: The step that an option or a header gives, in the column's unit.
        is_dt_known: Whether the period comes from elsewhere, so that the step need not be exact.
        starts_twice: Whether the first two rows hold the same signals.
    """
    times = time.numbers()
    if len(times) < 2:
        raise ValueError("a time record needs at least two samples")
    steps = np.diff(times)
    if steps.max() <= 0:
        raise ValueError(f"time must increase, and {time} does not")
    if steps.min() < 0:
        raise _broken(time, steps < 0, "time runs backwards")
    resolution = _resolution(times, time)
    if _is_even(times, resolution):
        return Grid((times[-1] - times[0]) / len(steps))
    return _rounded(time, resolution, stated, is_dt_known) or _jittered(time, starts_twice)


def _is_even(times: Times, resolution: Times) -> bool:
    steps = np.diff(times)
    usual, step = np.median(steps), steps.mean()
    # Coarser rounding than a quarter of a step could hide a missing sample.
    rounding = resolution.max() if resolution.max() <= usual / 4 else 0
    drift = abs(times - times[0] - step * np.arange(len(times)))
    spread = abs(steps - usual).max()
    return bool(usual > 0 and spread <= EVEN * usual + rounding and drift.max() <= step / 2)


def _resolution(times: Times, time: Column) -> Times:
    """What each time may have been rounded to: a last decimal, a last digit, or a float's bit."""

    steps = np.diff(times)
    shortest = steps[steps > 0].min()

    def are_multiples(of: float | Times) -> bool:
        # Against the step too, since seconds since 1970 are all close to a round number.
        misses = abs(times - of * np.round(times / of))
        return bool(np.all(misses <= _FLOAT_SLACK * np.minimum(of, shortest)))

    spacing = np.spacing(abs(time.values.real)) if time.values.dtype.kind == "f" else 0 * times
    largest = abs(times).max() or 1.0
    if time.is_clock:  # counted from the first stamp, so its digits mean nothing
        units = [60.0, 1.0, 0.1, 0.01, 0.001]
        return np.full_like(times, next(filter(are_multiples, units), 0.0))
    decades = 10.0 ** np.floor(np.log10(np.where(times == 0, largest * 1e-30, abs(times))))
    powers = 10.0 ** -np.arange(13)
    fixed = next(filter(are_multiples, decades.max() * powers), 0.0)
    digits = next((decades * power for power in powers if are_multiples(decades * power)), 0.0)
    return np.maximum(np.maximum(fixed, digits), spacing.astype(float))


def _rounded(
    time: Column, resolution: Times, stated: float | None, is_dt_known: bool
) -> Grid | None:
    """The grid, if the rows are even and only their stamps are coarse."""
    times = time.numbers()
    steps, coarsest = np.diff(times), resolution.max()
    changes = np.flatnonzero(steps)

    def fits(step: float) -> bool:
        offsets = times - times[0] - step * np.arange(len(times))
        room = resolution / 2 + _JITTER * step / 2
        return bool((offsets - room).max() <= (offsets + room).min())

    def is_rounded_to(step: float, least_share: float = _LEAST_ROUNDED_SHARE) -> bool:
        uneven = np.sum(abs(steps - np.median(steps)) > EVEN * step)
        is_common = uneven >= max(_LEAST_ROUNDED, least_share * len(steps))
        return (coarsest > 1.5 * step or (is_common and coarsest > step / 4)) and fits(step)

    note = f"{time} is rounded to {coarsest:g}, so the rows were taken as evenly spaced"
    if stated and is_rounded_to(stated):
        return Grid(stated, note)
    if len(changes) < 2:
        return None
    # Where the stamp changes, the true time is half-way between its two values.
    middles = (times[changes] + times[changes + 1]) / 2 - times[0]
    step = np.polyfit(changes, middles, 1, w=1 / (steps[changes] + steps.mean()))[0]
    # Where the usual step is one digit, a longer one is more likely a dropped sample.
    is_one_digit = math.isclose(np.median(steps), coarsest, rel_tol=EVEN)
    if not is_rounded_to(step, _MOST_IRREGULAR_SHARE if is_one_digit else _LEAST_ROUNDED_SHARE):
        return None
    if coarsest > 1.5 * step and np.ptp(changes) < _LEAST_COARSE_SAMPLES and not is_dt_known:
        raise MissingOption(
            f"{time} is rounded to {coarsest:g}, too coarsely to tell its step of about "
            f"{step:.2g}: give dt, the sampling period in seconds"
        )
    return Grid(float(step), note)


def _jittered(time: Column, starts_twice: bool) -> Grid:
    times = time.numbers()
    steps = np.diff(times)
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    if (gaps := steps > (_MOST_DROPPED_IN_A_ROW + 1.5) * usual).any():
        raise _broken(time, gaps, f"time has a gap, where its steps are otherwise {usual:g}")

    repeats = np.flatnonzero(steps == 0)
    times = _spread(times, repeats, usual, starts_twice)
    kept = np.flatnonzero(np.diff(times, append=math.inf) > 0)  # a later row overrides an earlier
    ratios = np.diff(times[kept]) / usual
    is_regular = abs(ratios - 1) <= (0.5 if abs(ratios - 1).max() < 0.5 else _JITTER)
    count = is_regular.sum() + round(ratios[~is_regular].sum() / ratios[is_regular].mean())
    step = (times[-1] - times[0]) / count
    dropped = int(np.maximum(np.round(ratios) - 1, 0).sum())
    surplus = len(times) - len(kept) + int(np.sum(ratios < 0.5))

    irregular = abs(ratios - np.round(ratios)) > _JITTER
    most = np.clip(_A_FEW, _MOST_MENDED_SHARE * len(steps), 2 * _MOST_MENDED_SHARE * len(steps))
    index = int(abs(steps - usual).argmax())
    worst = f"the step to {time.place(index + 1)} is {steps[index]:g}, not {usual:g}"
    if dropped > most and not surplus and irregular.mean() <= _MOST_IRREGULAR_SHARE:
        problem = f"uneven time steps: {worst}, and gaps leave out {dropped} of {count + 1} samples"
        raise _broken(time, steps > 1.5 * usual, problem)
    if max(dropped, surplus) > most or irregular.mean() > _MOST_IRREGULAR_SHARE:
        raise ValueError(
            f"uneven time steps: {worst}, and too many are uneven to mend. A discrete-time model "
            "needs one sampling period: resample the record"
        )

    positions = (times[kept] - times[0]) / step
    jitter = abs(ratios - np.round(ratios)).max()
    found = [f"steps that vary by up to {jitter:.0%}"] * bool(jitter >= EVEN / 2)
    if len(repeats):
        found.append(f"{_counted(len(repeats), 'repeated stamp')} ({time.place(repeats[0] + 1)})")
    if dropped and count + 1 > len(kept):
        first = kept[int(np.argmax(ratios >= 1.5)) + 1]
        found.append(f"{_counted(dropped, 'dropped sample')} (before {time.place(first)})")
    note = (
        f"{time} has {' and '.join(found) or 'steps that drift'}, so its {len(times)} rows were "
        f"put on an even grid of {count + 1} samples, holding the input and interpolating "
        "the output"
    )
    return Grid(step, note, positions, kept)


def _spread(times: Times, repeats: np.ndarray, usual: float, starts_twice: bool) -> Times:
    """Moves one of two rows with the same stamp to an empty place beside them, if there is one."""
    times = times.copy()
    for index in repeats:
        if index + 2 < len(times) and times[index + 2] - times[index + 1] > 1.5 * usual:
            times[index + 1] += usual
        elif index and times[index] - times[index - 1] > 1.5 * usual:
            times[index] -= usual
        elif not index and not starts_twice:  # the only sample from before a step
            times[0] -= usual
    return times


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def _broken(time: Column, is_break: np.ndarray, problem: str) -> MissingOption:
    """Names the breaks, and offers the longest stretches between them."""
    times, breaks = time.numbers(), np.flatnonzero(is_break)
    named = "; ".join(
        f"from {times[n]:.12g} to {times[n + 1]:.12g} at {time.place(n + 1)}"
        for n in breaks[:_MOST_NAMED_GAPS]
    )
    more = f"; and {len(breaks) - _MOST_NAMED_GAPS} more" * (len(breaks) > _MOST_NAMED_GAPS)
    edges = time.skipped + np.r_[0, breaks + 1, len(times)]
    longest = np.argsort(-np.diff(edges), kind="stable")[:_MOST_NAMED_GAPS]
    stretches = [f"{edges[n] + 1}:{edges[n + 1]}" for n in longest]
    return MissingOption(
        f'{problem}: {named}{more}. To read one stretch, give rows, such as rows="{stretches[0]}"',
        ({"rows": stretch} for stretch in stretches),
    )
