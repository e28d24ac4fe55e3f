"""The negative-feedback loop, with every fraction cleared so that integrators are harmless."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from hinfgp_jax._core.compiling import jit
from hinfgp_jax.loops.plant import AbstractPlant, Plant, as_plant, fraction, proper
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import mean_at
from hinfgp_jax.systems import polynomials
from hinfgp_jax.systems.base import Point
from hinfgp_jax.systems.blocks import with_dt
from hinfgp_jax.systems.lti import Rational

FUNCTIONS = ("S", "T", "KS", "GS")

PlantLike = GP | AbstractPlant
"""A `GP`, an `UncertainPlant`, or the `.plant` that `identify` found."""

Affine = Complex[Array, " 2"]
"""`[a, b]` stands for `a + b f`, where `f` is the value of the GP."""


class Loop(eqx.Module):
    plant: Plant
    controller: Rational

    @property
    def gp(self) -> GP:
        return self.plant.gp

    def numerators_with_leeway(self, z: Point) -> Complex[Array, "4 3"]:
        """As `numerators`, and then the gain on the `δ` of the plant's slow poles."""
        (num, den), (top, bottom) = self.controller.fraction(z), fraction(self.plant, z)
        return jnp.stack([den * bottom, num * top, num * bottom, den * top])

    def numerators(self, z: Point) -> Complex[Array, "4 2"]:
        """Of the closed-loop `FUNCTIONS`. The first two add up to their common denominator."""
        return self.numerators_with_leeway(z)[:, :2]

    def characteristic(self, z: Point) -> Affine:
        """Its zeros are the closed-loop poles, cancelled ones included."""
        return self.numerators(z)[:2].sum(axis=0)

    def mean_characteristic(self, z: Point) -> Point:
        constant, slope = self.characteristic(z)
        return constant + slope * mean_at(self.gp, z)

    @property
    def order(self) -> int:
        """The degree of the polynomials in `characteristic`."""
        return len(self.controller.lti.den) - 1 + self.plant.order

    @property
    def half_turns(self) -> Float[Array, ""]:
        """That a stable loop's characteristic makes about 0, as the angle goes from 0 to pi."""
        return self.order - self.plant.cancelled

    def coefficient_sizes(self) -> Float[Array, " 2"]:
        """Rounding leaves about `eps` times this in `characteristic`, however small it is.

        Only polynomials in `z` cancel like that; those in `s` keep their digits.
        """
        if not self.gp.dt:
            return jnp.zeros(2)
        plant = Plant(self.gp, abs(self.plant.coefficients), self.plant.cancelled)
        sizes = Loop(plant, jax.tree.map(abs, self.controller))
        return sizes.characteristic(jnp.ones((), complex)).real


def plant_gp(plant: Any) -> GP:
    return as_plant(plant).gp


def close_loop(plant: Any, controller: Any) -> Loop:
    plant = as_plant(plant)
    gp = plant.gp
    lti = proper(with_dt(controller, gp.dt), gp.dt, "controller")
    num, den, known = _balanced(lti.num, lti.den, plant.coefficients, gp.omega_ref, not gp.dt)
    lti = eqx.tree_at(lambda x: (x.num, x.den), lti, (num, den))
    return Loop(Plant(gp, known, plant.cancelled), Rational(lti, gp.omega_ref))


@jit
def _balanced(
    num: Array, den: Array, plant: Array, omega_ref: Array, continuous: bool
) -> tuple[Array, Array, Array]:
    """Scaled by powers of 2, so that the denominators are of size 1 at most."""

    def unit(den: Float[Array, " order+1"]) -> Array:
        size = jnp.max(abs(den) * (omega_ref ** -jnp.arange(len(den)) if continuous else 1))
        return jnp.ldexp(1.0, -jnp.frexp(jax.lax.stop_gradient(size))[1])

    # One shape, whichever leading coefficients happen to be 0, saves compiling again.
    num, den = polynomials.stacked(num, den) * unit(den)
    return num, den, plant * unit(plant[1, 0])
