"""Certificates for the negative-feedback loop of an uncertain plant and a known controller.

Each checks that the controller stabilises the mean plant. The pieces are compiled separately, so
that outside `jit` all certificates of one loop share them.
"""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from hinfgp_jax._core.compiling import jit
from hinfgp_jax._core.validation import checked_positive, checked_probability
from hinfgp_jax.certificates.quadrature.gradients import stop_gradient
from hinfgp_jax.certificates.quadrature.integrator import (
    DEFAULT_PANELS,
    DEFAULT_RTOL,
    Accuracy,
    integrate,
    with_retry,
)
from hinfgp_jax.certificates.quadrature.levels import least_level
from hinfgp_jax.certificates.regions.base import Scalar
from hinfgp_jax.certificates.regions.constraints import GainLimit, band_region
from hinfgp_jax.certificates.regions.quadric import QuadricRegion
from hinfgp_jax.certificates.regions.ray import RayRegion
from hinfgp_jax.certificates.result import Bound, Certificate, Status
from hinfgp_jax.kernels.base import Filtered
from hinfgp_jax.loops.loop import Loop, close_loop
from hinfgp_jax.loops.nyquist import Nominal, nominal_stability
from hinfgp_jax.loops.peaks import PeakLimit, Transfer, disk_transfer, named_transfer
from hinfgp_jax.loops.slow_poles import worst_peak
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import mean_at, replaced, variance_at
from hinfgp_jax.systems.base import AbstractSystem, Point, Poles
from hinfgp_jax.systems.timebase import on_circle


def instability_bound(
    plant: Any, controller: Any, *, rtol: float = DEFAULT_RTOL, max_panels: int = DEFAULT_PANELS
) -> Certificate:
    """Bounds the probability that the loop is not internally stable.

    With `f = K (G - mean) / (1 + K mean)`, that needs `f` to touch the real axis left of -1.

    Args:
        plant: A `GP` or an `UncertainPlant`.
        controller: A proper system, a number, or a module with `to_lti()`. It may be unstable.
        rtol, max_panels: As for `excursion_bound`.
    """
    return certify_loop(close_loop(plant, controller), Accuracy(rtol, max_panels))


def small_gain_bound(
    plant: Any, controller: Any, *, rtol: float = DEFAULT_RTOL, max_panels: int = DEFAULT_PANELS
) -> Certificate:
    """Bounds the probability that `|K (G - mean) / (1 + K mean)|` reaches 1 at some frequency.

    That bounds instability too, but `instability_bound` is tighter.
    """
    loop = close_loop(plant, controller)
    nominal = nominal_stability(loop)
    region = QuadricRegion(_relative_error(loop, nominal.poles), GainLimit(jnp.ones(())))
    return with_retry(
        lambda accuracy: _conclude(loop, nominal, _integrate(region, accuracy)),
        Accuracy(rtol, max_panels),
    )


