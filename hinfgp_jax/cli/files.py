"""The files that commands read and write."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax.cli.flags import naming_flags
from hinfgp_jax.io.atomic import checked_target, replacing
from hinfgp_jax.io.reading import read
from hinfgp_jax.io.saving import load
from hinfgp_jax.loops.plant import Plant, UncertainPlant, as_plant
from hinfgp_jax.loops.plant_matrix import PlantMatrix
from hinfgp_jax.process.caveats import Doubt
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.matrix import GPMatrix
from hinfgp_jax.systems.lti import LTI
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


def read_model(path: str, channel: Sequence[int] | None, overrule: Sequence[Doubt]) -> GP | Plant:
    model = load(path)
    model = as_plant(model) if isinstance(model, UncertainPlant) else model
    matrix = model if isinstance(model, GPMatrix | PlantMatrix) else PlantMatrix(((model,),))
    outputs, inputs = matrix.shape
    row, column = channel or ((1, 1) if matrix.shape == (1, 1) else (0, 0))
    if not (1 <= row <= outputs and 1 <= column <= inputs):
        raise ValueError(
            f"{path} has {outputs} x {inputs} outputs and inputs, and a certificate is for one "
            "pair: give --channel OUTPUT INPUT, counted from 1"
        )
    entry = matrix[row - 1, column - 1]
    return entry.overrule(*overrule) if overrule else entry


def read_controller(path: str, dt: float) -> LTI:
    rows = read_controller_rows(path, dt)
    if len(rows) > 1 or len(rows[0]) > 1:
        raise ValueError(f"--controller {path}: a certificate is for one controller, not a list")
    return rows[0][0]


def read_controller_rows(path: str, dt: float) -> list[list[LTI]]:
    """One controller, a list with one for each output, or such a list for each input."""
    with open(path, "rb") as file:
        content = file.read(_MOST_CONTROLLER_BYTES + 1)
    try:
        if len(content) > _MOST_CONTROLLER_BYTES:
            raise ValueError("it is larger than 1 MB")
        fields = json.loads(content)
        row = fields if isinstance(fields, list) and fields else [fields]
        rows = row if all(isinstance(x, list) and x for x in row) else [row]
        return [[_controller(entry, dt) for entry in row] for row in rows]
    except (ValueError, RecursionError) as error:
        kind = "not a JSON file: " if isinstance(error, json.JSONDecodeError | UnicodeError) else ""
        raise ValueError(f"--controller {path}: {kind}{error}") from None


def _controller(fields: Any, dt: float) -> LTI:
    fields = fields.get("controller", fields) if isinstance(fields, dict) else None
    if not isinstance(fields, dict) or not {"num", "den", "dt"} <= fields.keys():
        raise ValueError('it must be like {"num": [1, 2], "den": [1, 0], "dt": 0}')
    controller = LTI(fields["num"], fields["den"], fields["dt"])
    if len(controller.den) > _MOST_COEFFICIENTS:
        raise ValueError(f"den has more than {_MOST_COEFFICIENTS} coefficients")
    require_same_dt(**{"the controller": controller.dt, "the model": dt})
    return controller


def require_matplotlib() -> None:
    import_optional("matplotlib.figure", "plot")


def write_bode(
    path: str, title: str, model: Any, data: Any, annotate: Callable[[Any], None] | None = None
) -> None:
    # A bare Figure needs no display, and leaves pyplot's state alone.
    from matplotlib.figure import Figure

    from hinfgp_jax.plots import bode, canvas

    outputs, inputs = getattr(getattr(model, "posterior", model), "shape", (1, 1))
    figure = Figure(figsize=(3 + 5 * inputs, 2 + 3.5 * outputs), layout="constrained")
    axes = figure.subplots(2 * outputs, inputs, sharex=True)
    bode(model, data, axes=axes)
    if annotate:
        annotate(axes)
    figure.suptitle(canvas.plain(title), fontsize="medium")
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)


def _is_same_file(path: str, other: str) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.samefile(path, other)
    return os.path.realpath(path) == os.path.realpath(other)
