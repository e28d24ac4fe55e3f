"""Which column is which, from the option `columns` and from the columns' names."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from hinfgp_jax.io.formats.column import Column, listing, position
from hinfgp_jax.io.formats.units import quantity_in_name, split_name

Roles = dict[str, list[Column]]

_SKIP = "_"
_FORMS = [("response",), ("real", "imaginary"), ("magnitude", "phase")]
_SWEEP = ["frequency", *(role for form in _FORMS for role in form), "coherence", "variance"]
_SIGNALS = ["u", "y", "reference"]
_RECORD = ["time", *_SIGNALS]
_SET_POINT = re.compile(r"\b(set ?point|sp|ref|reference|target)\b|^r(?= \d+$|$)")
# Patterns for a heading in lower-case words, without its unit. The first that fits counts.
_SWEEP_NAMES = {
    "": r".*\b(noise|snr|std|error|squared|lag|margin|delay|loss|attenuation)\b.*",
    "coherence": r".*\bcoh(erence)?\b.*",
    "real": r".*\b(re|real)\b.*",
    "imaginary": r".*\b(im|imag|imaginary)\b.*",
    "phase": r".*\b(phase|angle|phi|arg)\b.*",
    "magnitude": r".*\b(mag|magnitude|gain|amp|ampl|amplitude|abs|modulus)\b.*",
    "frequency": r"f|w|ω|(angular )?(freq[a-z]*|omega)\b(?! resp).*",
}
_RECORD_NAMES = {
    "time": r"(elapsed )?(t|time|times|timestamp)( in)?",
    "u": r"(u|in|input|v ?in)\b.*",
    "y": r"(y|out|output|v ?out)\b.*",
}


def assign_roles(table: list[Column], specs: Sequence[str], notes: list[str]) -> Roles:
    """The columns of a frequency response or of a time record, by role."""
    table = _turned_if_in_rows(table, specs)
    chosen = _chosen(table, specs)
    rest = [c for c in table if not any(c in columns for columns in chosen.values())]
    chosen.pop(_SKIP, None)
    sweep, record = _named(rest, _sweep_role), _named(rest, _record_role)
    if chosen:
        is_sweep = chosen.keys() <= set(_SWEEP)
        if not is_sweep and not chosen.keys() <= set(_RECORD):
            raise ValueError("columns mixes the roles of a frequency response and a time record")
    else:
        looks_like_sweep = "frequency" in sweep or (bool(sweep) and not record)
        is_sweep = looks_like_sweep and not {"u", "y"} <= record.keys()
    roles = _sweep_roles(sweep, chosen, table) if is_sweep else _record_roles(record, chosen, table)
    for role, columns in roles.items():
        is_channels = role in _SIGNALS and (role in chosen or _are_numbered(columns))
        if len(columns) > 1 and not is_channels:
            raise _unclear(f"several columns could be {role}", table, f"{role}={columns[0].name}")
    if not is_sweep and "reference" not in roles:
        roles |= _set_points(rest, roles, notes)
    return roles


def _set_points(table: list[Column], roles: Roles, notes: list[str]) -> Roles:
    """A set point for each output, if the headings give one and the input is not itself one."""
    signals = roles["u"] + roles["y"]
    found = [
        column
        for column in table
        if _is_set_point(column)
        and column not in signals
        and column.values.shape[:1] == roles["y"][0].values.shape[:1]
    ]
    if not found or any(map(_is_set_point, roles["u"])):
        return {}
    paired = [[each for each in found if _subject(each) in _labels(y)] for y in roles["y"]]
    if len(found) == len(paired) == 1 and not _subject(found[0])[-1:].isdigit():
        others = [_words(column.name) for column in table if column not in roles["y"]]
        paired = [[] if _subject(found[0]) in filter(None, others) else found]
    columns = [each for fitting in paired for each in fitting]
    if any(len(fitting) != 1 for fitting in paired) or len(set(columns)) != len(paired):
        reason = "it is not clear that there is one for each output"
    elif any(c.values.shape != y.values.shape for c, y in zip(columns, roles["y"], strict=True)):
        reason = "it is not shaped like the output"
    elif not all(np.isfinite(c.values).all() and np.isrealobj(c.values) for c in columns):
        reason = "not all of its values are numbers"
    else:
        return {"reference": columns}
    notes.append(f"{found[0]} was not read as a set point: {reason}")
    return {}


def _is_set_point(column: Column) -> bool:
    return _SET_POINT.search(_words(column.name)) is not None


def _subject(set_point: Column) -> str:
    """What a heading such as "target_theta" or "SP1" is the set point of."""
    return " ".join(_SET_POINT.sub("", _words(re.sub(r"[(\[]\D.*", "", set_point.name))).split())


def _labels(output: Column) -> list[str]:
    words = _words(re.sub(r"[(\[]\D.*", "", output.name))
    return [words, *re.findall(r"\d+$", words)]


def _sweep_roles(named: Roles, chosen: Roles, table: list[Column]) -> Roles:
    roles = named | chosen
    forms = [form for form in _FORMS if chosen.keys() & set(form)] or _FORMS
    forms = [form for form in forms if roles.keys() >= set(form)]
    if "frequency" not in roles or not forms:
        problem = "need frequency with magnitude and phase, real and imaginary, or a response"
        raise _unclear(problem, table, "frequency=1,magnitude=2,phase=3")
    if len(forms) > 1:
        example = ",".join(f"{role}={roles[role][0].name}" for role in forms[0])
        raise _unclear("the response is there in several forms", table, example)
    wanted = {"frequency", *forms[0], "coherence", *chosen}
    return {role: columns for role, columns in roles.items() if role in wanted}


def _record_roles(named: Roles, chosen: Roles, table: list[Column]) -> Roles:
    roles = named | chosen
    if "y" not in chosen and (measured := [y for y in roles.get("y", []) if not _is_set_point(y)]):
        roles["y"] = measured
    if not roles:
        examples = 'frequency,magnitude,phase" or "time,u,y'
        raise _unclear("the file does not say what its columns are", table, examples)
    if not {"u", "y"} <= roles.keys():
        raise _unclear("a time record needs an input u and an output y", table, "u=2,y=3")
    return roles


def _unclear(problem: str, table: list[Column], example: str) -> ValueError:
    names = [column.name for column in table]
    found = f"The columns are {listing(names)}"
    if not any(names):
        found = f"The table has {table[0].values.size} rows and {len(table)} unnamed columns"
    return ValueError(f'{problem}: give columns, such as columns="{example}". {found}')


def _turned_if_in_rows(table: list[Column], specs: Sequence[str]) -> list[Column]:
    """A wide table without names, with a row for each role in `specs`, runs along its rows."""
    in_rows = len(table) > 2 * len(specs) and not any("=" in spec for spec in specs)
    if not in_rows or any(c.name or c.values.shape != (len(specs),) for c in table):
        return table
    fault = next((column.fault for column in table if column.fault), None)
    lines = table[0].lines
    return [
        Column("", row, lines=lines and [lines[n]] * len(row), fault=fault)
        for n, row in enumerate(np.column_stack([column.values for column in table]))
    ]


def _chosen(table: list[Column], specs: Sequence[str]) -> Roles:
    if specs and not any("=" in spec for spec in specs):
        if len(specs) != len(table):
            raise ValueError(
                f"columns lists {len(specs)} roles but the table has {len(table)} columns; "
                f"write {_SKIP} for a column to skip"
            )
        specs = [f"{role}={number}" for number, role in enumerate(specs, 1)]
    names = [column.name for column in table]
    chosen: Roles = {}
    for spec in specs:
        role, _, name = (part.strip() for part in spec.partition("="))
        if role not in (known := [*_SWEEP, *_RECORD, _SKIP]):
            raise ValueError(f"columns has the role {role!r}, which is none of {', '.join(known)}")
        index = position(names, name)
        if index is None:
            raise ValueError(f"columns has {spec!r}; write {role}= and one of {listing(names)}")
        if any(table[index] in columns for columns in chosen.values()):
            raise ValueError(f"columns uses column {index + 1} twice")
        chosen.setdefault(role, []).append(table[index])
    return chosen


def _named(table: list[Column], role_of: Callable[[Column], str | None]) -> Roles:
    roles: Roles = {}
    for column in table:
        if column.values.size > 1 or column.lines or column.role:  # not a stored scalar
            roles.setdefault(role_of(column) or "", []).append(column)
    roles.pop("", None)
    return roles


def _sweep_role(column: Column) -> str | None:
    if column.role:
        return column.role if column.role in _SWEEP else None
    if np.iscomplexobj(column.values):
        return "response"
    role = _first_fit(_SWEEP_NAMES, column.name)
    quantity = quantity_in_name(column.name)
    return quantity if role is None and quantity in _SWEEP else role


def _record_role(column: Column) -> str | None:
    if column.role:
        return column.role if column.role in _RECORD else None
    if quantity_in_name(column.name) == "time" and not _words(column.name):
        return "time"
    # An unknown unit must not hide a time column, whose steps need checking.
    return _first_fit(_RECORD_NAMES, column.name) or _first_fit(
        _RECORD_NAMES, re.sub(r"[(\[].*", "", column.name)
    )


def _first_fit(patterns: dict[str, str], name: str) -> str | None:
    words = _words(name)
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, words)), None)


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_name(name)[0])
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def _are_numbered(columns: list[Column]) -> bool:
    """Whether the names run u1, u2, ... in order, unlike `y` and `y_ref`."""
    names = [_words(re.sub(r"\s*[(\[]\D.*", "", column.name)) for column in columns]
    stem = names[0].partition(" ")[0]
    return any(names == [f"{stem} {first + n}" for n in range(len(names))] for first in (0, 1))
