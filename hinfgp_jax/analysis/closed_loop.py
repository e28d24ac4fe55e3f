"""The loop around the mean plant and around draws, on a grid. Nothing here is certified."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from hinfgp_jax.analysis import responses
from hinfgp_jax.analysis.responses import POINTS, Frequencies, Matrices
from hinfgp_jax.analysis.steps import Times, step_matrix, step_times
from hinfgp_jax.loops.models import Model
from hinfgp_jax.systems.grids import equidistributed

_BEYOND_BAND = 1e3
_TIMES = 800
_HORIZON = 4e3  # times the loop's time scale, for the slow tails that cancelled lags leave
_RESPONDING = 0.4  # of the sensitivity's whole change: where that is passed sets the time scale


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The first axis runs over the mean plant and then the draws. The loop is broken at `y`."""

    omega: Frequencies
    plant: Matrices
    controller: Matrices
    varying_poles: Complex[np.ndarray, "draws points"]
    dt: float

    @classmethod
    def around(cls, model: Model, controller: Any, draws: int = 0) -> "ClosedLoop":
        def on(omega: Frequencies, draws: int) -> "ClosedLoop":
            plant, poles = responses.plant_responses(model, omega, draws)
            own = responses.controller_response(controller, model, omega)
            return cls(omega, plant, own, poles, model.dt)

        low, high = responses.known_band(model)
        first = on(responses.frequencies(model, low / _BEYOND_BAND, high * _BEYOND_BAND), 0)
        # Half of the points go where the mean loop's sensitivity moves.
        moves = np.linalg.norm(np.diff(first.S[0], axis=0), axis=(1, 2))
        moves = np.nan_to_num(moves / (1 + np.linalg.norm(first.S[0, 1:], axis=(1, 2))))
        measure = np.append(0, np.cumsum(moves + (moves.mean() or 1)))
        return on(equidistributed(first.omega, measure, POINTS), draws)

    @cached_property
    def L(self) -> Matrices:
        return _product(self.plant, self.controller)

    @cached_property
    def S(self) -> Matrices:
        outputs = self.plant.shape[-2]
        return 1 / (1 + self.L) if outputs == 1 else np.linalg.inv(np.eye(outputs) + self.L)

    @cached_property
    def T(self) -> Matrices:
        return _product(self.L, self.S)

    @cached_property
    def KS(self) -> Matrices:
        return _product(self.controller, self.S)

    @cached_property
    def GS(self) -> Matrices:
        """From a load at the plant's input to its output."""
        return _product(self.S, self.plant)

    @cached_property
    def loop_gains(self) -> Complex[np.ndarray, "draws loops points"]:
        """Of each output's loop, with the others closed."""
        return np.diagonal(self.T, 0, 2, 3).mT / np.diagonal(self.S, 0, 2, 3).mT

    @cached_property
    def is_stable(self) -> Bool[np.ndarray, " draws"]:
        """If the mean loop is: whether the characteristic function turns as that one's does."""
        determinant = self.S[..., 0, 0] if self.S.shape[-1] == 1 else np.linalg.det(self.S)
        characteristic = self.varying_poles / determinant
        ratio = characteristic / characteristic[0]
        return abs(np.angle(ratio[:, 1:] / ratio[:, :-1]).sum(axis=1)) < np.pi / 2

    @cached_property
    def time_scale(self) -> float:
        change = np.linalg.norm(self.S[0] - self.S[0, 0], axis=(1, 2))
        return float(1 / self.omega[np.argmax(change >= _RESPONDING * change.max())])

    @cached_property
    def times(self) -> Times:
        return np.unique(step_times(self.time_scale, _HORIZON * self.time_scale, _TIMES, self.dt))

    def step(self, function: Matrices) -> Float[np.ndarray, "draws rows columns times"]:
        """Of `T`, `GS` or another closed-loop function, at `times`."""
        return np.tensordot(function.real, self._step_matrix, (1, 1))

    @cached_property
    def _step_matrix(self) -> Float[np.ndarray, "times points"]:
        return step_matrix(self.omega, self.times, self.dt)


def _product(left: Matrices, right: Matrices) -> Matrices:
    return left * right if left.shape[-1] == 1 else left @ right
