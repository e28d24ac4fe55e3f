"""NumPy files, and the variables of any file of arrays. Pickled objects are never loaded."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hinfgp_jax.io.formats.column import Column
from hinfgp_jax.io.formats.refusals import choose, parsing, require_unzipped_size

# A matrix with more columns than this, and more than twice as many as rows, runs along its rows.
_MOST_CHANNELS = 64


def read_npy(path: Path) -> list[Column]:
    with parsing("an npy file of numbers"):
        # Mapping refuses pickles, and a header that promises more than the file holds.
        array = np.array(np.lib.format.open_memmap(path, mode="r"))
    return [*variables("" if array.dtype.names else path.stem, array)]


def read_npz(path: Path) -> list[Column]:
    kind = "an npz file of numbers"
    require_unzipped_size(path, kind)
    with parsing(kind), np.load(path, allow_pickle=False) as archive:
        return [*variables("", dict(archive))]


def variables(name: str, value: Any) -> Iterator[Column]:
    """The numeric arrays in `value`, under names such as `log.force` and `runs(2).force`."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict) and (signals := [*_simulink_signals(name, value)]):
        yield from signals
    elif isinstance(value, dict):
        for field, content in value.items():
            yield from variables(f"{name}.{field}" if name else field, content)
    elif isinstance(value, list):
        for number, content in enumerate(value, 1):
            yield from variables(f"{name}({number})", content)
    elif isinstance(value, np.ndarray) and value.size:
        label = name.rpartition(".")[2]
        if value.dtype.kind in "Mm" and value.ndim == 1:
            seconds = (value - value[0]) / np.timedelta64(1, "s")
            yield Column(name, seconds, unit="s", label=label, is_clock=True)
        elif value.dtype.kind in "biufc":
            is_vector = value.ndim == 2 and 1 in value.shape
            yield Column(name, value.ravel() if is_vector else value, label=label)


def as_table(columns: list[Column], entry: str | None, roles: int) -> list[Column]:
    """One matrix as unnamed columns, followed by the scalars; or else the variables as they are.

    The matrix is the one that `entry` names, the only array, or the only one that fits as many
    `roles` as are given in order.
    """
    arrays = [column for column in columns if not column.is_scalar]
    matrices = [column for column in arrays if column.values.ndim == 2]
    fitting = [column for column in matrices if min(column.values.shape) == roles]
    # Roles in order may also be one for each variable.
    fits_variables = roles in (len(columns), len(arrays))
    if entry:
        matrix = choose("matrix", [(each.name, each) for each in matrices], entry).values
    elif len(arrays) == len(matrices) == 1:
        matrix = matrices[0].values
    elif len(fitting) == 1 and not (fits_variables and _are_alike(arrays)):
        matrix = fitting[0].values
    else:
        return columns
    if matrix.shape[1] > max(2 * len(matrix), _MOST_CHANNELS):
        matrix = matrix.T
    return [Column("", values) for values in matrix.T] + [c for c in columns if c.is_scalar]


def _are_alike(arrays: list[Column]) -> bool:
    """Whether at least two of the arrays are as long as each other, as signals would be."""
    return len({max(array.values.shape) for array in arrays}) < len(arrays)


def _simulink_signals(name: str, struct: dict[str, Any]) -> Iterator[Column]:
    """The columns of Simulink's "Structure With Time", whose time is in seconds."""
    signals = struct.get("signals")
    signals = signals if isinstance(signals, list) else [signals]
    time = struct.get("time")
    if not isinstance(time, np.ndarray) or not all(
        isinstance(signal, dict) and isinstance(signal.get("values"), np.ndarray)
        for signal in signals
    ):
        return
    prefix = f"{name}." if name else ""
    if time.size:
        yield Column(f"{prefix}time", time.ravel(), "time", "s")
    for number, signal in enumerate(signals, 1):
        values, label = signal["values"], signal.get("label")
        if values.ndim == 3:  # a matrix signal has time along its last axis
            values = values.reshape(-1, values.shape[-1], order="F").T
        index = f"({number})" if len(signals) > 1 else ""
        label = label if isinstance(label, str) and label else "" if index else name
        for column in variables(f"{prefix}signals{index}.values", values):
            yield Column(column.name, column.values, label=label)
    yield from variables(name, {k: v for k, v in struct.items() if k not in ("time", "signals")})
