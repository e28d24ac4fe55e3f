import subprocess
import sys

import numpy as np
import pytest

import hinfgp_jax as hgp


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hgp.FrequencyData([0.1, 0.2], [1, np.nan]), "response must be finite.*index 1"),
        (lambda: hgp.FrequencyData([0.1, 0.2], [1]), "same length"),
        (lambda: hgp.FrequencyData([], []), "empty"),
        (lambda: hgp.FrequencyData([400.0], [1], dt=0.01), "Nyquist"),
        (lambda: hgp.FrequencyData([-0.1], [1]), "omega must be non-negative"),
        (lambda: hgp.FrequencyData([0.1], [1], -1.0), "variance must be non-negative"),
        (lambda: hgp.FrequencyData([0.1], [1], [1.0, 2.0]), "variance must have shape"),
        (lambda: hgp.FrequencyData(["a"], [1]), "omega must be numeric"),
        (lambda: hgp.TimeData([1, 2, 3], [1, 2]), "same length"),
        (lambda: hgp.TimeData(np.ones((2, 9)), np.ones((2, 9))), "first axis"),
        (lambda: hgp.TimeData([1, 2], [1, np.inf]), "y must be finite"),
        (lambda: hgp.TimeData([1, 2], [1, 2], dt=0), "dt must be positive"),
        (lambda: hgp.TimeData([1, 2, 3], [1, 2, 3], period=2), "period must divide"),
    ],
)
def test_bad_data_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_float32_is_refused_with_the_remedy_and_importing_changes_nothing():
    program = "import hinfgp_jax as hgp; hgp.kernels.Geometric(0.5)"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'jax.config.update("jax_enable_x64", True)' in result.stderr
