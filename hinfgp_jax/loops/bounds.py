"""Certificates for the negative-feedback loop of an uncertain plant and a known controller.

Each checks that the controller stabilises the mean plant.
"""

from functools import partial
from typing import Any

import numpy as np

from hinfgp_jax._core.validation import checked_positive, checked_probability
from hinfgp_jax.certificates.quadrature.integrator import (
    DEFAULT_PANELS,
    DEFAULT_RTOL,
    Accuracy,
    with_retry,
)
from hinfgp_jax.certificates.regions.base import Scalar
from hinfgp_jax.certificates.result import Certificate
from hinfgp_jax.loops.certify import Limit, certify_loop, certify_small_gain, least_peak
from hinfgp_jax.loops.loop import close_loop
from hinfgp_jax.loops.peaks import disk_transfer, named_transfer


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
    return with_retry(partial(certify_small_gain, loop), Accuracy(rtol, max_panels))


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
    return certify_loop(loop, Accuracy(rtol, max_panels), Limit.over(loop.gp, transfer, peak, band))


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
    return certify_loop(loop, Accuracy(rtol, max_panels), Limit(disk_transfer(skew), peak))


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
    limit = Limit.over(loop.gp, named_transfer(loop.gp, function, weight), np.ones(()), band)
    return with_retry(partial(least_peak, loop, limit, risk), Accuracy(rtol, max_panels))
