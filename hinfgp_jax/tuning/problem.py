"""Checks what `tune` was asked, and poses it as a `Program`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from hinfgp_jax import controllers, goals
from hinfgp_jax._core.compiling import bind
from hinfgp_jax._core.validation import is_traced
from hinfgp_jax.loops.loop import Loop, close_loop, plant_gp
from hinfgp_jax.loops.peaks import Transfer, named_transfer
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.standard import standard_form
from hinfgp_jax.systems.blocks import with_dt
from hinfgp_jax.systems.lti import Rational, as_lti
from hinfgp_jax.systems.timebase import to_angle, to_omega
from hinfgp_jax.tuning.grid import Grid, below_band, from_position, make_grid, scan, to_position
from hinfgp_jax.tuning.program import (
    LogEnergy,
    LowFrequencyGain,
    OpenLevel,
    Program,
    Term,
    UsersCost,
)
from hinfgp_jax.tuning.requirements import Requirement, as_requirement
from hinfgp_jax.tuning.structure import Structure

FIRST_SLACK = 1e-4

Goal = (
    goals.Stable
    | goals.Peak
    | goals.DiskMargin
    | goals.Bandwidth
    | goals.IntegralGain
    | goals.H2
    | Callable[..., ArrayLike]
)
"""One from `goals`, or a JAX function of the controller."""
_ROOT = 1e-14  # a polynomial this small, beside its terms, has a root there


@dataclass(frozen=True)
class Problem:
    loop: Loop
    """With the controller as it was given."""
    structure: Structure
    program: Program
    requirements: tuple[Requirement, ...]
    """One for each of the program's terms. The last is open if the objective has a risk."""
    scanned: Grid
    grid: Grid

    def on(self, grid: Grid) -> "Problem":
        return replace(self, grid=grid, program=replace(self.program, **Program.fields_for(grid)))

    def requirements_at(self, level: float) -> list[Requirement]:
        """With the program's `level` filled in."""
        *others, last = self.requirements
        if not last.is_open:
            return list(self.requirements)
        gp = self.loop.gp
        if last.kind == "edge":
            return [*others, last.at(float(to_omega(from_position(level), gp.dt, gp.omega_ref)))]
        return [*others, last.at(math.exp(level if last.kind == "peak" else -level))]

    def describe(self, controller: Any, cost: float) -> tuple[str, float]:
        """The name and value of an objective that has no risk."""
        objective = self.program.objective
        if isinstance(objective, LogEnergy):
            return "expected H2 cost", math.exp(cost)
        if isinstance(objective, LowFrequencyGain):
            return _low_frequency_gain(controller)
        return "cost", cost


def pose(plant: Any, controller: Any, objective: Any, limits: Any) -> Problem:
    if is_traced(plant, controller):
        raise ValueError("tune runs on the host, so it cannot be called under jit, grad or vmap")
    gp = plant_gp(plant)
    controller = with_dt(controller, gp.dt)
    loop, structure = close_loop(plant, controller), Structure(controller)
    requirements, functions = sort_limits(limits, gp)
    if objective is None:
        objective = _default_objective(controller, requirements)
    own = as_requirement(objective, gp)
    if own is not None:
        if not own.is_open:
            raise ValueError(
                f"objective must leave its level open, as in goals.Peak(risk=0.01); "
                f"this {type(objective).__name__} belongs in limits"
            )
        requirements.append(own)
    if not requirements:
        raise ValueError("limits must hold a goal with a risk, such as goals.Stable(1e-4)")

    energies = _energies(objective, gp)
    scanned = scan(loop.plant, weight_poles([*energies, *(x.transfer for x in requirements)]))
    if not np.isfinite(scanned.plant.sum(axis=(0, 1)) + scanned.axes.sum(axis=0)).all():
        raise ValueError("plant must have a finite mean and variance at every frequency")
    cost: Any
    if own is not None:
        cost = OpenLevel(-1.0 if own.kind == "edge" else 1.0)
    elif energies:
        cost = LogEnergy(standard_form(energies))
    elif isinstance(objective, goals.IntegralGain):
        cost = LowFrequencyGain(scanned.angle[0])
    elif callable(objective) and not isinstance(objective, type):
        cost = UsersCost(objective)
    else:
        raise ValueError(
            "objective must be a goal, such as goals.IntegralGain() or goals.Bandwidth(), or a "
            f"function of the controller; got {objective!r}"
        )
    grid, has_users_code = make_grid(loop, scanned), bool(functions) or isinstance(cost, UsersCost)
    program = Program(
        structure=structure if has_users_code else structure.for_any_period(gp.dt),
        **Program.fields_for(grid),
        below_band=below_band(loop.plant),
        half_turns=loop.plant.order - np.asarray(loop.plant.cancelled),
        omega_ref=gp.omega_ref,
        sampled=gp.dt > 0,
        terms=tuple(_term(x, gp) for x in requirements),
        functions=tuple(functions),
        objective=cost,
        log_budgets=np.log([x.risk / 2 for x in requirements]),
        slack=np.float64(FIRST_SLACK),
    )
    return Problem(loop, structure, program, tuple(requirements), scanned, grid)


