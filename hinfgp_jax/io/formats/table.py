"""Rows of cells to columns: where the numbers start, what they are called, and bad cells."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hinfgp_jax.io.formats.column import Column
from hinfgp_jax.io.formats.numerals import decimal_mark, is_numeral, number_parser
from hinfgp_jax.io.formats.settings import check_settings
from hinfgp_jax.io.formats.units import is_unit


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False

    @property
    def width(self) -> int:
        return max((n for n, cell in enumerate(self.cells, 1) if cell), default=0)

    @property
    def numerals(self) -> int:
        return sum(map(is_numeral, self.cells))


def read_table(rows: list[Row], decimal: str | None, doubt_points: bool = False) -> list[Column]:
    """`doubt_points` says that the file may come from a locale where 1.234 is a whole number."""
    rows = [row for row in rows if any(row.cells)]
    start = _first_data_row(rows)
    above, body = rows[:start], [row for row in rows[start:] if not row.is_comment]
    check_settings([" ".join(row.cells) for row in above], len(body))
    names = _names(above, body[0].width)
    if not any(names) and len(body) > 1 and body[0].numerals < body[1].numerals:
        raise ValueError(f"line {body[0].line} is neither a row of names nor one of numbers")
    for row in body:
        if len(row.cells) < len(names) or any(row.cells[len(names) :]):
            raise ValueError(f"line {row.line} has {row.width} cells; the table has {len(names)}")
    cells = ((row.line, cell) for row in body for cell in row.cells)
    parse = number_parser(decimal or decimal_mark(cells, doubt_points), decimal is not None)
    lines = [row.line for row in body]
    return [
        _column(name, [row.cells[index] for row in body], lines, parse)
        for index, name in enumerate(names)
    ]


def _first_data_row(rows: list[Row]) -> int:
    candidates = [(index, row) for index, row in enumerate(rows) if not row.is_comment]
    least = 2 if any(row.numerals > 1 for _, row in candidates[-20:]) else 1
    # A setting may hold numbers too, but it starts with its name.
    tests: tuple[Callable[[Row], bool], ...] = (_starts_with_numeral, lambda row: True)
    for test in tests:
        for n, (_, row) in enumerate(candidates):
            if row.numerals >= least and test(row):
                while n and _is_damaged_data(candidates[n - 1][1], row.width):
                    n -= 1
                return candidates[n][0]
    raise ValueError("found no rows of numbers")


def _starts_with_numeral(row: Row) -> bool:
    return is_numeral(next(cell for cell in row.cells if cell))


def _is_damaged_data(row: Row, width: int) -> bool:
    """Such a row must be reported, not skipped as if it were a title."""
    return _starts_with_numeral(row) or (row.numerals > 0 and row.width >= width)


def _names(above: list[Row], width: int) -> list[str]:
    headers = [
        row.cells[: row.width]
        for row in above
        if row.width >= width and not row.numerals and any(map(str.isalpha, "".join(row.cells)))
    ]
    if not headers:
        return [""] * width
    last = headers[-1]
    if len(headers) > 1 and len(headers[-2]) == len(last) and any(map(is_unit, last)):
        units = (unit.strip("()[]") for unit in last)
        return [f"{n} ({u})" if u else n for n, u in zip(headers[-2], units, strict=True)]
    return last


def _column(name: str, cells: list[str], lines: list[int], parse: Callable[[str], float]) -> Column:
    values = np.array([parse(cell) for cell in cells])
    fault = None
    if np.isnan(values).any():
        first = int(np.isnan(values).argmax())
        cell, where = cells[first], f" under {name!r}" if name else ""
        problem = f"{cell!r:.40}{where} is not a number" if cell else f"a cell{where} is empty"
        fault = f"line {lines[first]}: {problem}"
        if is_numeral(cell.replace(" ", "")) and not cell.isalpha():
            fault += '; if it has a thousands separator, give decimal="." or decimal=","'
    return Column(name, values, lines=lines, fault=fault)
