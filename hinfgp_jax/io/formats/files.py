"""Which reader a file goes to."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from hinfgp_jax.io.formats.arrays import as_table, read_npy, read_npz
from hinfgp_jax.io.formats.column import Column, Table
from hinfgp_jax.io.formats.delimited import read_delimited
from hinfgp_jax.io.formats.excel import read_excel
from hinfgp_jax.io.formats.ltspice import is_ltspice, read_ltspice
from hinfgp_jax.io.formats.matlab import read_mat
from hinfgp_jax.io.formats.options import Options
from hinfgp_jax.io.formats.refusals import choose, refuse_options, require_size
from hinfgp_jax.io.formats.tdms import read_tdms
from hinfgp_jax.io.formats.text import read_lines
from hinfgp_jax.io.formats.touchstone import read_touchstone
from hinfgp_jax.io.formats.uff import read_uff

_ARRAY_READERS: dict[str, Callable[[Path], list[Column]]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
}
_UFF_SUFFIXES = {".uff", ".unv", ".uf", ".ufb", ".uff58", ".uff58b", ".buff", ".bunv"}


class Contents(NamedTuple):
    """A file's tables, or just the one that the option `entry` picks."""

    path: Path
    format: str
    tables: list[Table]


def read_files(paths: tuple[Path, ...], options: Options) -> list[Contents]:
    for path in paths:
        require_size(path.stat().st_size)
    is_uff = [path.suffix.lower() in _UFF_SUFFIXES for path in paths]
    if all(is_uff):
        refuse_options("a UFF file", decimal=options.decimal)
        return [Contents(paths[0], "UFF", [read_uff(paths, options.entry)])]
    if any(is_uff):
        raise ValueError("a UFF file can be read together with other UFF files only")
    if len(paths) == 1:
        return [Contents(paths[0], *_read(paths[0], options, is_alone=True))]
    contents = []
    for path in paths:
        try:
            contents.append(Contents(path, *_read(path, options, is_alone=False)))
        except ValueError as error:
            error.args = (f"in {path.name!r}, {error}",)
            raise
    return contents


def _read(path: Path, options: Options, is_alone: bool) -> tuple[str, list[Table]]:
    suffix, entry, decimal = path.suffix.lower(), options.entry, options.decimal
    if suffix in _ARRAY_READERS:
        refuse_options("a file of arrays", decimal=decimal)
        columns = _ARRAY_READERS[suffix](path)
        if not columns:
            raise ValueError("the file holds no numeric arrays")
        if entry or (is_alone and not options.axes):
            columns = as_table(columns, entry, options.roles_in_order)
        return "arrays", [Table(columns)]
    if suffix == ".tdms":
        refuse_options("a TDMS file", decimal=decimal)
        return "TDMS", _picked("group", read_tdms(path, bool(entry)), entry)
    if suffix in (".xlsx", ".xlsm"):
        return "Excel", _picked("table", read_excel(path, decimal), entry)
    if re.fullmatch(r"\.([sghyz]\d+p|ts)", suffix):
        refuse_options("a Touchstone file", decimal=decimal)
        return "Touchstone", [read_touchstone(path, entry)]
    lines = read_lines(path)
    if is_ltspice(lines):
        refuse_options("an LTspice export", decimal=decimal)
        return "LTspice export", [Table(read_ltspice(lines, entry))]
    tables = read_delimited(lines, decimal)
    if len(tables) == 1:
        refuse_options("a text file with one table", entry=entry)
    return "text", _picked("table", tables, entry)


def _picked(kind: str, tables: list[Table], entry: str | None) -> list[Table]:
    return [choose(kind, [(table.name, table) for table in tables], entry)] if entry else tables
