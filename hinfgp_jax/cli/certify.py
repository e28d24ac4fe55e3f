"""`hinfgp certify`: a gain, a risk or a controller on saved models."""

import math
from argparse import Namespace
from dataclasses import replace

from hinfgp_jax.certificates.bounds import excursion_bound
from hinfgp_jax.cli import claims, files, loops, sources
from hinfgp_jax.cli.caveats import same_gain, with_caveats
from hinfgp_jax.cli.report import Report, gain_text, table
from hinfgp_jax.designing.measurement import timing_notes
from hinfgp_jax.reports.claims import certificate_facts
from hinfgp_jax.reports.loop import Source
from hinfgp_jax.systems.timebase import nyquist

_FOR_A_LOOP = (*loops.LIMIT_FLAGS, "sample_rate", "computing_delay", "report", "plot")


def run(args: Namespace) -> Report:
    _check_flags(args)
    loops.check_outputs([*args.models, args.controller], args)
    saved = sources.read_models(args.models, args)
    if args.controller is not None:
        return _loop(saved, args)
    stable = [
        replace(x, plant=files.chosen(same_gain(x.plant), x.name, None, args.overrule))
        for x in saved
    ]
    return with_caveats(_gain(sources.sampled(stable, None, None), args), [x.plant for x in stable])


def _loop(saved: list[Source], args: Namespace) -> Report:
    """A file from `tune` or `design` says how its controller is sampled, unless the flags do."""
    fields = files.read_controller_file(args.controller)
    period, delay = files.stated_timing(fields)
    rate = args.sample_rate or (period and 1 / period)
    delay = delay if args.computing_delay is None else args.computing_delay
    seen = sources.sampled(saved, rate, delay)
    controller = files.as_controller(fields, args.controller, seen[0].plant.dt)
    loop = loops.judged(seen, controller, args, _band(args.band, seen[0].plant.dt)[0])
    loop = replace(loop, computing_delay=delay or 0.0, notes=timing_notes(seen))
    return loops.reported(loop, args, {"band_hz": args.band})


def _gain(stable: list[Source], args: Namespace) -> Report:
    models = [x.plant for x in stable]
    band, scope = _band(args.band, models[0].dt)
    asked = {"risk": args.risk, "band_hz": args.band}
    if args.gain is None:
        gains = claims.gain_facts(models, args.risk, band)
        text = claims.gains_text(gains, models[0], args.risk, scope)
        return Report(claims.are_bounded(gains), asked | {"gains": gains}, [text])
    subject = "the model's error" if args.error else "the system's gain"
    processes = [x.centered() if args.error else x for x in models]  # type: ignore[union-attr]
    each = [excursion_bound(x, args.gain, band=band) for x in processes]  # type: ignore[arg-type]
    binding = max(range(len(each)), key=lambda index: float(each[index].probability))
    facts = certificate_facts(each[binding], models[binding])
    facts["probability"] = min(sum(float(x.probability) for x in each), 1.0)
    claim = f"{subject} stays below {gain_text(args.gain)} {scope}"
    text = claims.verdict(claim, facts, models[binding], args.risk)
    name = stable[binding].name
    asked |= {"gain": args.gain, "of": "error" if args.error else "system", "binding_plant": name}
    sections = [text, table({"the plant that binds": name * (len(each) > 1)})]
    return Report(facts["probability"] <= args.risk, asked | facts, sections)


def _check_flags(args: Namespace) -> None:
    if args.error and args.gain is None:
        raise ValueError("--error needs --gain")
    if args.controller is None:
        for name in _FOR_A_LOOP:
            if getattr(args, name) is not None:
                raise ValueError(f"--{name.replace('_', '-')} needs --controller")
    elif args.band and not (args.peak or args.peak_t or args.noise_gain):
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
