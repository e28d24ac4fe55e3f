"""Uncertainty weights for robust synthesis."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax._core.validation import checked_count, checked_probability
from hinfgp_jax.certificates.bounds import gain_bound
from hinfgp_jax.certificates.regions.constraints import checked_gp
from hinfgp_jax.export.envelope import fit_envelope
from hinfgp_jax.export.reduction import ReducedModel
from hinfgp_jax.export.responses import warped, whole_axis
from hinfgp_jax.process.frequencies import usual_band
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import replaced
from hinfgp_jax.systems.base import AbstractSystem, Parallel, Point, Poles
from hinfgp_jax.systems.lti import LTI
from hinfgp_jax.systems.timebase import bilinear, require_same_dt

_MOST_WEIGHT_POLES = 12
_WEIGHT_MARGIN = 1.0001  # covers the rounding of the scaled coefficients


def error_weight(gp: GP, risk: float, *, order: int = 4, nominal: Any = None) -> LTI:
    """A stable, minimum-phase `W` that covers the error at every frequency at once.

    Except with probability `risk`, the system is `nominal + W * delta` with `||delta||inf <= 1`.
    The shape of `W` is fitted, and its scale is certified by `gain_bound`.

    Args:
        order: The number of poles of `W`, and of its zeros.
        nominal: A result of `state_space`, or any stable system. By default, the mean.
    """
    gp, risk = checked_gp(gp), float(checked_probability("risk", risk))
    if checked_count("order", order, least=0) > _MOST_WEIGHT_POLES:
        raise ValueError(f"order must be at most {_MOST_WEIGHT_POLES}, got {order}")
    error = _error_about(gp, nominal)
    shape = _shape(error, risk, order)
    scale = float(gain_bound(error * LTI(shape.den, shape.num, gp.dt), risk))
    if not math.isfinite(scale):
        raise ValueError("no weight could be certified for this GP; try a lower order")
    return shape * (_WEIGHT_MARGIN * scale)


class _Negated(AbstractSystem):
    """Minus a reduced model. Its polynomials would lose the digits that its matrices keep."""

    matrices: tuple[Array, Array, Array, Array]
    z_poles: Poles
    omega_ref: Float[Array, ""] | None
    """`None` in discrete time."""

    def __call__(self, z: Point) -> Point:
        a, b, c, d = self.matrices
        top, bottom = (z, 1.0) if self.omega_ref is None else (self.omega_ref * (z - 1), z + 1)
        return -(c @ jnp.linalg.solve(top * jnp.eye(len(a)) - bottom * a, bottom * b) + d)[0, 0]

    def poles(self) -> Poles:
        return self.z_poles


def _error_about(gp: GP, nominal: Any) -> GP:
    if nominal is None:
        return gp.centered()
    if not isinstance(nominal, ReducedModel):
        return gp - nominal
    require_same_dt(**{"the GP": gp.dt, "nominal": nominal.dt})
    poles = jnp.asarray(np.linalg.eigvals(nominal.A), complex)
    negated = _Negated(
        tuple(map(jnp.asarray, (nominal.A, nominal.B, nominal.C, nominal.D))),  # type: ignore[arg-type]
        poles if gp.dt else bilinear(poles, gp.omega_ref),
        None if gp.dt else gp.omega_ref,
    )
    return replaced(gp, mean=negated if gp.mean is None else Parallel(gp.mean, negated))


def _shape(error: GP, risk: float, order: int) -> LTI:
    omega = whole_axis(error, 2048)
    reach = math.sqrt(2 - math.log(risk))
    size = abs(np.asarray(error.response(omega))) + reach * np.sqrt(error.variance(omega))
    size = np.maximum(size, 1e-9 * size.max() + 1e-150).reshape(-1, 4).max(axis=1)
    omega, (low, high) = omega.reshape(-1, 4).mean(axis=1), usual_band(error)
    importance = np.where((omega >= low) & (omega <= high), 1.0, 0.2)
    axis = warped(error, omega)
    corners = axis[0], axis[-1]
    if error.dt:  # a polynomial in z loses its digits when many roots crowd at 1 or -1
        least = 10 ** (-10 / max(order, 1))
        corners = max(axis[0], least), min(axis[-1], 1 / least)
    zeros, poles = fit_envelope(axis, size, importance, order, corners)
    if error.dt:
        zeros, poles = (1 + zeros) / (1 - zeros), (1 + poles) / (1 - poles)
    return LTI(np.poly(zeros).real, np.poly(poles).real, error.dt)
