"""`hinfgp identify`: from a measurement file to a model."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from hinfgp_jax import etfe
from hinfgp_jax.cli import claims, files
from hinfgp_jax.cli.arguments import READ_OPTIONS
from hinfgp_jax.cli.caveats import with_flags
from hinfgp_jax.cli.report import Report, table
from hinfgp_jax.data import FrequencyData
from hinfgp_jax.identification.identify import identify
from hinfgp_jax.identification.result import Identification
from hinfgp_jax.io.saving import save
from hinfgp_jax.process.gp import GP


def run(args: Namespace) -> Report:
    files.check_outputs(
        [*args.files, *filter(None, [args.controller])], out=args.out, plot=args.plot
    )
    if args.plot:
        files.require_matplotlib()
    data = files.read_measurement(args.files, {name: getattr(args, name) for name in READ_OPTIONS})
    result = _identified(data, args)
    if args.out:
        save(args.out, result.plant)
    if args.plot:
        files.write_bode(args.plot, Path(args.files[0]).name, *_to_draw(result, data))

    gains, text = _gains(result, args.risk)
    certified = False if result.doubts else None if gains is None else claims.are_bounded(gains)
    diagnostics = with_flags(str(result))
    written = {"model": args.out, "plot": args.plot}
    return Report(
        certified,
        {"risk": args.risk, "identification": result.summary(), "gains": gains, "written": written},
        [
            f"{table({'file': ', '.join(args.files)})}\n{diagnostics}",
            with_flags(text),
            table({f"{name} written to": path for name, path in written.items()}),
        ],
    )


def _identified(data: Any, args: Namespace) -> Identification:
    dt = (data[0] if isinstance(data, list) else data).dt
    controller = args.controller and files.read_controller_rows(args.controller, dt)
    try:
        return identify(
            data, args.integrators, args.unstable_poles, controller, progress=sys.stderr.isatty()
        )
    except ValueError as error:
        raise ValueError(with_flags(str(error))) from None


def _gains(result: Identification, risk: float) -> tuple[dict[str, claims.Facts] | None, str]:
    gp = result.posterior
    if not isinstance(gp, GP):
        return None, "Certificates are for one output and one input: run certify with --channel."
    if "factor" in gp.doubts:
        return None, "This plant is certified only in a loop: run tune, or certify --controller."
    if not set(gp.doubts) & {"low-edge", "high-edge"}:
        gains = claims.gain_facts(gp, risk)
        return gains, claims.gains_text(gains, risk)
    gains = claims.gain_facts(gp, risk, gp.band)
    return gains, claims.gains_text(gains, risk, "within the measured band")


def _to_draw(result: Identification, data: Any) -> tuple[Any, Any]:
    """A record of one input and one output is shown by its spectral estimate."""
    if isinstance(data, FrequencyData):
        return result, data
    records = data if isinstance(data, list) else [data]
    # Under feedback a spectral estimate is biased, and would only seem to contradict the model.
    if not isinstance(result.posterior, GP) or result.closed_loop:
        return result.plant, None
    try:
        return result.plant, [(etfe.dft_ratio if x.period else etfe.welch)(x) for x in records]
    except ValueError:  # too short for an estimate, though not for a model
        return result.plant, None
