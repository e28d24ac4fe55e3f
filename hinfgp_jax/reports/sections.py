"""A report's parts, which are shown as text or on a page."""

from collections.abc import Sequence
from typing import NamedTuple

from hinfgp_jax._core.wording import Table, paragraph, printable


class Section(NamedTuple):
    title: str
    blocks: Sequence[str | Table]
    """A string is a paragraph, and an empty one is left out."""

    def __str__(self) -> str:
        blocks = [paragraph(x) if isinstance(x, str) else str(x) for x in self.blocks]
        text = "\n".join(filter(None, blocks))
        return text and f"{self.title}\n{'-' * min(len(self.title), 100)}\n{text}"


def as_text(sections: Sequence[Section]) -> str:
    return printable("\n\n".join(filter(None, map(str, sections))))
