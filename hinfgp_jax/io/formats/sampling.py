"""A record's sampling period, from the option `dt`, a stored rate, a header or a time column."""

import math
import re

from hinfgp_jax.io.formats.column import Column
from hinfgp_jax.io.formats.grid import EVEN, Grid, even_grid
from hinfgp_jax.io.formats.options import Options
from hinfgp_jax.io.formats.refusals import MissingOption
from hinfgp_jax.io.formats.signals import belongs_with
from hinfgp_jax.io.formats.units import SECONDS, given_units, unit_of

_RATE = re.compile(r"(.*[._])?(fs|sampl(e|ing)_?(rate|frequency))", re.IGNORECASE)
_PERIOD = re.compile(r"(.*\.)?(dt|ts)", re.IGNORECASE)
_HEADER = "the header"


def sampling(
    time: Column | None,
    signals: list[Column],
    table: list[Column],
    options: Options,
    starts_twice: bool,
    notes: list[str],
) -> tuple[float, Grid]:
    """The period in seconds from the most exact source, and the grid. The sources must agree."""
    units = given_units(options.units, ["time"] if time else [])
    sources = {} if options.dt is None else {"dt": options.dt}
    sources |= _stored_periods(table, signals)
    header = _period_in_header(signals)
    if time is None:
        sources |= {_HEADER: header} if header else {}
        if not sources:
            raise MissingOption(
                "the file has no time column: give dt, the sampling period in seconds"
            )
        return _agreed(sources), Grid(1.0)

    unit = unit_of(time, "time", units)
    stated = next(iter(sources.values()), header)
    in_units = stated / SECONDS[unit] if stated and unit else None
    grid = even_grid(time, in_units, stated is not None, starts_twice)
    if not unit and not sources and header:  # the header's period tells the column's unit
        unit = next((u for u in SECONDS if _are_close(grid.step * SECONDS[u], header)), None)
        sources = {_HEADER: header} if not unit and grid.step == 1 else {}
    if unit:
        measured = _tidied(grid.step * SECONDS[unit])
        if header and not _are_close(header, measured):
            notes.append(f"the header's step of {header:g} s was ignored, since {time} disagrees")
        # The finer of the two is the header, unless its last digit adds up to a visible drift.
        elif header and abs(header / measured - 1) * len(time.values) < 0.1:
            sources[_HEADER] = header
        sources[str(time)] = measured
    elif not sources:
        choices = ["s", "min"] if time.is_clock else ["s", "ms"]
        raise MissingOption(
            "the file gives no clear unit for time: give units (s, ms, us, ns, min) or dt",
            ({"units": choice} for choice in choices),
        )
    dt = _agreed(sources)
    if grid.note:
        notes.append(f"{grid.note}; the sampling period is {dt:.6g} s")
    return dt, grid


def _stored_periods(table: list[Column], signals: list[Column]) -> dict[str, float]:
    sources = {}
    for column in table:
        # Each element of a struct array, such as runs(2), has settings of its own.
        is_anothers = "(" in column.name and not belongs_with(column, signals)
        if column.values.size == 1 and not is_anothers:
            value = float(column.values.real.item())
            if value > 0 and _RATE.fullmatch(column.name):
                sources[column.name] = 1 / value
            elif value > 0 and _PERIOD.fullmatch(column.name):
                sources[f"the file's {column.name}"] = value
    return sources


def _period_in_header(signals: list[Column]) -> float | None:
    periods = {f"the header of {signal}": signal.dt for signal in signals if signal.dt}
    if not periods:
        return None
    period = _tidied(_agreed(periods))
    starts = [signal.start for signal in signals if signal.start is not None]
    if starts and max(starts) - min(starts) > period / 2:
        raise ValueError(f"the signals start {max(starts) - min(starts):g} s apart")
    return period


def _agreed(sources: dict[str, float]) -> float:
    (first, period), *others = sources.items()
    if period <= 0:
        raise ValueError("dt must be positive: a time record is sampled")
    for name, other in others:
        if not _are_close(period, other):
            raise ValueError(f"{first} gives a step of {period:g} s, but {name} gives {other:g} s")
    return period


def _tidied(period: float) -> float:
    """Twelve digits drop a division's own rounding, so that 0.01 stays 0.01."""
    return float(f"{period:.12g}")


def _are_close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=EVEN)
