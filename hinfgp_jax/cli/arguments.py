"""The command's flags and help."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any

from hinfgp_jax import __version__

BLOCKS = {"gain": "Gain", "pi": "PI", "pid": "PID", "leadlag": "LeadLag", "notch": "Notch"}


def _numbers(text: str) -> float | list[float]:
    try:
        values = [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers with commas, got {text!r}") from None
    return values[0] if len(values) == 1 else values


READ_OPTIONS: dict[str, dict[str, Any]] = {
    "columns": {"help": "a role for each column, as in time,u,_,y, or by name, as in u=CH1,y=3"},
    "units": {"help": "those that the file lacks, as in Hz,dB,deg or ms"},
    "dt": {
        "type": float,
        "help": "the sampling period in seconds; without it a sweep is continuous-time",
    },
    "period": {"type": int, "help": "samples per period of a periodic record"},
    "axes": {"help": "the arrays' axes in order, from samples,channels,realisations,periods"},
    "entry": {"help": "one of several tables, sheets, responses or S-parameters, as in 2 or S21"},
    "rows": {"help": "the first and last sample or frequency to keep, as in 1:2000 or 501:"},
    "decimal": {"help": "the decimal mark, a point or a comma"},
    "at_rest": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether the plant was in equilibrium before the record (default: judge from it)",
    },
    "input_before": {
        "type": _numbers,
        "metavar": "U",
        "help": "the inputs that held the plant at rest before the record, as in 0,20 or =-1,0",
    },
}

_EPILOG = """\
exit status: 0 certified, 3 not certified, 2 a mistake in the arguments or a file.
Compiled programs are kept in your cache folder. Set JAX_COMPILATION_CACHE_DIR to move them,
or JAX_ENABLE_COMPILATION_CACHE=false to keep none."""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    # Abbreviations would stop working when a later release adds a flag.
    style: dict[str, Any] = {"allow_abbrev": False, "epilog": _EPILOG}
    about = "From a measurement to a model, and to a controller with a certified risk."
    parser = argparse.ArgumentParser("hinfgp", description=about, **style)
    parser.add_argument("--version", action="version", version=f"hinfgp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_flags, summary in [
        ("inspect", _inspect, "show what a measurement file holds, and the options that read it"),
        ("identify", _identify, "fit a model to a measurement file, and bound its gain and error"),
        ("certify", _certify, "bound a saved model's gain, or the risk of a controller on it"),
        ("tune", _tune, "find a controller that is certified on a saved model"),
        ("demo", _demo, "identify and certify a simulated resonance"),
    ]:
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description, **style)
        add_flags(command)
        if name != "inspect":
            command.add_argument(
                "--risk",
                type=_risk,
                default=0.01,
                metavar="R",
                help="the probability with which a claim may fail (default: 0.01)",
            )
        command.add_argument("--json", action="store_true", help="print JSON and nothing else")
    return parser.parse_args(argv)


def _identify(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "files", nargs="+", metavar="FILE", help="a sweep or a record, and any other parts of it"
    )
    command.add_argument("--out", metavar="MODEL", help="save the model here")
    command.add_argument("--plot", metavar="PNG", help="draw a Bode plot; also .pdf or .svg")
    plant = command.add_argument_group("what is known of the plant")
    plant.add_argument(
        "--integrators", type=int, metavar="N", help="0 to 3 (default: as the data show)"
    )
    plant.add_argument(
        "--unstable-poles",
        type=int,
        default=0,
        metavar="N",
        help="0 to 4; a complex pair counts as two (default: 0)",
    )
    plant.add_argument(
        "--controller",
        metavar="JSON",
        help="the one that was running, u = K (r - y): a file from tune, or with num, den and dt",
    )
    _read_options(command)


def _inspect(command: argparse.ArgumentParser) -> None:
    command.epilog = "exit status: 0 read, or in need of an option; 2 a mistake in the file."
    command.add_argument(
        "files", nargs="+", metavar="FILE", help="a sweep or a record, and any other parts of it"
    )
    _read_options(command)


def _read_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("where the file is silent")
    for name, settings in READ_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def _certify(command: argparse.ArgumentParser) -> None:
    _model(command)
    command.description = (
        "Bound the gains of a saved model and of its error at a risk; or, given a gain or a "
        "controller, bound the probability of failure and compare it with the risk."
    )
    claim = command.add_mutually_exclusive_group()
    claim.add_argument(
        "--gain", type=_gain, metavar="G", help="that the gain stays below G: 2, 6dB or =-6dB"
    )
    claim.add_argument(
        "--controller",
        metavar="JSON",
        help="that the negative-feedback loop is stable: a file from tune, or with num, den and dt",
    )
    command.add_argument(
        "--error", action="store_true", help="with --gain: of the model's error, not of the system"
    )
    command.add_argument(
        "--peak", type=_gain, metavar="M", help="with --controller: that also |S| stays below M"
    )
    command.add_argument(
        "--band",
        type=_number("a frequency in Hz, 0 or more", lambda x: x >= 0),
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="limit gains and --peak at these frequencies only, in Hz; HIGH may be inf",
    )


def _tune(command: argparse.ArgumentParser) -> None:
    _model(command)
    command.add_argument(
        "--structure",
        type=_blocks,
        default=["pi"],
        metavar="BLOCKS",
        help=f"blocks in series, as in pid,notch, from {', '.join(BLOCKS)} (default: pi)",
    )
    command.add_argument(
        "--peak",
        type=_gain,
        default=2.0,
        metavar="M",
        help="the limit on the sensitivity |S|, as in 1.6 or 4dB (default: 2)",
    )
    command.add_argument("--out", metavar="JSON", help="save the controller here, if certified")


def _demo(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--plot", metavar="PNG", help="where to draw the Bode plot (default: hinfgp-demo.png)"
    )


def _model(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", metavar="MODEL", help="a file from identify --out")
    command.add_argument(
        "--channel",
        type=int,
        nargs=2,
        metavar=("OUTPUT", "INPUT"),
        help="one entry of a model with several, counted from 1",
    )
    command.add_argument(
        "--overrule",
        action="append",
        default=[],
        metavar="DOUBT",
        help="certify in spite of this doubt, which you know to be unfounded; may be repeated",
    )


def _number(
    requirement: str, holds: Callable[[float], bool], read: Callable[[str], float] = float
) -> Callable[[str], float]:
    def number(text: str) -> float:
        try:
            value = read(text)
        except (ValueError, OverflowError):
            value = math.nan
        if not holds(value):
            raise argparse.ArgumentTypeError(f"must be {requirement}, got {text!r}")
        return value

    return number


def _linear(text: str) -> float:
    return 10 ** (float(text[:-2]) / 20) if text.lower().endswith("db") else float(text)


def _blocks(text: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",")]
    if not set(names) <= BLOCKS.keys():
        raise argparse.ArgumentTypeError(f"must be from {', '.join(BLOCKS)}, got {text!r}")
    return names


_risk = _number("a probability strictly between 0 and 1, such as 0.01", lambda x: 0 < x < 1)
_gain = _number("a positive gain, such as 2 or 6dB", lambda x: 0 < x < math.inf, _linear)
