"""Which columns of a time record are its time, its inputs, its outputs and their set points."""

import itertools
import math
import re

import numpy as np

from hinfgp_jax.io.formats.column import Column
from hinfgp_jax.io.formats.headings import (
    is_negated,
    is_set_point,
    possible_record_role,
    record_role,
    set_point_of,
    signal_words,
    words,
)
from hinfgp_jax.io.formats.selection import SKIP, Roles, Selection

# These only order the suggestions. They never give a column a role.
_LIKE_AN_INPUT = r"\b(input|drive|force|excitation|stimulus|command|heater|valve|pwm|mv|op|q)\b"
_LIKE_A_COUNTER = r"x|n|k|i|no|pt|index|samples?|count|sequence|"
_STEP_AGREEMENT = 0.01


def record_roles(selection: Selection, notes: list[str]) -> Roles:
    chosen, named = selection.chosen, selection.named(record_role)
    named["time"] = [column for column in named.get("time", []) if not _is_blank(column)]
    taken = {column.number for columns in named.values() for column in columns}
    for role, columns in selection.named(possible_record_role).items():
        free = [column for column in columns if column.number not in taken and column.has_numbers]
        named[role] = named.get(role) or [c for c in free if role != "time" or _advances(c)]
    named["time"] = named["time"] or _unnamed_time(selection)
    named["y"] = [y for y in named.get("y", []) if not is_set_point(y)] or named.get("y", [])
    roles = {role: columns for role, columns in (named | chosen).items() if columns}

    if not {"u", "y"} <= roles.keys():
        roles |= _by_order_of_files(selection, roles, notes)
    for role in "uy":
        if role not in chosen:
            if len(roles[role]) > 1 and not _are_numbered(roles[role]):
                suggestions = [{role: [column]} for column in roles[role]]
                raise selection.unclear(f"several columns could be {role}", suggestions)
            roles[role] = [_with_sign(column, notes) for column in roles[role]]
    if "time" in roles:
        roles["time"] = _one_time(selection, roles)
    if "reference" not in roles:
        roles |= _set_points(selection.rest, roles, notes)
    return {role: columns for role, columns in roles.items() if columns}


def belongs_with(column: Column, signals: list[Column]) -> bool:
    """Whether a variable is outside every struct, or in one that holds one of `signals`."""
    struct = column.name.rpartition(".")[0] if column.label or column.role else ""
    return any(signal.name.startswith(f"{struct}.") for signal in signals) or not struct


def _is_blank(column: Column) -> bool:
    """A header may name a time column that the instrument left empty."""
    return not column.has_numbers and column.dt is not None


def _advances(column: Column) -> bool:
    """Unlike the date of a log that was taken within a day or two."""
    values = column.values[np.isfinite(column.values)]
    return values.ndim == 1 and len(np.unique(values)) > min(2, len(values) - 1)


def _unnamed_time(selection: Selection) -> list[Column]:
    """A first column without a name, whose steps are the sampling period in the header."""
    first = selection.table[0]
    if first.name or not first.dt or first not in selection.rest or len(first.values) < 2:
        return []
    step = float(np.median(np.diff(first.values)))
    return [first] * math.isclose(step, first.dt, rel_tol=_STEP_AGREEMENT)


def _with_sign(column: Column, notes: list[str]) -> Column:
    if not is_negated(column.name):
        return column
    notes.append(f"{column} was negated, as its heading says")
    return column.negated()


def _by_order_of_files(selection: Selection, roles: Roles, notes: list[str]) -> Roles:
    """Of two files with a channel each, the first is the input. Anything else is asked."""
    used = {column.number for columns in roles.values() for column in columns}
    free = [c for c in selection.rest if c.number not in used and c.has_numbers and not c.is_clock]
    has_none = not roles.keys() & {"u", "y"}
    if has_none and len(free) == 2 and free[0].file != free[1].file:
        notes.append(f"by the order of the files, {free[0]} is the input and {free[1]} the output")
        return {"u": free[:1], "y": free[1:]}
    if not roles and not any(column.name for column in free):
        raise selection.unclear("the file does not say what its columns are", _orders(selection))
    problem = "a time record needs an input u and an output y"
    if not roles and not any(column.dt for column in free):
        problem = "the headings do not say whether this is a frequency response or a time record"
        if not any(re.search(_LIKE_AN_INPUT + r"|\bch", words(column.name)) for column in free):
            raise selection.unclear(problem)
    raise selection.unclear(problem, _likely_signals(roles, free))


def _orders(selection: Selection) -> list[str]:
    """The usual orders of unnamed columns, or of the rows of a wide table."""
    columns = selection.rest
    count = len(columns)
    if count and count > 2 * len(columns[0].values):
        count = len(columns[0].values)
    orders = [["frequency", "magnitude", "phase"], ["frequency", "real", "imaginary"]]
    orders = [*orders, ["time", "u", "y"]] if count > 2 else [["u", "y"], ["y", "u"]]
    if count < 2 or len(columns) < sum(not column.is_scalar for column in selection.table):
        return []
    steps = np.diff(columns[0].values)
    if count > 2 and steps.size and np.allclose(steps, steps[0], rtol=_STEP_AGREEMENT, atol=0):
        orders.reverse()  # an even first column is most often time
    return [",".join(order + [SKIP] * (count - len(order))) for order in orders]


