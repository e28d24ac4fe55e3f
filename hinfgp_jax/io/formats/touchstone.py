"""S-parameters in Touchstone files, through scikit-rf."""

import io
import re
from pathlib import Path

import numpy as np

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax.io.formats.column import Column, parsing
from hinfgp_jax.io.formats.text import read_lines


def read_touchstone(path: Path, entry: str | None) -> list[Column]:
    # Not skrf.Network, which would first try to unpickle the file.
    touchstone = import_optional("skrf.io.touchstone", "touchstone")
    lines = read_lines(path)
    _check_lines(lines)
    stream = io.StringIO("\n".join(lines))
    stream.name = path.name
    with parsing("a whole Touchstone file"):
        file = touchstone.Touchstone(stream)
    hertz, matrices = file.get_sparameter_arrays()
    if file.parameter != "s":
        raise ValueError(f"only S-parameters are read, and these are {file.parameter.upper()}")
    if file.frequency_nb not in (None, len(hertz)):
        raise ValueError(f"the file says {file.frequency_nb} frequencies but has {len(hertz)}")
    # In a two-port, the rows after a drop in frequency are taken for noise parameters.
    if np.any(np.diff(hertz) < 0) or (file.noise is not None and file.noise.shape[1] != 5):
        raise ValueError("a Touchstone file's frequencies must increase")
    if entry or file.rank == 1:
        row, column = _ports(entry or "S11", file.rank)
        matrices = matrices[:, row - 1, column - 1]
    return [Column("frequency", hertz, "frequency", "Hz"), Column("S", matrices, "response")]


def _check_lines(lines: list[str]) -> None:
    """scikit-rf names no line for a bad number, and assumes units if none are stated."""
    contents = [line.partition("!")[0].strip() for line in lines]
    if not any(content.startswith("#") for content in contents):
        raise ValueError("the option line, such as '# Hz S RI R 50', is missing")
    for number, content in enumerate(contents, 1):
        for cell in [] if content.startswith(("#", "[")) else content.split():
            try:
                float(cell)
            except ValueError:
                raise ValueError(f"line {number}: {cell!r:.40} is not a number") from None


def _ports(entry: str, count: int) -> tuple[int, int]:
    match = re.fullmatch(r"[Ss]?(\d)(\d)", entry) or re.fullmatch(r"[Ss]?(\d+), ?(\d+)", entry)
    if not match or not all(1 <= int(port) <= count for port in match.groups()):
        raise ValueError(
            f'entry must be like "S21" or "S2,1", with ports from 1 to {count}, got {entry!r}'
        )
    return int(match[1]), int(match[2])
