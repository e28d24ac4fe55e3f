import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES, OMEGA, RESPONSE

import hinfgp_jax as hgp
from hinfgp_jax import kernels

ROWS = CASES["geometric"]["excursion"]
GAMMAS = [row["gamma"] for row in ROWS]
CROSSINGS = [row["expected_crossings"] for row in ROWS]

PROGRAM = f"""
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
    )
else:
    jax.config.update("jax_num_cpu_devices", 2)
import hinfgp_jax as hgp

def job(gamma):
    bound = hgp.excursion_bound(hgp.GP(hgp.kernels.Geometric(0.5)), gamma)
    return bound.expected_crossings, jax.lax.axis_index("batch")

crossings, places = hgp.batch_map(job, np.array({GAMMAS}), chunk_size=2, devices=jax.devices())
np.testing.assert_allclose(crossings, {CROSSINGS}, rtol=1e-5)
print("computed on", sorted(set(places.tolist())))
"""


@pytest.mark.long
def test_chunks_over_models_and_levels():
    alphas = jnp.array([0.5] * 7 + [0.95])
    models = jax.vmap(lambda alpha: hgp.GP(kernels.Geometric(alpha)))(alphas)
    batch = hgp.batch_map(hgp.excursion_bound, models, np.array([*GAMMAS, 20.0]), chunk_size=3)
    assert batch.ok.all()
    np.testing.assert_allclose(batch.expected_crossings, [*CROSSINGS, 9.0293505e-06], rtol=1e-5)
    with pytest.raises(ValueError, match="leading length"):
        hgp.batch_map(hgp.excursion_bound, models, np.ones(3))


IN_A_MESH = f"""
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
import hinfgp_jax as hgp

def squares(x):
    return hgp.batch_map(lambda each: each**2, x, chunk_size=3, devices=jax.devices())

for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((2,), ("x",), (kind,))):
        x = jax.device_put(np.arange(8.0), jax.P("x"))
        for result in (squares(x), jax.jit(squares)(x), hgp.batch_map(lambda each: each**2, x)):
            np.testing.assert_array_equal(result + x, np.arange(8) * np.arange(1, 9))
gp = hgp.GP(hgp.kernels.Geometric(0.5))
with jax.set_mesh(jax.make_mesh((2,), ("x",))):
    job = lambda gamma: hgp.excursion_bound(gp, gamma)
    bounds = hgp.batch_map(job, np.array({GAMMAS}), devices=jax.devices())
np.testing.assert_allclose(bounds.expected_crossings, {CROSSINGS}, rtol=1e-5)
print("all agree")
"""


def run(*argument_lists, program=PROGRAM):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", program, *arguments],
            stdout=subprocess.PIPE,
            text=True,
            env=environment | {"JAX_PLATFORMS": "cpu"},
        )
        for arguments in argument_lists
    ]
    try:
        return [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.long
def test_two_virtual_devices():
    assert "computed on [0, 1]" in run([])[0]


@pytest.mark.long
def test_inside_a_users_mesh():
    assert "all agree" in run([], program=IN_A_MESH)[0]


@pytest.mark.long
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for output in run([address, "0"], [address, "1"]):
        assert "computed on [0, 1]" in output


@pytest.mark.long
def test_likelihood_bounds_and_gradients_export_for_cuda():
    def everything(x):
        prior = hgp.GP(kernels.Geometric(x[0]) + kernels.Cozine(0.9, x[1]))
        data = hgp.FrequencyData(OMEGA, RESPONSE, 0.01)
        gp = hgp.LTI([1.0], [1.0, -x[2], 0.1]) * prior.condition(data)
        bounds = hgp.iqc_bound(gp, lambda omega: jnp.diag(jnp.array([x[3] + omega, -1]))).log_bound
        return prior.log_marginal_likelihood(data) + bounds + hgp.gain_bound(gp, 0.01)

    function = jax.jit(jax.value_and_grad(everything))
    module = jax.export.export(function, platforms=["cuda"])(jnp.ones(4)).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", module))
    assert any(call.startswith("cusolver") for call in calls)
    assert not [call for call in calls if re.search("callback|lapack|hybrid|cpu", call)]
