"""This checkout beside an older one, each measurement in a process of its own.

    python benchmarks/release_speed.py OLD_CHECKOUT [command tune batch gradient identify]

Times are by the wall clock, so run it on a quiet machine. "Compiling" is the part that JAX spent
tracing, lowering and compiling, or loading from its own cache. Only `command` has a cache on disk.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve()
PEAK = 2.0
_compiling = []


def start_jax():
    import jax

    def listen(event, start, end, **_):
        if event.startswith("/jax/core/compile/"):
            _compiling.append((start, end))

    jax.config.update("jax_enable_x64", True)
    jax.monitoring.register_event_time_span_listener(listen)
    return jax


def seconds_compiling():
    """Since the last call. Tracing nests, so overlaps count once."""
    total, reached = 0.0, 0.0
    for start, end in sorted(_compiling):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    _compiling.clear()
    return total


def timed(function):
    import jax

    seconds_compiling()
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return {"seconds": time.perf_counter() - start, "compiling": seconds_compiling()}, result


def rig(seed, points):
    """A sweep of a lag, a delay and three modes, with 2% noise: rad/s and complex gains."""
    rng = np.random.default_rng(seed)
    omega = np.geomspace(0.01 * (1 + seed), 100, points)
    s = 1j * omega
    response = 1 / (s / rng.uniform(0.2, 1) + 1)
    for mode in np.array([4, 12, 35]) * rng.uniform(0.8, 1.25, 3):
        size, damping = rng.choice([-0.03, 0.03]), rng.uniform(0.01, 0.05)
        response += size * mode**2 / (s**2 + 2 * damping * mode * s + mode**2)
    noise = 0.02 * rng.normal(size=(points, 2)) @ [1, 1j] / np.sqrt(2)
    return omega, response * np.exp(-0.02 * s) * (1 + noise)


def slsqp_on_mean(posterior, starts=16):
    """A PID with a notch for the mean alone, by finite differences. It certifies nothing."""
    from scipy import optimize

    omega = np.append(np.geomspace(1e-4, 0.05, 100), np.linspace(0.052, 3.14, 500))
    plant, s = np.asarray(posterior.response(omega)), 2j * np.tan(omega / 2)
    rng, sign = np.random.default_rng(0), np.sign(plant[0].real)

    def return_difference(x):
        kp, ki, kd, tf, w, depth, width = x
        notch = (s**2 + 2 * depth * width * w * s + w**2) / (s**2 + 2 * width * w * s + w**2)
        return 1 + sign * plant * (kp + ki / s + kd * s / (tf * s + 1)) * notch

    best = 0.0
    for _ in range(starts):
        x = optimize.minimize(
            lambda x: -x[1],
            [0, 0.01 / abs(plant[0]), 0, 1, rng.uniform(0.3, 3), 0.3, 0.5],
            method="SLSQP",
            bounds=[(None, None)] * 3 + [(0.1, 2), (0.05, 30), (1e-3, 1), (0.01, 2)],
            constraints={"type": "ineq", "fun": lambda x: abs(return_difference(x)) - 1 / PEAK},
        ).x
        curve = return_difference(x)
        stable = abs(np.unwrap(np.angle(curve))[-1]) < 1 and curve[0].imag < 0
        if stable and abs(curve).min() > 0.999 / PEAK:
            best = max(best, x[1])
    return best


def log_bound(alpha, gamma):
    import hinfgp_jax as hgp

    return hgp.excursion_bound(hgp.GP(hgp.kernels.Geometric(alpha)), gamma).log_bound


def work_tune(jax):
    import plants

    import hinfgp_jax as hgp

    def run(data):
        posterior = hgp.identify(data).posterior
        structure = hgp.controllers.PID() * hgp.controllers.Notch()
        times, result = timed(lambda: hgp.tune(posterior, structure))
        return posterior, times | {"note": f"ki {result.value:.4g}" if result.feasible else "none"}

    coarse = (run(plants.sweep(plants.flexible(seed), seed)) for seed in range(2))
    (_, first), (posterior, second) = coarse
    _, (_, resolved) = (run(hgp.FrequencyData(*rig(seed, 400), dt=0)) for seed in range(2))
    slsqp_on_mean(posterior, starts=0)  # compiles the mean
    times, ki = timed(lambda: slsqp_on_mean(posterior))
    return {
        "`tune`, first plant": first,
        "`tune`, second plant": second,
        "SciPy's SLSQP on that plant's mean, 16 starts": times | {"note": f"ki {ki:.4g}"},
        "`tune`, a second plant that 400 points resolve": resolved,
    }


def work_batch(jax):
    batch, levels = jax.jit(jax.vmap(log_bound, (None, 0))), np.linspace(1, 6, 1000)
    runs = [timed(lambda: batch(0.5, levels))[0]["seconds"] for _ in range(8)]
    return {"per bound in a batch of 1,000 levels": {"seconds": np.median(runs[1:]) / len(levels)}}


def work_gradient(jax):
    import hinfgp_jax as hgp

    assert hgp.excursion_bound and hgp.GP  # imports are no part of this row
    both = jax.jit(jax.value_and_grad(log_bound, (0, 1)))
    return {"first call of a bound's value and gradient": timed(lambda: both(0.5, 3.0))[0]}


def work_identify(jax):
    from hinfgp_jax import FrequencyData, identify

    first, second = (FrequencyData(*rig(seed, 400), dt=0) for seed in range(2))
    return {
        "`identify`, 400 points": timed(lambda: identify(first))[0],
        "`identify`, a second such sweep": timed(lambda: identify(second))[0],
    }


def work_command(jax):
    from hinfgp_jax.cli import main

    sys.argv[1:] = sys.argv[3:]
    with contextlib.redirect_stdout(sys.stderr):
        status = main()
    return {"compiling": seconds_compiling(), "status": status}


def in_subprocess(checkout, folder, work, *arguments):
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "JAX_ENABLE_COMPILATION_CACHE": str(work == "command"),
        "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
    }
    command = [sys.executable, HERE, "--work", work, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{work} failed in {checkout}:\n{done.stderr}")
    return json.loads(done.stdout)


def command_rows(checkout, folder):
    rows = {}
    for seed, name in enumerate(["empty cache", "another file, with that cache"]):
        omega, response = rig(seed, 200)
        table = np.column_stack([omega / (2 * np.pi), response.real, response.imag])
        header = "Frequency (Hz),Real,Imaginary"
        np.savetxt(folder / "sweep.csv", table, delimiter=",", header=header, comments="")
        steps = f"identify sweep.csv --out {seed}.hgp", f"tune {seed}.hgp --structure pid,notch"
        start = time.perf_counter()
        runs = [in_subprocess(checkout, folder, "command", *step.split()) for step in steps]
        rows[f"`hinfgp identify`, then `tune`: {name}"] = {
            "seconds": time.perf_counter() - start,
            "compiling": sum(run["compiling"] for run in runs),
            "note": "NOT CERTIFIED" * any(run["status"] for run in runs),
        }
    return rows


def measure(checkout, row):
    with tempfile.TemporaryDirectory() as folder:
        if row == "command":
            return command_rows(checkout, Path(folder))
        return in_subprocess(checkout, Path(folder), row)


def cells(times):
    seconds, note = times["seconds"], times.get("note")
    text = f"{seconds:.3g} s" if seconds > 0.1 else f"{1e3 * seconds:.3g} ms"
    compiling = f"{times['compiling']:.1f} s" if "compiling" in times else ""
    return f"{text}{f' ({note})' if note else ''} | {compiling}"


WORK = {
    "command": work_command,
    "tune": work_tune,
    "batch": work_batch,
    "gradient": work_gradient,
    "identify": work_identify,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        print(json.dumps(WORK[sys.argv[2]](start_jax())))
        sys.exit()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("old", type=Path, help="a checkout to compare with")
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(WORK)}; by default all")
    args = parser.parse_args()
    if not (args.old / "hinfgp_jax").is_dir():
        parser.error(f"{args.old} holds no hinfgp_jax")
    if unknown := set(args.rows) - set(WORK):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    print("| work | old | compiling | new | compiling | times as fast |\n" + "|---" * 6 + "|")
    for row in args.rows or WORK:
        old, new = (measure(checkout, row) for checkout in (args.old.resolve(), HERE.parents[1]))
        for name in new:
            ratio = old[name]["seconds"] / new[name]["seconds"]
            print(f"| {name} | {cells(old[name])} | {cells(new[name])} | {ratio:.1f} |", flush=True)
