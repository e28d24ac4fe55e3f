"""Certificates for the negative-feedback loop of an uncertain plant and a known controller.

Each checks that the controller stabilises the mean plant.
"""

from functools import partial

import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax._core.validation import checked_positive, checked_probability
from hinfgp_jax.certificates.quadrature.integrator import (
    DEFAULT_PANELS,
    DEFAULT_RTOL,
    Accuracy,
    with_retry,
)
from hinfgp_jax.certificates.regions.constraints import Band
from hinfgp_jax.certificates.result import Certificate
from hinfgp_jax.loops.certify import Limit, certify_loop, certify_small_gain, least_peak
from hinfgp_jax.loops.loop import PlantLike, close_loop
from hinfgp_jax.loops.peaks import disk_transfer, named_transfer
from hinfgp_jax.systems.types import Scalar, SystemLike


def instability_bound(
    plant: PlantLike,
    controller: SystemLike,
    *,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that the loop is not internally stable.

    With `f = K (G - mean) / (1 + K mean)`, that needs `f` to touch the real axis left of -1.

    Args:
        plant: A `GP`, an `UncertainPlant`, or the `.plant` that `identify` found.
        controller: A proper system, a number, or a module with `to_lti()`. It may be unstable.
        rtol: The relative accuracy that the quadrature aims for.
        max_panels: How many panels refinement may add, as for `excursion_bound`.

    Returns:
        A `Certificate`, whose `.probability` is the bound.

    Example:
        >>> import hinfgp_jax as hgp
        >>> plant = hgp.GP(hgp.kernels.Geometric(0.5, 0.05), hgp.LTI([0.5], [1, -0.5]))
        >>> bool(hgp.instability_bound(plant, 0.5).probability < 1e-6)
        True
    """
    return certify_loop(close_loop(plant, controller), Accuracy(rtol, max_panels))


def small_gain_bound(
    plant: PlantLike,
    controller: SystemLike,
    *,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that `|K (G - mean) / (1 + K mean)|` reaches 1 at some frequency.

    That bounds instability too, but `instability_bound` is tighter.

    Args:
        plant: A `GP`, an `UncertainPlant`, or the `.plant` that `identify` found.
        controller: A proper system, a number, or a module with `to_lti()`. It may be unstable.
        rtol: The relative accuracy that the quadrature aims for.
        max_panels: How many panels refinement may add, as for `excursion_bound`.

    Returns:
        A `Certificate`, whose `.probability` is the bound.
    """
    loop = close_loop(plant, controller)
    return with_retry(partial(certify_small_gain, loop), Accuracy(rtol, max_panels))


def sensitivity_bound(
    plant: PlantLike,
    controller: SystemLike,
    peak: Scalar,
    *,
    function: str = "S",
    weight: SystemLike | None = None,
    band: Band | None = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that the loop is unstable or `|weight * function|` exceeds `peak`.

    Args:
        plant: A `GP`, an `UncertainPlant`, or the `.plant` that `identify` found.
        controller: A proper system, a number, or a module with `to_lti()`. It may be unstable.
        peak: The largest gain allowed, as a ratio and not in dB.
        function: `"S"` for `1 / (1 + K G)`, `"T"` for `1 - S`, `"KS"` or `"GS"`.
        weight: A stable, proper system.
        band: `(low, high)` in rad/s, to limit the peak there only. Instability always counts.
        rtol: The relative accuracy that the quadrature aims for.
        max_panels: How many panels refinement may add, as for `excursion_bound`.

    Returns:
        A `Certificate`, whose `.probability` is the bound.

    Example:
        >>> import hinfgp_jax as hgp
        >>> plant = hgp.GP(hgp.kernels.Geometric(0.5, 0.05), hgp.LTI([0.5], [1, -0.5]))
        >>> certificate = hgp.sensitivity_bound(plant, hgp.controllers.PI(0.3, 0.1), peak=2.0)
        >>> bool(certificate.probability < 0.01)
        True
    """
    loop = close_loop(plant, controller)
    transfer = named_transfer(loop.gp, function, weight)
    peak = checked_positive("peak", peak)
    return certify_loop(loop, Accuracy(rtol, max_panels), Limit.over(loop.gp, transfer, peak, band))


def disk_margin_bound(
    plant: PlantLike,
    controller: SystemLike,
    margin: Scalar,
    *,
    skew: Scalar = 0.0,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that the loop is unstable or its disk margin is below `margin`.

    The disk margin is `1 / max |S + (skew - 1) / 2|`, as in python-control's `disk_margins`.

    Args:
        plant: A `GP`, an `UncertainPlant`, or the `.plant` that `identify` found.
        controller: A proper system, a number, or a module with `to_lti()`. It may be unstable.
        margin: The least disk margin allowed.
        skew: 0 for a disk that is balanced in gain, 1 for one based on S, and -1 for one based on
            T.
        rtol: The relative accuracy that the quadrature aims for.
        max_panels: How many panels refinement may add, as for `excursion_bound`.

    Returns:
        A `Certificate`, whose `.probability` is the bound.
    """
    loop, peak = close_loop(plant, controller), 1 / checked_positive("margin", margin)
    return certify_loop(loop, Accuracy(rtol, max_panels), Limit(disk_transfer(skew), peak))


def sensitivity_peak(
    plant: PlantLike,
    controller: SystemLike,
    risk: Scalar,
    *,
    function: str = "S",
    weight: SystemLike | None = None,
    band: Band | None = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Float[Array, ""]:
    """The least `peak` for which `sensitivity_bound(...).probability` is at most `risk`.

    It is infinite if there is none, as when instability alone is likelier than `risk`.

    Args:
        plant: A `GP`, an `UncertainPlant`, or the `.plant` that `identify` found.
        controller: A proper system, a number, or a module with `to_lti()`. It may be unstable.
        risk: The probability of failure that is allowed.
        function: `"S"` for `1 / (1 + K G)`, `"T"` for `1 - S`, `"KS"` or `"GS"`.
        weight: A stable, proper system.
        band: `(low, high)` in rad/s, to limit the peak there only. Instability always counts.
        rtol: The relative accuracy that the quadrature aims for.
        max_panels: How many panels refinement may add, as for `excursion_bound`.

    Returns:
        The peak, as a ratio and not in dB.
    """
    loop, risk = close_loop(plant, controller), checked_probability("risk", risk)
    limit = Limit.over(loop.gp, named_transfer(loop.gp, function, weight), np.ones(()), band)
    return with_retry(partial(least_peak, loop, limit, risk), Accuracy(rtol, max_panels))
