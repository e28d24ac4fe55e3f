"""A system that leaves its time base open takes its partner's."""

import control
import equinox as eqx
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import hinfgp_jax as hgp
from hinfgp_jax.controllers import PI, LeadLag
from hinfgp_jax.data.experiments import as_experiments
from hinfgp_jax.systems.blocks import with_dt

OMEGA = np.array([0.3, 2.0])
OPEN = [
    (control.tf(2, 1), [2], [1], 0),
    (control.tf(2, 1), [2], [1], 0.1),
    (control.ss([], [], [], 2), [2], [1], 0),
    (control.tf([1], [1, 2], None), [1], [1, 2], 0),
    (control.tf([1], [1, -0.5], True), [1], [1, -0.5], 0.1),
    (scipy.signal.dlti([1], [1, -0.5]), [1], [1, -0.5], 0.1),
]


def prior(dt):
    return hgp.GP(hgp.kernels.Geometric(0.5), dt=dt)


@pytest.mark.parametrize(("system", "num", "den", "dt"), OPEN)
def test_a_factor_of_a_controller(system, num, den, dt):
    expected = PI(1, 1, dt=dt).response(OMEGA) * hgp.LTI(num, den, dt).response(OMEGA)
    for product in (
        PI(1, 1, dt=dt) * system,
        hgp.controllers.Series(system, PI(1, 1, dt=dt)),
        PI(1, 1) * system * hgp.LTI([1], [1], dt),
    ):
        assert_allclose(product.response(OMEGA), expected)


def test_a_controller_meets_a_continuous_plant():
    controller = with_dt(PI(1, 1) * control.tf(2, 1), 0)
    assert_allclose(controller.response(OMEGA), 2 + 2 / (1j * OMEGA))


@pytest.mark.parametrize(
    ("system", "num", "den", "dt"), [*OPEN, (LeadLag(1, 1, 2), [2, 2], [1, 2], 0)]
)
def test_a_weight(system, num, den, dt):
    weights = system, hgp.LTI(num, den, dt)
    assert_allclose(*(hgp.multipliers.weighted_gain(x).quadric(prior(dt), 0.7) for x in weights))


def test_a_sampled_system_never_becomes_continuous():
    with pytest.raises(ValueError, match="mixed time bases"):
        hgp.instability_bound(prior(0), PI(1, 1) * control.tf([1], [1, -0.5], True))


def test_an_open_sweep_takes_the_period_of_the_others():
    sweep = hgp.FrequencyData(OMEGA, [1, 1j], dt=0.1)
    for dt, alone in [(True, 1), (None, 0)]:
        frd = control.frd([1, 1j], OMEGA, dt=dt)
        assert [each.dt for each in as_experiments([frd, sweep])] == [0.1, 0.1]
        assert as_experiments(frd)[0].dt == alone


@pytest.mark.parametrize(("system", "num", "den", "dt"), OPEN)
def test_a_kernels_filter(system, num, den, dt):
    filters = system, hgp.LTI(num, den, dt)
    assert eqx.tree_equal(*(hgp.GP(hgp.kernels.Geometric(0.5).filtered(x), dt=dt) for x in filters))


def test_a_filter_must_be_stable_in_the_time_base_that_it_takes():
    kernel = hgp.kernels.Geometric(0.5).filtered(control.tf([1], [1, 2], None))
    with pytest.raises(ValueError, match="must be stable"):
        hgp.GP(kernel, dt=0.1)


def test_an_open_sweep_takes_the_period_of_the_gp():
    sweeps = (
        control.frd([1, 1j], 10 * OMEGA, dt=True),
        hgp.FrequencyData(10 * OMEGA, [1, 1j], dt=0.1),
    )
    assert_allclose(*(prior(0.1).log_marginal_likelihood(sweep) for sweep in sweeps))
