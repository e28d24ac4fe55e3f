import numpy as np
import pytest
from scipy import signal

import hinfgp_jax as hgp

PLANT = [0, 0.3, 0.1], [1, -1.6, 0.85]
OMEGA = np.linspace(0.02, np.pi, 600)


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def record(u, plant=PLANT, noise=0.1, seed=1, **options):
    """The second half of the experiment, so the initial state is not zero."""
    y = signal.lfilter(*plant, u) + noise * white(len(u), seed)
    return hgp.TimeData(u[len(u) // 2 :], y[len(u) // 2 :], **options)


def check(gp, plant=PLANT, tolerance=0.03):
    """The mean is close to the plant, and the error bars say how close."""
    truth = signal.freqz(*plant, OMEGA)[1]
    error = abs(gp.response(OMEGA) - truth)
    assert np.linalg.norm(error) < tolerance * np.linalg.norm(truth)
    assert np.max(error / np.sqrt(gp.variance(OMEGA))) < 3.5


def test_an_unknown_initial_state_and_offsets():
    data = record(white(1000))
    result = hgp.identify(hgp.TimeData(data.u + 5, data.y - 1e4, dt=0.01))
    (mode,) = result.modes
    pole = np.log(np.roots(PLANT[1])[0]) / 0.01
    assert mode.frequency_hz == pytest.approx(abs(pole) / (2 * np.pi), rel=0.01)
    assert mode.damping == pytest.approx(-pole.real / abs(pole), rel=0.05)
    assert result.delay == pytest.approx(0.01)
    assert result.noise.absolute == pytest.approx(0.1, rel=0.1)
    assert not result.warnings
    new = white(300, seed=2)
    assert np.std(result.posterior.simulate(new) - signal.lfilter(*PLANT, new)) < 0.03


def test_units_change_nothing():
    data = record(white(1000))
    reference = hgp.identify(data).posterior
    gp = hgp.identify(hgp.TimeData(1e-6 * data.u, 1e6 * data.y)).posterior
    np.testing.assert_allclose(gp.response(OMEGA) / 1e12, reference.response(OMEGA), rtol=1e-9)
    np.testing.assert_allclose(gp.variance(OMEGA) / 1e24, reference.variance(OMEGA), rtol=1e-9)


def test_a_noiseless_record_shows_that_leakage_costs_nothing():
    check(hgp.identify(record(white(1000), noise=0)).posterior, tolerance=1e-6)


def test_a_response_that_outlasts_the_record():
    radius = 0.9995  # it decays by only a fifth within the record
    plant = [0, 0.05], [1, -2 * radius * np.cos(0.5), radius**2]
    result = hgp.identify(record(white(1000), plant, noise=0.01))
    mode = max(result.modes, key=lambda mode: mode.peak)
    assert 2 * np.pi * mode.frequency_hz == pytest.approx(0.5, abs=1e-4)
    assert mode.damping == pytest.approx(1e-3, rel=0.05)


def test_a_long_delay():
    plant = [0] * 80 + PLANT[0], PLANT[1]
    result = hgp.identify(record(white(1200), plant))
    assert result.delay == 81
    check(result.posterior, plant)


def test_coloured_noise_widens_the_error_bars_where_it_is_strong():
    u = white(1000)
    # Over a band wide enough that its neighbours cannot stand in for it.
    noise = signal.lfilter(*signal.butter(3, 0.75, "high"), white(1000, 1)) + 0.03 * white(1000, 2)
    result = hgp.identify(hgp.TimeData(u, signal.lfilter(*PLANT, u) + noise))
    check(result.posterior)
    assert not len(result.outliers)
    quiet, loud = result.posterior.variance(np.array([1.5, 3.1]))
    assert loud > 3 * quiet


def test_periods_are_averaged_and_a_known_variance_is_used():
    result = hgp.identify(record(np.tile(white(200), 8), period=200, variance=0.1**2))
    check(result.posterior)
    assert result.noise.absolute == pytest.approx(0.05)


def test_short_experiments_add_up():
    records = [record(white(2 * length, length), seed=length + 1) for length in (60, 75, 90, 120)]
    together, alone = hgp.identify(records).posterior, hgp.identify(records[-1]).posterior
    check(together)
    assert np.mean(together.variance(OMEGA)) < 0.7 * np.mean(alone.variance(OMEGA))


def test_spikes_are_listed_and_do_no_harm():
    first, second = record(white(600)), record(white(600, 2), seed=3)
    second = hgp.TimeData(second.u, second.y.at[np.array([40, 41, 250])].add(np.array([30, -5, 2])))
    result = hgp.identify([first, second])
    assert result.outliers.tolist() == [340, 341, 550]
    assert result.noise.absolute == pytest.approx(0.1, rel=0.15)
    check(result.posterior)


def test_correlated_inputs_are_told_apart():
    plants = [[PLANT, ([0, 0, 0, 1], [1, -0.5])], [([1], [1, 0.6]), ([0, -0.4], PLANT[1])]]
    u = white((600, 2)) @ [[1, 0.8], [0, 0.6]]
    y = [sum(signal.lfilter(*p, x) for p, x in zip(row, u.T, strict=True)) for row in plants]
    y = np.transpose(y)
    result = hgp.identify(hgp.TimeData(u, y + [0.05, 0.1] * white((600, 2), seed=1)))
    for output, row in enumerate(plants):
        for channel, plant in enumerate(row):
            check(result.posterior[output, channel], plant, tolerance=0.04)
    np.testing.assert_allclose(result.noise.absolute, [0.05, 0.1], rtol=0.15)
    assert sum(0.07 < mode.frequency_hz < 0.1 for mode in result.modes) == 1  # in both outputs
    assert np.std(result.posterior.simulate(u) - y) < 0.04


@pytest.mark.parametrize(
    "u",
    [signal.lfilter(*signal.butter(8, 0.1), white(1000)), np.sin(0.3 * np.arange(1000))],
    ids=["low-passed", "one sine"],
)
def test_poor_excitation_gets_a_warning_and_wide_error_bars(u):
    result = hgp.identify(record(u, noise=0.02))
    assert any("excites" in warning for warning in result.warnings)
    check(result.posterior, tolerance=np.inf)
    excited, beyond = result.posterior.variance(np.array([0.3, 2.0]))
    assert beyond > 100 * excited


def test_swapped_channels_get_a_warning():
    data = record(white(1000), ([0, 0, 1, 0.5], [1]), noise=0.01)
    result = hgp.identify(hgp.TimeData(data.y, data.u))
    assert "contradict a stable, causal model" in result.warnings[0]


@pytest.mark.long
def test_a_long_record_is_searched_in_stages_and_ends_as_the_direct_search_does(monkeypatch):
    data = record(white(18_000))
    staged = hgp.identify(data).posterior
    monkeypatch.setattr("hinfgp_jax.identification.search.greedy.SEARCH_LINES", 10_000)
    monkeypatch.setattr("hinfgp_jax.identification.model.fit._BLOCK_LINES", 10_000)
    direct = hgp.identify(data).posterior
    check(staged, tolerance=0.005)
    spread = np.sqrt(direct.variance(OMEGA))
    assert np.max(abs(staged.response(OMEGA) - direct.response(OMEGA)) / spread) < 1
    assert np.median(np.sqrt(staged.variance(OMEGA)) / spread) == pytest.approx(1, abs=0.2)


def test_bad_records_are_refused():
    data = record(white(40))
    for bad, cause in [
        (hgp.TimeData(np.ones(20), data.y), "input 0 is constant"),
        (hgp.TimeData(data.u, np.ones(20)), "nothing to identify"),
        (hgp.TimeData([0, 1], [1, 0]), "too short"),
        ([data] * 24, "at most 24"),
        ([data, hgp.TimeData(white((20, 2)), data.y)], "outputs, inputs"),
    ]:
        with pytest.raises(ValueError, match=cause):
            hgp.identify(bad)