def band_positions(requirement: Requirement, gp: GP) -> np.ndarray | None:
    if requirement.band is None:
        return None
    angles = to_angle(np.asarray(requirement.band, float), gp.dt, gp.omega_ref)
    return to_position(np.asarray(angles))


def weight_poles(transfers: Iterable[Transfer | None]) -> np.ndarray:
    weights = [x.weight for x in transfers if x is not None and x.weight is not None]
    return np.concatenate(
        [np.zeros(0), *(bind(Rational.poles, x)() for x in standard_form(weights))]
    )


def sort_limits(limits: Any, gp: GP) -> tuple[list[Requirement], list[Any]]:
    """Into those that have a risk, and a user's functions."""
    limits = goals.Peak(2.0, risk=0.01) if limits is None else limits
    requirements, functions = [], []
    for limit in limits if isinstance(limits, list | tuple) else [limits]:
        requirement = as_requirement(limit, gp)
        if requirement is not None and not requirement.is_open:
            requirements.append(requirement)
        elif callable(limit) and not isinstance(limit, type):
            functions.append(limit)
        else:
            raise ValueError(
                "limits must be goals with a level, such as goals.Peak(2.0, risk=0.01), or "
                f"functions of the controller; got {limit!r}"
            )
    return requirements, functions


def _default_objective(controller: Any, requirements: list[Requirement]) -> Any:
    def has_free_lag(node: Any) -> bool:
        return isinstance(node, controllers.LeadLag | controllers.FixedOrder)

    # A lag can raise the gain at zero frequency without limit, and to no purpose.
    if any(map(has_free_lag, jax.tree.leaves(controller, is_leaf=has_free_lag))):
        return goals.Bandwidth(risk=max((x.risk for x in requirements), default=0.01))
    return goals.IntegralGain()


def _energies(objective: Any, gp: GP) -> tuple[Transfer, ...]:
    if not isinstance(objective, goals.H2):
        return ()
    for name, weight in objective.weights.items():
        lti = as_lti(weight, gp.dt, f"the weight on {name}")
        if not gp.dt and len(lti.num) >= len(lti.den):
            raise ValueError(
                f"the weight on {name} must be strictly proper, or the H2 norm is infinite"
            )
    return tuple(named_transfer(gp, name, weight) for name, weight in objective.weights.items())


def _term(requirement: Requirement, gp: GP) -> Term:
    opens = ("edge" if requirement.kind == "edge" else "peak") if requirement.is_open else None
    peak, band = np.float64(requirement.peak), band_positions(requirement, gp)
    return Term(standard_form(requirement.transfer), peak, band, opens)  # type: ignore[arg-type]


def _low_frequency_gain(controller: Any) -> tuple[str, float]:
    lti = as_lti(controller, None, "controller")
    num, den, at = np.asarray(lti.num), np.asarray(lti.den), float(lti.dt > 0)
    if abs(np.polyval(den, at)) > _ROOT * np.polyval(abs(den), at):
        return "DC gain", float(abs(np.polyval(num, at) / np.polyval(den, at)))
    slope = abs(np.polyval(np.polyder(den), at)) * (lti.dt or 1.0)
    if slope > _ROOT * np.polyval(abs(den), at) * lti.dt:
        return "integral gain", float(abs(np.polyval(num, at)) / slope)
    slope = abs(np.polyval(np.polyder(den, 2), at)) / 2 * (lti.dt or 1.0) ** 2
    return "double-integral gain", float(abs(np.polyval(num, at)) / slope)
