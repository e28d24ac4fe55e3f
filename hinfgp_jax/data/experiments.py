"""Whatever a user passes as data, as a tuple of containers."""

from typing import Any

import numpy as np

from hinfgp_jax._core.optional import is_instance
from hinfgp_jax.data.containers import FrequencyData, TimeData

Data = FrequencyData | TimeData


def as_experiments(data: Any) -> tuple[Data, ...]:
    """One or several data sets, python-control's `FrequencyResponseData` among them."""
    experiments = tuple(map(_as_data, data if isinstance(data, list | tuple) else [data]))
    if not experiments:
        raise ValueError("data is an empty list")
    return experiments


def _as_data(data: Any) -> Data:
    if is_instance(data, "control", "FrequencyResponseData"):
        response = np.moveaxis(data.frdata, -1, 0)
        response = response[:, 0, 0] if response.shape[1:] == (1, 1) else response
        return FrequencyData(data.omega, response, dt=float(data.dt or 0))
    if not isinstance(data, Data):
        raise ValueError(f"data must be FrequencyData or TimeData, got {type(data).__name__}")
    return data
