"""Tuning as a smooth nonlinear program on a grid.

The grid is cut into bands. For each requirement, every band has its own ellipse radius, and the
normal tails beyond those radii must fit in a budget. So the optimiser spends risk where it buys
most, and the real certificate then corrects the budget.

A program holds only arrays of fixed shapes, so one compilation serves every plant.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from hinfgp_jax.certificates.gaussian import log_below
from hinfgp_jax.loops.peaks import Transfer
from hinfgp_jax.systems import polynomials
from hinfgp_jax.systems.timebase import on_circle
from hinfgp_jax.tuning import surrogate
from hinfgp_jax.tuning.grid import MOST_POINTS, ROWS, Grid
from hinfgp_jax.tuning.structure import Structure
from hinfgp_jax.tuning.surrogate import GridLoop, Reals, squared

BANDS = 8
_ROWS_BELOW_BAND = 8
_BUDGET_UNIT = 10.0  # the logarithm of a risk changes this much faster than a clearance

Vector = Float[Array, " variables"]
Indices = Int[Array, " rows"]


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
    worst: Int[Array, "terms ROWS"]
    """The point of the grid that decides each row."""
    coefficients: Float[Array, "2 order+1"]
    stable: Bool[Array, ""]
    """Whether the mean loop is, as far as the grid can tell."""
    level: Float[Array, ""]
    """A level that the mean loop meets with room to spare."""
    cost: Float[Array, ""]


class _Inputs(NamedTuple):
    """What a term's clearance depends on. The last axis has one entry, or one for each row."""

    coefficients: Float[Array, "2 order+1 rows"]
    log_peak: Float[Array, " rows"]
    band: Float[Array, "2 rows"] | None
    radii: Float[Array, "BANDS rows"]


