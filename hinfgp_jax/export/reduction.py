"""State-space models of low order, with their errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal
from jaxtyping import Float, PRNGKeyArray

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax._core.validation import checked_count, checked_positive
from hinfgp_jax.certificates.regions.constraints import checked_gp
from hinfgp_jax.export.responses import mean_or_draw, warped, whole_axis
from hinfgp_jax.export.vector_fitting import RationalFit, fit_rational
from hinfgp_jax.kernels.interface import has_remainder
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.timebase import describe_dt

_MOST_STATES = 128
_ORDERS = (0, 1, 2, 4, 8, 16, 32, 64, _MOST_STATES)
_FITTED_POINTS = 1024

_Attempt = tuple[RationalFit, Float[np.ndarray, " n"]]
"""A fit and its errors."""


@dataclass(frozen=True, repr=False, eq=False)
class ReducedModel:
    """A stable state-space model, and how far it is from the response that it stands for.

    The errors are measured on a grid over the whole axis, finer than the one that was fitted.

    Attributes:
        error: The largest absolute error.
        relative_error: `error` over the response's peak gain.
        deviations: The largest error in the GP's standard deviations at the same frequency.
    """

    A: Float[np.ndarray, "order order"]
    B: Float[np.ndarray, "order 1"]
    C: Float[np.ndarray, "1 order"]
    D: Float[np.ndarray, "1 1"]
    dt: float
    error: float
    relative_error: float
    deviations: float

    @property
    def order(self) -> int:
        return len(self.A)

    def to_control(self) -> Any:
        return import_optional("control", "control").ss(self.A, self.B, self.C, self.D, self.dt)

    def to_scipy(self) -> Any:
        period = {"dt": self.dt} if self.dt else {}
        return scipy.signal.StateSpace(self.A, self.B, self.C, self.D, **period)

    def __repr__(self) -> str:
        return (
            f"ReducedModel(order {self.order}, {describe_dt(self.dt)}, error {self.error:.3g}: "
            f"{100 * self.relative_error:.3g}% of the peak gain, and up to "
            f"{self.deviations:.3g} standard deviations)"
        )


def state_space(
    gp: GP,
    order: int | None = None,
    *,
    tolerance: float | None = None,
    key: PRNGKeyArray | None = None,
) -> ReducedModel:
    """A stable model of low order for the mean, or with a `key` for one draw.

    By default the order is the lowest found whose error is everywhere within the GP's standard
    deviation, or for a draw within half of it, and within a tenth of the peak gain.

    Args:
        order: The number of states, whatever error that leaves.
        tolerance: The absolute error to allow at every frequency, in place of the default.
    """
    gp = checked_gp(gp)
    if order is not None and checked_count("order", order, least=0) > _MOST_STATES:
        raise ValueError(f"order must be at most {_MOST_STATES}, got {order}")
    if order is not None and tolerance is not None:
        raise ValueError("give order or tolerance, not both")
    # Joint draws of a kernel of infinite rank take the cube of their length.
    stride = 2 if key is not None and has_remainder(gp.kernel) else 8
    omega = whole_axis(gp, stride * (_FITTED_POINTS - 1) + 1)
    s, values = 1j * warped(gp, omega), mean_or_draw(gp, omega, key)
    peak = abs(values).max() or 1.0
    deviation = np.maximum(np.sqrt(gp.variance(omega)), 1e-10 * peak)
    allowed = np.minimum(deviation * (1.0 if key is None else 0.5), peak / 10)
    if tolerance is not None:
        allowed = np.full(len(s), float(checked_positive("tolerance", tolerance)))

    def fitted(order: int) -> _Attempt:
        fit = fit_rational(s[::stride], values[::stride], allowed[::stride], order)
        return fit, abs(fit(s) - values)

    fit, errors = _lowest_order(fitted, allowed) if order is None else fitted(order)
    a, b, c, d = fit.matrices()
    if gp.dt and len(a):
        a, b, c, d, _ = scipy.signal.cont2discrete((a, b, c, d), 2.0, "bilinear")
    error, deviations = float(errors.max()), float(np.max(errors / deviation))
    return ReducedModel(a, b, c, d, gp.dt, error, float(error / peak), deviations)


def _lowest_order(fitted: Callable[[int], _Attempt], allowed: np.ndarray) -> _Attempt:
    """By doubling and bisection. Errors do not always fall with the order, so it may miss one."""
    too_low, least = -1, math.inf
    for enough in _ORDERS:
        best = fitted(enough)
        least = min(least, np.max(best[1] / allowed))
        if least <= 1:
            break
        too_low = enough
    else:
        raise ValueError(
            f"with up to {_MOST_STATES} states, the error is still {least:.3g} times what is "
            "allowed; give a larger tolerance, or an order"
        )
    while enough - too_low > 1:
        trial = fitted(middle := (too_low + enough) // 2)
        if np.all(trial[1] <= allowed):
            best, enough = trial, middle
        else:
            too_low = middle
    return best
