"""What a command prints. Bounds are rounded up, so that the text never claims too much."""

import json
import math
import textwrap
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

_LABEL_WIDTH, _PAGE_WIDTH = 25, 100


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
        return json.dumps(_finite(facts), indent=2, allow_nan=False)

    def as_text(self) -> str:
        text = "\n\n".join(filter(None, self.sections))
        # A file's name may hold control characters, or bytes that are no text.
        return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def table(rows: dict[str, Any]) -> str:
    """Rows without a value are left out."""
    return "\n".join(f"{name:<{_LABEL_WIDTH - 1}} {value}" for name, value in rows.items() if value)


def paragraph(text: str, indent: int = 0) -> str:
    return textwrap.indent(textwrap.fill(text, _PAGE_WIDTH - indent), " " * indent)


def upper(value: float, digits: int = 4) -> str:
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(repr(value))):.{digits}g}"


def gain_bound_text(gain: float) -> str:
    return f"{upper(gain)} ({math.ceil(2000 * math.log10(gain)) / 100:.2f} dB)"


def gain_text(gain: float) -> str:
    return f"{gain:.6g} ({20 * math.log10(gain):.2f} dB)"


def frequency_text(hz: float | None) -> str:
    return "infinite frequency" if hz is None or math.isinf(hz) else f"{hz:.4g} Hz"


def confidence_text(risk: float) -> str:
    return f"{Context(400).subtract(100, Decimal(repr(risk)).scaleb(2)):f}%"


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
