"""One sheet of an xlsx workbook."""

from contextlib import closing
from pathlib import Path
from typing import Any

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax.io.formats.column import Column, choose, parsing, require_unzipped_size
from hinfgp_jax.io.formats.table import Row, read_table
from hinfgp_jax.io.formats.text import plain

_KIND = "an xlsx workbook"


def read_excel(path: Path, entry: str | None, decimal: str | None) -> list[Column]:
    openpyxl = import_optional("openpyxl", "excel")
    require_unzipped_size(path, _KIND)
    with parsing(_KIND), closing(openpyxl.load_workbook(path, True, data_only=True)) as book:
        sheets = [(sheet.title, _rows(sheet, decimal or ".")) for sheet in book.worksheets]
    tables = [(title, rows) for title, rows in sheets if any(row.numerals for row in rows)]
    return read_table(choose("sheet of numbers", tables, entry), decimal)


def _rows(sheet: Any, decimal: str) -> list[Row]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    rows = [
        Row(n, [_text(cell, decimal) for cell in cells]) for n, cells in enumerate(sheet.values, 1)
    ]
    rows = [row for row in rows if any(row.cells)]
    width = max((row.width for row in rows), default=0)
    return [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows]


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    return "" if cell is None else plain(str(cell)).strip()
