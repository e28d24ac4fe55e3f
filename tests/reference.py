"""Bounds computed independently, from impulse responses by adaptive quadrature.

They are good to 1e-6, and the cozine-only case to 1e-4.
"""

import functools
import json
from pathlib import Path

import numpy as np

import hinfgp_jax as hgp

_FILE = json.loads(Path(__file__).with_suffix(".json").read_text())
CASES = {case["name"]: case for case in _FILE["cases"]}
OMEGA = np.array(_FILE["sweep"]["omega"])
RESPONSE = np.array(_FILE["sweep"]["real"]) + 1j * np.array(_FILE["sweep"]["imag"])


@functools.cache
def process(name):
    case = CASES[name]
    terms = [hgp.kernels.Geometric(*values) for values in case["geometric"]]
    terms += [hgp.kernels.Cozine(*values) for values in case["cozine"]]
    prior = hgp.GP(sum(terms))
    if "variance" not in case:
        return prior
    return prior.condition(hgp.FrequencyData(OMEGA, RESPONSE, case["variance"]))
