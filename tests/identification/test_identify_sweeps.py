import json

import control
import jax
import numpy as np
import pytest

import hinfgp_jax as hgp

OMEGA = np.linspace(0, np.pi, 100)
DENSE = np.linspace(0, np.pi, 600)
DECADES = np.geomspace(0.01, 100, 100)


def pair(frequency, damping):
    pole = np.exp(frequency * (-damping + 1j * np.sqrt(1 - damping**2)))
    return np.poly([pole, pole.conjugate()]).real


def plant(omega):
    z = np.exp(1j * omega)
    return 0.3 / np.polyval(pair(0.8, 0.04), z) + 0.3 * z / np.polyval(pair(2.0, 0.03), z)


def analog(omega):
    s = 1j * omega
    return 25 / (s + 1) / (s**2 + 0.5 * s + 25)


def noise(shape, seed=0):
    return (
        np.random.default_rng(seed).standard_normal((*np.atleast_1d(shape), 2)) @ [1, 1j] / 2**0.5
    )


def surprise(result, truth, omega):
    """The largest error, in standard deviations."""
    gp = result.posterior
    return np.max(abs(gp.response(omega) - truth(omega)) / np.sqrt(gp.variance(omega)))


def relative_error(gp, truth, omega):
    return np.linalg.norm(gp.response(omega) - truth(omega)) / np.linalg.norm(truth(omega))


