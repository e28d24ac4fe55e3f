"""Measurement files, as instruments write them."""

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from hinfgp_jax._core.validation import require_float64
from hinfgp_jax.data import FrequencyData, TimeData
from hinfgp_jax.io.formats.column import refuse_options
from hinfgp_jax.io.formats.files import read_columns
from hinfgp_jax.io.formats.notes import ReadingWarning
from hinfgp_jax.io.formats.records import Records, assemble_records
from hinfgp_jax.io.formats.roles import assign_roles
from hinfgp_jax.io.formats.sweeps import assemble_sweep
from hinfgp_jax.systems.timebase import checked_dt


def read(
    path: str | PathLike[str],
    *more_paths: str | PathLike[str],
    columns: str | Sequence[str] | None = None,
    units: str | Sequence[str] | None = None,
    dt: float | None = None,
    period: int | None = None,
    axes: str | Sequence[str] | None = None,
    entry: str | int | None = None,
    decimal: str | None = None,
    at_rest: bool | None = None,
    input_before: float | Sequence[float] | None = None,
) -> FrequencyData | TimeData | list[TimeData]:
    """Read a frequency response or a time record.

    Takes CSV, TSV and other text tables, xlsx, npy, npz, MAT, UFF 58, Touchstone and LTspice
    exports. Options supply what the file does not say, and an error names the one that is needed.
    A list may be written as one string with commas.

    Args:
        path: The file.
        more_paths: The rest of the same measurement: a UFF coherence, or more arrays.
        columns: A role for every column in order, as in `"time,u,_,y"`, or roles by name or
            number from 1, as in `"u=CH1,y=3"`. The roles are `frequency`, `magnitude`, `phase`,
            `real`, `imaginary`, `response`, `coherence`, `variance`; `time`, `u`, `y`,
            `reference`; and `_` to skip a column.
        units: Those that the file lacks, in any order, as in `"Hz,dB,deg"` or `"ms"`.
        dt: The sampling period in seconds. Without it a frequency response is continuous-time.
        period: Samples per period of a periodic time record.
        axes: The arrays' axes in order, from `samples`, `channels`, `realisations`, `periods`.
        entry: One of several in the file: an S-parameter such as `"S21"`, or a sheet, an LTspice
            step or a UFF response, by name or number from 1.
        decimal: The decimal mark of numbers stored as text, `"."` or `","`.
        at_rest: Whether the plant was in equilibrium before a record's first sample.
        input_before: The input that held it there, in the file's units: one number per input.

    Returns:
        `FrequencyData` or `TimeData`; a list of `TimeData` if `axes` has `realisations`.
    """
    require_float64()
    paths = tuple(Path(each) for each in (path, *more_paths))
    dt = None if dt is None else checked_dt(dt)
    specs, units, names = _items("columns", columns), _items("units", units), _items("axes", axes)
    notes: list[str] = []
    data: FrequencyData | TimeData | list[TimeData]
    try:
        table = read_columns(paths, None if entry is None else str(entry), decimal, bool(names))
        roles = assign_roles(table, specs, notes)
        if "frequency" not in roles:
            records = assemble_records(roles, table, units, names, dt)
            data = _time_data(records, period, at_rest, input_before)
        else:
            refuse_options(
                "a frequency response",
                period=period,
                axes=axes,
                at_rest=at_rest,
                input_before=input_before,
            )
            omega, response, variance, coherence = assemble_sweep(roles, units)
            data = FrequencyData(omega, response, variance, dt or 0.0, coherence=coherence)
    except ValueError as error:
        raise ValueError(f"{', '.join(map(str, paths))}: {error}") from error.__cause__
    for note in notes:
        warnings.warn(f"{paths[0]}: {note}", ReadingWarning, stacklevel=2)
    return data


def _items(name: str, option: str | Sequence[str] | None) -> list[str]:
    items = option.split(",") if isinstance(option, str) else [] if option is None else option
    if not isinstance(items, Sequence) or not all(isinstance(item, str) for item in items):
        raise ValueError(f"{name} must be a list of strings, or one with commas, got {option!r}")
    return [item.strip() for item in items]


def _time_data(
    records: Records,
    period: int | None,
    at_rest: bool | None,
    input_before: float | Sequence[float] | None,
) -> TimeData | list[TimeData]:
    if records.period:
        refuse_options("arrays with a periods axis", period=period)
    references = [None] * len(records.y) if records.reference is None else records.reference
    experiments = [
        TimeData(
            u,
            y,
            dt=records.dt,
            period=records.period or period,
            reference=reference,
            at_rest=at_rest,
            input_before=input_before,
        )
        for u, y, reference in zip(records.u, records.y, references, strict=True)
    ]
    return experiments if records.is_batch else experiments[0]
