"""Starts for several loops: a constant decoupler, and the single-loop shapes behind it."""

import copy
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from hinfgp_jax import controllers
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems import realization
from hinfgp_jax.systems.pencil import Matrices
from hinfgp_jax.systems.statespace import StateSpace, as_state_space
from hinfgp_jax.systems.timebase import to_angle
from hinfgp_jax.tuning.grid import to_position
from hinfgp_jax.tuning.matrix_grid import MatrixScan
from hinfgp_jax.tuning.starts import (
    Columns,
    Draw,
    Proposals,
    Scales,
    block_columns,
    decades,
    draw_crossovers,
    joined,
    pid_draws,
    plant_scales,
    proposals_of,
    single_loop_columns,
)
from hinfgp_jax.tuning.structure import is_atom, is_tunable


class _Style(NamedTuple):
    share_of_reach: float
    """Where the decoupler is fitted."""
    damping: float
    """Of the inverse: singular values below its root, beside the largest, are not inverted."""


_STYLES = _Style(0, 1e-10), _Style(0, 0.02), _Style(0.3, 1e-10), _Style(0.1, 0.1)
_FLIPPED = 0.1  # the chance that a loop starts with the sign that an unstable plant would need
_BY_PRIORITY = controllers.MatrixPID, controllers.MatrixFixedOrder, controllers.Diagonal


class _Loop(NamedTuple):
    """One loop's plant, as `plant_scales` takes it."""

    position: Float[np.ndarray, " n"]
    response: Complex[np.ndarray, " n"]
    std: Float[np.ndarray, " n"]


class _View(NamedTuple):
    """The plant as one part of the controller sees it."""

    scanned: MatrixScan
    gp: GP
    style: _Style

    def behind(self, left: np.ndarray, right: np.ndarray) -> "_View":
        """From within `left * part * right`."""
        position, response, variance = self.scanned
        seen = MatrixScan(position, right @ response @ left, right**2 @ variance @ left**2)
        return self._replace(scanned=seen)

    def loop(self, shares: np.ndarray) -> Scales:
        """Of a combination of the diagonal's entries."""
        position, response, variance = self.scanned
        response, variance = (np.diagonal(x, 0, 1, 2) for x in (response, variance))
        loop = _Loop(position, response @ shares, np.sqrt(abs(variance) @ shares**2))
        return plant_scales(loop, self.gp)  # type: ignore[arg-type]

    def average(self, decoupler: np.ndarray | None = None) -> Scales:
        """Of the loops that `decoupler` leaves."""
        outputs, inputs = self.scanned.response.shape[1:]
        seen = self if decoupler is None else self.behind(decoupler, np.eye(outputs))
        count = min(outputs, inputs) if decoupler is None else outputs
        return seen.loop(np.ones(count) / count)

    def decoupler(self) -> Float[np.ndarray, "inputs outputs"]:
        slow = self._aligned(0)
        omega = self.style.share_of_reach * self.average(slow).reach
        position = to_position(to_angle(omega, self.gp.dt, self.gp.omega_ref))
        return self._aligned(int(np.searchsorted(self.scanned.position[:-1], position)))

    def _aligned(self, index: int) -> Float[np.ndarray, "inputs outputs"]:
        """The real matrix that best diagonalises the plant at one frequency, as by ALIGN."""
        units = 1 / (np.linalg.norm(self.scanned.response[index], axis=0) + 1e-300)
        plant = self.scanned.response[index] * units
        gram = (plant.conj().T @ plant).real
        gram += (self.style.damping * np.linalg.norm(gram, 2) + 1e-300) * np.eye(len(gram))
        inverse = np.linalg.solve(gram, plant.conj().T)
        phases = np.exp(-0.5j * np.angle(np.diagonal(plant.conj() @ inverse)))
        decoupler = units[:, None] * (inverse * phases).real
        return decoupler * _slow_signs(self.behind(decoupler, np.eye(len(plant))).scanned)


