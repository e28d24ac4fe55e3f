"""Lines of text to rows of cells: CSV, TSV and space-separated files."""

import csv
import re

from hinfgp_jax.io.formats.column import Column, parsing
from hinfgp_jax.io.formats.numerals import is_numeral
from hinfgp_jax.io.formats.table import Row, read_table

_SPACES = " "
_COMMENT = re.compile(r"\s*(?:[#%!]+(?:\s|$)|//)")
# A bracketed unit belongs to the name before it.
_WORD = re.compile(r'"[^"]*"|\S+(?: +[(\[][^)\]]*[)\]])?')


def read_delimited(lines: list[str], decimal: str | None) -> list[Column]:
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    sample = [line for _, line in numbered if not _COMMENT.match(line)][-20:]
    delimiter = _delimiter(sample)
    width = len(_split(sample[-1], delimiter)) if sample else 0
    rows = []
    for number, line in numbered:
        comment = _COMMENT.match(line)
        text = line[comment.end() :] if comment else line
        cells = _split(text, delimiter)
        if delimiter == _SPACES and len(cells) != width and not any(map(is_numeral, cells)):
            # Names with spaces in them count only if wider gaps set them apart.
            names = re.split(r"\s{2,}|\t", text.strip())
            cells = names if len(names) == width else [text.strip()]
        rows.append(Row(number, cells, comment is not None))
    return read_table(rows, decimal, doubt_points=delimiter == ";")


def _delimiter(lines: list[str]) -> str:
    def numerals(delimiter: str) -> list[list[bool]]:
        return [[is_numeral(cell) for cell in _split(line, delimiter) if cell] for line in lines]

    def share(delimiter: str) -> float:
        return sum(sum(row) / len(row) for row in numerals(delimiter) if sum(row) > 1)

    for delimiter in "\t;|":
        if share(delimiter):
            return delimiter
    return max(",", _SPACES, key=share)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    with parsing("a delimited table"):
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]
