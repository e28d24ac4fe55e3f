"""The best controller of a structure that is certified to meet its limits.

A grid guides the search, and certificates have the last word: the grid's risk budgets are
corrected until the certified risks sit just inside the limits.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from hinfgp_jax._core.validation import checked_count
from hinfgp_jax.loops.loop import plant_gp
from hinfgp_jax.tuning.grid import make_grid
from hinfgp_jax.tuning.problem import Problem, pose
from hinfgp_jax.tuning.program import BANDS
from hinfgp_jax.tuning.result import Outcome, Tuning
from hinfgp_jax.tuning.solver import Candidate, Search
from hinfgp_jax.tuning.starts import Proposals, plant_scales, propose

_SHAPES_PER_START = 20
_FINALISTS = 3
_CORRECTIONS = 10
# The share of each risk to aim for, and the least that is close enough.
_AIM, _ENOUGH = 0.98, 0.94


class _Attempt(NamedTuple):
    candidate: Candidate
    controller: Any
    outcomes: list[Outcome]
    least_values: tuple[float, ...]
    """Of the limits that are a user's functions."""

    @property
    def feasible(self) -> bool:
        return all(x.used <= 1 for x in self.outcomes) and all(x >= 0 for x in self.least_values)

    def rank(self) -> tuple[bool, float, float]:
        if self.feasible:
            return False, 0.0, self.candidate.cost
        refused = not all(outcome.certificate.ok for outcome in self.outcomes)
        return True, refused, self.candidate.shortfall


def tune(
    plant: Any,
    controller: Any,
    objective: Any = None,
    limits: Any = None,
    *,
    starts: int = 16,
    seed: int = 0,
    progress: bool = False,
) -> Tuning:
    """Optimise a controller subject to certified limits on risk.

    The search is local, from several starts. It runs on the host, so it cannot be traced.

    Args:
        plant: A `GP` or an `UncertainPlant`.
        controller: The structure, such as `controllers.PID() * controllers.Notch()`. Its values
            are one of the starts, and need not stabilise the plant.
        objective: From `goals`, or a JAX function of the controller to minimise. By default the
            integral gain, or the bandwidth if there is a `LeadLag` or `FixedOrder`.
        limits: A goal or a list of them; by default `goals.Peak(2.0, risk=0.01)`. A JAX function
            of the controller is a limit too: all its values, of size about 1, must be at least 0.
        starts: How many random starts to optimise from.
        seed: Of those starts.
        progress: Whether to show a progress bar.
    """
    starts, seed = checked_count("starts", starts), checked_count("seed", seed, least=0)
    with tqdm(total=starts + 3, desc="tune", unit="step", disable=not progress) as bar:
        problem = pose(plant, controller, objective, limits)
        structure = problem.program.structure
        proposals = propose(
            structure.build(structure.given()),
            plant_scales(problem.survey, plant_gp(plant)),
            np.random.default_rng(seed),
            _SHAPES_PER_START * max(starts, 8),
        )
        attempts = []
        for finalist in _explore(Search(problem.program, proposals), starts, bar):
            bar.set_postfix_str("certifying")
            attempts += _calibrate(problem, proposals, finalist)
            if finalist.shortfall or any(attempt.feasible for attempt in attempts):
                break
        if not attempts:  # nothing stabilises the mean plant, and the certificates will say so
            x = np.pad(structure.given(), (0, 3))
            attempts.append(_certify(problem, Candidate(math.inf, math.nan, x)))
        result = _report(problem, min(attempts, key=_Attempt.rank))
        bar.update(bar.total - bar.n)
    return result


def _explore(search: Search, starts: int, bar: Any) -> list[Candidate]:
    """A short run from every start, and a long one from the most promising."""
    bar.set_postfix_str("finding stable starts")
    candidates = []
    for start in search.starts(starts):
        bar.set_postfix_str("optimising")
        candidates.append(search.improve(start.x, rounds=2))
        bar.update()
    promising = sorted(candidates, key=lambda x: x[:2])[:_FINALISTS]
    return sorted((search.improve(x.x, rounds=8) for x in promising), key=lambda x: x[:2])


def _calibrate(problem: Problem, proposals: Proposals, candidate: Candidate) -> list[_Attempt]:
    program, attempts = problem.program, list[_Attempt]()
    most = np.log([min(BANDS * x.risk, 2.0) for x in problem.requirements])
    missed, step, damping = True, np.zeros(len(most)), np.ones(len(most))
    for _ in range(_CORRECTIONS):
        if missed:
            loop = program.loop(program.split(candidate.x))
            grid = make_grid(loop, problem.survey, len(program.grid.angle))
            program = eqx.tree_at(lambda x: x.grid, program, grid)
        previous, candidate = candidate, Search(program, proposals).improve(candidate.x, rounds=4)
        attempts.append(attempt := _certify(problem, candidate))
        used = np.array([outcome.used for outcome in attempt.outcomes])
        if attempt.feasible:
            stalled = len(attempts) > 1 and np.allclose(candidate.cost, previous.cost, 1e-5, 0)
            if stalled or np.all(used > _ENOUGH):
                break
        elif candidate.shortfall:
            break
        # No budget explains a large miss: then something lies between the grid's points.
        missed = any(x.used > 20 or x.certificate.probability > 0.9 for x in attempt.outcomes)
        missed |= not attempt.feasible and used.max() <= 1
        damping = np.where(step * (_AIM - used) < 0, 0.6 * damping, damping)  # it overshot
        step = damping * np.clip(np.log(_AIM / used), -2, 1.5)
        log_budgets = np.asarray(program.log_budgets) + step
        program = eqx.tree_at(
            lambda x: (x.log_budgets, x.slack),
            program,
            (jnp.asarray(np.minimum(log_budgets, most)), program.slack * (3.0 if missed else 1.0)),
        )
    return attempts


def _certify(problem: Problem, candidate: Candidate) -> _Attempt:
    program = problem.program
    variables = program.split(candidate.x)
    controller = program.structure.build(variables.raw)
    outcomes = [
        Outcome(requirement, requirement.certify(program.plant, controller))
        for requirement in problem.requirements_at(variables.level)
    ]
    least_values = tuple(float(np.min(function(controller))) for function in program.functions)
    return _Attempt(candidate, controller, outcomes, least_values)


def _report(problem: Problem, attempt: _Attempt) -> Tuning:
    plant, controller, outcomes = problem.program.plant, attempt.controller, list(attempt.outcomes)
    value: float | None
    if problem.requirements[-1].is_open:
        requirement = outcomes[-1].requirement
        name, value = requirement.name, requirement.best_level(plant, controller)
        if value is not None:
            requirement = requirement.at(value)
            outcomes[-1] = Outcome(requirement, requirement.certify(plant, controller))
    else:
        name, value = problem.describe(controller, attempt.candidate.cost)
        value = value if math.isfinite(value) else None
    for index, outcome in enumerate(outcomes):
        if outcome.used > 1:
            outcomes[index] = replace(
                outcome,
                closest=outcome.requirement.best_level(plant, controller),
                instability=outcome.requirement.instability(plant, controller),
            )
    feasible = attempt._replace(outcomes=outcomes).feasible
    return Tuning(controller, feasible, name, value, tuple(outcomes), attempt.least_values)
