"""Random shapes for a controller, and limits on its values, on the plant's own scales."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from hinfgp_jax import controllers
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.lti import LTI
from hinfgp_jax.systems.parameters import Parameter
from hinfgp_jax.systems.timebase import nyquist, to_omega
from hinfgp_jax.tuning.grid import ABOVE, BELOW, Grid, from_position
from hinfgp_jax.tuning.structure import is_atom, is_tunable

_LOST_PHASE = math.radians(170)
_PROMINENT = 0.2  # in the logarithm of the gain: a lower peak is no resonance
_PHASE_MARGINS = 35.0, 70.0  # degrees


class Scales(NamedTuple):
    """Frequencies in rad/s."""

    slowest: float
    fastest: float
    reach: float
    """Where the plant has lost half a turn of phase, or is no longer known."""
    resonances: Float[np.ndarray, " resonances"]
    strengths: Float[np.ndarray, " resonances"]
    dt: float
    response: Callable[[Any], Any]
    """Of the mean plant, by interpolation."""
    known: tuple[float, float]
    """The measured band, or for a prior that of its poles."""


class Proposals(NamedTuple):
    """In terms of a `Structure`'s vector."""

    crossovers: Float[np.ndarray, " count"]
    raw: Float[np.ndarray, "count size"]
    is_gain: Bool[np.ndarray, "count size"]
    """Which entries scale the controller. For a user's module, that is a guess."""
    is_linear: Bool[np.ndarray, " size"]
    low: Float[np.ndarray, " size"]
    high: Float[np.ndarray, " size"]
    scales_exactly: bool
    """Whether `scaled` multiplies the whole controller by its factor."""

    def scaled(self, index: int, factor: float) -> Float[np.ndarray, " size"]:
        raw = self.raw[index]
        moved = np.where(self.is_linear, raw * factor, raw + math.log(abs(factor)))
        return np.clip(np.where(self.is_gain[index], moved, raw), self.low, self.high)


class _Draw(NamedTuple):
    values: Any
    is_gain: Any = False
    low: float = -math.inf
    high: float = math.inf


def plant_scales(plant: Grid, gp: GP) -> Scales:
    def frequency(position: Any) -> Any:
        return np.asarray(to_omega(from_position(position), gp.dt, gp.omega_ref))

    omega, gain = frequency(plant.position), abs(plant.response)
    slowest, fastest = frequency(plant.position[[0, -1]] + np.array([BELOW, 2 - ABOVE]))
    phase = np.unwrap(np.angle(plant.response))
    # A notch in the plant hides its phase for a moment only.
    unknown = np.logical_and.accumulate((plant.std > gain / 2)[::-1])[::-1]
    lost = (abs(phase - phase[0]) > _LOST_PHASE) | unknown
    reach = np.clip(omega[lost].min(initial=fastest), slowest, fastest)
    peaks, prominences = _peaks(np.log(gain + plant.std + 1e-300))
    strengths = (gain + plant.std)[peaks] * np.minimum(prominences, 1) / omega[peaks]
    low, high = (
        (slowest, fastest) if gp.band is None else np.clip(np.asarray(gp.band), slowest, fastest)
    )
    mean = plant.response

    def response(at: Any) -> Any:
        return np.interp(at, omega, mean)

    return Scales(slowest, fastest, reach, omega[peaks], strengths, gp.dt, response, (low, high))


def _peaks(values: Float[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """Indices and prominences, as from `scipy.signal`, whose import takes longer than a tuning."""

    def fall(side: np.ndarray) -> float:
        """From its first value, before it rises above that."""
        return float(side[0] - side[np.maximum.accumulate(side) == side[0]].min())

    tops = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    prominences = np.array([min(fall(values[top:]), fall(values[top::-1])) for top in tops])
    return tops[prominences >= _PROMINENT], prominences[prominences >= _PROMINENT]


def propose(controller: Any, scales: Scales, rng: np.random.Generator, count: int) -> Proposals:
    crossovers = scales.reach * _decades(rng, -2, 0.3, count)
    # A plant that is unstable or integrates twice may want a crossover far below its reach.
    decades = np.log10(np.minimum(scales.known, scales.reach))
    crossovers = np.where(
        _is_aimed(count), _decades(rng, decades[0], decades[1], count), crossovers
    )
    columns, has_gain, scales_exactly = [], False, False
    for node in jax.tree.leaves(controller, is_leaf=lambda x: is_atom(x) or type(x) in _RECIPES):
        if type(node) in _RECIPES:
            draws = _RECIPES[type(node)](node, scales, crossovers, rng)
            pairs = zip(jax.tree.leaves(node, is_leaf=is_atom), draws, strict=True)
            own = [_to_raw(parameter, draw) for parameter, draw in pairs if is_tunable(parameter)]
            # Scaling two blocks would square the factor.
            columns += [(x._replace(is_gain=x.is_gain and not has_gain), y) for x, y in own]
            if not has_gain:
                atoms = zip(jax.tree.leaves(node, is_leaf=is_atom), draws, strict=True)
                scales_exactly = all(is_tunable(x) for x, draw in atoms if draw.is_gain)
            has_gain |= any(draw.is_gain for draw, _ in own)
        elif is_tunable(node):
            columns += _perturbed(node, rng, count)
    draws, is_linear = zip(*columns, strict=True)
    values, is_gain, low, high = zip(*draws, strict=True)
    raw, is_gain_array = (
        np.column_stack([np.broadcast_to(x, count) for x in part]) for part in (values, is_gain)
    )
    # Of a user's module nothing is known, not even how it joins the blocks in it.
    parts = controller.parts if type(controller) is controllers.Series else [controller]
    scales_exactly &= has_gain and all(type(x) in _RECIPES or type(x) is LTI for x in parts)
    linear, least, most = map(np.array, (is_linear, low, high))
    return Proposals(
        crossovers, np.clip(raw, least, most), is_gain_array, linear, least, most, scales_exactly
    )


def _is_aimed(count: int) -> Bool[np.ndarray, " count"]:
    """Which proposals aim at a phase margin. The others are random, and suit modes better."""
    return np.arange(count) % 3 == 2


def _aimed_gains(scales: Scales, crossovers: Any, rng: Any) -> tuple[Any, Any]:
    """The real and imaginary part of a controller with a fair phase margin, up to its sign."""
    margin = np.radians(rng.uniform(*_PHASE_MARGINS, len(crossovers)))
    wanted = np.exp(1j * (margin - np.angle(scales.response(crossovers))))
    return abs(wanted.real), wanted.imag * np.sign(wanted.real)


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
    real, imaginary = _aimed_gains(scales, crossovers, rng)
    aimed = real / np.maximum(-imaginary, _decades(rng, -1.5, -0.7, count))
    kp = np.where(_is_aimed(count), aimed, _signs(rng, count) * _decades(rng, -1.5, 1, count))
    return [_Draw(kp, True), _Draw(crossovers, True)]


def _pid(block: Any, scales: Scales, crossovers: Any, rng: Any) -> list[_Draw]:
    count, (kp, ki) = len(crossovers), _pi(block, scales, crossovers, rng)
    kd = _signs(rng, count) * abs(kp.values) * _decades(rng, -2, 0.3, count) / crossovers
    (real, imaginary), lag = _aimed_gains(scales, crossovers, rng), _decades(rng, -1.5, -0.5, count)
    lag = np.maximum(lag, -imaginary)
    kp = kp._replace(values=np.where(_is_aimed(count), real / lag, kp.values))
    kd = np.where(_is_aimed(count), (imaginary / lag + 1) / crossovers, kd)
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
