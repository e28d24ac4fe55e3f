"""`hinfgp identify`: from a measurement file to a model."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from hinfgp_jax import etfe
from hinfgp_jax.cli import claims, files
from hinfgp_jax.cli.arguments import READ_OPTIONS
from hinfgp_jax.cli.report import Report, table
from hinfgp_jax.data import FrequencyData
from hinfgp_jax.identification.identify import identify
from hinfgp_jax.identification.result import Identification
from hinfgp_jax.io.saving import save
from hinfgp_jax.process.gp import GP


def run(args: Namespace) -> Report:
    files.check_outputs(args.files, out=args.out, plot=args.plot)
    if args.plot:
        files.require_matplotlib()
    data = files.read_measurement(args.files, {name: getattr(args, name) for name in READ_OPTIONS})
    result = identify(data, progress=sys.stderr.isatty())
    if args.out:
        save(args.out, result.posterior)
    if args.plot:
        files.write_bode(args.plot, Path(args.files[0]).name, *_to_draw(result, data))

    gains = None
    text = "Certificates are for one output and one input: run certify with --channel."
    if isinstance(result.posterior, GP):
        gains = claims.gain_facts(result.posterior, args.risk)
        text = claims.gains_text(gains, args.risk)
    diagnostics = re.sub(r"\b(set\s+)period\b", r"\1--period", str(result))
    written = {"model": args.out, "plot": args.plot}
    return Report(
        None if gains is None else claims.are_bounded(gains),
        {"risk": args.risk, "identification": result.summary(), "gains": gains, "written": written},
        [
            f"{table({'file': ', '.join(args.files)})}\n{diagnostics}",
            text,
            table({f"{name} written to": path for name, path in written.items()}),
        ],
    )


def _to_draw(result: Identification, data: Any) -> tuple[Any, Any]:
    """A record of one input and one output is shown by its spectral estimate."""
    if isinstance(data, FrequencyData):
        return result, data
    records = data if isinstance(data, list) else [data]
    if not isinstance(result.posterior, GP):
        return result.posterior, None
    try:
        return result.posterior, [(etfe.dft_ratio if x.period else etfe.welch)(x) for x in records]
    except ValueError:  # too short for an estimate, though not for a model
        return result.posterior, None
