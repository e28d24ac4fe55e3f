"""Columns with roles to the arrays of a frequency response."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from hinfgp_jax.io.formats.roles import Roles
from hinfgp_jax.io.formats.units import RAD_PER_SECOND, RADIANS, UNITS, given_units, unit_of


class Sweep(NamedTuple):
    omega: Float[np.ndarray, " n"]
    response: Complex[np.ndarray, "n *channels"]
    variance: Float[np.ndarray, "..."] | None
    coherence: Float[np.ndarray, "..."] | None


def assemble_sweep(roles: Roles, units: Sequence[str]) -> Sweep:
    columns = {role: column for role, (column,) in roles.items()}
    given = given_units(units, [*columns])
    unit = {role: unit_of(columns[role], role, given) or "" for role in UNITS if role in columns}
    if missing := [role for role in unit if not unit[role]]:
        choices = "; ".join(f"{role}: {', '.join(UNITS[role])}" for role in missing)
        raise ValueError(
            f"the file gives no clear unit for {', '.join(missing)}: give units ({choices})"
        )

    values = {role: column.numbers(real=role != "response") for role, column in columns.items()}
    shapes = {role: array.shape for role, array in values.items() if role != "variance"}
    frequency, *others = shapes.pop("frequency"), *shapes.values()
    if len(set(others)) > 1 or others[0][:1] != frequency:
        raise ValueError(f"the columns' shapes do not match: frequency {frequency}, {shapes}")
    columns["frequency"].require(values["frequency"] >= 0, "is a frequency and cannot be negative")
    if "coherence" in values:
        in_range = (values["coherence"] >= 0) & (values["coherence"] <= 1 + 1e-4)
        skip = f'columns="_={columns["coherence"].name}" skips it'
        columns["coherence"].require(in_range, f"must be between 0 and 1 ({skip})")
        values["coherence"] = np.minimum(values["coherence"], 1)

    if "response" in values:
        response = values["response"]
    elif "real" in values:
        response = values["real"] + 1j * values["imaginary"]
    else:
        gain = values["magnitude"]
        if unit["magnitude"] == "dB":
            # Instruments mark an overload with a huge number, such as 9.9e37.
            columns["magnitude"].require(gain < 1000, "is too large for a gain in dB")
            gain = 10 ** (gain / 20)
        columns["magnitude"].require(gain >= 0, "is a linear gain and cannot be negative")
        response = gain * np.exp(1j * values["phase"] * RADIANS[unit["phase"]])
    omega = values["frequency"] * RAD_PER_SECOND[unit["frequency"]]
    return Sweep(omega, response, values.get("variance"), values.get("coherence"))