class Program(eqx.Module):
    structure: Structure
    grid: Grid
    """Padded with its last point."""
    points_per_row: Int[Array, ""]
    below_band: Grid | None
    half_turns: Float[Array, ""]
    """The plant's share of `Loop.half_turns`."""
    omega_ref: Float[Array, ""]
    sampled: bool = eqx.field(static=True)
    terms: tuple[Term, ...]
    functions: tuple[Callable[[Any], Any], ...]
    objective: Callable[["Program", Variables], Float[Array, ""]]
    log_budgets: Float[Array | np.ndarray, " terms"]
    slack: Float[Array | np.float64, ""]
    """The clearance kept in hand for what lies between the grid's points."""

    @staticmethod
    def fields_for(grid: Grid) -> dict[str, Any]:
        count = len(grid.angle)
        padded = grid.take(np.minimum(np.arange(MOST_POINTS + 1), count - 1))
        return {"grid": padded, "points_per_row": np.int64(count // ROWS)}

    def split(self, x: Any) -> Variables:
        size = self.structure.size
        return Variables(x[:size], x[size], x[size + 1], x[size + 2], x[size + 3 :])

    def powers(self, count: int, z: Any) -> Complex[Array, "count n"]:
        """What a controller's coefficients multiply."""
        identity: Any = np.eye(count)[:, None]
        return polynomials.evaluate(identity, z[None], float(self.sampled), self.omega_ref)

    def loop_on(self, grid: Grid, coefficients: Float[Array, "2 order+1 rows"]) -> GridLoop:
        powers = self.powers(coefficients.shape[1], grid.z)
        num, den = (jnp.sum(x * powers, axis=0) for x in coefficients)
        return surrogate.on_grid(num, den, grid)

    def over_grid(self, step: Callable[[Indices, Any], Any], start: Any) -> Any:
        """Folds over the grid, taking one point from each row at a time."""
        firsts = jnp.arange(ROWS) * self.points_per_row
        return jax.lax.fori_loop(0, self.points_per_row, lambda k, x: step(firsts + k, x), start)

    def evaluate(self, x: Vector, differentiate: Bool[Array, ""]) -> tuple[Probe, Array]:
        """One program for both, since a call costs about as much as the work in it."""
        probe = self._probe(x)
        zeros = jnp.zeros((1 + len(probe.constraints), len(x)))
        return probe, jax.lax.cond(
            differentiate, lambda: self._derivatives(x, probe.worst), lambda: zeros
        )

    def _probe(self, x: Vector) -> Probe:
        inputs = self._inputs(x)
        coefficients = inputs[0].coefficients

        def step(index: Indices, state: tuple[Array, ...]) -> tuple[Array, ...]:
            least, worst, phase, level = state
            pairs = [self._clearance(*pair, index) for pair in zip(self.terms, inputs, strict=True)]
            clearances = jnp.stack([clearance for clearance, _ in pairs])
            here, following = (
                self.loop_on(self.grid.take(k), coefficients).characteristic[0]
                for k in (index, index + 1)
            )
            return (
                jnp.minimum(least, clearances),
                jnp.where(clearances < least, index[None], worst),
                phase + jnp.angle(following * here.conj()),
                jnp.maximum(level, pairs[-1][1]),
            )

        far = jnp.full((len(self.terms), ROWS), jnp.inf, float)
        least, worst, phase, level = self.over_grid(
            step, (far, jnp.zeros(far.shape, int), jnp.zeros(ROWS), -far[0])
        )
        half_turns = self.half_turns + coefficients.shape[1] - 1
        return Probe(
            constraints=jnp.concatenate([least.ravel() - self.slack, self._other_rows(x)]),
            worst=worst,
            coefficients=coefficients[..., 0],
            stable=abs(phase.sum() / jnp.pi - half_turns) < 0.25,
            level=self._easy_level(level.max()),
            cost=self.objective(self, self.split(x)),
        )

    def _derivatives(
        self, x: Vector, worst: Int[Array, "terms ROWS"]
    ) -> Float[Array, "1+rows variables"]:
        """The cost's gradient, above the Jacobian of the constraints.

        A row of the grid depends on one point only, so one backward pass serves all of them.
        """
        inputs, rows = self._inputs(x), []

        def cost_at(x: Vector) -> Array:
            return self.objective(self, self.split(x))

        # A user's cost may have only a backward pass, and the loop over the grid has none.
        backwards = isinstance(self.objective, UsersCost)
        slopes_of_inputs, others, cost = jax.jacfwd(
            lambda x: (self._inputs(x), self._other_rows(x), None if backwards else cost_at(x))
        )(x)
        for term, own, slopes, index in zip(
            self.terms, inputs, slopes_of_inputs, worst, strict=True
        ):
            copies = jax.tree.map(lambda x: jnp.repeat(x, ROWS, axis=-1), own)
            gradients = jax.grad(lambda x: self._clearance(term, x, index)[0].sum())(copies)  # noqa: B023
            pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(slopes), strict=True)
            rows.append(sum(a.reshape(-1, ROWS).T @ b.reshape(-1, len(x)) for a, b in pairs))
        cost = jax.grad(cost_at)(x) if backwards else cost
        return jnp.nan_to_num(jnp.vstack([cost, *rows, others]))

    def _inputs(self, x: Vector) -> list[_Inputs]:
        variables = self.split(x)
        coefficients, inputs = self.structure.coefficients(variables.raw), []
        for term, radii in zip(self.terms, variables.radii.reshape(-1, BANDS), strict=True):
            log_factor = variables.level if term.opens == "peak" else variables.excess_peak
            band = term.band
            if band is not None and term.opens == "edge":
                band = band.at[1].set(variables.level)
            inputs.append(_Inputs(coefficients, jnp.log(term.peak) + log_factor, band, radii))
        return jax.tree.map(lambda x: x[..., None], inputs)

    def _clearance(self, term: Term, inputs: _Inputs, index: Indices) -> tuple[Reals, Reals]:
        """At one point of each row; and there, what `_easy_level` takes the largest of."""

        def loop_at(index: Indices) -> GridLoop:
            return self.loop_on(self.grid.take(index), inputs.coefficients)

        def radius_at(index: Indices) -> Reals:
            band = jnp.minimum(index * BANDS // (ROWS * self.points_per_row), BANDS - 1)
            return sum(jnp.where(band == k, radius, 0) for k, radius in enumerate(inputs.radii))  # type: ignore[return-value]

        def peak_at(index: Indices, transfer: Transfer) -> tuple[Reals, Reals]:
            loop = loop_at(index)
            top, bottom = loop.numerator(transfer), loop.characteristic
            scaled = tuple(x * jnp.exp(-inputs.log_peak) for x in top)
            axes = radius_at(index)[None] * loop.grid.axes
            return surrogate.peak_clearance(scaled, bottom, axes)[0], squared(top[0]) / squared(
                bottom[0]
            )

        here = loop_at(index)
        stability = surrogate.stability_clearance(here, loop_at(index + 1), radius_at(index))
        if term.transfer is None:
            return stability, jnp.zeros(ROWS)
        if inputs.band is None:
            peak, power = peak_at(index, term.transfer)
        else:
            # Points outside the band repeat its edge, and far from it they let go.
            position, (low, high) = self.grid.position, inputs.band
            inside = jnp.clip(here.grid.position, low, high)
            outside = here.grid.position - inside
            edge = jnp.searchsorted(position, jax.lax.stop_gradient(inside), "right") - 1
            left = jnp.where(outside == 0, index, jnp.clip(edge, 0, len(position) - 2))
            gap = position[left + 1] - position[left]
            share = jnp.clip((inside - position[left]) / jnp.where(gap > 0, gap, 1), 0, 1)
            both = jax.vmap(peak_at, (0, None))(jnp.stack([left, left + 1]), term.transfer)
            peak, power = (x[0] + share * (x[1] - x[0]) for x in both)
            peak += jnp.maximum(abs(outside) - 1, 0)
        if term.opens == "edge":
            gain = squared(here.numerator(term.transfer)[0]) / squared(here.characteristic[0])
            power = -jnp.where(gain > term.peak**2, here.grid.position, self.grid.position[-1])
        # Once an ellipse holds the critical point, the peak's clearance stops falling.
        return jnp.minimum(stability, peak + jnp.minimum(stability, 0)), power

    def _easy_level(self, largest: Float[Array, ""]) -> Float[Array, ""]:
        if (opens := self.terms[-1].opens) is None:
            return jnp.zeros(())
        return -largest - 1 if opens == "edge" else jnp.log(3 * jnp.sqrt(largest))

    def _other_rows(self, x: Vector) -> Float[Array, " rows"]:
        """The budgets, the readings of poles below the band, and a user's limits."""
        variables = self.split(x)
        spent = jax.nn.logsumexp(log_below(-variables.radii.reshape(-1, BANDS)), axis=1)
        rows = [(self.log_budgets + variables.excess_risk - spent) / _BUDGET_UNIT]
        if (grid := self.below_band) is not None:
            for term, inputs in zip(self.terms, self._inputs(x), strict=True):
                loop, counts = self.loop_on(grid, inputs.coefficients), jnp.exp(-inputs.log_peak)
                if inputs.band is not None:
                    counts *= (grid.position >= inputs.band[0]) & (grid.position <= inputs.band[1])
                top = (
                    loop.characteristic if term.transfer is None else loop.numerator(term.transfer)
                )
                top = tuple(part * counts * (term.transfer is not None) for part in top)
                room = surrogate.slow_pole_clearance(top, loop.characteristic, grid.axes)  # type: ignore[arg-type]
                rows.append(room.reshape(_ROWS_BELOW_BAND, -1).min(axis=1) - self.slack)
        for function in self.functions:
            room = jnp.asarray(function(self.structure.build(variables.raw)), float)
            rows.append(room.ravel() + variables.excess_peak - self.slack)
        return jnp.concatenate(rows)


class LowFrequencyGain(eqx.Module):
    angle: Float[Array, ""]
    """Far below every corner, so that only an integrator tells it from 0."""

    def __call__(self, program: Program, variables: Variables) -> Float[Array, ""]:
        num, den = program.structure.coefficients(variables.raw)
        at_zero, beside = program.powers(len(num), on_circle(jnp.array([0, self.angle]))).T
        return jnp.log(squared(jnp.sum(den * beside)) / squared(jnp.sum(num * at_zero))) / 2


class OpenLevel(eqx.Module):
    sign: float

    def __call__(self, program: Program, variables: Variables) -> Float[Array, ""]:
        return self.sign * variables.level


class LogEnergy(eqx.Module):
    transfers: tuple[Transfer, ...]

    def __call__(self, program: Program, variables: Variables) -> Float[Array, ""]:
        coefficients = program.structure.coefficients(variables.raw)[..., None]
        angle, count = jnp.asarray(program.grid.angle), ROWS * program.points_per_row
        gaps = jnp.diff(angle, prepend=0, append=jnp.pi)
        measure = (gaps[1:] + gaps[:-1]) / (2 * jnp.pi)
        if not program.sampled:
            # At infinite frequency the integrand is 0 times infinity: its neighbour stands in.
            measure = measure.at[count - 2].add(measure[count - 1]).at[count - 1].set(0)
            measure *= program.omega_ref / (2 * jnp.cos(angle / 2) ** 2)

        def add(index: Indices, total: Reals) -> Reals:
            loop = program.loop_on(program.grid.take(index), coefficients)
            return total + measure[index] * sum(
                surrogate.expected_power(loop, x) for x in self.transfers
            )

        return jnp.log(program.over_grid(add, jnp.zeros(ROWS)).sum())


class UsersCost(eqx.Module):
    function: Callable[[Any], Any]

    def __call__(self, program: Program, variables: Variables) -> Float[Array, ""]:
        cost = jnp.asarray(self.function(program.structure.build(variables.raw)), float)
        if cost.ndim:
            raise ValueError(f"objective must return one number, got shape {cost.shape}")
        return cost
