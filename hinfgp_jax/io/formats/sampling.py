"""A record's sampling period, from the option `dt`, a stored rate or a time column."""

import math
import re

import numpy as np
from jaxtyping import Float

from hinfgp_jax.io.formats.column import Column
from hinfgp_jax.io.formats.units import SECONDS, UNITS, unit_of

_TOLERANCE = 0.01
_RATE = re.compile(r"(.*[._])?(fs|sampl(e|ing)_?(rate|frequency))", re.IGNORECASE)
_PERIOD = re.compile(r"(.*\.)?(dt|ts)", re.IGNORECASE)


def sampling_period(
    time: Column | None, table: list[Column], units: dict[str, str], dt: float | None
) -> float:
    """The most exact of the sources, which must all agree."""
    sources = {} if dt is None else {"dt": dt}
    for column in table:
        if column.values.size == 1 and (value := float(column.values.real.item())) > 0:
            if _RATE.fullmatch(column.name):
                sources[column.name] = 1 / value
            elif _PERIOD.fullmatch(column.name):
                sources[f"the file's {column.name}"] = value
    if time:
        step = _even_step(time)
        if unit := unit_of(time, "time", units):
            sources[str(time)] = step * SECONDS[unit]
        elif not sources:
            raise ValueError(
                f"the file gives no clear unit for time: give units ({', '.join(UNITS['time'])}) "
                "or dt"
            )
    if not sources:
        raise ValueError("the file has no time column: give dt, the sampling period in seconds")
    (first, period), *others = sources.items()
    for name, other in others:
        if not math.isclose(period, other, rel_tol=_TOLERANCE):
            raise ValueError(f"{first} gives a step of {period:g} s, but {name} gives {other:g} s")
    return period


def _even_step(time: Column) -> float:
    times = time.numbers()
    if len(times) < 2:
        raise ValueError("a time record needs at least two samples")
    steps = np.diff(times)
    usual = float(np.median(steps))
    if usual <= 0:
        raise ValueError(f"time must increase, and {time} does not")
    step = (times[-1] - times[0]) / len(steps)
    # Coarser rounding than a quarter of a step could hide a missing sample.
    rounding = max(_last_digit(times[-16:], usual / 4), np.spacing(abs(time.values.real).max()))
    uneven = abs(steps - usual) > _TOLERANCE * usual + min(rounding, usual / 4)
    drift = abs(times - times[0] - step * np.arange(len(times))) / step
    if uneven.any():
        index = int(uneven.argmax())
        reason = f"the step to {time.place(index + 1)} is {steps[index]:g}, not {usual:g}"
    elif drift.max() > 0.5:
        reason = f"{time.place(int(drift.argmax()))} is {drift.max():.2g} steps off an even grid"
    else:
        # Twelve digits drop the division's own rounding, so that 0.01 stays 0.01.
        return float(f"{step:.12g}")
    raise ValueError(
        f"uneven time steps: {reason}. A discrete-time model needs one sampling period: "
        "resample the record, or split it at its gaps"
    )


def _last_digit(times: Float[np.ndarray, " n"], most: float) -> float:
    """The power of ten to which the times were rounded, or 0 if none up to `most` shows."""
    for power in 10.0 ** (math.floor(math.log10(most)) - np.arange(3)):
        if np.allclose(times / power, np.round(times / power), rtol=0, atol=1e-3):
            # Times that are multiples of the next power too are exact, not rounded.
            coarser = times / (10 * power)
            return 0.0 if np.allclose(coarser, np.round(coarser), rtol=0, atol=1e-3) else power
    return 0.0
