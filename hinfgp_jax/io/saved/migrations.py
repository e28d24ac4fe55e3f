"""For each older format version, the function that rewrites its model as the next version's."""

from collections.abc import Callable
from typing import Any


def _add_caveats(value: Any) -> Any:
    """Version 1 kept no doubts or warnings."""
    if isinstance(value, list):
        return list(map(_add_caveats, value))
    if not isinstance(value, dict):
        return value
    node = {key: _add_caveats(field) for key, field in value.items()}
    return {"caveats": None} | node if node.get("node") == "gp" else node


MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _add_caveats}
