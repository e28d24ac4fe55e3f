"""Certificates as plain facts and as text, with frequencies in Hz."""

import math
from typing import Any

from hinfgp_jax.certificates.bounds import excursion_bound, gain_bound
from hinfgp_jax.certificates.result import Certificate
from hinfgp_jax.cli import report
from hinfgp_jax.process.gp import GP

Facts = dict[str, Any]

_SUBJECTS = {"system": "the system", "error": "the model's error"}
_AT_INFINITY = 1e12  # times omega_ref


def certificate_facts(certificate: Certificate, gp: GP) -> Facts:
    omega, ok = float(certificate.critical_frequency), bool(certificate.ok)
    if not gp.dt and omega > _AT_INFINITY * float(gp.omega_ref):
        omega = math.inf
    return {
        "probability": float(certificate.probability),
        "critical_frequency_hz": omega / math.tau if ok else None,
        "extrapolated": ok and bool(certificate.extrapolated),
        "reason": None if ok else certificate.reason,
    }


def verdict(claim: str, facts: Facts, risk: float) -> str:
    """Whether the certificate shows `claim` at `risk`."""
    certified = facts["probability"] <= risk
    rows = {"claim": claim, "certified" if certified else "NOT CERTIFIED": f"at risk {risk:g}"}
    if facts["reason"]:
        return f"{report.table(rows)}\n{report.paragraph(facts['reason'])}"
    rows["probability of failure"] = f"at most {report.upper(facts['probability'], 3)}"
    return report.table(rows | {"critical frequency": _where(facts)})


def gain_facts(gp: GP, risk: float, band: Any = None) -> dict[str, Facts]:
    """The gains that the system and the model's error each stay below, except with `risk`."""
    facts = {}
    for name, process in zip(_SUBJECTS, (gp, gp.centered()), strict=True):
        found = _least_gain(process, risk, band)
        doubtful = found["extrapolated"] or found["gain"] is None
        has_band = band is None and gp.band is not None and gp.band[0] < gp.band[1]
        in_band = sizes(gain_bound(process, risk, band=gp.band)) if doubtful and has_band else None
        facts[name] = found | {"in_measured_band": in_band}
    return facts


def are_bounded(gains: dict[str, Facts]) -> bool:
    return all(facts["gain"] is not None for facts in gains.values())


def gains_text(gains: dict[str, Facts], risk: float, scope: str = "at every frequency") -> str:
    rows, notes = {}, []
    for indent, (name, facts) in enumerate(gains.items()):
        rows[_SUBJECTS[name]] = bound_text(facts)
        if facts["in_measured_band"]:
            rows["  in the measured band" + " " * indent] = bound_text(facts["in_measured_band"])
        notes.append(facts["reason"])
    if any(facts["extrapolated"] for facts in gains.values()):
        notes.append("Outside the measured band, the prior decides a bound and the data do not.")
    heading = f"With {report.confidence_text(risk)} probability each, the gain {scope} stays below:"
    notes = [report.paragraph(note) for note in dict.fromkeys(notes) if note]
    return "\n".join([heading, report.table(rows), *notes])


def _least_gain(gp: GP, risk: float, band: Any) -> Facts:
    least = sizes(gain_bound(gp, risk, band=band))
    facts = certificate_facts(excursion_bound(gp, least["gain"] or 1.0, band=band), gp)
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
    if facts["gain"] is None:
        return "NOT CERTIFIED"
    where = f", critical at {_where(facts)}" if "extrapolated" in facts else ""
    return report.gain_bound_text(facts["gain"]) + where


def _where(facts: Facts) -> str:
    outside = ", outside the measured band" if facts["extrapolated"] else ""
    return report.frequency_text(facts["critical_frequency_hz"]) + outside
