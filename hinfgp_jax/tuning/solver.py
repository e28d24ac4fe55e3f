"""Finds stabilising starts, and solves a `Program` from them with SciPy's SLSQP."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from hinfgp_jax.loops.loop import plant_gp
from hinfgp_jax.systems.timebase import to_angle
from hinfgp_jax.tuning.compiling import Often
from hinfgp_jax.tuning.program import BANDS, Probe, Program
from hinfgp_jax.tuning.starts import Proposals

Vector = Float[np.ndarray, " variables"]

_ITERATIONS = 30
_REACH = 3.0
"""How far one round may move each variable, in units that change a clearance by 1."""
_PENALTY = 30.0
_UNSTABLE = 10.0
_TOLERANCE = 5e-5
_ROOM = 0.01
"""By how much the first phase beats the limits before it hands over."""


class Candidate(NamedTuple):
    shortfall: float
    """0 if every limit is met on the grid."""
    cost: float
    x: Vector


class Search:
    def __init__(self, program: Program, proposals: Proposals) -> None:
        self.program, self.proposals, run = program, proposals, Often(program)
        self._probe, self._jacobian, self._cost_and_slope = (
            functools.partial(run, f) for f in (Program.probe, Program.jacobian, Program.cost)
        )
        size, count = program.structure.size, BANDS * len(program.terms)
        self.level, self.excess = size, slice(size + 1, size + 3)
        position = np.asarray(program.grid.position)
        opens = {term.opens for term in program.terms}
        levels = position[[2, -2]] if "edge" in opens else (-math.inf, math.inf)
        self.low = np.concatenate([proposals.low, [levels[0], -_ROOM, 0], np.zeros(count)])
        self.high = np.concatenate(
            [proposals.high, [levels[1], math.inf, math.inf], self._even_radii() + 3]
        )
        self.is_linear = np.pad(proposals.is_linear, (0, count + 3))

    def starts(self, count: int) -> list[Candidate]:
        """The best proposals, each at its best gain, and the given controller if it is stable."""
        gp, angle = plant_gp(self.program.plant), np.asarray(self.program.grid.angle)
        crossovers = np.asarray(to_angle(self.proposals.crossovers, gp.dt, gp.omega_ref))
        shapes = []
        for index, first in enumerate(np.searchsorted(angle, crossovers).clip(2, len(angle) - 2)):
            gain = abs(self._probe(self._vector(self.proposals.raw[index])).loop_gain)
            sizes = np.array([1, 2, 8]) * [gain[first], *[gain[first:].max()] * 2]
            factors = np.outer(1 / sizes[np.isfinite(sizes) & (sizes > 0)], [1, -1]).ravel()
            raws = [self.proposals.raw[index], *(self.proposals.scaled(index, x) for x in factors)]
            shapes.append([start for raw in raws if (start := self._screen(raw))])
        given = np.clip(self.program.structure.given(), self.proposals.low, self.proposals.high)
        own = [start for start in [self._screen(given)] if start]

        # If all fall short, those that come about as close as any count as equals.
        least = min((start.shortfall for shape in shapes for start in shape), default=0.0)

        def rank(start: Candidate) -> tuple[float, float]:
            shortfall = max(start.shortfall - least - 0.05, 0)
            return shortfall, 0.0 if shortfall else self._cost(start.x)

        ranked = [min(((rank(x), x) for x in shape), key=_first) for shape in shapes if shape]
        best = own + [start for _, start in sorted(ranked, key=_first)[:count]]
        return [start for start in best if self._cost(start.x) < math.inf]

    def improve(self, x: Vector, rounds: int) -> Candidate:
        """First meets the limits, or comes as close as it can, and then lowers the cost."""
        x = np.clip(x, self.low, self.high)
        if self._violation(x) > _TOLERANCE or x[self.excess].any():
            x = self._descend(x, rounds, meeting=True)
            shortfall = np.maximum(x[self.excess], 0).sum() + self._violation(x)
            if shortfall > _TOLERANCE:
                return Candidate(shortfall, self._cost(x), x)
            x[self.excess] = 0
        x = self._descend(x, rounds, meeting=False)
        return Candidate(0.0, self._cost(x), x)

    def _descend(self, x: Vector, rounds: int, meeting: bool) -> Vector:
        for _ in range(rounds):
            x, gain = self._round(x, meeting)
            met = meeting and x[self.excess].max() <= 0 and self._violation(x) <= _TOLERANCE
            if met or gain < 1e-4:
                break
        return x

    def _round(self, start: Vector, meeting: bool) -> tuple[Vector, float]:
        """One run in freshly scaled variables: its best point, and how much better that is."""
        excess = np.zeros(len(start))
        excess[self.excess] = 1
        cost = (lambda x: (excess @ x, excess)) if meeting else self._cost_and_slope
        free = meeting | (excess == 0)
        scale = self._scale(start)[free]
        first_cost, gradient = cost(start)
        unit = np.nan_to_num(abs(gradient[free] * scale)).max() or 1.0
        seen: dict[bytes, tuple[float, Any, Any]] = {}
        merits: list[tuple[float, Vector]] = []

        def point(y: Vector) -> Vector:
            x = start.copy()
            x[free] += scale * y
            return np.clip(x, self.low, self.high)

        def values(y: Vector) -> tuple[float, Any, Any]:
            if y.tobytes() not in seen:
                x = point(y)
                rows, (value, slope) = _rows(self._probe(x)), cost(x)
                value = (value - first_cost) / unit
                if rows.max() <= -_UNSTABLE or not np.isfinite(value):
                    value = _UNSTABLE * _REACH * len(y)
                merits.append((value + _PENALTY * max(-rows.min(), 0), x))
                seen[y.tobytes()] = value, np.nan_to_num(slope[free]) * scale / unit, rows
            return seen[y.tobytes()]

        optimize.minimize(
            lambda y: values(y)[0],
            np.zeros(len(scale)),
            jac=lambda y: values(y)[1].copy(),
            method="SLSQP",
            bounds=optimize.Bounds(
                np.maximum((self.low - start)[free] / scale, -_REACH),
                np.minimum((self.high - start)[free] / scale, _REACH),
            ),
            constraints={
                "type": "ineq",
                "fun": lambda y: values(y)[2],
                "jac": lambda y: np.nan_to_num(self._jacobian(point(y)))[:, free] * scale,
            },
            options={"maxiter": _ITERATIONS, "ftol": 1e-6},
        )
        merit, best = min(merits, key=_first)
        return best, merits[0][0] - merit

    def _scale(self, x: Vector) -> Vector:
        """Steps that change no clearance by more than 1. Logarithms move by 1 at most."""
        sensitivity = np.nan_to_num(abs(self._jacobian(x))).max(axis=0)
        sensitivity = np.where(self.is_linear, sensitivity, np.maximum(sensitivity, 1))
        return 1 / np.where(sensitivity > 0, sensitivity, 1 / np.where(x == 0, 1, abs(x)))

    def _screen(self, raw: Float[np.ndarray, " size"]) -> Candidate | None:
        x = self._vector(raw)
        probe = self._probe(x)
        if not probe.stable:
            return None
        if probe.level:
            x[self.level] = np.clip(probe.level, self.low[self.level], self.high[self.level])
            probe = self._probe(x)
        shortfall = max(-_rows(probe).min(), 0)
        return Candidate(shortfall, math.nan, x) if shortfall < _UNSTABLE else None

    def _vector(self, raw: Float[np.ndarray, " size"]) -> Vector:
        return np.concatenate([raw, np.zeros(3), self._even_radii()])

    def _even_radii(self) -> Float[np.ndarray, " radii"]:
        log_tails = np.asarray(self.program.log_budgets) - math.log(BANDS)
        return np.repeat(-special.ndtri_exp(log_tails), BANDS)

    def _cost(self, x: Vector) -> float:
        cost = float(self._cost_and_slope(x)[0])
        return cost if math.isfinite(cost) else math.inf

    def _violation(self, x: Vector) -> float:
        return max(-float(_rows(self._probe(x)).min()), 0.0)


def _rows(probe: Probe) -> Float[np.ndarray, " rows"]:
    """Clearances say nothing about a loop that is unstable at the mean."""
    if probe.stable and np.isfinite(probe.constraints).all():
        return np.maximum(probe.constraints, 1 - _UNSTABLE)
    return np.full(len(probe.constraints), -_UNSTABLE)


def _first(pair: tuple[Any, Any]) -> Any:
    return pair[0]
