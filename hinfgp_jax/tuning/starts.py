"""Random shapes for a controller, and limits on its values, on the plant's own scales."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import signal, special

from hinfgp_jax import controllers
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.parameters import Parameter
from hinfgp_jax.systems.timebase import nyquist, to_omega
from hinfgp_jax.tuning.grid import ABOVE, BELOW, Survey, from_position
from hinfgp_jax.tuning.structure import is_atom, is_tunable

_LOST_PHASE = math.radians(170)


class Scales(NamedTuple):
    """Frequencies in rad/s."""

    slowest: float
    fastest: float
    reach: float
    """Where the plant has lost half a turn of phase, or is no longer known."""
    resonances: Float[np.ndarray, " resonances"]
    strengths: Float[np.ndarray, " resonances"]
    dt: float


class Proposals(NamedTuple):
    """In terms of a `Structure`'s vector."""

    crossovers: Float[np.ndarray, " count"]
    raw: Float[np.ndarray, "count size"]
    is_gain: Bool[np.ndarray, "count size"]
    """Which entries scale the controller. For a user's module, that is a guess."""
    is_linear: Bool[np.ndarray, " size"]
    low: Float[np.ndarray, " size"]
    high: Float[np.ndarray, " size"]

    def scaled(self, index: int, factor: float) -> Float[np.ndarray, " size"]:
        raw = self.raw[index]
        moved = np.where(self.is_linear, raw * factor, raw + math.log(abs(factor)))
        return np.clip(np.where(self.is_gain[index], moved, raw), self.low, self.high)


class _Draw(NamedTuple):
    values: Any
    is_gain: Any = False
    low: float = -math.inf
    high: float = math.inf


def plant_scales(plant: Survey, gp: GP) -> Scales:
    def frequency(position: Any) -> Any:
        return np.asarray(to_omega(from_position(position), gp.dt, gp.omega_ref))

    omega, gain = frequency(plant.position), abs(plant.response)
    slowest, fastest = frequency(plant.position[[0, -1]] + np.array([BELOW, 2 - ABOVE]))
    phase = np.unwrap(np.angle(plant.response))
    # A notch in the plant hides its phase for a moment only.
    unknown = np.logical_and.accumulate((plant.std > gain / 2)[::-1])[::-1]
    lost = (abs(phase - phase[0]) > _LOST_PHASE) | unknown
    reach = np.clip(omega[lost].min(initial=fastest), slowest, fastest)
    peaks, found = signal.find_peaks(np.log(gain + plant.std + 1e-300), prominence=0.2)
    strengths = (gain + plant.std)[peaks] * np.minimum(found["prominences"], 1) / omega[peaks]
    return Scales(slowest, fastest, reach, omega[peaks], strengths, gp.dt)


def propose(controller: Any, scales: Scales, rng: np.random.Generator, count: int) -> Proposals:
    crossovers = scales.reach * _decades(rng, -2, 0.3, count)
    columns, has_gain = [], False
    for node in jax.tree.leaves(controller, is_leaf=lambda x: is_atom(x) or type(x) in _RECIPES):
        if type(node) in _RECIPES:
            draws = _RECIPES[type(node)](node, scales, crossovers, rng)
            pairs = zip(jax.tree.leaves(node, is_leaf=is_atom), draws, strict=True)
            own = [_to_raw(parameter, draw) for parameter, draw in pairs if is_tunable(parameter)]
            # Scaling two blocks would square the factor.
            columns += [(x._replace(is_gain=x.is_gain and not has_gain), y) for x, y in own]
            has_gain |= any(draw.is_gain for draw, _ in own)
        elif is_tunable(node):
            columns += _perturbed(node, rng, count)
    draws, is_linear = zip(*columns, strict=True)
    values, is_gain, low, high = zip(*draws, strict=True)
    raw, is_gain_array = (
        np.column_stack([np.broadcast_to(x, count) for x in part]) for part in (values, is_gain)
    )
    return Proposals(
        crossovers, np.clip(raw, low, high), is_gain_array, *map(np.array, (is_linear, low, high))
    )


def _to_raw(parameter: Parameter, draw: _Draw) -> tuple[_Draw, bool]:
    if math.isinf(parameter.low):
        return draw, True
    invert = np.log if math.isinf(parameter.high) else special.logit
    return _Draw(invert(draw.values), False, invert(draw.low), invert(draw.high)), False