def warns(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def data():
    return hgp.FrequencyData(OMEGA, plant(OMEGA) + 0.05 * noise(100))


@pytest.fixture(scope="module")
def result(data):
    return hgp.identify(data)


def test_finds_the_modes_and_the_noise(result):
    strong = [mode for mode in result.modes if mode.peak > 1]
    np.testing.assert_allclose([2 * np.pi * m.frequency_hz for m in strong], [0.8, 2], rtol=3e-3)
    np.testing.assert_allclose([m.damping for m in strong], [0.04, 0.03], rtol=0.06)
    np.testing.assert_allclose([m.peak for m in strong], abs(plant(np.array([0.8, 2]))), rtol=0.1)
    assert result.noise.absolute == pytest.approx(0.05, rel=0.15)
    assert result.delay == 1
    assert result.converged
    assert not result.warnings
    assert not len(result.outliers)
    assert 0.88 <= result.coverage <= 1
    assert relative_error(result.posterior, plant, DENSE) < 0.02


def test_the_certified_error_holds_and_is_not_slack():
    ratios = []
    for seed in range(20):
        data = hgp.FrequencyData(OMEGA, plant(OMEGA) + 0.1 * noise(100, seed))
        gp = hgp.identify(data).posterior
        error = abs(gp.response(DENSE) - plant(DENSE)).max()
        ratios.append(hgp.gain_bound(gp.centered(), 0.05) / error)
    assert np.sum(np.array(ratios) > 1) >= 17  # a true 95% falls short of this 1.6% of the time
    assert np.median(ratios) < 2.5


def test_the_prior_gives_the_reported_likelihood_and_a_narrower_posterior(data):
    stated = hgp.FrequencyData(data.omega, data.response, 0.05**2)
    result = hgp.identify(stated)
    assert result.noise.absolute == pytest.approx(0.05)
    expected = float(result.prior.log_marginal_likelihood(stated))
    assert result.log_marginal_likelihood == pytest.approx(expected, abs=1e-3)
    plug_in = result.prior.condition(stated)
    assert np.all(result.posterior.variance(DENSE) > plug_in.variance(DENSE))
    assert surprise(result, plug_in.response, DENSE) < 1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_change_nothing(data, result, scale):
    scaled = hgp.identify(hgp.FrequencyData(data.omega, scale * data.response))
    gp, reference = scaled.posterior, result.posterior
    np.testing.assert_allclose(gp.response(DENSE) / scale, reference.response(DENSE), rtol=1e-9)
    np.testing.assert_allclose(gp.variance(DENSE) / scale**2, reference.variance(DENSE), rtol=1e-9)


def test_order_and_splitting_change_nothing(data, result):
    order = np.random.default_rng(0).permutation(100)
    parts = [hgp.FrequencyData(OMEGA[part], data.response[part]) for part in np.split(order, [30])]
    shuffled = hgp.identify(parts)
    np.testing.assert_allclose(shuffled.posterior.response(DENSE), result.posterior.response(DENSE))
    np.testing.assert_allclose(shuffled.residuals, result.residuals[order])


def test_repeats_narrow_the_error_bars(result):
    omega = np.tile(OMEGA, 4)
    repeated = hgp.identify(hgp.FrequencyData(omega, plant(omega) + 0.05 * noise(400)))
    ratio = np.median(repeated.posterior.variance(DENSE) / result.posterior.variance(DENSE))
    assert 0.15 < ratio < 0.45


@pytest.mark.parametrize("variance", [None, 0.0])
def test_noiseless_data(variance):
    result = hgp.identify(hgp.FrequencyData(OMEGA, plant(OMEGA), variance))
    assert relative_error(result.posterior, plant, DENSE) < 1e-6
    assert surprise(result, plant, DENSE) < 3


@pytest.mark.parametrize("delay", [-1, 30])
def test_feedthrough_and_long_delays(delay):
    def truth(omega):
        return plant(omega) * np.exp(-1j * delay * omega)

    result = hgp.identify(hgp.FrequencyData(OMEGA, truth(OMEGA) + 0.05 * noise(100)))
    assert result.delay == delay + 1
    assert relative_error(result.posterior, truth, DENSE) < 0.02


@pytest.mark.parametrize("count", [1, 3, 6])
def test_very_few_points_give_wide_error_bars_and_a_warning(count):
    def lag(omega):
        return 1 / (np.exp(1j * omega) - 0.5)

    omega = np.linspace(0.3, 2.8, count)
    result = hgp.identify(hgp.FrequencyData(omega, lag(omega) + 0.05 * noise(count)))
    assert surprise(result, lag, DENSE) < 3
    assert warns(result, "too few frequencies")


def test_pure_noise_gives_no_modes():
    result = hgp.identify(hgp.FrequencyData(OMEGA, noise(100)))
    assert not result.modes
    assert result.noise.absolute == pytest.approx(1, rel=0.15)
    assert surprise(result, np.zeros_like, DENSE) < 3
    assert warns(result, "mostly noise")


def test_an_understated_variance_is_overruled(data):
    result = hgp.identify(hgp.FrequencyData(data.omega, data.response, 0.005**2))
    assert result.noise.absolute == pytest.approx(0.05, rel=0.15)
    assert warns(result, "stated noise variance")


def test_coherence_shapes_the_noise():
    share = np.where(np.arange(100) // 5 % 2, 0.2, 0.005)
    response = plant(OMEGA) * (1 + share * noise(100))
    errors = [
        relative_error(hgp.identify(data).posterior, plant, DENSE)
        for data in (
            hgp.FrequencyData(OMEGA, response, coherence=1 / (1 + share**2)),
            hgp.FrequencyData(OMEGA, response),
        )
    ]
    assert errors[0] < errors[1] / 2


def test_a_continuous_sweep_with_delay_relative_noise_and_outliers():
    def truth(omega):
        return analog(omega) * np.exp(-0.3j * omega)

    response = truth(DECADES) * (1 + 0.02 * noise(100))
    response[[11, 40, 83]] *= [3j, -1, 0.3]
    result = hgp.identify(hgp.FrequencyData(DECADES[::-1], response[::-1], dt=0))
    assert result.outliers.tolist() == [16, 59, 88]
    assert result.delay == pytest.approx(0.3, rel=0.02)
    assert result.noise.relative == pytest.approx(0.02, rel=0.2)
    resonance = max(result.modes, key=lambda mode: mode.peak)
    assert 2 * np.pi * resonance.frequency_hz == pytest.approx(5, rel=0.005)
    assert resonance.damping == pytest.approx(0.05, rel=0.1)
    omega = np.geomspace(0.01, 100, 600)
    assert np.max(abs(result.posterior.response(omega) / truth(omega) - 1)) < 0.06
    assert surprise(result, truth, omega) < 3.5

    np.testing.assert_allclose(result.posterior.band, [0.01, 100])
    below, lowest, highest, above = result.posterior.variance(np.array([1e-3, 0.02, 80, 1e3]))
    assert below > 4 * lowest
    assert above > 100 * highest


def test_a_steep_filter_is_not_written_off_as_noise():
    def passband(omega):
        ratio = 1j * (omega - 4 / omega) / 0.6
        return 1 / np.polyval(np.poly(np.exp(1j * np.pi * np.arange(7, 18, 2) / 12)).real, ratio)

    omega = np.linspace(0.5, 6, 100)
    result = hgp.identify(hgp.FrequencyData(omega, passband(omega) + 1e-4 * noise(100), dt=0))
    assert relative_error(result.posterior, passband, np.linspace(0.5, 6, 600)) < 0.01


def test_a_matrix_of_sweeps_from_python_control():
    system = control.tf(
        [[[1], [2]], [[0.5], [1, 0]]], [[[1, -0.5], [1, 0.3]], [[1, 0], [1, -0.7]]], 1
    )
    response = control.frd(system, OMEGA)
    truth = np.moveaxis(response.frdata, -1, 0).copy()
    response.frdata += 0.02 * noise((2, 2, 100))
    result = hgp.identify(response)
    assert result.posterior.shape == (2, 2)
    assert abs(result.posterior.response(OMEGA) - truth).max() < 0.03
    assert result.delay.tolist() == [[1, 1], [1, 0]]
    assert result.residuals.shape == (100, 2, 2)
    np.testing.assert_allclose(result.noise.absolute, np.full((2, 2), 0.02), rtol=0.2)
    assert json.loads(json.dumps(result.summary()))["delay"] == [[1, 1], [1, 0]]


@pytest.mark.parametrize(
    ("omega", "response", "dt"),
    [
        (OMEGA, plant(OMEGA).conj(), 1),
        (DECADES, analog(DECADES).conj(), 0),
        (DECADES, 5 / (1j * DECADES - 1) / (1j * DECADES + 5), 0),
    ],
    ids=["conjugated", "conjugated in continuous time", "unstable"],
)
def test_data_that_no_stable_model_fits_get_a_warning(omega, response, dt):
    result = hgp.identify(hgp.FrequencyData(omega, response * (1 + 0.02 * noise(100)), dt=dt))
    assert "contradict a stable, causal model" in result.warnings[0]


def test_an_integrator_gets_a_warning():
    response = 1 / (1j * DECADES) / (1j * DECADES + 1) * (1 + 0.02 * noise(100))
    assert warns(hgp.identify(hgp.FrequencyData(DECADES, response, dt=0)), "integrator")


def test_the_table_and_the_summary_agree(result):
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert summary["band_hz"] == pytest.approx([0, 0.5])
    assert summary["modes"] == [mode._asdict() for mode in result.modes]
    for mode in summary["modes"]:
        assert f"{mode['frequency_hz']:.6g}" in str(result)


def test_progress_is_shown_only_on_request(data, capsys):
    hgp.identify(data)
    assert not capsys.readouterr().err
    hgp.identify(data, progress=True)
    assert "modes=2" in capsys.readouterr().err


def test_bad_input_is_refused(data):
    record = hgp.TimeData(np.arange(8.0), np.ones(8))
    other = {"omega": OMEGA, "response": data.response}
    for bad, cause in [
        ([], "empty"),
        (OMEGA, "FrequencyData or TimeData"),
        ([data, record], "all sweeps or all records"),
        ([data, hgp.FrequencyData(**other, dt=0)], "mixed time bases"),
        ([data, hgp.FrequencyData(**other, variance=1.0)], "variance must be given for every"),
        ([data, hgp.FrequencyData(OMEGA, np.ones((100, 2, 1)))], "outputs, inputs"),
        (hgp.FrequencyData(OMEGA, np.zeros(100)), "nothing to identify"),
        (hgp.FrequencyData(np.zeros(1_000_001), np.ones(1_000_001)), "at most 1,000,000"),
    ]:
        with pytest.raises(ValueError, match=cause):
            hgp.identify(bad)
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(hgp.identify)(data)
