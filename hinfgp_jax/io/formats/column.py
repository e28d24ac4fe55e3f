"""What every reader returns, and the refusals that readers share."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
from jaxtyping import Num

T = TypeVar("T")
MAX_BYTES = 100_000_000


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table, or one variable of an array file.

    Attributes:
        name: As in the file; empty if it has none.
        role: What the format says the column is, whatever its name.
        unit: The unit that the format gives it, whatever its name.
        lines: The line of the file that each value is on.
        fault: Why the column cannot be used. A fault in an unused column is harmless.
    """

    name: str
    values: Num[np.ndarray, "..."]
    role: str | None = None
    unit: str | None = None
    lines: Sequence[int] | None = None
    fault: str | None = None

    def place(self, index: int) -> str:
        return f"line {self.lines[index]}" if self.lines else f"index {index}"

    def numbers(self, *, real: bool = True) -> Num[np.ndarray, "..."]:
        if self.fault:
            raise ValueError(self.fault)
        if real and np.iscomplex(self.values).any():
            raise ValueError(f"{self} must be real, but holds complex numbers")
        values = np.atleast_1d(self.values.real.astype(float) if real else self.values + 0j)
        self.require(np.isfinite(values), "must be finite")
        return values

    def require(self, good: np.ndarray, requirement: str) -> None:
        if not good.all():
            first = tuple(np.argwhere(~good)[0])
            value = np.atleast_1d(self.values)[first]
            raise ValueError(f"{self.place(first[0])}: {self} {requirement}, got {value:g}")

    def __str__(self) -> str:
        return f"column {self.name!r}" if self.name else "a column"


def require_size(size: int, what: str = "the file") -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} takes {size / 1e6:.0f} MB; the limit is {MAX_BYTES / 1e6:.0f} MB")


def require_unzipped_size(path: Path, kind: str) -> None:
    with parsing(kind), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_size(size, "unpacked, the file")


def listing(names: Sequence[str], most: int = 24) -> str:
    shown = ", ".join(f"{n}: {name!r}" for n, name in enumerate(names[:most], 1))
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def position(names: Sequence[str], wanted: str) -> int | None:
    """The index that `wanted` means: a number from 1, or a name in any case if only one fits."""
    if wanted.isdecimal():
        return int(wanted) - 1 if 1 <= int(wanted) <= len(names) else None
    for fold in (str, str.casefold):
        matches = [n for n, name in enumerate(names) if fold(name) == fold(wanted)]
        if len(matches) == 1:
            return matches[0]
    return None


def choose(kind: str, entries: Sequence[tuple[str, T]], entry: str | None) -> T:
    """The one of a file's named `entries` that the option `entry` picks."""
    names = [name for name, _ in entries]
    if not names:
        raise ValueError(f"the file holds no {kind}")
    index = position(names, entry) if entry else 0 if len(names) == 1 else None
    if index is None:
        raise ValueError(f"give entry, the number or name of one {kind}: {listing(names)}")
    return entries[index][1]


def refuse_options(subject: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} does not apply to {subject}")


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Other libraries' parsers raise anything at all on a damaged file."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"damaged, or not {kind} ({error})") from error
