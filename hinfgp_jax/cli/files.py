"""The files that commands read and write."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax._core.validation import checked_positive, checked_scalar
from hinfgp_jax.analysis.responses import overruled, shape_of
from hinfgp_jax.cli.flags import naming_flags
from hinfgp_jax.io.atomic import checked_target, replacing
from hinfgp_jax.io.reading import read
from hinfgp_jax.io.saving import load
from hinfgp_jax.loops.models import Model, SingleModel
from hinfgp_jax.loops.plant import UncertainPlant, as_plant
from hinfgp_jax.process.caveats import Doubt
from hinfgp_jax.systems.lti import LTI, System
from hinfgp_jax.systems.statespace import StateSpace, as_state_space
from hinfgp_jax.systems.timebase import require_same_dt

_PICTURES = (".png", ".pdf", ".svg")
_MOST_CONTROLLER_BYTES, _MOST_COEFFICIENTS = 1_000_000, 1000


def check_outputs(inputs: Sequence[str], **outputs: str | None) -> None:
    """Refuses, before any work, an output that would fail or would destroy a file in use."""
    taken = dict.fromkeys(inputs, "an input")
    for flag, path in outputs.items():
        if path is None:
            continue
        try:
            checked_target(path)
        except OSError as error:
            raise ValueError(f"--{flag}: {error}") from None
        for other, role in taken.items():
            if _is_same_file(path, other):
                raise ValueError(f"--{flag} {path} is also {role}; choose another name")
        taken[path] = f"given to --{flag}"
        if flag == "plot" and Path(path).suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}, got {path}")


def read_measurement(paths: Sequence[str], options: dict[str, Any]) -> Any:
    with naming_flags(paths):
        return read(*paths, **options)


def read_model(path: str, channel: Sequence[int] | None, overrule: Sequence[Doubt]) -> Model:
    return chosen(load(path), path, channel, overrule)


def chosen(
    model: Model, name: str, channel: Sequence[int] | None, overrule: Sequence[Doubt]
) -> Model:
    """The whole model, or the entry that `--channel` names."""
    (outputs, inputs), (row, column) = shape_of(model), channel or (1, 1)
    if not (1 <= row <= outputs and 1 <= column <= inputs):
        raise ValueError(
            f"{name} has {outputs} x {inputs} outputs and inputs: give --channel OUTPUT INPUT, "
            "counted from 1"
        )
    if not isinstance(model, SingleModel) and (channel or outputs * inputs == 1):
        model = model[row - 1, column - 1]
    plant: Any = as_plant(model) if isinstance(model, UncertainPlant) else model
    return overruled(plant, overrule)


def read_controller_file(path: str) -> Any:
    """What it holds, without the report around it."""
    with open(path, "rb") as file:
        content = file.read(_MOST_CONTROLLER_BYTES + 1)
    with _naming_controller(path):
        if len(content) > _MOST_CONTROLLER_BYTES:
            raise ValueError("it is larger than 1 MB")
        return _unwrapped(json.loads(content))


def stated_timing(fields: Any) -> tuple[float | None, float | None]:
    """The period and the computing delay, if the file says that its controller is sampled."""
    if not (isinstance(fields, dict) and "computing_delay" in fields):
        return None, None
    period = checked_positive("the controller's dt", fields.get("dt", 0))
    delay = checked_scalar("its computing_delay", fields["computing_delay"])
    return float(period), float(delay)


def as_controller(fields: Any, path: str, dt: float) -> System:
    rows = _rows(fields, path, dt)
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    with _naming_controller(path):
        return as_state_space(rows, dt, "it")


def read_running_controller(path: str, dt: float) -> list[list[System]]:
    """A row for each of the plant's inputs."""
    rows = _rows(read_controller_file(path), path, dt)
    if isinstance(whole := rows[0][0], StateSpace) and whole.shape != (1, 1):
        raise ValueError(f"--controller {path}: for a measurement, give a list of its entries")
    return rows


def _rows(fields: Any, path: str, dt: float) -> list[list[System]]:
    """Of one controller, a list with one for each output, or such a list for each input."""
    row = fields if isinstance(fields, list) and fields else [fields]
    rows = row if all(isinstance(x, list) and x for x in row) else [row]
    with _naming_controller(path):
        return [[_system(_unwrapped(entry), dt) for entry in row] for row in rows]


def _unwrapped(fields: Any) -> Any:
    return fields.get("controller", fields) if isinstance(fields, dict) else fields


def _system(fields: Any, dt: float) -> System:
    keys = fields.keys() if isinstance(fields, dict) else set()
    system: System
    if {"num", "den", "dt"} <= keys:
        system = LTI(fields["num"], fields["den"], fields["dt"])
    elif {*"ABCD", "dt"} <= keys:
        system = StateSpace(*(fields[x] for x in (*"ABCD", "dt")))
    else:
        raise ValueError(
            'it must be like {"num": [1, 2], "den": [1, 0], "dt": 0}, or have A, B, C, D and dt'
        )
    if isinstance(system, LTI) and len(system.den) > _MOST_COEFFICIENTS:
        raise ValueError(f"den has more than {_MOST_COEFFICIENTS} coefficients")
    try:
        require_same_dt(**{"the controller": system.dt, "the model": dt})
    except ValueError as error:
        hint = ". For a digital controller, give --sample-rate" * (system.dt > dt)
        raise ValueError(f"{error}{hint}") from None
    return system


@contextmanager
def _naming_controller(path: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, RecursionError) as error:
        kind = "not a JSON file: " if isinstance(error, json.JSONDecodeError | UnicodeError) else ""
        raise ValueError(f"--controller {path}: {kind}{error}") from None


def require_matplotlib() -> None:
    import_optional("matplotlib.figure", "plot")


def write_bode(
    path: str, title: str, model: Any, data: Any, annotate: Callable[[Any], None] | None = None
) -> None:
    from hinfgp_jax.plots import bode, canvas
    from hinfgp_jax.reports.pictures import new_figure

    axes = (figure := new_figure(8, 5.5)).subplots(2, sharex=True)
    bode(model, data, axes=axes)
    if annotate:
        annotate(axes)
    figure.suptitle(canvas.plain(title), fontsize="medium")
    write_figure(path, figure)


def write_figure(path: str, figure: Any) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)


def _is_same_file(path: str, other: str) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.samefile(path, other)
    return os.path.realpath(path) == os.path.realpath(other)
