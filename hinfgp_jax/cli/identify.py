"""`hinfgp identify`: from a measurement file to a model."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from hinfgp_jax.analysis.responses import shape_of
from hinfgp_jax.cli import claims, files, sources
from hinfgp_jax.cli.caveats import with_flags
from hinfgp_jax.cli.report import Report, table
from hinfgp_jax.identification.result import Identification
from hinfgp_jax.io.saving import save
from hinfgp_jax.process.gp import GP
from hinfgp_jax.reports.loop import Source


def run(args: Namespace) -> Report:
    files.check_outputs(
        [*args.files, *filter(None, [args.controller])], out=args.out, plot=args.plot
    )
    if args.plot:
        files.require_matplotlib()
    data = sources.measurement(args.files, args)
    source = sources.identify_as_told(Path(args.files[0]).name, data, args)
    result: Any = source.identification
    if args.out:
        save(args.out, result.plant)
    if args.plot:
        _write_plot(args.plot, source)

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


def _gains(result: Identification, risk: float) -> tuple[dict[str, claims.Facts] | None, str]:
    gp = result.posterior
    if not isinstance(gp, GP):
        return None, "For the gains of this matrix, or with --channel of one entry, run certify."
    if "factor" in gp.doubts:
        return None, "This plant is certified only in a loop: run tune, or certify --controller."
    if not set(gp.doubts) & {"low-edge", "high-edge"}:
        gains = claims.gain_facts([gp], risk)
        return gains, claims.gains_text(gains, gp, risk)
    gains = claims.gain_facts([gp], risk, np.asarray(gp.band))
    return gains, claims.gains_text(gains, gp, risk, "within the measured band")


def _write_plot(path: str, source: Source) -> None:
    """The Bode plot, and beside it the first record with the model's output."""
    from hinfgp_jax.plots import canvas
    from hinfgp_jax.reports import pictures

    (outputs, inputs), record = shape_of(source.plant), pictures.first_record(source)
    widths = [3 + 5 * inputs] if record is None else [1 + 5 * inputs, 6]
    figure = pictures.new_figure(sum(widths), 2 + 3.5 * outputs)
    panels = figure.subfigures(1, len(widths), squeeze=False, width_ratios=widths)[0]
    pictures.draw_response(source, panels[0])
    if record is not None:
        pictures.draw_record(source, record, panels[1])
    figure.suptitle(canvas.plain(source.name), fontsize="medium")
    files.write_figure(path, figure)
