"""Where one more measurement of the plant does the most for a loop's certificates.

At each frequency, failure is likeliest along one direction of the error, some number of standard
deviations away. A measurement shrinks the deviation by an amount that is known beforehand. It also
moves the mean, but by nothing on average, so the mean is held where it is.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.special import logsumexp

from hinfgp_jax._core.validation import checked, checked_count, is_traced
from hinfgp_jax.certificates.result import Status
from hinfgp_jax.loops.loop import Loop, close_loop
from hinfgp_jax.loops.nyquist import nominal_stability
from hinfgp_jax.loops.peaks import Transfer
from hinfgp_jax.loops.plant import fraction, value_and_slope
from hinfgp_jax.process.interface import mean_at
from hinfgp_jax.process.moments import real_covariance, spread
from hinfgp_jax.systems.timebase import checked_omega, on_circle, to_angle, to_omega
from hinfgp_jax.tuning import surrogate
from hinfgp_jax.tuning.compiling import run_seldom
from hinfgp_jax.tuning.grid import ABOVE, BELOW, Grid, make_grid, survey
from hinfgp_jax.tuning.problem import band_positions, sort_limits, weight_poles
from hinfgp_jax.tuning.requirements import Requirement

_CANDIDATES = 256
_WATCHED = 1024
_LOG_MARGINS = (-7.0, 14.0)


def next_frequencies(
    plant: Any,
    controller: Any,
    variance: Any,
    *,
    limits: Any = None,
    count: int = 1,
    candidates: Any = None,
) -> Float[Array, " count"]:
    """The frequencies, in rad/s, at which measuring the plant should lower the risk most.

    Each is the best given those before it, so one may repeat. It runs on the host.

    Args:
        variance: `E|e|^2` of a new measurement's noise: one number, or one for each candidate.
        limits: Goals whose risks count, as for `tune` and with the same default.
        candidates: The frequencies that can be measured. By default, all around the plant's poles.
    """
    if is_traced(plant, controller, variance, candidates):
        raise ValueError("next_frequencies cannot be called under jit, grad or vmap")
    loop, count = close_loop(plant, controller), checked_count("count", count)
    requirements, functions = sort_limits(limits, loop.gp)
    if functions or not requirements:
        raise ValueError("limits must be one or more goals that have a risk")
    if candidates is not None:
        candidates = checked("candidates", candidates, lambda x: x >= 0, "non-negative")
        if checked_omega(candidates, loop.gp.dt, "candidates").ndim != 1 or not candidates.size:
            raise ValueError(f"candidates must have shape (n,), got {candidates.shape}")
    variance = checked("variance", variance, lambda x: x > 0, "positive")
    if variance.ndim and (candidates is None or variance.shape != candidates.shape):
        raise ValueError("variance must be one number, or one for each of the given candidates")
    status = Status(int(nominal_stability(loop).status))
    if status != Status.OK:
        raise ValueError(f"controller must stabilise the mean plant. {status.message}")

    plant_survey = survey(loop, weight_poles(x.transfer for x in requirements))
    grid = make_grid(loop, plant_survey, len(make_grid(loop, plant_survey).angle))
    omega = _default_candidates(loop, grid) if candidates is None else candidates
    parts = zip(*(_hazards(loop, grid, x) for x in requirements), strict=True)
    angles, directions, margins, log_weights = map(np.concatenate, parts)
    watched = np.argsort(margins**2 / 2 - log_weights)[:_WATCHED]
    cross, mutual, noise_gain = run_seldom(
        _covariances,
        loop,
        on_circle(angles[watched]),
        directions[watched],
        on_circle(to_angle(omega, loop.gp.dt, loop.gp.omega_ref)),
    )
    noise = np.asarray(noise_gain) * np.asarray(variance) / 2
    chosen = _choose(
        margins[watched], log_weights[watched], np.asarray(cross), np.asarray(mutual), noise, count
    )
    return jnp.asarray(omega)[np.array(chosen)]


def _default_candidates(loop: Loop, grid: Grid) -> Any:
    position = np.asarray(grid.position)
    (usual,) = np.nonzero((position > position[0] + BELOW) & (position < position[-1] - ABOVE + 3))
    picks = usual[np.linspace(0, len(usual) - 1, _CANDIDATES).round().astype(int)]
    return to_omega(np.asarray(grid.angle)[picks], loop.gp.dt, loop.gp.omega_ref)


def _hazards(loop: Loop, grid: Grid, requirement: Requirement) -> tuple[np.ndarray, ...]:
    """Angles, directions and margins. The share of risk is `exp(log_weight - margin**2 / 2)`."""
    peak, angle = np.asarray(requirement.peak), np.asarray(grid.angle)
    (direction, margin), (nearest, unstable), turning = jax.device_get(
        run_seldom(_nearest_failures, loop, grid, requirement.transfer, peak)
    )
    if (band := band_positions(requirement, loop.gp)) is not None:
        inside = (grid.position >= band[0]) & (grid.position <= band[1])
        direction, margin = np.where(inside, direction, nearest), np.where(inside, margin, unstable)
    # Rice's formula: failures begin as the error turns, as the margin shrinks, and at the ends.
    weight = turning * np.gradient(angle) / (2 * np.pi) + 0.2 * np.minimum(
        abs(np.gradient(margin)), 1
    )
    weight[[0, -1]] += 0.4 / (1 + margin[[0, -1]])
    return angle, direction, margin, np.log(weight / requirement.risk + 1e-300)


def _nearest_failures(loop: Loop, grid: Grid, transfer: Transfer | None, peak: Array) -> Any:
    """Directions and margins: for the peak, and for instability. Then how fast the error turns."""
    gridded = surrogate.on_grid(loop, grid)
    covariance = jax.vmap(lambda z: spread(loop.gp.kernel, z)[0])(on_circle(grid.angle))
    variances = jnp.diagonal(covariance, 0, 1, 2).reshape(-1, 2, 2).sum(axis=2)
    turning = jnp.sqrt(jnp.maximum(variances[:, 1], 0) / jnp.maximum(variances[:, 0], 1e-300))
    # Flat ellipses are thickened, so that every point is finitely many deviations away.
    major = jnp.where(grid.axes[:, 0] == 0, 1e-100, grid.axes[:, 0])
    axes = jnp.stack([major, grid.axes[:, 1] + 1e-3j * major], axis=1)

    def describe(error: Complex[Array, " n"]) -> tuple[Array, Array]:
        whitened = (error[:, None] / axes).real
        margin = jnp.nan_to_num(jnp.linalg.norm(whitened, axis=1), nan=jnp.inf)
        direction = jnp.sum(whitened / axes.conj(), axis=1) / margin
        return jnp.nan_to_num(direction, posinf=0, neginf=0), jnp.minimum(margin, 1e6)

    value, gain = gridded.characteristic.T
    unstable = describe(-value / gain)
    if transfer is None:
        return unstable, unstable, turning
    errors = jax.vmap(_touching)(gridded.numerator(transfer) / peak, gridded.characteristic, axes)
    return describe(errors), unstable, turning


def _touching(top: Array, bottom: Array, axes: Complex[Array, " 2"]) -> Complex[Array, ""]:
    """Where a growing ellipse first meets `|top| = |bottom|`, from either side; or infinity."""
    holds = abs(top[0]) <= abs(bottom[0])
    top, bottom = jnp.where(holds, top, bottom), jnp.where(holds, bottom, top)

    def halve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, found = state
        middle = (low + high) / 2
        clearance, error = surrogate.peak_clearance(top, bottom, jnp.exp(middle) * axes)
        clear = clearance > 0
        return (
            jnp.where(clear, middle, low),
            jnp.where(clear, high, middle),
            jnp.where(clear, found, error),
        )

    start = (*jnp.array(_LOG_MARGINS), jnp.array(jnp.inf, complex))
    return jax.lax.fori_loop(0, 20, halve, start)[2]


def _covariances(
    loop: Loop, watched: Array, directions: Array, candidates: Array
) -> tuple[Float[Array, "watched m 2"], Float[Array, "m 2 m 2"], Float[Array, " m"]]:
    """Of the watched directions with the candidates' errors, and of those with each other.

    Last comes the factor that turns noise on the plant into noise on its GP.
    """
    points, kernel = jnp.concatenate([watched, candidates])[:, None], loop.gp.kernel
    joint = real_covariance(kernel(points, candidates), kernel.complementary(points, candidates))
    cross, mutual = jnp.split(joint.transpose(1, 0, 3, 2), [len(watched)])
    cross = jnp.einsum("wi,wimj->wmj", jnp.stack([directions.real, directions.imag], 1), cross)
    terms = jax.vmap(lambda z: fraction(loop.plant, z))(candidates)
    _, gain = value_and_slope(terms, jax.vmap(partial(mean_at, loop.gp))(candidates))
    return cross, mutual, jnp.nan_to_num(1 / (abs(gain) ** 2 + 1e-200))


def _choose(
    margins: np.ndarray,
    log_weights: np.ndarray,
    cross: np.ndarray,
    mutual: np.ndarray,
    noise: np.ndarray,
    count: int,
) -> list[int]:
    """Greedily. Each watched direction starts with unit variance."""
    left, chosen = np.ones(len(margins)), []
    for _ in range(count):
        own = np.einsum("mimj->mij", mutual) + noise[:, None, None] * np.eye(2)
        precision = np.linalg.pinv(own, hermitian=True)
        explained = np.einsum("wmi,mij,wmj->wm", cross, precision, cross, optimize=True)
        after = np.maximum(left[:, None] - explained, 1e-12)
        best = int(
            np.argmin(logsumexp(log_weights[:, None] - margins[:, None] ** 2 / after / 2, 0))
        )
        update = np.tensordot(precision[best], mutual[best], 1)
        cross = cross - np.tensordot(cross[:, best], update, 1)
        mutual = mutual - np.tensordot(mutual[:, :, best], update, 1)
        left = after[:, best]
        chosen.append(best)
    return chosen
