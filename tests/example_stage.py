"""The simulated stage that ships with the package. Run this file to write it again."""

from pathlib import Path

import numpy as np

PATH = Path(__file__).parents[1] / "hinfgp_jax" / "examples" / "stage.csv"
MASS, DELAY, NOISE = 2.0, 4e-4, 0.02
MODE, DAMPING, SHARE = 2 * np.pi * 240, 0.015, -0.5
HEADER = f"""\
# A simulated motion stage, from force in N to position in m: a free mass of {MASS:g} kg,
# a mode at 240 Hz, a delay of {1e3 * DELAY:g} ms, and {NOISE:.0%} noise.
Frequency (Hz),Gain (dB),Phase (deg)
"""


def response(omega):
    s = 1j * omega
    return (
        (1 / s**2 + SHARE / (s**2 + 2 * DAMPING * MODE * s + MODE**2)) * np.exp(-DELAY * s) / MASS
    )


def text():
    hz = np.geomspace(3, 1500, 240)
    noise = NOISE / np.sqrt(2) * np.random.default_rng(0).normal(size=(len(hz), 2)) @ [1, 1j]
    measured = response(2 * np.pi * hz) * (1 + noise)
    rows = zip(hz, 20 * np.log10(abs(measured)), np.angle(measured, deg=True), strict=True)
    return HEADER + "".join("{:.6g},{:.3f},{:.2f}\n".format(*row) for row in rows)


if __name__ == "__main__":
    PATH.write_text(text())
