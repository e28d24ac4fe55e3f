from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from hinfgp_jax import etfe
from hinfgp_jax.data import TimeData

DT = 0.01
OMEGA = np.linspace(20, 290, 10)
PLANT = [0, 0.5, 0.2], [1, -0.4]
METHODS = {
    "filter_bank": partial(etfe.filter_bank, omega=OMEGA, taps=128),
    "dft_ratio": etfe.dft_ratio,
    "welch": partial(etfe.welch, segment=128),
    "blackman_tukey": partial(etfe.blackman_tukey, lags=64),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def record():
    u = noise(1024)
    return TimeData(u, signal.lfilter(*PLANT, u) + 0.1 * noise(1024, seed=1), dt=DT)


@pytest.mark.long
@each_method
@pytest.mark.parametrize("samples", [1024, 1023])
def test_a_unit_delay_has_phase_minus_omega_despite_offsets(method, samples):
    u = noise(samples)
    estimate = method(TimeData(u + 50, np.roll(u, 1) - 20, dt=DT))
    assert estimate.dt == DT
    assert_allclose(estimate.response, np.exp(-1j * estimate.omega * DT), atol=0.03)


@pytest.mark.parametrize("segment", [128, 127])
def test_welch_matches_scipy(segment):
    data = record()
    u, y = signal.detrend([data.u, data.y], type="constant")
    settings = {"fs": 1 / DT, "nperseg": segment, "detrend": False}
    hertz, cross = signal.csd(u, y, **settings)
    estimate = etfe.welch(data, segment=segment)
    assert_allclose(estimate.omega, 2 * np.pi * hertz[1:])
    assert_allclose(estimate.response, (cross / signal.welch(u, **settings)[1])[1:])
    assert_allclose(estimate.coherence, signal.coherence(u, y, **settings)[1][1:])


def test_the_filter_bank_is_the_ratio_of_filtered_signals():
    data, n = record(), np.arange(1024)
    u, y = signal.detrend([data.u, data.y], type="constant")
    filters = np.exp(1j * np.outer(OMEGA * DT, n) - 0.5 * ((n - 512) / (0.2 * 1024)) ** 2)
    expected = [signal.lfilter(h, 1, y)[-1] / signal.lfilter(h, 1, u)[-1] for h in filters]
    estimate = etfe.filter_bank(data, OMEGA, taps=1024, width=0.2)
    assert_allclose(estimate.response, expected)
    assert estimate.variance is None


def test_blackman_tukey_matches_a_direct_sum():
    data, lag = record(), np.arange(-64, 65)
    u, y = signal.detrend([data.u, data.y], type="constant")
    estimate = etfe.blackman_tukey(data, lags=64)
    x = np.abs(lag) / 64
    parzen = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    transform = parzen * np.exp(-1j * np.outer(estimate.omega * DT, lag))
    cross, auto = (transform @ signal.correlate(a, u)[1023 + lag] for a in (y, u))
    assert_allclose(estimate.response, cross / auto)


@pytest.mark.parametrize("name", METHODS)
def test_variances_are_calibrated_under_coloured_noise(name):
    period = 128 if name == "dft_ratio" else None
    u = noise(400, 1152)
    if period:
        lines = np.exp(2j * np.pi * np.random.default_rng(2).random((400, 65)))
        lines[:, -1] = 1
        u = np.tile(np.fft.irfft(lines) * np.sqrt(period), 9)
    y = signal.lfilter(*PLANT, u) + signal.lfilter([0.5], [1, 0.5], noise(400, 1152, seed=1))
    run = jax.jit(jax.vmap(lambda u, y: METHODS[name](TimeData(u, y, dt=DT, period=period))))
    estimates = run(u[:, 128:], y[:, 128:])
    truth = signal.freqz(*PLANT, np.asarray(estimates.omega[0]) * DT)[1]
    error = np.abs(np.asarray(estimates.response) - truth) ** 2
    ratio = error.mean(0) / np.mean(estimates.variance, 0)
    assert ratio.mean() == pytest.approx(1, abs=0.05)
    assert_allclose(ratio, 1, atol=0.3)


@each_method
def test_jit_and_scale_change_nothing(method):
    data = record()
    tiny = TimeData(1e-9 * data.u, 1e-9 * data.y, dt=DT)
    assert_allclose(jax.jit(method)(tiny).response, method(data).response)


def test_a_multisine_gives_its_own_lines_only():
    angles = 2 * np.pi * np.array([3, 10, 41]) / 128
    u = np.cos(np.outer(np.arange(1152), angles)).sum(1)
    data = TimeData(u[128:], signal.lfilter(*PLANT, u)[128:], dt=DT, period=128)
    estimate = etfe.dft_ratio(data)
    assert_allclose(estimate.omega * DT, angles)
    assert_allclose(estimate.response, signal.freqz(*PLANT, angles)[1])
    assert np.isfinite(jax.jit(etfe.dft_ratio)(data).response).sum() == 3


def test_leakage_from_a_sine_is_not_taken_for_excitation():
    u = np.sin(np.arange(1024))
    data = TimeData(u, signal.lfilter(*PLANT, u), dt=DT)
    for name, length in [("dft_ratio", 1024), ("welch", 128), ("blackman_tukey", 128)]:
        bins_away = np.abs(METHODS[name](data).omega * DT - 1) * length / (2 * np.pi)
        assert bins_away.max() < 5
    with pytest.raises(ValueError, match="does not excite omega = 20 "):
        METHODS["filter_bank"](data)


@each_method
def test_a_constant_input_is_refused(method):
    with pytest.raises(ValueError, match="excite"):
        method(TimeData(np.full(1024, 0.1), noise(1024), dt=DT))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: etfe.welch(data, segment=512), "segment must be at most 408"),
        (lambda data: etfe.blackman_tukey(data, lags=2.5), "lags must be an integer"),
        (lambda data: etfe.filter_bank(data, OMEGA, taps=2000), "taps must be at most 1024"),
        (lambda data: etfe.filter_bank(data, [400.0]), "Nyquist"),
        (lambda data: etfe.filter_bank(data, [0.0]), "omega must be positive"),
        (lambda data: etfe.filter_bank(data, OMEGA, width=0), "width must be positive"),
        (lambda data: etfe.welch([data]), "one TimeData"),
        (lambda data: etfe.welch(TimeData(noise(64, 2), noise(64))), "one input and one output"),
        (lambda data: etfe.welch(TimeData(noise(10), noise(10))), "too short"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(record())
