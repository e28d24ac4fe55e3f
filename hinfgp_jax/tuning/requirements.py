"""One form for every goal that has a risk, and its certificate."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

from hinfgp_jax import goals
from hinfgp_jax._core.validation import checked_positive
from hinfgp_jax.certificates.quadrature.integrator import Accuracy
from hinfgp_jax.certificates.regions.constraints import GainLimit, band_region
from hinfgp_jax.certificates.result import Certificate
from hinfgp_jax.loops.certify import Limit, certify_loop
from hinfgp_jax.loops.loop import close_loop, plant_gp
from hinfgp_jax.loops.peaks import Transfer, disk_transfer, named_transfer
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.timebase import nyquist

_LEVEL_RTOL = 1e-3
_WIDEST_SEARCH = 40.0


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

    def certify(self, plant: Any, controller: Any) -> Certificate:
        peak = checked_positive("peak", self.peak)
        limit = (
            None
            if self.transfer is None
            else Limit.over(plant_gp(plant), self.transfer, peak, self.band)
        )
        return certify_loop(close_loop(plant, controller), Accuracy(), limit)

    def instability(self, plant: Any, controller: Any) -> float:
        return float(replace(self, transfer=None).certify(plant, controller).probability)

    def best_level(self, plant: Any, controller: Any) -> float | None:
        """The best level that is certified, by bisection from the present one; or `None`."""
        if self.level is None or self.instability(plant, controller) > self.risk:
            return None
        start, harder = self.level, -1 if self.kind == "peak" else 1
        most = nyquist(plant.dt) if self.kind == "edge" else math.inf

        def level(step: float) -> float:
            return min(start * math.exp(harder * step), most)

        def holds(step: float) -> bool:
            return bool(self.at(level(step)).certify(plant, controller).probability <= self.risk)

        held = holds(0.0)
        near, far = 0.0, _LEVEL_RTOL * (2 if held else -2)
        while holds(far) == held:
            if abs(far) > _WIDEST_SEARCH:
                return level(far) if held else None
            near, far = far, 4 * far
        good, bad = (near, far) if held else (far, near)
        while abs(good - bad) > _LEVEL_RTOL:
            middle = (good + bad) / 2
            good, bad = (middle, bad) if holds(middle) else (good, middle)
        return level(good)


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
