"""Ready multipliers for `iqc_bound`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from hinfgp_jax._core.validation import checked_positive, checked_scalar, is_traced
from hinfgp_jax.certificates.regions.base import Scalar
from hinfgp_jax.certificates.regions.constraints import GainLimit
from hinfgp_jax.certificates.regions.quadric import AbstractConstraint, Quadric
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.base import Poles
from hinfgp_jax.systems.lti import LTI, Rational, as_lti
from hinfgp_jax.systems.timebase import on_circle

__all__ = ["gain", "passivity", "sector", "weighted_gain"]


def gain(gamma: Any) -> AbstractConstraint:
    """`|f| <= gamma`."""
    return GainLimit(checked_positive("gamma", gamma))


def weighted_gain(weight: Any, gamma: Any = 1.0) -> AbstractConstraint:
    """`|weight * f| <= gamma`. Only the magnitude of the system `weight` counts."""
    gamma = checked_positive("gamma", gamma)
    if isinstance(weight, int | float) or getattr(weight, "shape", None) == ():
        return GainLimit(gamma / checked_positive("weight", weight))
    return _WeightedGain(as_lti(weight, None, "weight"), gamma)


def passivity(input_index: Any = 0.0, output_index: Any = 0.0) -> AbstractConstraint:
    """`Re f >= input_index + output_index * |f|**2`. Negative indices allow a shortage."""
    constant = -checked_scalar("input_index", input_index)
    return _Constant(constant, jnp.array(0.5), -checked_scalar("output_index", output_index))


def sector(lower: Any, upper: Any) -> AbstractConstraint:
    """`f` lies in the disk whose diameter is the real interval from `lower` to `upper`."""
    lower, upper = checked_scalar("lower", lower), checked_scalar("upper", upper)
    if not is_traced(lower, upper) and float(lower) >= float(upper):
        raise ValueError(f"lower must be below upper, got {lower} and {upper}")
    return _Constant(-lower * upper, (lower + upper) / 2, jnp.where(lower < upper, -1.0, jnp.nan))


class _Constant(AbstractConstraint):
    constant: Scalar
    linear: Scalar
    quadratic: Scalar

    def quadric(self, gp: GP, angle: Scalar) -> Quadric:
        return Quadric(self.constant, self.linear + 0j, self.quadratic)


class _WeightedGain(AbstractConstraint):
    weight: LTI
    gamma: Scalar

    def _system(self, gp: GP) -> Rational:
        return Rational(as_lti(self.weight, gp.dt, "weight"), gp.omega_ref)

    def quadric(self, gp: GP, angle: Scalar) -> Quadric:
        # With the fraction cleared, a pole or a zero on the circle is harmless.
        weight = self._system(gp)
        scale = jnp.max(abs(jnp.stack(weight.fraction(on_circle(1.0)))))
        num, den = (_squared_size(part * (1 / scale)) for part in weight.fraction(on_circle(angle)))
        return Quadric(self.gamma * den, jnp.zeros((), complex), -num / self.gamma)

    def poles(self, gp: GP) -> Poles:
        weight = self._system(gp)
        return jnp.concatenate([weight.poles(), weight.zeros()])


def _squared_size(value: Array) -> Array:
    return value.real**2 + value.imag**2
