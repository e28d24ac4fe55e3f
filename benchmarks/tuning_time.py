"""Times one tuning of a PID with a notch: with compilation, and then on another plant without.

python benchmarks/tuning_time.py
"""

import time

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

import plants

import hinfgp_jax as hgp

if __name__ == "__main__":
    for seed, name in enumerate(["cold", "warm"]):
        posterior = hgp.identify(plants.sweep(plants.flexible(seed), seed)).posterior
        start = time.perf_counter()
        result = hgp.tune(posterior, hgp.controllers.PID() * hgp.controllers.Notch())
        print(f"{name}: {time.perf_counter() - start:.1f} s\n{result}\n")