def _likely_signals(roles: Roles, free: list[Column]) -> list[Roles]:
    """Inputs and outputs to suggest. Numbered headings such as "Heater 1" stay together."""
    length = max((len(c.values) for each in roles.values() for c in each), default=None)
    free = [c for c in free if length is None or abs(len(c.values) - length) <= 1]
    free = [c for c in free if not _is_counter(c)]
    targets = {set_point_of(column) for column in free if is_set_point(column)} - {""}
    measured = [column for column in free if not is_set_point(column)]
    free = measured if len(measured) + len(roles.keys() & {"u", "y"}) > 1 else free
    groups = [[*group] for _, group in itertools.groupby(free, _stem)]
    if len(groups) + len(roles.keys() & {"u", "y"}) < 2:
        groups = [[column] for column in free]
    inputs = [g for g in groups if re.search(_LIKE_AN_INPUT, words(g[0].label or g[0].name))]
    controlled = [column for column in free if signal_words(column) in targets]
    return [
        {"u": u, "y": y}
        for u in ([roles["u"]] if "u" in roles else inputs or groups)
        for y in ([roles["y"]] if "y" in roles else [controlled] if controlled else groups)
        if not set(u) & set(y) and len(u[0].values) == len(y[0].values)
    ]


def _stem(column: Column) -> str:
    return re.sub(r"\d+$", "", signal_words(column)) or str(column.number)


def _is_counter(column: Column) -> bool:
    is_ramp = column.values.ndim == 1 and bool(np.all(np.diff(column.values) == 1))
    return is_ramp and re.fullmatch(_LIKE_A_COUNTER, signal_words(column)) is not None


def _are_numbered(columns: list[Column]) -> bool:
    """Whether the names run u1, u2, ... in order, unlike `y` and `y_raw`."""
    for names in ([*map(signal_words, columns)], [words(column.label) for column in columns]):
        stem = names[0].partition(" ")[0]
        if any(names == [f"{stem} {first + n}" for n in range(len(names))] for first in (0, 1)):
            return True
    return False


def _one_time(selection: Selection, roles: Roles) -> list[Column]:
    """The time of the signals. Elapsed time is finer than the clock, where a log has both."""
    times, signals = roles["time"], roles["u"] + roles["y"]
    if "time" in selection.chosen:
        if len(times) > 1:
            raise ValueError("columns gives the role time more than once")
        return times
    times = [time for time in times if belongs_with(time, signals)] or [
        time for time in times if len(time.values) == len(signals[0].values)
    ]
    times = [time for time in times if not time.is_clock] or times
    if all(np.array_equal(time.values, times[0].values, equal_nan=True) for time in times):
        return times[:1]
    if len({(time.file, time.name.rpartition(".")[0]) for time in times}) > 1 and all(
        time.role for time in times
    ):
        raise ValueError(f"the signals are not at the same times: {times[0]} and {times[1]} differ")
    raise selection.unclear("several columns could be time", ({"time": [time]} for time in times))


def _set_points(table: list[Column], roles: Roles, notes: list[str]) -> Roles:
    """A set point for each output, if the headings give one and the input is not itself one."""
    used = {column.number for columns in roles.values() for column in columns}
    outputs = roles["y"]
    found = [
        column
        for column in table
        if is_set_point(column)
        and column.number not in used
        and len(column.values) == len(outputs[0].values)
    ]
    if not found or any(map(is_set_point, roles["u"])):
        return {}
    paired = [[each for each in found if set_point_of(each) in _labels(y)] for y in outputs]
    if len(found) == len(outputs) == 1 and not paired[0]:
        # A lone set point is the output's, unless it names another signal or another number.
        wanted = set_point_of(found[0])
        others = {label for c in table + roles["u"] if c is not found[0] for label in _labels(c)}
        paired = [[] if wanted and wanted in others else found]
    columns = [each for fitting in paired for each in fitting]
    if any(len(fitting) != 1 for fitting in paired) or len(set(columns)) != len(outputs):
        reason = "it is not clear that there is one for each output"
    elif any(c.values.shape != y.values.shape for c, y in zip(columns, outputs, strict=True)):
        reason = "it is not shaped like the output"
    elif not all(np.isfinite(c.values).all() and np.isrealobj(c.values) for c in columns):
        reason = "not all of its values are numbers"
    else:
        return {"reference": columns}
    notes.append(f"{found[0]} was not read as a set point: {reason}")
    return {}


def _labels(signal: Column) -> list[str]:
    """What a set point's heading may call a signal: its name, or its number."""
    return [signal_words(signal), *re.findall(r"\d+$", signal_words(signal))]
