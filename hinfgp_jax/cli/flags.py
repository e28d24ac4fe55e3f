"""The reader's messages, with the command's flags in place of Python's keywords."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hinfgp_jax.cli.arguments import READ_OPTIONS

_OPTION = "|".join(READ_OPTIONS)
# Where the reader's messages name an option. Quoted text is the user's, and is matched to skip it.
_MENTION = re.compile(
    rf"""(?<!\w)'[^']*'|\b(?P<assigned>{_OPTION})=(?=")"""
    rf"""|(?:(?<=give )|(?<=\) or )|(?<=but )|(?<=which )|^)(?P<named>{_OPTION})\b"""
)


def with_flags(message: str) -> str:
    return _MENTION.sub(_as_flag, message)


@contextmanager
def naming_flags(paths: Sequence[str]) -> Iterator[None]:
    """Rewrites an error from reading `paths`, whose own names stay as they are."""
    try:
        yield
    except ValueError as error:
        names = f"{', '.join(str(Path(path)) for path in paths)}: "
        raise ValueError(names + with_flags(str(error).removeprefix(names))) from None


def _as_flag(match: re.Match[str]) -> str:
    name = match["assigned"] or match["named"]
    if not name:
        return match[0]
    return f"--{name.replace('_', '-')}{' ' if match['assigned'] else ''}"