def sensitivity_bound(
    plant: Any,
    controller: Any,
    peak: Any,
    *,
    function: str = "S",
    weight: Any = None,
    band: Any = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that the loop is unstable or `|weight * function|` exceeds `peak`.

    Args:
        function: `"S"` for `1 / (1 + K G)`, `"T"` for `1 - S`, `"KS"` or `"GS"`.
        weight: A stable, proper system.
        band: `(low, high)` in rad/s, to limit the peak there only. Instability always counts.
    """
    loop = close_loop(plant, controller)
    transfer = named_transfer(loop.gp, function, weight)
    peak = checked_positive("peak", peak)
    return certify_loop(loop, Accuracy(rtol, max_panels), (transfer, peak), band)


def disk_margin_bound(
    plant: Any,
    controller: Any,
    margin: Any,
    *,
    skew: Any = 0.0,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that the loop is unstable or its disk margin is below `margin`.

    The disk margin is `1 / max |S + (skew - 1) / 2|`, as in python-control's `disk_margins`.
    """
    loop, peak = close_loop(plant, controller), 1 / checked_positive("margin", margin)
    return certify_loop(loop, Accuracy(rtol, max_panels), (disk_transfer(skew), peak))


def sensitivity_peak(
    plant: Any,
    controller: Any,
    risk: Any,
    *,
    function: str = "S",
    weight: Any = None,
    band: Any = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Scalar:
    """The least `peak` for which `sensitivity_bound(...).probability` is at most `risk`.

    It is infinite if there is none, as when instability alone is likelier than `risk`.
    """
    loop, risk = close_loop(plant, controller), checked_probability("risk", risk)
    nominal = nominal_stability(loop)
    limit = PeakLimit(loop, named_transfer(loop.gp, function, weight), jnp.ones(()), nominal.poles)
    region = band_region(loop.gp, limit, band)
    return with_retry(
        lambda accuracy: _least_peak(
            region, nominal.judge(_ray(loop, nominal.poles, accuracy)), risk, accuracy
        ),
        Accuracy(rtol, max_panels),
    )


def certify_loop(
    loop: Loop,
    accuracy: Accuracy,
    limit: tuple[Transfer, Scalar] | None = None,
    band: Any = None,
    run: Callable[..., Any] = operator.call,
) -> Certificate:
    """Of instability, or of a transfer's passing a peak. `run` calls the integrals."""
    nominal = nominal_stability(loop)

    def compute(accuracy: Accuracy) -> tuple[Certificate, Array]:
        # A curve can go round a forbidden disk without entering it, and is then unstable.
        unstable = run(_ray, loop, nominal.poles, accuracy)
        if limit is None:
            return run(_conclude, loop, nominal, unstable)
        region = band_region(loop.gp, PeakLimit(loop, *limit, nominal.poles), band)
        peaked = run(_integrate, region, accuracy), *limit, region.edges()
        return run(_conclude, loop, nominal, unstable, peaked)

    return with_retry(compute, accuracy)


class _ErrorGain(AbstractSystem):
    """What the error about the mean is multiplied by, on its way round the mean loop."""

    loop: Loop
    closed_loop_poles: Poles

    def __call__(self, z: Point) -> Point:
        return self.loop.characteristic(z)[1] / self.loop.mean_characteristic(z)

    def poles(self) -> Poles:
        mean, own = self.loop.gp.mean, self.closed_loop_poles
        return own if mean is None else jnp.concatenate([own, mean.poles()])


def _relative_error(loop: Loop, poles: Poles) -> GP:
    return replaced(loop.gp, kernel=Filtered(loop.gp.kernel, _ErrorGain(loop, poles)), mean=None)


_integrate = jit(integrate)


@jit
def _ray(loop: Loop, poles: Poles, accuracy: Accuracy) -> Bound:
    return integrate(RayRegion(_relative_error(loop, poles)), accuracy)


@jit
def _conclude(
    loop: Loop,
    nominal: Nominal,
    bound: Bound,
    peaked: tuple[Bound, Transfer, Scalar, Array] | None = None,
) -> tuple[Certificate, Array]:
    transfer, peak, edges = None, jnp.ones(()), jnp.zeros(2)
    if peaked is not None:
        other, transfer, peak, edges = peaked
        bound = other.union(bound)
    if loop.plant.order:
        below_band = worst_peak(loop, nominal.poles, transfer, edges)
        bound = bound.refused_if(below_band > peak, Status.LOW_GAIN_BELOW_BAND)
    bound = nominal.judge(bound)
    return bound.certificate(loop.gp), bound.status


@jit
def _least_peak(
    region: QuadricRegion, unstable: Bound, risk: Scalar, accuracy: Accuracy
) -> tuple[Scalar, Array]:
    limit = region.constraint
    assert isinstance(limit, PeakLimit)
    # If instability alone is too likely, no level can help, and this status ends the search.
    hopeless = (unstable.status != Status.OK.value) | (unstable.log_claim >= jnp.log(risk))

    def bound_at(peak: Scalar) -> Bound:
        moved = eqx.tree_at(lambda x: x.constraint, region, limit.at(peak))
        return (
            integrate(moved, accuracy)
            .union(unstable)
            .refused_if(hopeless, Status.NOMINALLY_UNSTABLE)
        )

    def mean_gain(z: Point) -> Scalar:
        constant, slope = limit.transfer.numerator(limit.loop.numerators(z), z)
        size = abs(constant + slope * mean_at(region.gp, z))
        size += abs(slope) * jnp.sqrt(variance_at(region.gp, z))
        return size / abs(limit.loop.mean_characteristic(z))

    first, last = region.edges()
    gains = jax.vmap(mean_gain)(on_circle(jnp.linspace(first, last, 64)))
    peak, status = least_level(bound_at, risk, stop_gradient(1.2 * jnp.max(gains)) + 1e-60)
    if limit.loop.plant.order:
        below_band = worst_peak(limit.loop, limit.closed_loop_poles, limit.transfer, region.edges())
        peak = jnp.maximum(peak, below_band)
    return peak, jnp.where(hopeless, unstable.status, status)
