"""Looks for false certificates among hard random cases.

    python benchmarks/stress.py [--cases 125]

Each bound is computed under `jit` with default settings, so it cannot ask for more panels. The
truth comes from importance sampling of a NumPy copy of the model, which shares no code with the
kernels, the conditioning or the integrator.
"""

import argparse

import jax

jax.config.update("jax_enable_x64", True)

import numpy as np
from stress_cases import FAMILIES, random_case

import hinfgp_jax as hgp
from hinfgp_jax.certificates.monte_carlo import risky_grid, sample_failures

traced_bound = jax.jit(hgp.iqc_bound)


def trial(family, seed, draws=4000, bound=traced_bound):
    case = random_case(family, seed)
    certificate = bound(case.process(), case.multiplier())
    angles = risky_grid(case.pointwise, case.poles(), 0, np.pi)
    factor = case.mean_and_factor(angles)[1]
    factor = np.vstack([factor.real, factor.imag])
    rng = np.random.default_rng(seed)
    return certificate, sample_failures(rng, case.pointwise(angles), factor, draws, True)


def is_false(certificate, truth):
    """Four standard errors, so that chance alone gives one alarm in thirty runs of 1,000 cases."""
    error = max(truth.standard_error, truth.probability / max(truth.failures, 1))
    return bool(certificate.ok) and certificate.probability < truth.probability - 4 * error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=125, help="per family")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=list(FAMILIES))
    parser.add_argument("--plain", action="store_true", help="call the bound outside jit")
    arguments = parser.parse_args()
    print("| family | cases | ok | false | least truth | bound / truth: least, median, most |")
    print("|---|---|---|---|---|---|")
    alarms, call = 0, hgp.iqc_bound if arguments.plain else traced_bound
    for family in arguments.families:
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
        results = {seed: trial(family, seed, bound=call) for seed in seeds}
        ok = [(bound, truth) for bound, truth in results.values() if bound.ok]
        false = [seed for seed, result in results.items() if is_false(*result)]
        ratios = [float(b.probability) / t.probability for b, t in ok if t.failures > 100]
        least = min(truth.probability for _, truth in ok if truth.failures)
        spread = ", ".join(f"{ratio:.2f}" for ratio in np.quantile(ratios, [0, 0.5, 1]))
        print(f"| {family} | {len(seeds)} | {len(ok)} | {len(false)} | {least:.0e} | {spread} |")
        for seed, (bound, truth) in results.items():
            if seed in false or not bound.ok or not truth.failures:
                print(f"  seed {seed}: {bound!r:.90} {truth}", flush=True)
        alarms += len(false)
    raise SystemExit(alarms > 0)


if __name__ == "__main__":
    main()
