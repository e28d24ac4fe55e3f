"""MAT files: up to version 7 through SciPy, and version 7.3 through h5py.

Both become dicts for structs, lists for cells and struct arrays, strings and arrays. Objects,
functions and sparse matrices become `None`.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax.io.formats.arrays import variables
from hinfgp_jax.io.formats.column import Column
from hinfgp_jax.io.formats.refusals import MAX_BYTES, Budget, parsing

_KIND = "a MAT file"
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of data element
_CHAR, _SPARSE, _OPAQUE = 4, 5, 17  # classes of matrix
# A number counts as the float that it becomes, and each array has Python's overhead.
_NUMBER_BYTES, _ARRAY_BYTES = 8, 500


def read_mat(path: Path) -> list[Column]:
    from scipy.io import matlab  # slow to import, and only needed here

    with parsing(_KIND):
        version = matlab.matfile_version(path)[0]
    if version == 2:
        h5py = import_optional("h5py", "mat")
        with parsing(_KIND), h5py.File(path, "r") as file:
            contents = _from_hdf5(file, Budget())
    else:
        with parsing(_KIND), warnings.catch_warnings():
            warnings.simplefilter("ignore", matlab.MatReadWarning)  # objects all load as "None"
            if version == 1:
                _require_unpacked_size(path.read_bytes())
            loaded = matlab.loadmat(path)
            contents = {k: _from_scipy(v) for k, v in loaded.items() if not k.startswith("__")}
    columns = [*variables("", contents)]
    if all(column.is_scalar for column in columns) and any(v is None for v in contents.values()):
        raise ValueError(
            "the file holds no plain arrays, but objects such as a timeseries, a table or a sparse "
            "matrix: in MATLAB, save their data as plain arrays"
        )
    return columns


def _from_scipy(value: Any) -> Any:
    if type(value).__name__ not in ("ndarray", "MatlabObject"):
        return None
    if value.dtype.names:
        records = value.ravel(order="F")
        return _alone([{k: _from_scipy(r[k]) for k in value.dtype.names} for r in records])
    if value.dtype.kind == "O":
        return _alone([_from_scipy(cell) for cell in value.ravel(order="F")])
    return "".join(value.ravel()) if value.dtype.kind == "U" else _array(value)


def _alone(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else items


def _array(array: np.ndarray) -> np.ndarray:
    """MATLAB has no vectors or scalars. Other arrays keep every axis, which `axes` may name."""
    return array.squeeze() if sum(length != 1 for length in array.shape) < 2 else array


def _require_unpacked_size(content: bytes) -> None:
    """SciPy unpacks a variable whole, and lists the sizes of the outermost ones only."""
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    packed, numbers = Budget(), Budget()

    def count(matrix: memoryview, is_outermost: bool) -> None:
        numbers.spend(_ARRAY_BYTES)
        parts = _elements(matrix, order)
        if not len(matrix):
            return
        matrix_class = struct.unpack_from(f"{order}I", next(parts)[1])[0] & 0xFF
        if matrix_class not in (_SPARSE, _OPAQUE):
            shape, name = next(parts)[1], next(parts)[1]
            if is_outermost and not len(name):  # the private data of the file's objects
                return
            size = math.prod(np.frombuffer(shape, f"{order}u4").tolist())
            numbers.spend(size * (1 if matrix_class == _CHAR else _NUMBER_BYTES))
        for kind, part in parts:
            if kind == _MATRIX:
                count(part, False)

    for kind, data in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(data, MAX_BYTES + 1 - packed.spent)
            packed.spend(len(unpacked))
            kind, data = next(_elements(memoryview(unpacked), order))
        if kind == _MATRIX:
            count(data, True)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each tagged data element."""
    offset = 0
    while offset + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # up to four bytes share their tag's eight
            yield kind & 0xFFFF, data[offset + 4 : offset + 4 + (kind >> 16)]
            offset += 8
        else:
            yield kind, data[offset + 8 : offset + 8 + size]
            offset += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _from_hdf5(node: Any, budget: Budget) -> Any:
    import h5py

    budget.spend(_ARRAY_BYTES)
    if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
        return None
    if isinstance(node, h5py.Group):
        # Other links, like a data set stored elsewhere, would lead out of the file.
        names = [
            name
            for name in node
            if not name.startswith("#") and isinstance(node.get(name, getlink=True), h5py.HardLink)
        ]
        fields = {name: _from_hdf5(node[name], budget) for name in names}
        # A struct array has, for each field, references that carry no class of their own.
        if names and all(
            _is_references(node[x]) and "MATLAB_class" not in node[x].attrs for x in names
        ):
            columns = [x if isinstance(x, list) else [x] for x in fields.values()]
            return _alone([dict(zip(names, r, strict=True)) for r in zip(*columns, strict=True)])
        return fields
    if node.external or node.is_virtual:
        return None
    if node.attrs.get("MATLAB_empty"):
        return np.empty(0)
    budget.spend(node.size * max(node.dtype.itemsize, _NUMBER_BYTES))
    array = np.asarray(node[()])
    if _is_references(node):
        return _alone([_from_hdf5(node.file[reference], budget) for reference in array.ravel()])
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return array.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return _array(array.T)  # HDF5 lists the axes in the opposite order


def _is_references(node: Any) -> bool:
    import h5py

    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None
