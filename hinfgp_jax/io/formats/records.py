"""Columns with roles to the arrays of time records."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hinfgp_jax.io.formats.column import Column
from hinfgp_jax.io.formats.roles import Roles
from hinfgp_jax.io.formats.sampling import sampling_period
from hinfgp_jax.io.formats.units import given_units

_AXES = ["realisations", "periods", "samples", "channels"]


class Records(NamedTuple):
    u: Float[np.ndarray, "realisations samples *inputs"]
    y: Float[np.ndarray, "realisations samples *outputs"]
    reference: Float[np.ndarray, "realisations samples *outputs"] | None
    dt: float
    period: int | None
    is_batch: bool


def assemble_records(
    roles: Roles, table: list[Column], units: Sequence[str], axes: Sequence[str], dt: float | None
) -> Records:
    axes = [axis.replace("realizations", "realisations") for axis in axes]
    if axes and ("samples" not in axes or len(set(axes) & set(_AXES)) != len(axes)):
        raise ValueError(f"axes must be samples and any others of {', '.join(_AXES)}, each once")
    signals = {
        role: [_on_all_axes(column, axes) for column in columns]
        for role, columns in roles.items()
        if role != "time"
    }
    shapes = {array.shape[:3] for arrays in signals.values() for array in arrays}
    if len(shapes) > 1:
        found = ", ".join(f"{c} {c.values.shape}" for role in signals for c in roles[role])
        raise ValueError(f"the signals' lengths do not match: {found}")
    ((realisations, periods, samples),) = shapes

    time = roles["time"][0] if "time" in roles else None
    if time and time.values.shape not in ((samples,), (periods * samples,)):
        raise ValueError(f"{time} has shape {time.values.shape}, but there are {samples} samples")
    dt = sampling_period(time, table, given_units(units, [*roles]), dt)

    def joined(arrays: list[np.ndarray]) -> np.ndarray:
        array = np.concatenate(arrays, axis=-1).reshape(realisations, periods * samples, -1)
        return array[..., 0] if array.shape[-1] == 1 else array

    period = samples if "periods" in axes else None
    u, y = joined(signals["u"]), joined(signals["y"])
    reference = joined(signals["reference"]) if "reference" in signals else None
    if reference is not None and reference.shape != y.shape:
        raise ValueError("columns must give one reference for each output y, in the same order")
    return Records(u, y, reference, dt, period, "realisations" in axes)


def _on_all_axes(
    column: Column, axes: list[str]
) -> Float[np.ndarray, "realisations periods samples channels"]:
    values = column.numbers()
    if not axes and (values.ndim == 1 or (values.ndim == 2 and len(values) > values.shape[1])):
        axes = ["samples", "channels"][: values.ndim]
    if values.ndim == len(axes) - 1:  # one channel needs no axis
        axes = [axis for axis in axes if axis != "channels"]
    if values.ndim != len(axes):
        raise ValueError(
            f"{column} has shape {values.shape}: give axes, naming each in order as one of "
            f"{', '.join(_AXES)}"
        )
    order = axes + [axis for axis in _AXES if axis not in axes]
    padded = values.reshape(values.shape + (1,) * (len(_AXES) - values.ndim))
    return padded.transpose([order.index(axis) for axis in _AXES])
