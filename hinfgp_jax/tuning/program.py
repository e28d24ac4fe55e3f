"""Tuning as a smooth nonlinear program on a grid.

The grid is cut into bands. For each requirement, every band has its own ellipse radius, and the
normal tails beyond those radii must fit in a budget. So the optimiser spends risk where it buys
most, and the real certificate then corrects the budget.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from hinfgp_jax.certificates.gaussian import log_below
from hinfgp_jax.loops.loop import Loop, close_loop
from hinfgp_jax.loops.peaks import Transfer
from hinfgp_jax.systems.timebase import on_circle
from hinfgp_jax.tuning import surrogate
from hinfgp_jax.tuning.grid import Grid
from hinfgp_jax.tuning.structure import Structure

BANDS = 8
_ROWS = 128
"""Neighbouring clearances are merged into this many, which is all that the optimiser sees."""


class Variables(NamedTuple):
    """The parts of the program's vector, in order."""

    raw: Any
    level: Any
    """The logarithm of the objective's peak, or the position of its band's edge."""
    excess_peak: Any
    excess_risk: Any
    """Logarithms of the factors by which the limits are relaxed. Both are 0 in a solution."""
    radii: Any


class Term(eqx.Module):
    """A `Requirement`, in the grid's terms."""

    transfer: Transfer | None
    peak: Float[Array, ""]
    band: Float[Array, " 2"] | None
    opens: str | None = eqx.field(static=True)
    """What `Variables.level` sets: `"peak"`, `"edge"` or nothing."""


class Probe(NamedTuple):
    constraints: Float[Array, " rows"]
    """Not negative in a solution."""
    stable: Bool[Array, ""]
    loop_gain: Complex[Array, " n"]
    level: Float[Array, ""]
    """A level that the mean loop meets with room to spare."""


class Program(eqx.Module):
    plant: Any
    structure: Structure
    grid: Grid
    terms: tuple[Term, ...]
    functions: tuple[Callable[[Any], Any], ...]
    objective: Callable[["Program", Variables], Float[Array, ""]]
    log_budgets: Float[Array, " terms"]
    slack: Float[Array, ""]
    """The clearance kept in hand for what lies between the grid's points."""

    def split(self, x: Any) -> Variables:
        size = self.structure.size
        return Variables(x[:size], x[size], x[size + 1], x[size + 2], x[size + 3 :])

    def loop(self, variables: Variables) -> Loop:
        return close_loop(self.plant, self.structure.build(variables.raw))

    def probe(self, x: Float[Array, " variables"]) -> Probe:
        variables = self.split(x)
        exact = self.loop(variables)
        loop = surrogate.on_grid(exact, self.grid)
        radii = variables.radii.reshape(-1, BANDS)
        rows, level = [], jnp.zeros(())
        for term, own in zip(self.terms, radii, strict=True):
            radius = jnp.repeat(own, len(self.grid.angle) // BANDS)
            clearances = [surrogate.stability_clearance(loop, radius)]
            if term.transfer is not None:
                numerator = loop.numerator(term.transfer)
                peak = _peak_clearance(loop, numerator, term, radius, variables)
                # Once an ellipse holds the critical point, the peak's clearance stops falling.
                clearances.append(peak + jnp.minimum(clearances[0], 0))
                level = _easy_level(loop, numerator, term) if term.opens else level
            rows += [x.reshape(_ROWS, -1).min(axis=1) - self.slack for x in clearances]
        spent = jax.nn.logsumexp(log_below(-radii), axis=1)
        rows.append((self.log_budgets + variables.excess_risk - spent) / 10)
        for function in self.functions:
            room = jnp.asarray(function(self.structure.build(variables.raw)), float)
            rows.append(room.ravel() + variables.excess_peak - self.slack)
        gain = loop.numerators[:, 1, 0] / loop.numerators[:, 0, 0]
        return Probe(jnp.concatenate(rows), loop.has_turns(exact.half_turns), gain, level)

    def jacobian(self, x: Float[Array, " variables"]) -> Float[Array, "rows variables"]:
        return jax.jacfwd(lambda x: self.probe(x).constraints)(x)

    def cost(self, x: Float[Array, " variables"]) -> tuple[Array, Array]:
        """With its gradient."""
        return jax.value_and_grad(lambda x: self.objective(self, self.split(x)))(x)


def _peak_clearance(
    loop: surrogate.GridLoop, numerator: Array, term: Term, radius: Array, variables: Variables
) -> Float[Array, " n"]:
    log_factor = variables.level if term.opens == "peak" else variables.excess_peak
    clearance, _ = jax.vmap(surrogate.peak_clearance)(
        numerator * (jnp.exp(-log_factor) / term.peak),
        loop.characteristic,
        radius[:, None] * loop.grid.axes,
    )
    if term.band is None:
        return clearance
    band = term.band.at[1].set(variables.level) if term.opens == "edge" else term.band
    return surrogate.within_band(clearance, loop.grid.position, band)


def _easy_level(loop: surrogate.GridLoop, numerator: Array, term: Term) -> Float[Array, ""]:
    gain, position = abs(numerator[:, 0] / loop.characteristic[:, 0]), loop.grid.position
    if term.opens == "edge":
        return jnp.min(jnp.where(gain > term.peak, position, position[-1])) - 1
    if term.band is not None:
        gain = jnp.interp(jnp.clip(position, *term.band), position, gain)
    return jnp.log(3 * jnp.max(gain))


class LowFrequencyGain(eqx.Module):
    angle: Float[Array, ""]
    """Far below every corner, so that only an integrator tells it from 0."""

    def __call__(self, program: Program, variables: Variables) -> Float[Array, ""]:
        fraction = program.loop(variables).controller.fraction
        num, den = fraction(jnp.ones((), complex))[0], fraction(on_circle(self.angle))[1]
        return jnp.log(surrogate.squared(den) / surrogate.squared(num)) / 2


class OpenLevel(eqx.Module):
    sign: float

    def __call__(self, program: Program, variables: Variables) -> Float[Array, ""]:
        return self.sign * variables.level


class LogEnergy(eqx.Module):
    transfers: tuple[Transfer, ...]

    def __call__(self, program: Program, variables: Variables) -> Float[Array, ""]:
        exact, angle = program.loop(variables), program.grid.angle
        gaps = jnp.diff(angle, prepend=0, append=jnp.pi)
        measure = (gaps[1:] + gaps[:-1]) / (2 * jnp.pi)
        if not exact.gp.dt:
            # At infinite frequency the integrand is 0 times infinity: its neighbour stands in.
            measure = measure.at[-2].add(measure[-1]).at[-1].set(0)
            measure *= exact.gp.omega_ref / (2 * jnp.cos(angle / 2) ** 2)
        loop = surrogate.on_grid(exact, program.grid)
        return jnp.log(sum(surrogate.expected_energy(loop, x, measure) for x in self.transfers))


class UsersCost(eqx.Module):
    function: Callable[[Any], Any]

    def __call__(self, program: Program, variables: Variables) -> Float[Array, ""]:
        cost = jnp.asarray(self.function(program.structure.build(variables.raw)), float)
        if cost.ndim:
            raise ValueError(f"objective must return one number, got shape {cost.shape}")
        return cost
