"""State-space models of low order, with their errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy
from jaxtyping import Float, PRNGKeyArray

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax._core.validation import checked_count, checked_positive
from hinfgp_jax.export.responses import warped, warped_poles, whole_axis
from hinfgp_jax.export.vector_fitting import RationalFit, fit_rational
from hinfgp_jax.kernels.interface import has_remainder
from hinfgp_jax.loops.coprime import CoprimePlant, Points, from_s, mirrored, product
from hinfgp_jax.loops.models import Result, SingleModel, single_model
from hinfgp_jax.loops.plant import Plant, as_plant
from hinfgp_jax.systems.timebase import describe_dt

if TYPE_CHECKING:
    import control

_MOST_STATES = 128
_ORDERS = (0, 1, 2, 4, 8, 16, 32, 64, _MOST_STATES)
_FITTED_POINTS = 1024

_Attempt = tuple[RationalFit, Float[np.ndarray, " n"]]
"""A fit and its errors."""


@dataclass(frozen=True, repr=False, eq=False)
class ReducedModel:
    """A state-space model, and how far it is from the response that it stands for.

    The errors are measured on a grid over the whole axis, finer than the one that was fitted.
    Below the measured band they are divided by the growth of any integrators.

    Attributes:
        A: The state matrix. Poles below the band come first, then unstable ones.
        B: The input matrix.
        C: The output matrix.
        D: The feedthrough.
        dt: The sampling period in seconds, or 0 for continuous time.
        error: The largest absolute error.
        relative_error: `error` over the response's peak gain.
        deviations: The largest error in the model's standard deviations at the same frequency.
        doubts: Those of the model that it stands for.
        warnings: Those of the model that it stands for.
    """

    A: Float[np.ndarray, "order order"]
    B: Float[np.ndarray, "order 1"]
    C: Float[np.ndarray, "1 order"]
    D: Float[np.ndarray, "1 1"]
    dt: float
    error: float
    relative_error: float
    deviations: float
    doubts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def to_control(self) -> "control.StateSpace":
        """Converts it for python-control.

        Returns:
            The same matrices and `dt`.
        """
        return import_optional("control", "control").ss(self.A, self.B, self.C, self.D, self.dt)

    def to_scipy(self) -> "scipy.signal.StateSpace":
        """Converts it for SciPy.

        Returns:
            The same matrices and `dt`.
        """
        period = {"dt": self.dt} if self.dt else {}
        return scipy.signal.StateSpace(self.A, self.B, self.C, self.D, **period)

    def __repr__(self) -> str:
        doubts = f"; doubts: {', '.join(self.doubts)}" * bool(self.doubts)
        warnings = f"; warnings: {len(self.warnings)}" * bool(self.warnings)
        return (
            f"ReducedModel(order {self.order}, {describe_dt(self.dt)}, error {self.error:.3g}: "
            f"{100 * self.relative_error:.3g}% of the peak gain, and up to "
            f"{self.deviations:.3g} standard deviations{doubts}{warnings})"
        )


def state_space(
    gp: SingleModel | Result,
    order: int | None = None,
    *,
    tolerance: float | None = None,
    key: PRNGKeyArray | None = None,
) -> ReducedModel:
    """A model of low order for the mean, or with a `key` for one draw.

    It has the plant's unstable poles and integrators, and is otherwise stable. By default the order
    is the lowest found whose error is everywhere within the standard deviation, or for a draw
    within half of it, and within a tenth of the peak gain.

    Args:
        gp: A GP, a plant, or the result of `fit` or `identify`.
        order: The number of states, whatever error that leaves.
        tolerance: The absolute error to allow at every frequency, in place of the default.
        key: A JAX random key, to export a draw.

    Returns:
        The matrices, with their measured error.

    Example:
        >>> import numpy as np
        >>> import hinfgp_jax as hgp
        >>> error = hgp.GP(hgp.kernels.Cozine(0.5, 1.0, 0.01), dt=0)
        >>> plant = hgp.UncertainPlant(hgp.LTI([1], [1, 1, -2], dt=0), multiplicative=error)
        >>> np.linalg.eigvals(hgp.export.state_space(plant).A).real.round(3)
        array([ 1., -2.])
    """
    model = single_model(gp, "gp")
    if order is not None and checked_count("order", order, least=0) > _MOST_STATES:
        raise ValueError(f"order must be at most {_MOST_STATES}, got {order}")
    if order is not None and tolerance is not None:
        raise ValueError("give order or tolerance, not both")
    plant, dt = _mean_or_draw(as_plant(model), key), model.dt
    unfounded = plant.unfounded_poles if key is None else plant.slow_poles[:0]
    fixed = warped_poles(plant.persistent_poles[~np.isin(plant.persistent_poles, unfounded)], dt)
    if order is not None and order < len(fixed):
        raise ValueError(f"order must be at least {len(fixed)}, for the unstable and slow poles")
    # Joint draws of a kernel of infinite rank take the cube of their length.
    stride = 2 if key is not None and has_remainder(plant.plant.gp.kernel) else 8
    omega = whole_axis(plant, stride * (_FITTED_POINTS - 1) + 1)
    s, points = 1j * warped(omega, dt), from_s(1j * omega, dt)
    draw = plant.gp_at(points)
    values, coprime = (np.divide(*form(points, draw)) for form in (plant.fraction, plant.factors))
    growth = _growth(plant, points)
    peak = np.max(abs(values) / growth) or 1.0
    deviation = np.maximum(plant.deviation(omega), 1e-10 * peak * growth)
    allowed = np.minimum(deviation * (1.0 if key is None else 0.5), growth * peak / 10)
    reflection = product(points, unfounded) / product(points, mirrored(unfounded, dt))
    allowed += abs(values * (reflection / reflection[-1] - 1))
    if tolerance is not None:
        least = np.max(abs(values - coprime) / growth)
        if checked_positive("tolerance", tolerance) <= least:
            raise ValueError(f"tolerance must be above {least:.3g}, to have no pole too many")
        allowed = growth * tolerance - abs(values - coprime)

    def fitted(stable_poles: int) -> _Attempt:
        some, upper = slice(None, None, stride), fixed[fixed.imag >= 0]
        fit = fit_rational(s[some], coprime[some], allowed[some], stable_poles, upper)
        return fit, abs(fit(s) - coprime)

    fit, _ = _lowest_order(fitted, allowed) if order is None else fitted(order - len(fixed))
    a, b, c, d = fit.matrices()
    if dt and len(a):
        a, b, c, d, _ = scipy.signal.cont2discrete((a, b, c, d), 2.0, "bilinear")
    errors = abs(fit(s) - values)
    error, deviations = float(np.max(errors / growth)), float(np.max(errors / deviation))
    measures = error, float(error / peak), deviations
    return ReducedModel(a, b, c, d, dt, *measures, model.doubts, model.warnings)


def _mean_or_draw(plant: Plant, key: PRNGKeyArray | None) -> CoprimePlant:
    if key is None:
        return CoprimePlant.mean(plant)
    draw = CoprimePlant(plant, lambda points: np.asarray(plant.gp.sample_at(key, points, 1)[0]))
    if has_remainder(plant.gp.kernel) and (plant.cancelled or not draw.has_known_poles):
        raise ValueError("a draw of a plant with uncertain poles needs a kernel of finite rank")
    return draw


def _growth(plant: CoprimePlant, points: Points) -> Float[np.ndarray, " n"]:
    """What slow poles multiply the gain by, once they are nearer than the band's edge is to 0."""
    edge = plant.usual_band[0] * (plant.plant.dt or 1)
    return np.prod(np.maximum(edge / abs(points[:, None] - plant.slow_poles), 1), axis=1)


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