def propose_matrix(
    controller: Any, scanned: MatrixScan, gp: GP, rng: np.random.Generator, count: int
) -> Proposals:
    share = -(-count // len(_STYLES))
    return joined([_proposals(controller, _View(scanned, gp, x), rng, share) for x in _STYLES])


def _proposals(controller: Any, view: _View, rng: np.random.Generator, count: int) -> Proposals:
    scales = view.average(view.decoupler())
    crossovers = draw_crossovers(scales, rng, count)
    if isinstance(controller, StateSpace):
        return proposals_of(crossovers, _state_space(controller, view, crossovers, rng))
    parts = controller.parts if type(controller) is controllers.Series else (controller,)
    constants = {i: np.asarray(x.gain) for i, x in enumerate(parts) if _is_constant(x)}
    free = [i for i in constants if any(map(is_tunable, _atoms(parts[i])))]
    if free and (seen := _seen_by(free[0], parts, constants, view)) is not None:
        is_kept = view.style == _STYLES[-1] and constants[free[0]].any()
        constants[free[0]] = constants[free[0]] if is_kept else seen.decoupler()

    def columns(index: int) -> Columns:
        part, seen = parts[index], _seen_by(index, parts, constants, view)
        if _is_constant(part):
            return block_columns(_atoms(part), [Draw(x, True) for x in constants[index].ravel()])
        if seen is not None and type(part) is controllers.Diagonal:
            return _diagonal(part, seen, crossovers, rng)
        if seen is not None and type(part) in _BY_PRIORITY:
            recipe = _matrix_pid if type(part) is controllers.MatrixPID else _fixed_order
            return block_columns(_atoms(part), recipe(part, seen, crossovers, rng))
        return single_loop_columns(part, scales, crossovers, rng)

    # One part carries the gain: a matrix with dynamics if there is one, and a constant last.
    each, has_gain, is_exact = list(map(columns, range(len(parts)))), False, False
    ranks = [_is_constant(x) - (type(x) in _BY_PRIORITY) for x in parts]
    for index in np.argsort(ranks, kind="stable"):
        own = each[index]
        each[index] = own.without_gain() if has_gain else own
        is_exact, has_gain = is_exact if has_gain else own.scales_exactly, has_gain or own.has_gain
    draws = [column for own in each for column in own.draws]
    is_exact &= all(own.is_known for own in each)
    return proposals_of(crossovers, Columns(draws, has_gain, is_exact))


def _seen_by(index: int, parts: Any, constants: dict[int, Any], view: _View) -> _View | None:
    """Through the constant matrices around it; or `None` if other parts change the shape."""
    outputs, inputs = view.scanned.response.shape[1:]
    left, right = np.eye(inputs), np.eye(outputs)
    try:
        for at in sorted(constants):
            left = left @ constants[at] if at < index else left
        for at in sorted(constants, reverse=True):
            right = constants[at] @ right if at > index else right
    except ValueError:
        return None
    shape = as_state_space(parts[index], view.gp.dt, "controller").shape
    return view.behind(left, right) if shape == (left.shape[1], len(right)) else None


def _matrix_pid(block: Any, view: _View, crossovers: Any, rng: Any) -> list[Draw]:
    decoupler = view.decoupler()
    *gains, tf = pid_draws(block, view.average(decoupler), crossovers, rng)
    return [Draw(entry * gain.values, True) for gain in gains for entry in decoupler.ravel()] + [tf]


def _diagonal(block: Any, view: _View, crossovers: Any, rng: Any) -> Columns:
    """Each loop gets the same shapes, and the gain that makes it cross over with the others."""
    signs, loops, count = _slow_signs(view.scanned), [], len(crossovers)
    if view.style == _STYLES[1]:  # the signs that each loop sees while the others are closed
        response = np.linalg.pinv(view.scanned.response[:2]).conj()
        signs *= np.sign(np.diagonal(response[0] * view.scanned.response[0].conj()).real)
    shapes = rng.spawn(1)[0]
    for part, sign, shares in zip(block.parts, signs, np.eye(len(signs)), strict=True):
        scales = view.loop(shares)
        own = single_loop_columns(part, scales, crossovers, copy.deepcopy(shapes))
        factors = np.where(rng.random(count) < _FLIPPED, -sign, sign) * decades(rng, -0.3, 0, count)
        loops.append(own.times(factors / (abs(scales.response(crossovers)) + 1e-100)))
    draws = [column for loop in loops for column in loop.draws]
    is_exact = all(loop.scales_exactly for loop in loops)
    return Columns(draws, any(loop.has_gain for loop in loops), is_exact)


def _lags(
    order: int, integrates: bool, view: _View, crossovers: Any, rng: Any
) -> tuple[Matrices, np.ndarray]:
    """A PI controller behind the decoupler, with a lag in each state; and its `Ki`.

    The first axis runs over the proposals. Without integrators, slow lags stand in for them.
    """
    decoupler, count = view.decoupler(), len(crossovers)
    kp, ki = (
        x.values[:, None] for x in pid_draws(None, view.average(decoupler), crossovers, rng)[:2]
    )
    channels = np.arange(order) % decoupler.shape[1]
    is_slow = (np.arange(order) < min(decoupler.shape)) & (not integrates)
    spans = (decades(rng, *span, (count, order)) for span in ((-2, -0.7), (0, 1.3)))
    rates = crossovers[:, None] * np.where(is_slow, *spans)
    gains = np.where(is_slow, ki / rates, kp * rng.uniform(-0.5, 0.5, (count, order)))
    a, b = -rates[..., None] * np.eye(order), rates[..., None] * np.eye(len(decoupler.T))[channels]
    c = decoupler[:, channels] * gains[:, None]
    return Matrices(a, b, c, kp[..., None] * decoupler), ki[..., None] * decoupler


def _fixed_order(block: Any, view: _View, crossovers: Any, rng: Any) -> list[Draw]:
    matrices, ki = _lags(len(block.A), block.integrator, view, crossovers, rng)
    return _entries(matrices) + [Draw(x, True) for x in _flat(ki)] * block.integrator


def _state_space(system: StateSpace, view: _View, crossovers: Any, rng: Any) -> Columns:
    if system.shape != view.scanned.response.shape[:0:-1]:  # one loop on every channel
        average = view.scanned.response.trace(axis1=1, axis2=2)[:, None, None]
        view = view._replace(
            scanned=view.scanned._replace(response=average, variance=0 * abs(average))
        )
    matrices, _ = _lags(system.order, False, view, crossovers, rng)
    if system.dt:
        each = [realization.tustin(Matrices(*x), system.dt) for x in zip(*matrices, strict=True)]
        matrices = Matrices(*map(np.array, zip(*each, strict=True)))
    return Columns([(draw, True) for draw in _entries(matrices)], True, True)


def _entries(matrices: Matrices) -> list[Draw]:
    """`C` and `D` carry the gain."""
    return [Draw(x, index >= 2) for index, matrix in enumerate(matrices) for x in _flat(matrix)]


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), -1).T


def _slow_signs(scanned: MatrixScan) -> Float[np.ndarray, " loops"]:
    """Of the diagonal at the lowest frequency, without the phase of its integrators."""
    first, second = np.diagonal(scanned.response[:2], 0, 1, 2)
    slopes = np.log(abs(first / second)) / (scanned.position[1] - scanned.position[0])
    return np.where((first * 1j ** np.nan_to_num(slopes).clip(-4, 4).round()).real < 0, -1.0, 1.0)


def _is_constant(part: Any) -> bool:
    return type(part) is controllers.MatrixGain


def _atoms(block: Any) -> list[Any]:
    return jax.tree.leaves(block, is_leaf=is_atom)
