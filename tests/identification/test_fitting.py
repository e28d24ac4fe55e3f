import jax
import numpy as np
import optax
import pytest
import scipy.optimize
from oracles import basis, circular_noise, dc_taps, regress, stacked
from scipy import signal

import hinfgp_jax as hgp
from hinfgp_jax import kernels
from hinfgp_jax.cli import demo

OMEGA = np.linspace(0.05, 3.1, 40)


def sweep(seed=0, scale=1.0, plant=([1, 0.4], [1, -0.6])):
    noise = circular_noise(np.random.default_rng(seed), 0.01, 40)
    return hgp.FrequencyData(OMEGA, scale * (hgp.LTI(*plant).response(OMEGA) + noise))


@pytest.fixture(scope="module")
def optimum():
    design, values = stacked(basis(np.exp(1j * OMEGA))), stacked(np.asarray(sweep().response))

    def loss(x):
        return -regress(dc_taps(x[0], 0, np.exp(x[1])), design, values, np.exp(x[2]) / 2)[2]

    bounds = [(0.05, 0.9), (-3, 3), (-8, 0)]
    return scipy.optimize.minimize(loss, [0.5, 0, -4], bounds=bounds, tol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e6])
def test_the_default_finds_scipys_optimum_at_any_scale(optimum, scale):
    result = hgp.fit(hgp.GP(kernels.Geometric(0.9)), sweep(scale=scale))
    assert result.converged
    assert result.log_marginal_likelihood + 80 * np.log(scale) == pytest.approx(-optimum.fun)
    assert result.prior.kernel.alpha == pytest.approx(optimum.x[0], rel=1e-3)
    assert result.noise_variance / scale**2 == pytest.approx(np.exp(optimum.x[2]), rel=1e-3)


def test_any_optimiser_works_and_too_few_steps_are_flagged(optimum):
    prior, adam = hgp.GP(kernels.Geometric(0.9)), optax.adam(0.1)
    result = hgp.fit(prior, sweep(), optimizer=adam, restarts=0)
    assert result.converged and result.log_marginal_likelihood == pytest.approx(-optimum.fun)
    assert not hgp.fit(prior, sweep(), optimizer=adam, restarts=0, steps=3).converged


def test_frozen_values_survive_weight_decay(capsys):
    prior = hgp.GP(kernels.Geometric(hgp.fixed(0.9), 3.0))
    result = hgp.fit(prior, sweep(), optimizer=optax.adamw(0.1), restarts=0, progress=True)
    assert result.prior.kernel.alpha == prior.kernel.alpha
    assert result.prior.kernel.sigma < 1
    assert "fit" in capsys.readouterr().err


def test_a_second_fit_does_not_compile():
    hgp.fit(hgp.GP(kernels.Geometric(0.9)), sweep())
    prior, data, events = hgp.GP(kernels.Geometric(0.3)), sweep(1), []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        hgp.fit(prior, data)
        assert not [event for event in events if "compile" in event]
        jax.jit(lambda x: x + 1)(1.0)
        assert [event for event in events if "compile" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.long
@pytest.mark.parametrize("angle", [0.4, 1.5, 2.7])
def test_restarts_find_a_resonance_far_from_the_start(angle):
    data = sweep(plant=([0.3, 0], [1, -1.9 * np.cos(angle), 0.9025]))
    result = hgp.fit(hgp.GP(kernels.Geometric(0.5) + kernels.Cozine(0.8, 2.0)), data)
    assert result.converged
    assert result.prior.kernel.terms[1].omega0 == pytest.approx(angle, rel=0.01)


@pytest.mark.long
def test_the_averaged_posterior_allows_for_one_bad_point_on_a_peak():
    result = demo.fit_resonance(demo.measure(1061))
    truth = abs(signal.freqz(*demo.true_system(), 2**14)[1]).max()
    plain, averaged = (
        hgp.gain_bound(x, 0.01, rtol=1e-2) for x in (result.posterior, result.averaged())
    )
    assert plain < truth < averaged < 1.5 * truth


@pytest.mark.long
def test_the_averaged_posterior_is_that_of_quadrature_over_a_users_hyperparameter():
    def kernel(z, w, alpha):
        return 1 / (1 - alpha / (z * w.conj()))

    def prior(alpha):
        return hgp.GP(hgp.kernels.Custom(kernel, alpha=hgp.Parameter(alpha, 0, 1)))

    omega = np.linspace(0.8, 3, 4)
    data = hgp.FrequencyData(omega, 1 / (np.exp(1j * omega) - 0.5), 1e-2)
    logits = np.linspace(-9, 9, 60)  # whose prior is normal, with a deviation of 3
    grid = [prior(alpha) for alpha in 1 / (1 + np.exp(-logits))]
    weights = np.exp([gp.log_marginal_likelihood(data) for gp in grid] - logits**2 / 18)
    posteriors = [gp.condition(data) for gp in grid]
    means = np.array([gp.response(0.3) for gp in posteriors])
    mean = np.average(means, weights=weights)
    spreads = np.array([gp.variance(0.3) for gp in posteriors]) + abs(means - mean) ** 2
    variance = np.average(spreads, weights=weights)

    averaged = hgp.fit(prior(0.5), data, restarts=0).averaged(200)
    assert abs(averaged.response(0.3) - mean) < 0.1 * np.sqrt(variance)
    assert float(averaged.variance(0.3)) == pytest.approx(variance, rel=0.25)
