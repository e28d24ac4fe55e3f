"""Which reader a file goes to."""

import re
from pathlib import Path

from hinfgp_jax.io.formats.arrays import as_table, read_mat, read_npy, read_npz
from hinfgp_jax.io.formats.column import Column, refuse_options, require_size
from hinfgp_jax.io.formats.delimited import read_delimited
from hinfgp_jax.io.formats.excel import read_excel
from hinfgp_jax.io.formats.ltspice import is_ltspice, read_ltspice
from hinfgp_jax.io.formats.text import read_lines
from hinfgp_jax.io.formats.touchstone import read_touchstone
from hinfgp_jax.io.formats.uff import read_uff

_ARRAY_READERS = {".npy": read_npy, ".npz": read_npz, ".mat": read_mat}
_UFF_SUFFIXES = {".uff", ".unv", ".uf", ".uff58", ".buff", ".bunv"}


def read_columns(
    paths: tuple[Path, ...], entry: str | None, decimal: str | None, has_axes: bool
) -> list[Column]:
    """The columns of all the files, side by side."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}')
    for path in paths:
        require_size(path.stat().st_size)
    suffixes = {path.suffix.lower() for path in paths}
    if suffixes <= _UFF_SUFFIXES:
        refuse_options("a UFF file", decimal=decimal)
        return read_uff(paths, entry)
    if suffixes <= _ARRAY_READERS.keys():
        refuse_options("a file of arrays", entry=entry, decimal=decimal)
        variables = [v for path in paths for v in _ARRAY_READERS[path.suffix.lower()](path)]
        if not variables:
            raise ValueError("the file holds no numeric arrays")
        return variables if has_axes else as_table(variables)
    if len(paths) > 1:
        raise ValueError("only UFF files, or npy, npz and MAT files, can be read together")
    return _read_one(paths[0], suffixes.pop(), entry, decimal)


def _read_one(path: Path, suffix: str, entry: str | None, decimal: str | None) -> list[Column]:
    if suffix in (".xlsx", ".xlsm"):
        return read_excel(path, entry, decimal)
    if re.fullmatch(r"\.([sghyz]\d+p|ts)", suffix):
        refuse_options("a Touchstone file", decimal=decimal)
        return read_touchstone(path, entry)
    lines = read_lines(path)
    if is_ltspice(lines):
        refuse_options("an LTspice export", decimal=decimal)
        return read_ltspice(lines, entry)
    refuse_options("a text table", entry=entry)
    return read_delimited(lines, decimal)
