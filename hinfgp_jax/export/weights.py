"""Uncertainty weights for robust synthesis."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hinfgp_jax._core.validation import checked_count, checked_probability
from hinfgp_jax.certificates.bounds import gain_bound
from hinfgp_jax.certificates.result import Status, doubt_status
from hinfgp_jax.export.additive_error import additive_error
from hinfgp_jax.export.envelope import fit_envelope
from hinfgp_jax.export.reduction import ReducedModel
from hinfgp_jax.export.responses import warped, whole_axis
from hinfgp_jax.loops.coprime import CoprimePlant, from_s, product
from hinfgp_jax.loops.models import Result, SingleModel, single_model
from hinfgp_jax.loops.plant import as_plant
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.lti import LTI
from hinfgp_jax.systems.types import SystemLike

_MOST_WEIGHT_POLES = 12
_WEIGHT_MARGIN = 1.0001  # covers the rounding of the scaled coefficients
_LEAST_POLYNOMIAL = 1e-10  # in z and over its coefficients: it then keeps five digits
_POINTS, _CORNERS = 2048, 32


def error_weight(
    gp: SingleModel | Result,
    risk: float,
    *,
    order: int = 4,
    nominal: ReducedModel | SystemLike | None = None,
) -> LTI:
    """A minimum-phase `W` that covers the additive error at every frequency at once.

    Except with probability `risk`, `|G - nominal| <= |W|` on the whole axis, and `G` has as many
    unstable poles as `nominal`. So a controller that stabilises `nominal` with `|W K S| < 1`
    stabilises `G`. The shape of `W` is fitted, and its scale is certified by `gain_bound`.

    If the plant has poles below the measured band, or comes from closed-loop data, no additive
    weight can cover it below that band. Then `|G - nominal| <= |W|` holds from the lowest measured
    frequency up, and stability does not follow from it alone: check the controller with
    `instability_bound`. `W` has those slow poles at their best guess, and is otherwise stable.

    Args:
        gp: A GP, a plant, or the result of `fit` or `identify`. One with a doubt is refused.
        risk: The probability that the weight may fail.
        order: The number of poles of `W`, and of its zeros, beside the slow ones.
        nominal: A result of `state_space`, or any system with the plant's slow poles and as many
            unstable ones. By default, the mean.

    Returns:
        The weight, in the plant's units and time base.

    Example:
        >>> import hinfgp_jax as hgp
        >>> gp = hgp.GP(hgp.kernels.Cozine(0.9, 1.0, 0.02), hgp.LTI([0.2], [1, -0.8]))
        >>> weight = hgp.export.error_weight(gp, risk=0.01, order=2)
        >>> bool(abs(weight.response(1.0)) > 2 * gp.variance(1.0) ** 0.5)
        True
    """
    plant, risk = as_plant(single_model(gp, "gp")), float(checked_probability("risk", risk))
    if checked_count("order", order, least=0) > _MOST_WEIGHT_POLES:
        raise ValueError(f"order must be at most {_MOST_WEIGHT_POLES}, got {order}")
    if status := int(doubt_status(plant.gp, jnp.array([0, jnp.pi]))):
        raise ValueError(f"no weight can be certified. {Status(status).message}")
    mean, dt = CoprimePlant.mean(plant), plant.dt
    omega, slow = whole_axis(mean, _POINTS), mean.slow_poles
    corner = _flattening_corner(mean, omega, order)
    error, scale = additive_error(mean, nominal, corner), _WEIGHT_MARGIN
    band = None
    if error.denominator is not None:
        risk, band = risk / 2, (mean.usual_band[0], math.inf)
        omega = mean.grid((band[0], omega[-1]), _POINTS)
        change = float(gain_bound(error.denominator, risk, band=band))
        if not change < 1:
            raise ValueError(
                "no additive weight exists at this risk: the closed-loop data leave open whether "
                "a pole of the plant is stable. Measure more, or take error_weight(plant.gp, "
                "risk), which covers the closed loop's response"
            )
        scale /= 1 - change
    shape = _shape(error.numerator, mean, omega, risk, order)
    scale *= float(gain_bound(error.numerator * LTI(shape.den, shape.num, dt), risk, band=band))
    if not math.isfinite(scale):
        raise ValueError("no weight could be certified for this model; try a lower order")
    if len(slow):
        shape *= LTI(np.poly([corner] * len(slow)), np.poly(slow).real, dt)
    return shape * scale


def _flattening_corner(mean: CoprimePlant, omega: Float[np.ndarray, " n"], order: int) -> float:
    """The zero, in `z` or `s`, that best follows the error when it comes with each slow pole."""
    (low, high), dt, slow = mean.usual_band, mean.plant.dt, mean.slow_poles
    least = min(_least_corner(mean, order) / dt, high) if dt else 0
    corners = from_s(-np.geomspace(max(low, least), high, _CORNERS), dt)
    if not len(slow):
        return float(corners[0])
    points = from_s(1j * omega, dt)
    size = np.log(mean.deviation(omega) * abs(product(points, slow)) + 1e-300)
    rest = size - len(slow) * np.log(abs(points - corners[:, None]))
    return float(corners[np.argmin(np.std(rest[:, (omega >= low) & (omega <= high)], axis=1))])


def _least_corner(mean: CoprimePlant, order: int) -> float:
    """In rad/sample. A polynomial in `z` loses its digits when many roots crowd at 1 or -1."""
    slow = (mean.usual_band[0] * mean.plant.dt) ** len(mean.slow_poles)
    return min((_LEAST_POLYNOMIAL / slow) ** (1 / max(order, 1)), 0.5)


def _shape(
    error: GP, mean: CoprimePlant, omega: Float[np.ndarray, " n"], risk: float, order: int
) -> LTI:
    reach = math.sqrt(2 - math.log(risk))
    size = abs(np.asarray(error.response(omega))) + reach * np.sqrt(error.variance(omega))
    size = np.maximum(size, 1e-9 * size.max() + 1e-150).reshape(-1, 4).max(axis=1)
    omega, (low, high) = omega.reshape(-1, 4).mean(axis=1), mean.usual_band
    importance = np.where((omega >= low) & (omega <= high), 1.0, 0.2)
    axis = warped(omega, error.dt)
    corners = axis[0], axis[-1]
    if error.dt:
        least = _least_corner(mean, order)
        corners = max(axis[0], least), min(axis[-1], 1 / least)
    zeros, poles = fit_envelope(axis, size, importance, order, corners)
    if error.dt:
        zeros, poles = (1 + zeros) / (1 - zeros), (1 + poles) / (1 - poles)
    return LTI(np.poly(zeros).real, np.poly(poles).real, error.dt)
