"""How the reader tells what it did to a file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class ReadingWarning(UserWarning):
    """The data are not quite the file's numbers, or a part of the file was left out."""


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """Gathers the text of each `ReadingWarning`, and shows other warnings as usual."""
    notes: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", ReadingWarning)
        show = warnings.showwarning

        def gather(message: Warning | str, *where: object, **more: object) -> None:
            if isinstance(message, ReadingWarning):
                notes.append(str(message))
            else:
                show(message, *where, **more)  # type: ignore[arg-type]

        warnings.showwarning = gather  # type: ignore[assignment]
        yield notes
