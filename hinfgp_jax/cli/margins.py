"""`hinfgp margins`: the margins of a measured loop gain."""

from argparse import Namespace
from dataclasses import replace

from hinfgp_jax.analysis.responses import shape_of
from hinfgp_jax.cli import loops, sources
from hinfgp_jax.cli.report import Report
from hinfgp_jax.systems.lti import LTI

_SIGN = (
    "The file was taken to hold {taken}, whose critical point is at {phase} degrees. If it holds "
    "{other}, {remedy} --inverted."
)


def run(args: Namespace) -> Report:
    loops.check_outputs(args.files, args)
    gains = sources.sampled(sources.read_sources(args.files, args), None, None)
    if len(set(shape_of(gains[0].plant))) > 1:
        raise ValueError("a loop gain has as many inputs as outputs; give --channel")
    unity = LTI(-1.0 if args.inverted else 1.0, 1.0, gains[0].plant.dt)
    note = _SIGN.format(taken="L", phase=-180, other="-L, as after an injection", remedy="add")
    if args.inverted:
        note = _SIGN.format(taken="-L", phase=0, other="L", remedy="leave out")
    loop = replace(loops.judged(gains, unity, args), sign_note=note)
    return loops.reported(loop, args, {"inverted": args.inverted})
