"""One form for every goal that has a risk, and its certificate."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from hinfgp_jax import goals
from hinfgp_jax._core.compiling import driver
from hinfgp_jax._core.validation import checked_positive
from hinfgp_jax.certificates.quadrature.integrator import Accuracy, with_retry
from hinfgp_jax.certificates.quadrature.levels import least_level
from hinfgp_jax.certificates.regions.constraints import GainLimit, band_region
from hinfgp_jax.certificates.result import Bound, Certificate, Status
from hinfgp_jax.loops.certify import Limit, LoopBounds, certify_loop
from hinfgp_jax.loops.loop import Loop
from hinfgp_jax.loops.peaks import Transfer, disk_transfer, named_transfer
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.timebase import nyquist

_LEVEL_RTOL = 1e-4


@dataclass(frozen=True)
class Requirement:
    """Stability, and if there is a `transfer`, `|transfer| <= peak` over `band`.

    Its *level* is the number that the goal names: a peak, a disk margin or a bandwidth.
    """

    name: str
    risk: float
    transfer: Transfer | None = None
    kind: Literal["peak", "margin", "edge"] = "peak"
    level: float | None = None
    fixed_band: Any = None

    @property
    def is_open(self) -> bool:
        """Whether the level is for the optimiser to choose."""
        return self.transfer is not None and self.level is None

    @property
    def peak(self) -> float:
        level = self.level or 1.0
        return {"peak": level, "margin": 1 / level, "edge": math.sqrt(0.5)}[self.kind]

    @property
    def band(self) -> Any:
        return (0.0, self.level or math.inf) if self.kind == "edge" else self.fixed_band

    def at(self, level: float) -> "Requirement":
        return replace(self, level=level)

    def certify(self, loop: Loop) -> Certificate:
        return certify_loop(loop, Accuracy(), self._limit(loop.gp))

    def instability(self, loop: Loop) -> float:
        return float(certify_loop(loop, Accuracy()).probability)

    def best_level(self, loop: Loop) -> float | None:
        """The best level that is certified, sought from the present one; or `None`."""
        if self.level is None:
            return None
        return with_retry(partial(_best_level, self, loop), Accuracy())

    def _limit(self, gp: GP) -> Limit | None:
        if self.transfer is None:
            return None
        return Limit.over(gp, self.transfer, checked_positive("peak", self.peak), self.band)


@driver
def _best_level(requirement: Requirement, loop: Loop, accuracy: Accuracy) -> tuple[Any, Any]:
    """A margin and a bandwidth are sought by their inverses, along which the risk falls."""
    bounds, power = LoopBounds(loop, accuracy), 1 if requirement.kind == "peak" else -1
    unstable, log_risk = bounds.unstable(), math.log(requirement.risk)
    if unstable.status != Status.OK or unstable.log_claim > log_risk:
        return None, unstable.status
    most = nyquist(loop.gp.dt) if requirement.kind == "edge" else math.inf

    def level(ease: Any) -> float:
        return min(float(ease) ** power, most)

    def bound_at(ease: Any) -> Bound:
        limit = requirement.at(level(ease))._limit(loop.gp)
        return unstable if limit is None else bounds.beyond(limit)

    guess: Any = np.float64(requirement.level) ** power
    ease, status = least_level(bound_at, np.float64(requirement.risk), guess, _LEVEL_RTOL)  # type: ignore[arg-type]
    return level(ease) if math.isfinite(ease) else None, status


def as_requirement(goal: Any, gp: GP) -> Requirement | None:
    """`None` for a goal that has no risk."""
    if isinstance(goal, goals.Stable):
        return Requirement("stability", goal.risk)
    if isinstance(goal, goals.DiskMargin):
        transfer = disk_transfer(goal.skew)
        return Requirement("disk margin", goal.risk, transfer, "margin", goal.margin)
    if isinstance(goal, goals.Bandwidth):
        transfer = named_transfer(gp, "S", None)
        requirement = Requirement("bandwidth", goal.risk, transfer, "edge", goal.omega)
    elif isinstance(goal, goals.Peak):
        transfer = named_transfer(gp, goal.function, goal.weight)
        name = f"peak of {'weighted ' * (goal.weight is not None)}{goal.function}"
        requirement = Requirement(name, goal.risk, transfer, "peak", goal.peak, goal.band)
    else:
        return None
    band_region(gp, GainLimit(gp.omega_ref), requirement.band)  # raises for a bad band
    return requirement
