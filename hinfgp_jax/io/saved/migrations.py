"""For each older format version, the function that rewrites its model as the next version's."""

from collections.abc import Callable
from typing import Any


def _from_version_1(value: Any) -> Any:
    """Version 1 kept no doubts or warnings, nor the correlations between an output's entries."""
    if isinstance(value, list):
        return list(map(_from_version_1, value))
    if not isinstance(value, dict):
        return value
    node = {key: _from_version_1(field) for key, field in value.items()}
    if node.get("node") == "gp_matrix":
        return node | {"lost_correlations": True}
    return {"caveats": None} | node if node.get("node") == "gp" else node


MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_version_1}
