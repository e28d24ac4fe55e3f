"""Functions in Universal File Format data set 58, through pyuff."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax.io.formats.column import Column, choose, parsing, refuse_options

Function = dict[str, Any]

_TIME_RESPONSE, _RESPONSES, _COHERENCE = 1, (4, 5), 6
_UNIT_OF_AXIS_TYPE = {17: "s", 18: "Hz"}


def read_uff(paths: tuple[Path, ...], entry: str | None) -> list[Column]:
    functions = [function for path in paths for function in _functions(path)]
    responses = [(_name(f), f) for f in functions if f["func_type"] in _RESPONSES]
    signals = [f for f in functions if f["func_type"] == _TIME_RESPONSE]
    if signals and not responses:
        refuse_options("time responses, which columns picks", entry=entry)
        _require_one_axis(signals)
        return [_axis(signals[0], "time"), *(Column(_name(f), f["data"]) for f in signals)]

    if functions and all(f["func_type"] == _COHERENCE for f in functions):
        raise ValueError("this is a coherence only: give the frequency response's file with it")
    response = choose("frequency response", responses, entry)
    if not np.iscomplexobj(response["data"]):
        raise ValueError("the frequency response is stored as real numbers, so it has no phase")
    coherences = [f for f in functions if f["func_type"] == _COHERENCE]
    matching = [f for f in coherences if _points(f) == _points(response)]
    if coherences and not matching and len(responses) == 1:
        raise ValueError(
            f"the response is for {_points(response)} but the coherence for "
            f"{_points(coherences[0])}"
        )
    _require_one_axis([response, *matching])
    return [
        _axis(response, "frequency"),
        Column("response", response["data"], "response"),
        *(Column("coherence", f["data"], "coherence") for f in matching),
    ]


def _functions(path: Path) -> list[Function]:
    pyuff = import_optional("pyuff", "uff")
    raw = path.read_bytes()
    # pyuff silently skips a data set whose delimiters it does not find.
    if re.search(rb"(?m)^    -1 {1,73}\r?$", raw):
        raise ValueError("a line -1 has stray spaces: it must end there or be 80 characters long")
    if not raw.rstrip().endswith(b"    -1"):
        raise ValueError(
            "truncated, or not an ASCII or binary UFF file: it does not end with the line -1"
        )
    with parsing("a UFF file"):
        file = pyuff.UFF(str(path))
        indices = np.flatnonzero(np.equal(file.get_set_types(), 58))
        functions = [file.read_sets(int(index)) for index in indices]
    for function in functions:
        count, found = function["num_pts"], len(function["data"])
        # Some writers pad the last line with zeros, which pyuff returns as points.
        if found < count or function["data"][count:].any():
            raise ValueError(f"{_name(function)} should have {count} points but has {found}")
        function["x"], function["data"] = function["x"][:count], function["data"][:count]
    return functions


def _points(function: Function) -> str:
    """Where the function was measured: name, node and direction of response and reference."""
    return " / ".join(
        f"{function[f'{end}_ent_name']} {function[f'{end}_node']}:{function[f'{end}_dir']}"
        for end in ("rsp", "ref")
    ).replace("NONE ", "")


def _name(function: Function) -> str:
    return f"{function['id1']} {_points(function)}".removeprefix("NONE ")


def _axis(function: Function, role: str) -> Column:
    unit = function["abscissa_axis_units_lab"]
    if unit.upper() in ("", "NONE"):
        unit = _UNIT_OF_AXIS_TYPE.get(function["abscissa_spec_data_type"])
    return Column(role, function["x"], role, unit)


def _require_one_axis(functions: list[Function]) -> None:
    first, *others = functions
    for other in others:
        if not np.array_equal(first["x"], other["x"]):
            raise ValueError(f"{_name(first)} and {_name(other)} are not at the same points")
