"""Frequency responses of the mean and of draws."""

from typing import Any

import numpy as np
from jaxtyping import Complex, PRNGKeyArray

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax._core.validation import checked
from hinfgp_jax.certificates.regions.constraints import checked_gp
from hinfgp_jax.process.frequencies import resolving_grid, whole_band
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.matrix import GPMatrix
from hinfgp_jax.systems.timebase import checked_omega


def frequency_response(gp: GP | GPMatrix, omega: Any, *, key: PRNGKeyArray | None = None) -> Any:
    """The mean, or with a `key` one draw, as python-control's `FrequencyResponseData`."""
    control = import_optional("control", "control")
    if key is not None or not isinstance(gp, GPMatrix):
        gp = checked_gp(gp)
    omega = checked_omega(checked("omega", omega, lambda x: x >= 0, "non-negative"), gp.dt)
    if omega.ndim != 1 or not omega.size:
        raise ValueError(f"omega must be a list of frequencies, got shape {omega.shape}")
    omega = np.unique(omega)
    return control.frd(np.moveaxis(mean_or_draw(gp, omega, key), 0, -1), omega, dt=gp.dt)


def mean_or_draw(
    gp: Any, omega: np.ndarray, key: PRNGKeyArray | None
) -> Complex[np.ndarray, "n ..."]:
    return np.asarray(gp.response(omega) if key is None else gp.sample(key, omega, 1)[0])


def warped(gp: GP, omega: np.ndarray) -> np.ndarray:
    """Fits are made in `s`, which in discrete time is `(z - 1) / (z + 1)`."""
    return np.tan(omega * gp.dt / 2) if gp.dt else omega


def whole_axis(gp: GP, count: int) -> np.ndarray:
    low, high = whole_band(gp)
    # The Nyquist frequency itself is at infinity in `s`.
    return resolving_grid(gp, (low, high - low if gp.dt else high), count)
