"""The plant's law on a fixed grid of frequencies, dense wherever something moves.

Nothing is claimed from a grid. It guides searches, whose answers are then certified.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hinfgp_jax.kernels.interface import complementary_at
from hinfgp_jax.loops.loop import Loop
from hinfgp_jax.loops.nyquist import nominal_stability
from hinfgp_jax.loops.plant import fraction, value_and_slope
from hinfgp_jax.process.interface import mean_at, poles_of, variance_at
from hinfgp_jax.systems.base import Point
from hinfgp_jax.systems.timebase import bilinear, on_circle
from hinfgp_jax.tuning.compiling import run_seldom

_CHUNK, _MOST_POINTS = 1024, 8192
_STEP = 0.06
"""The relative change of the plant between neighbours that sets the number of points."""
# How many e-folds the grid reaches below the slowest pole and above the fastest.
BELOW, ABOVE = 7.0, 5.0
_FARTHEST = 20.0
_ACROSS_POLE = np.tan(np.linspace(-1.45, 1.45, 13))


class Grid(NamedTuple):
    """The error at each angle is `axes @ standard_normals`. The first angle, 0, comes twice."""

    angle: Float[Array, " n"]
    position: Float[Array, " n"]
    """`log tan(angle / 2)`, the logarithm of a frequency; made finite at the ends."""
    mean: Complex[Array, " n"]
    axes: Complex[Array, "n 2"]


class Survey(NamedTuple):
    """The whole plant, nominal part included, on many more points than a grid."""

    position: Float[np.ndarray, " points"]
    response: Complex[np.ndarray, " points"]
    std: Float[np.ndarray, " points"]


def to_position(angle: Any) -> Any:
    return np.log(np.tan(np.clip(angle, 1e-300, np.pi) / 2))


def from_position(position: Any) -> Any:
    return 2 * np.arctan(np.exp(position))


def survey(loop: Loop, features: Complex[np.ndarray, " features"]) -> Survey:
    """`features` are further poles or zeros to resolve."""
    rows = np.asarray(loop.plant.coefficients)[:, :2].reshape(4, -1)
    known = [np.roots(row) for row in rows]
    if not loop.gp.dt:
        known = [bilinear(roots, loop.gp.omega_ref) for roots in known]
    poles = np.concatenate(
        [np.asarray(x) for x in (run_seldom(poles_of, loop.gp), features, *known)]
    )
    corners = np.log(abs(1 - poles) + 1e-300) - np.log(abs(1 + poles) + 1e-300)
    corners = np.append(corners[abs(corners) < _FARTHEST], 0.0)
    even = np.linspace(corners.min() - BELOW, corners.max() + ABOVE, _CHUNK)
    positions = _with_poles(np.append(even, to_position(np.linspace(0.01, 3.13, _CHUNK))), poles)
    values = _evaluate(loop, from_position(positions))
    return Survey(positions, values.response, values.std)


def make_grid(loop: Loop, plant: Survey, size: int | None = None) -> Grid:
    """With a `size`, the grid also resolves the mean closed loop."""
    positions = plant.position
    if size is not None:
        positions = _with_poles(positions, np.asarray(nominal_stability(loop).poles))
    values = _evaluate(loop, from_position(positions))
    scale = abs(values.response) + values.std + 1e-300
    steps = (abs(np.diff(values.response)) + abs(np.diff(values.std))) / (scale[1:] + scale[:-1])
    steps = 2 * steps + 0.5 * np.diff(positions) + np.diff(from_position(positions))
    if size is None:
        size = min(_CHUNK * math.ceil(steps.sum() / _STEP / _CHUNK), _MOST_POINTS)
    else:
        steps += np.nan_to_num(abs(np.log(values.closed[1:] / values.closed[:-1])))
    length = np.append(0, np.cumsum(steps))
    inner = np.interp(np.linspace(0, length[-1], size - 3), length, positions)
    angle = np.concatenate([[0, 0], from_position(inner), [np.pi]])
    values = _evaluate(loop, angle)
    spread = np.maximum(values.variance[:, None] + np.outer(abs(values.complementary), [1, -1]), 0)
    axes = np.sqrt(spread / 2) * np.outer(np.exp(0.5j * np.angle(values.complementary)), [1, 1j])
    position = np.concatenate([inner[0] - [2, 1], inner, inner[-1:] + 1])
    return Grid(*map(jnp.asarray, (angle, position, values.mean, axes)))


def _with_poles(positions: np.ndarray, poles: np.ndarray) -> np.ndarray:
    poles = poles[np.isfinite(poles)]
    angles = abs(np.angle(poles))[:, None] + np.outer(abs(1 - abs(poles)) + 1e-9, _ACROSS_POLE)
    added = to_position(angles.ravel())
    return np.unique(
        np.append(positions, added[(added > positions.min()) & (added < positions.max())])
    )


class _Values(NamedTuple):
    mean: Any
    variance: Any
    complementary: Any
    response: Any
    std: Any
    closed: Any


def _evaluate(loop: Loop, angles: np.ndarray) -> _Values:
    """In chunks of one size, so that it compiles once."""
    chunks = np.pad(angles, (0, -len(angles) % _CHUNK), "edge").reshape(-1, _CHUNK)
    parts = [run_seldom(_on_chunk, loop, chunk) for chunk in chunks]
    return _Values(*(np.concatenate(x)[: len(angles)] for x in zip(*parts, strict=True)))


def _on_chunk(loop: Loop, angles: Float[Array, " chunk"]) -> _Values:
    def at(z: Point) -> _Values:
        gp = loop.gp
        mean, variance = mean_at(gp, z), variance_at(gp, z)
        response, gain = value_and_slope(fraction(loop.plant, z), mean)
        constant, slope = loop.characteristic(z)
        return _Values(
            mean=mean,
            variance=variance,
            complementary=complementary_at(gp.kernel, z, z),
            response=response,
            std=abs(gain) * jnp.sqrt(variance),
            closed=(constant + slope * mean) / (abs(constant) + abs(slope * mean)),
        )

    return jax.vmap(at)(on_circle(angles))
