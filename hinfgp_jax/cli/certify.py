"""`hinfgp certify`: a gain, a risk or a controller on a saved model."""

import math
from argparse import Namespace

from hinfgp_jax.certificates.bounds import excursion_bound
from hinfgp_jax.cli import claims, files
from hinfgp_jax.cli.caveats import same_gain, with_caveats
from hinfgp_jax.cli.report import Report, gain_text
from hinfgp_jax.loops.bounds import instability_bound, sensitivity_bound
from hinfgp_jax.loops.plant import AbstractPlant
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.timebase import nyquist


def run(args: Namespace) -> Report:
    _check_flags(args)
    model = files.read_model(args.model, args.channel, args.overrule)
    if args.controller is None:
        model = same_gain(model)
        model = model.overrule(*args.overrule) if args.overrule else model
    return with_caveats(_certified(model, args), model)


def _certified(model: GP | AbstractPlant, args: Namespace) -> Report:
    gp = model if isinstance(model, GP) else model.gp
    band, scope = _band(args.band, gp.dt)
    asked = {"risk": args.risk, "band_hz": args.band}
    if args.controller is not None:
        controller = files.read_controller(args.controller, gp.dt)
        claim, asked = "the loop is stable", asked | {"peak": args.peak}
        if args.peak is None:
            certificate = instability_bound(model, controller)
        else:
            claim += f", and |S| stays below {gain_text(args.peak)} {scope}"
            certificate = sensitivity_bound(model, controller, args.peak, band=band)
    elif args.gain is not None:
        subject = "the model's error" if args.error else "the system's gain"
        claim = f"{subject} stays below {gain_text(args.gain)} {scope}"
        asked |= {"gain": args.gain, "of": "error" if args.error else "system"}
        certificate = excursion_bound(gp.centered() if args.error else gp, args.gain, band=band)
    else:
        gains = claims.gain_facts(gp, args.risk, band)
        text = claims.gains_text(gains, args.risk, scope)
        return Report(claims.are_bounded(gains), asked | {"gains": gains}, [text])
    facts = claims.certificate_facts(certificate, gp)
    text = claims.verdict(claim, facts, args.risk)
    return Report(facts["probability"] <= args.risk, asked | facts, [text])


def _check_flags(args: Namespace) -> None:
    if args.error and args.gain is None:
        raise ValueError("--error needs --gain")
    if args.peak is not None and args.controller is None:
        raise ValueError("--peak needs --controller")
    if args.band and args.controller is not None and args.peak is None:
        raise ValueError("--band with --controller needs --peak: stability has no band")


def _band(hz: list[float] | None, dt: float) -> tuple[tuple[float, float] | None, str]:
    """In rad/s, and in words."""
    if hz is None:
        return None, "at every frequency"
    low, high = hz
    limit = nyquist(dt) / math.tau
    if not low < min(high, limit) or limit * (1 + 1e-10) < high < math.inf:
        most = f", up to the Nyquist frequency {limit:g} Hz" if dt else ""
        raise ValueError(f"--band must rise from LOW to HIGH{most}; got {low:g} and {high:g}")
    return (math.tau * low, math.tau * high), f"from {low:g} to {min(high, limit):g} Hz"
