"""The negative-feedback loop, with every fraction cleared so that integrators are harmless."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from hinfgp_jax.certificates.regions.constraints import checked_gp
from hinfgp_jax.controllers import _with_dt
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.base import Point
from hinfgp_jax.systems.lti import LTI, Rational, as_lti

FUNCTIONS = ("S", "T", "KS", "GS")

Affine = Complex[Array, " 2"]
"""`[a, b]` stands for `a + b f`, where `f` is the value of the GP."""


class UncertainPlant(eqx.Module):
    """A known system, which may be unstable, with a GP error.

    Give one of `additive`, for `nominal + error`, and `multiplicative`, for
    `nominal * (1 + error)`. With a stable `nominal`, those expressions are GPs and serve as well.
    """

    nominal: LTI
    error: GP
    multiplicative: bool = eqx.field(static=True)

    def __init__(
        self, nominal: Any, *, additive: GP | None = None, multiplicative: GP | None = None
    ) -> None:
        if (additive is None) == (multiplicative is None):
            raise ValueError("give exactly one of additive and multiplicative")
        self.multiplicative = additive is None
        self.error = checked_gp(multiplicative if additive is None else additive, "the error")
        self.nominal = _proper(nominal, self.error.dt, "nominal")

    @property
    def dt(self) -> float:
        return self.error.dt


class Loop(eqx.Module):
    gp: GP
    controller: Rational
    nominal: Rational | None
    multiplicative: bool = eqx.field(static=True)

    def plant_fraction(self, z: Point) -> tuple[Affine, Point]:
        if self.nominal is None:
            return jnp.array([0, 1], complex), jnp.ones((), complex)
        num, den = self.nominal.fraction(z)
        return jnp.stack([num, num if self.multiplicative else den]), den

    def numerators(self, z: Point) -> Complex[Array, "4 2"]:
        """Of the closed-loop `FUNCTIONS`. The first two add up to their common denominator."""
        (num, den), (plant_num, plant_den) = self.controller.fraction(z), self.plant_fraction(z)
        known = jnp.array([1, 0]) * plant_den
        return jnp.stack([den * known, num * plant_num, num * known, den * plant_num])

    def characteristic(self, z: Point) -> Affine:
        """Its zeros are the closed-loop poles, cancelled ones included."""
        return self.numerators(z)[:2].sum(axis=0)

    def mean_characteristic(self, z: Point) -> Point:
        constant, slope = self.characteristic(z)
        return constant + slope * self.gp._mean_at(z)

    @property
    def order(self) -> int:
        """The degree of the polynomials in `characteristic`."""
        return sum(len(x.lti.den) - 1 for x in (self.controller, self.nominal) if x is not None)

    def coefficient_sizes(self) -> Float[Array, " 2"]:
        """Rounding leaves about `eps` times this in `characteristic`, however small it is.

        Only polynomials in `z` cancel like that; those in `s` keep their digits.
        """
        if not self.gp.dt:
            return jnp.zeros(2)
        controller, nominal = jax.tree.map(abs, (self.controller, self.nominal))
        sizes = Loop(self.gp, controller, nominal, self.multiplicative)
        return sizes.characteristic(jnp.ones((), complex)).real


def plant_gp(plant: Any) -> GP:
    return plant.error if isinstance(plant, UncertainPlant) else checked_gp(plant, "plant")


def close_loop(plant: Any, controller: Any) -> Loop:
    gp = plant_gp(plant)
    lti = _proper(_with_dt(controller, gp.dt), gp.dt, "controller")
    # One shape, whichever leading coefficients happen to be 0, saves compiling again.
    lti = eqx.tree_at(lambda x: x.num, lti, jnp.pad(lti.num, (len(lti.den) - len(lti.num), 0)))
    if isinstance(plant, UncertainPlant):
        return Loop(
            gp,
            _balanced(lti, gp.omega_ref),
            _balanced(plant.nominal, gp.omega_ref),
            plant.multiplicative,
        )
    return Loop(gp, _balanced(lti, gp.omega_ref), None, False)


@eqx.filter_jit
def _balanced(lti: LTI, omega_ref: Float[Array, ""]) -> Rational:
    """Scaled by a power of 2, so that its denominator is of size 1 at most."""
    size = jnp.max(abs(lti.den) * (1 if lti.dt else omega_ref ** -jnp.arange(len(lti.den))))
    scale = jnp.ldexp(1.0, -jnp.frexp(jax.lax.stop_gradient(size))[1])
    return Rational(jax.tree.map(lambda x: scale * x, lti), omega_ref)


def _proper(system: Any, dt: float, name: str) -> LTI:
    lti = as_lti(system, dt, name)
    if len(lti.num) > len(lti.den):
        remedy = "it is not causal" if dt else "give its derivative a low-pass filter"
        raise ValueError(
            f"{name} must be proper, but its numerator has the higher degree: {remedy}"
        )
    return lti