def _perturbed(node: Any, rng: np.random.Generator, count: int) -> list[tuple[_Draw, bool]]:
    """Of a user's values nothing is known, so they are scattered around what was given."""
    is_parameter = isinstance(node, Parameter)
    is_linear = not is_parameter or math.isinf(node.low)
    columns = []
    for given in np.ravel(node.raw if is_parameter else node):
        noise = np.linspace(0, 3, count) * rng.standard_normal(count)
        is_gain = rng.random(count) < 0.6
        if is_linear:
            values = (given or 1.0) * np.exp(noise) * _signs(rng, count)
            columns.append((_Draw(values, is_gain), True))
        else:
            columns.append((_Draw(given + noise, is_gain & math.isinf(node.high)), False))
    return columns


def _gain(block: Any, scales: Scales, crossovers: Any, rng: Any) -> list[_Draw]:
    return [_Draw(1.0, True)]


def _pi(block: Any, scales: Scales, crossovers: Any, rng: Any) -> list[_Draw]:
    count = len(crossovers)
    return [
        _Draw(_signs(rng, count) * _decades(rng, -1.5, 1, count), True),
        _Draw(crossovers, True),
    ]


def _pid(block: Any, scales: Scales, crossovers: Any, rng: Any) -> list[_Draw]:
    count, (kp, ki) = len(crossovers), _pi(block, scales, crossovers, rng)
    kd = _signs(rng, count) * abs(kp.values) * _decades(rng, -2, 0.3, count) / crossovers
    # A slower filter would act as a second integrator, and let ki grow without limit.
    longest = 2 / scales.reach
    shortest = min(scales.dt / 10 or 0.1 / scales.fastest, longest)
    tf = _Draw(longest * _decades(rng, -1.5, 0, count), False, shortest, longest)
    return [kp, ki, _Draw(kd, True), tf]


def _lead_lag(block: Any, scales: Scales, crossovers: Any, rng: Any) -> list[_Draw]:
    limits = scales.slowest / 1e3, 20 / scales.dt if scales.dt else 10 * scales.fastest
    corners = (crossovers * _decades(rng, -1.5, 1.5, len(crossovers)) for _ in range(2))
    return [_Draw(1.0, True), *(_Draw(corner, False, *limits) for corner in corners)]


def _notch(block: Any, scales: Scales, crossovers: Any, rng: Any) -> list[_Draw]:
    count, highest = len(crossovers), min(scales.fastest, 0.99 * nyquist(scales.dt))
    frequency = scales.reach * _decades(rng, -0.5, 1, count)
    if len(scales.resonances):
        chances = np.sqrt(scales.strengths)
        resonances = rng.choice(scales.resonances, count, p=chances / chances.sum())
        frequency = np.where(rng.random(count) < 0.8, resonances, frequency)
    return [
        _Draw(frequency, False, min(scales.slowest / 3, highest), highest),
        _Draw(_decades(rng, -1.5, -0.2, count), False, 1e-3, 0.999),
        _Draw(_decades(rng, -1, 0.2, count), False, 0.01, 2.0),
    ]


def _fixed_order(block: Any, scales: Scales, crossovers: Any, rng: Any) -> list[_Draw]:
    def polynomial(degree: int, crossover: float) -> np.ndarray:
        result = np.ones(1)
        while (left := degree + 1 - len(result)) > 0:
            corner = crossover * _decades(rng, -1, 1.5, None)
            if left > 1 and rng.random() < 0.5:
                if len(scales.resonances) and rng.random() < 0.5:
                    corner = rng.choice(scales.resonances)
                    corner = 2 / scales.dt * np.tan(corner * scales.dt / 2) if scales.dt else corner
                factor = [1, 2 * _decades(rng, -1.3, 0, None) * corner, corner**2]
            else:
                factor = [1, corner]
            result = np.convolve(result, factor)
        return result

    order = (len(jax.tree.leaves(block)) + block.integrator) // 2
    nums = np.array([polynomial(order, x) for x in crossovers])
    dens = np.array([polynomial(order - block.integrator, x) for x in crossovers])
    return [_Draw(x, True) for x in nums.T] + [_Draw(x) for x in dens.T[1:]]


_RECIPES: dict[type, Callable[..., list[_Draw]]] = {
    controllers.Gain: _gain,
    controllers.PI: _pi,
    controllers.PID: _pid,
    controllers.LeadLag: _lead_lag,
    controllers.Notch: _notch,
    controllers.FixedOrder: _fixed_order,
}


def _decades(rng: np.random.Generator, low: float, high: float, count: int | None) -> Any:
    return 10 ** rng.uniform(low, high, count)


def _signs(rng: np.random.Generator, count: int) -> Float[np.ndarray, " count"]:
    return np.where(rng.random(count) < 0.2, -1.0, 1.0)
