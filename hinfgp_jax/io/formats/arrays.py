"""NumPy and MATLAB files. Pickled objects are never loaded."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hinfgp_jax.io.formats.column import Column, parsing, require_size, require_unzipped_size


def read_npy(path: Path) -> list[Column]:
    with parsing("an npy file of numbers"):
        # Mapping refuses pickles, and a header that promises more than the file holds.
        array = np.array(np.lib.format.open_memmap(path, mode="r"))
    return [*_variables("" if array.dtype.names else path.stem, array)]


def read_npz(path: Path) -> list[Column]:
    kind = "an npz file of numbers"
    require_unzipped_size(path, kind)
    with parsing(kind), np.load(path, allow_pickle=False) as archive:
        return [*_variables("", dict(archive))]


def read_mat(path: Path) -> list[Column]:
    from scipy.io import matlab  # slow to import, and only needed here

    kind = "a MAT file"
    with parsing(kind):
        is_hdf5 = matlab.matfile_version(path)[0] == 2
        contents = [] if is_hdf5 else matlab.whosmat(path)
    if is_hdf5:
        raise ValueError("MAT version 7.3 is not read: in MATLAB, save it again with -v7")
    require_size(sum(8 * math.prod(shape) for _, shape, _ in contents), "unpacked, the file")
    with parsing(kind):
        variables = matlab.loadmat(path, simplify_cells=True)
    return [*_variables("", {k: v for k, v in variables.items() if not k.startswith("__")})]


def as_table(variables: list[Column]) -> list[Column]:
    """A matrix that is alone is a table of unnamed columns."""
    if len(variables) != 1 or variables[0].values.ndim != 2:
        return variables
    return [Column("", values) for values in variables[0].values.T]


def _variables(name: str, value: Any) -> Iterator[Column]:
    """The numeric arrays in `value`, with a struct's fields under dotted names."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for field, content in value.items():
            yield from _variables(f"{name}.{field}" if name else field, content)
    elif isinstance(value, np.ndarray | int | float | complex):
        array = np.asarray(value)
        if array.dtype.kind in "biufc" and array.size:
            is_vector = array.ndim == 2 and 1 in array.shape
            yield Column(name, array.ravel() if is_vector else array)
