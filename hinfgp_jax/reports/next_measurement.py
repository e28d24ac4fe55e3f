"""Where a loop's plant should be measured next."""

import math
from collections import Counter

import numpy as np

from hinfgp_jax._core import wording
from hinfgp_jax._core.wording import Table
from hinfgp_jax.analysis.responses import known_band, shape_of
from hinfgp_jax.reports import claims
from hinfgp_jax.reports.loop import LoopReport
from hinfgp_jax.reports.sections import Section
from hinfgp_jax.systems.timebase import nyquist
from hinfgp_jax.tuning.next_measurement import next_frequencies

_TITLE = "Where to measure next"
_CANDIDATES, _CHOSEN = 256, 8
_BEYOND_BAND = 3.0
_ERROR = 0.01  # of a new point, as a share of the gain


def next_measurement(report: LoopReport) -> Section:
    source, margins = report.sources[report.binding], report.margins[report.binding]
    plant, scope = source.plant, f" of {source.name}" * (len(report.sources) > 1)
    if plant.doubts:
        return Section(_TITLE, ["First settle the model's doubts, as the verdict says."])
    if not margins.draws:
        return Section(_TITLE, ["No measurement can be chosen for a loop that is not stable."])
    if shape_of(plant) != (1, 1):
        worst = max(report.claims, key=lambda x: x.probability)
        facts = claims.certificate_facts(worst.certificate, plant)
        where = claims.critical_text(facts, plant) if worst.certificate.ok else "the crossover"
        return Section(_TITLE, [f"The risk{scope} is greatest at {where}: measure around there."])
    low, high = known_band(plant)
    omega = np.geomspace(
        low / _BEYOND_BAND, min(_BEYOND_BAND * high, nyquist(plant.dt)), _CANDIDATES
    )
    variance = _ERROR**2 * (abs(plant.response(omega)) ** 2 + plant.variance(omega))  # type: ignore[union-attr]
    options = {"limits": [x.goal for x in report.claims], "count": _CHOSEN, "candidates": omega}
    chosen = next_frequencies(plant, report.controller, variance, **options)  # type: ignore[arg-type]
    rows = [
        (f"{wording.number(x / math.tau)} Hz", str(count), "" if low <= x <= high else "new band")
        for x, count in sorted(Counter(np.asarray(chosen).tolist()).items())
    ]
    advice = (
        f"These {_CHOSEN} further points{scope}, each good to {_ERROR:.0%}, would lower the risk "
        "most. A lower risk can be spent on a faster controller."
    )
    return Section(_TITLE, [advice, Table(("frequency", "points", ""), rows)])
