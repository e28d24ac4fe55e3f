"""Bounds on a gain as plain facts and as text, with frequencies in Hz."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hinfgp_jax._core.threads import overlapped
from hinfgp_jax.certificates.bounds import excursion_bound, gain_bound
from hinfgp_jax.cli import report
from hinfgp_jax.loops.models import Model
from hinfgp_jax.reports.claims import Facts, certificate_facts, critical_text

_SUBJECTS = {"system": "the system", "error": "the model's error"}


def verdict(claim: str, facts: Facts, model: Model, risk: float) -> str:
    """Whether the certificate shows `claim` at `risk`."""
    certified = facts["probability"] <= risk
    rows = {"claim": claim, "certified" if certified else "NOT CERTIFIED": f"at risk {risk:g}"}
    if facts["reason"]:
        return f"{report.table(rows)}\n{report.paragraph(facts['reason'])}"
    rows["probability of failure"] = f"at most {report.upper(facts['probability'], 3)}"
    return report.table(rows | {"critical at": critical_text(facts, model)})


def gain_facts(models: Sequence[Any], risk: float, band: Any = None) -> dict[str, Facts]:
    """The gains that all the systems, and all their errors, stay below except with `risk`."""
    measured = _shared_band(models) if band is None else None

    def facts_of(each: Sequence[Any]) -> Facts:
        process = each[0] if len(each) == 1 else list(each)
        found = _least_gain(process, each[0], risk, band)
        is_needed = measured is not None and (found["extrapolated"] or found["gain"] is None)
        in_band = sizes(gain_bound(process, risk, band=measured)) if is_needed else None
        return found | {"in_measured_band": in_band}

    subjects = models, [x.centered() for x in models]
    return dict(zip(_SUBJECTS, overlapped(facts_of, subjects), strict=True))


def are_bounded(gains: dict[str, Facts]) -> bool:
    return all(facts["gain"] is not None for facts in gains.values())


def gains_text(
    gains: dict[str, Facts], model: Model, risk: float, scope: str = "at every frequency"
) -> str:
    rows, notes = {}, []
    for indent, (name, facts) in enumerate(gains.items()):
        where = "" if facts["gain"] is None else f", critical at {critical_text(facts, model)}"
        rows[_SUBJECTS[name]] = bound_text(facts) + where
        if facts["in_measured_band"]:
            rows["  in the measured band" + " " * indent] = bound_text(facts["in_measured_band"])
        notes.append(facts["reason"])
    if any(facts["extrapolated"] for facts in gains.values()):
        notes.append("Outside the measured band, the prior decides a bound and the data do not.")
    heading = f"With {report.confidence_text(risk)} probability each, the gain {scope} stays below:"
    notes = [report.paragraph(note) for note in dict.fromkeys(notes) if note]
    return "\n".join([heading, report.table(rows), *notes])


def _shared_band(models: Sequence[Model]) -> tuple[float, float] | None:
    if any(x.band is None for x in models):
        return None
    lows, highs = np.transpose([np.asarray(x.band) for x in models])
    return (lows.max(), highs.min()) if lows.max() < highs.min() else None


def _least_gain(process: Any, model: Model, risk: float, band: Any) -> Facts:
    least = sizes(gain_bound(process, risk, band=band))
    facts = certificate_facts(excursion_bound(process, least["gain"] or 1.0, band=band), model)
    if least["gain"] and facts["probability"] <= risk and not facts["reason"]:
        return least | facts
    reason = facts["reason"] or "No gain can be certified at so small a risk."
    unknown = dict.fromkeys(["gain", "gain_db", "critical_frequency_hz"])
    return unknown | {"probability": 1.0, "extrapolated": False, "reason": reason}


def sizes(gain: Any) -> Facts:
    if not math.isfinite(gain):
        return {"gain": None, "gain_db": None}
    return {"gain": float(gain), "gain_db": 20 * math.log10(gain)}


def bound_text(facts: Facts) -> str:
    return "NOT CERTIFIED" if facts["gain"] is None else report.gain_bound_text(facts["gain"])
