"""A model's doubts and warnings, in every report on it and in the command's own terms."""

import re
from dataclasses import replace

import equinox as eqx
import numpy as np

from hinfgp_jax.cli.report import Report, paragraph
from hinfgp_jax.identification.plants.known_factor import stabilised
from hinfgp_jax.loops.plant import AbstractPlant
from hinfgp_jax.process.caveats import Caveats
from hinfgp_jax.process.gp import GP

# Not within a file's name.
_ARGUMENT = re.compile(
    r"(?<![\w/.-])(unstable_poles|input_before|at_rest)(?![\w/-]|\.\w)|(?<=[Oo]mit )period\b"
)


def with_flags(text: str) -> str:
    """Messages name Python's arguments."""
    return _ARGUMENT.sub(lambda match: "--" + match[0].replace("_", "-"), text)


def with_caveats(report: Report, model: GP | AbstractPlant) -> Report:
    facts = {"doubts": list(model.doubts), "warnings": list(model.warnings)}
    notes = [paragraph(f"warning: {warning}") for warning in model.warnings]
    if model.doubts and not report.certified:
        flags = " ".join(f"--overrule {doubt}" for doubt in model.doubts)
        notes.append(paragraph(f"If you know the doubt to be unfounded, add {flags}."))
    sections = map(with_flags, [*report.sections, "\n".join(notes)])
    return replace(report, facts=report.facts | facts, sections=list(sections))


def same_gain(model: GP | AbstractPlant) -> GP:
    """A stable process whose gain is the plant's within the measured band."""
    if isinstance(model, GP):
        return model
    (known, num, _), (den, feedback, leeway) = np.asarray(model.coefficients)
    if known.any() or feedback.any() or model.band is None:
        raise ValueError("the gain of this plant is not bounded by itself; give --controller")
    gp = stabilised(model.gp, num / den[0], np.roots(den), model.band.tolist())
    caveats = Caveats([*gp.doubts, *["low-edge"] * bool(leeway.any())], gp.warnings)
    return eqx.tree_at(lambda x: x.caveats, gp, caveats, is_leaf=lambda x: x is None)
