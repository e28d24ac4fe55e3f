"""`hinfgp tune`: a certified controller for a saved model."""

import math
import sys
from argparse import Namespace

from hinfgp_jax import controllers, goals
from hinfgp_jax.cli import claims, files
from hinfgp_jax.cli.arguments import BLOCKS
from hinfgp_jax.cli.caveats import with_caveats
from hinfgp_jax.cli.report import Report, gain_bound_text, gain_text, table
from hinfgp_jax.io.atomic import replacing
from hinfgp_jax.loops.loop import plant_gp
from hinfgp_jax.systems.parameters import hyperparameters
from hinfgp_jax.tuning.result import CUT_SHORT
from hinfgp_jax.tuning.tune import tune

_FREQUENCIES = {"frequency", "zero", "pole"}


def run(args: Namespace) -> Report:
    files.check_outputs([args.model], out=args.out)
    plant = files.read_model(args.model, args.channel, args.overrule)
    structure = controllers.Series(*(getattr(controllers, BLOCKS[x])() for x in args.structure))
    limit = goals.Peak(args.peak, args.risk)
    result = tune(plant, structure, limits=limit, progress=sys.stderr.isatty())

    summary = result.summary()
    blocks = list(map(_block_facts, args.structure, result.controller.parts))
    polynomials = {name: summary["controller"][name] for name in ("num", "den", "dt")}
    objective, value = _in_hertz(result.objective, result.value)
    certificate = claims.certificate_facts(result.certificate, plant_gp(plant))
    facts = {
        "risk": args.risk,
        "peak": args.peak,
        **certificate,
        "objective": objective,
        "value": value,
        "cut_short": result.cut_short,
        "controller": polynomials | {"blocks": blocks},
    }
    claim = f"the loop is stable, and |S| stays below {gain_text(args.peak)}"
    closest, notes = summary["limits"][0]["closest"], {}
    if not result.feasible:
        notes["closest --peak"] = closest and gain_bound_text(closest)
        notes["controller"] = "the nearest miss" + (", and not saved" if args.out else "")
    elif args.out:
        notes["controller written to"] = args.out
    sections = [
        "\n".join(map(_block_text, blocks)),
        table({objective: "none is certified" if value is None else f"{value:.5g}"}),
        claims.verdict(claim, certificate, args.risk),
        table(notes),
        CUT_SHORT * result.cut_short,
    ]
    report = with_caveats(Report(bool(result.feasible), facts, sections), plant)
    if args.out and result.feasible:
        with replacing(args.out) as file:
            file.write(f"{report.as_json()}\n".encode())
    return report


def _in_hertz(name: str, value: float | None) -> tuple[str, float | None]:
    if name not in _FREQUENCIES | {"bandwidth"}:
        return name, value
    return f"{name}_hz", None if value is None else value / math.tau


def _block_facts(name: str, block: controllers.AbstractController) -> claims.Facts:
    values = hyperparameters(block).items()
    return {"block": name} | dict(_in_hertz(key.lstrip("_"), float(x)) for key, x in values)


def _block_text(facts: claims.Facts) -> str:
    values = (f"{name} = {value:.6g}" for name, value in facts.items() if name != "block")
    return table({facts["block"]: ", ".join(values)})
