"""What a command prints."""

import json
from dataclasses import dataclass, replace
from typing import Any

from hinfgp_jax._core.wording import (
    confidence_text,
    finite,
    gain_bound_text,
    gain_text,
    paragraph,
    printable,
    table,
    upper,
)

__all__ = [
    "Report",
    "confidence_text",
    "gain_bound_text",
    "gain_text",
    "paragraph",
    "table",
    "upper",
]


@dataclass(frozen=True)
class Report:
    certified: bool | None
    """`None` if there was nothing to certify."""
    facts: dict[str, Any]
    sections: list[str]
    is_mistake: bool = False
    """Whether it describes a mistake in a file."""

    def with_notes(self, notes: list[str]) -> "Report":
        """With what the reader did to the file, ahead of all that rests on it."""
        text = "\n".join(paragraph(f"Note: {note}.") for note in notes)
        facts = self.facts | {"reading_notes": notes}
        return replace(self, facts=facts, sections=[text, *self.sections])

    def as_json(self) -> str:
        facts = {"certified": self.certified} | self.facts
        return json.dumps(finite(facts), indent=2, allow_nan=False)

    def as_text(self) -> str:
        return printable("\n\n".join(filter(None, self.sections)))
