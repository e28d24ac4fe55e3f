"""How many more measurements a certified bandwidth needs: chosen ones, against an even grid.

    python benchmarks/next_measurement.py [--plants 6]

Each random flexible plant is identified from 50 even points with noise 0.1. Further points, as
noisy, are added in growing batches. After each, a PI is tuned for the widest bandwidth with a peak
sensitivity of at most 2, both at 1% risk. The target is 90% of that with all but exact data.
"""

import argparse

import jax

jax.config.update("jax_enable_x64", True)

import numpy as np
import plants

import hinfgp_jax as hgp
from hinfgp_jax import controllers, goals

FIRST_POINTS, NOISE, SHARE = 50, 0.1, 0.9
TOTALS = (0, 10, 20, 40, 80, 160, 320, 640, 1280)
LIMIT = goals.Peak(2.0, risk=0.01)


def measure(plant, omega, rng, noise=NOISE):
    error = noise * ([1, 1j] @ rng.standard_normal((2, len(omega)))) / np.sqrt(2)
    return plant.response(omega) + error


def updated(first, omega, response, noise=NOISE):
    """Padded with worthless points, so that every model has one shape and compiles once."""
    padding = (0, TOTALS[-1] - len(omega))
    variance = np.pad(np.full(len(omega), noise**2), padding, constant_values=1e20)
    return first.condition(
        hgp.FrequencyData(*(np.pad(x, padding) for x in (omega, response)), variance)
    )


def design(model):
    return hgp.tune(model, controllers.PI(), goals.Bandwidth(risk=0.01), LIMIT, starts=2)


def reaches(result, target):
    return result.feasible and result.value >= target


def even_count(plant, first, target, rng):
    for total in TOTALS:
        omega = (np.arange(total) + 0.5) * np.pi / max(total, 1)
        if reaches(design(updated(first, omega, measure(plant, omega, rng))), target):
            return total
    return np.inf


def chosen_count(plant, first, target, rng):
    omega, response = np.zeros(0), np.zeros(0, complex)
    for total, following in zip(TOTALS, [*TOTALS[1:], None], strict=True):
        model = updated(first, omega, response)
        result = design(model)
        if reaches(result, target):
            return total
        if following is not None:
            limits = [LIMIT, goals.Bandwidth(result.value or target / 2, risk=0.01)]
            more = hgp.next_frequencies(
                model, result.controller, NOISE**2, limits=limits, count=following - total
            )
            omega, response = np.append(omega, more), np.append(response, measure(plant, more, rng))
    return np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", type=int, default=6)
    print("| plant | target (rad/sample) | chosen | even |\n|---|---|---|---|")
    counts = []
    for seed in range(parser.parse_args().plants):
        plant, rng = plants.flexible(seed), np.random.default_rng([8, seed])
        first = hgp.identify(plants.sweep(plant, seed, FIRST_POINTS, NOISE)).posterior
        omega = np.linspace(0, np.pi, TOTALS[-1])
        exact = updated(first, omega, measure(plant, omega, rng, NOISE / 30), NOISE / 30)
        target = SHARE * design(exact).value
        counts.append([count(plant, first, target, rng) for count in (chosen_count, even_count)])
        print(f"| {seed} | {target:.4f} | {counts[-1][0]} | {counts[-1][1]} |", flush=True)
    chosen, even = np.transpose(counts)
    print(f"| median | | {np.median(chosen):g} | {np.median(even):g} |")
    print(
        f"\nChosen points needed fewer on {np.sum(chosen < even)}, more on {np.sum(chosen > even)}."
    )


if __name__ == "__main__":
    main()
