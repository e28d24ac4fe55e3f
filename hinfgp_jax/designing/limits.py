"""The limits of a design, which share one risk."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx

from hinfgp_jax import goals
from hinfgp_jax._core.validation import checked_positive
from hinfgp_jax.reports.claims import is_plain_peak


def named_limits(
    risk: float,
    band: Any = None,
    *,
    peak: float | None = None,
    peak_t: float | None = None,
    noise_gain: float | None = None,
    disk_margin: float | None = None,
    bandwidth: float | None = None,
    others: Sequence[Any] = (),
) -> list[Any]:
    """Each has an equal share of `risk`. An infinite peak is none, and `others` replace a named."""
    replaced = {x.function for x in others if is_plain_peak(x)}
    peaks = {"S": ("peak", peak), "T": ("peak_t", peak_t), "KS": ("noise_gain", noise_gain)}
    limits: list[Any] = [
        goals.Peak(float(checked_positive(name, level)), risk, function=function, band=band)
        for function, (name, level) in peaks.items()
        if level not in (None, math.inf) and function not in replaced
    ]
    if disk_margin is not None:
        limits.append(goals.DiskMargin(float(checked_positive("disk_margin", disk_margin)), risk))
    if bandwidth is not None:
        limits.append(goals.Bandwidth(float(checked_positive("bandwidth", bandwidth)), risk))
    limits += others
    if not any(map(has_risk, limits)):
        limits.insert(0, goals.Stable(risk))
    return sharing(limits, risk)


def sharing(limits: Sequence[Any], risk: float) -> list[Any]:
    """A goal keeps its own risk where that is less than its share."""
    share = risk / sum(map(has_risk, limits))
    return [
        eqx.tree_at(lambda x: x.risk, x, min(x.risk, share)) if has_risk(x) else x for x in limits
    ]


def has_risk(limit: Any) -> bool:
    return isinstance(limit, goals.Stable | goals.Peak | goals.DiskMargin | goals.Bandwidth)
