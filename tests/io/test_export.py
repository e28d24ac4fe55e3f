import control
import jax
import numpy as np
import pytest
import scipy.signal
from known_plants import BAND, CASES, measured, normals

import hinfgp_jax as hgp
from hinfgp_jax import export, kernels

DT = 0.01
KEY = jax.random.key(0)
OMEGA = np.linspace(0, np.pi / DT, 1001)
DECADES = np.geomspace(1e-1, 1e10, 3001)
QUIET = kernels.Cozine(0.5, 1.0, 1e-6)


def at(system, omega):
    """By python-control."""
    return system(np.exp(1j * omega * system.dt) if system.dt else 1j * omega)


@pytest.fixture(scope="module")
def resonant():
    return hgp.GP(kernels.Cozine(0.9, 1.0, 0.05), hgp.LTI([1, 0.5], [1, -1, 0.9], DT), DT)


@pytest.fixture(scope="module")
def wide():
    """A band-pass from 10 to 1e8 rad/s with a resonance, and an error that follows its gain."""
    mean = (
        hgp.LTI([1, 0], [1, 10], 0)
        * hgp.LTI([1e8], [1, 1e8], 0)
        * hgp.LTI([1, 1e6, 1e12], [1, 2e4, 1e12], 0)
    )
    return hgp.GP(kernels.Cozine(0.5, 1.0, 0.01).filtered(mean), mean, 0, omega_ref=3e4)


@pytest.mark.long
@pytest.mark.parametrize("samples", [0, 1, 7, 40])
def test_a_pure_delay_survives_every_conversion(samples):
    delay = hgp.LTI([1], [1] + [0] * samples, DT)
    truth = np.exp(-1j * OMEGA * DT * samples)
    for mean in (delay, delay.to_control(), control.ss(delay.to_control()), delay.to_scipy()):
        frd = export.frequency_response(hgp.GP(QUIET, mean, DT), OMEGA)
        assert frd.dt == DT
        np.testing.assert_allclose(frd.frdata[0, 0], truth, atol=1e-9)
    model = export.state_space(hgp.GP(QUIET, delay, DT), tolerance=1e-8)
    assert model.order == samples
    assert model.to_control().dt == model.to_scipy().dt == DT
    np.testing.assert_allclose(at(model.to_control(), OMEGA), truth, atol=1e-8)
    if samples:
        impulse = scipy.signal.dlsim(model.to_scipy(), np.eye(60)[0])[1]
        np.testing.assert_allclose(impulse[:, 0], np.arange(60) == samples, atol=1e-8)


def test_a_reduced_delay_is_a_mean_again():
    model = export.state_space(hgp.GP(QUIET, hgp.LTI([1], [1] + [0] * 7, DT), DT))
    for system in (model.to_control(), model.to_scipy()):
        back = hgp.GP(QUIET, system, DT)
        np.testing.assert_allclose(back.response(OMEGA), np.exp(-7j * OMEGA * DT), atol=1e-9)


def test_an_exported_response_is_data_again(resonant):
    frd = export.frequency_response(resonant, [200.0, 100.0, 100.0, 5.0], key=KEY)
    assert frd.omega.tolist() == [5, 100, 200]
    np.testing.assert_allclose(frd.frdata[0, 0], resonant.sample(KEY, frd.omega, 1)[0])
    # Three exact values fix both weights of the draw.
    learned = resonant.condition(frd).response(OMEGA)
    np.testing.assert_allclose(learned, resonant.sample(KEY, OMEGA, 1)[0], atol=1e-4)


def test_a_matrix_keeps_its_outputs_and_inputs():
    matrix = hgp.GPMatrix([[hgp.GP(QUIET, 10.0 * i + j, 0) for j in range(3)] for i in range(2)])
    frd = export.frequency_response(matrix, [1.0, 2.0])
    assert frd.dt == 0
    np.testing.assert_allclose(frd.frdata[:, :, 1], [[0, 1, 2], [10, 11, 12]])
    draw = export.frequency_response(matrix, [1.0], key=KEY).frdata[..., 0]
    np.testing.assert_allclose(draw, matrix.sample(KEY, [1.0], 1)[0, 0])


def test_seven_decades_are_recovered_at_their_own_order(wide):
    model = export.state_space(wide)
    assert model.order == 4 and model.dt == 0
    expected = np.append(np.roots([1, 2e4, 1e12]), [-10, -1e8])
    np.testing.assert_allclose(np.sort(model.to_control().poles()), np.sort(expected), rtol=1e-6)
    np.testing.assert_allclose(at(model.to_control(), DECADES), wide.response(DECADES), rtol=1e-6)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_the_stated_error_is_the_norm_of_the_difference(resonant, order):
    gp = resonant * hgp.LTI([0.3, 0.1], [1, 0.8, 0.7], DT)
    truth = control.tf([1, 0.5], [1, -1, 0.9], DT) * control.tf([0.3, 0.1], [1, 0.8, 0.7], DT)
    model = export.state_space(gp, order)
    fine = np.linspace(0, np.pi / DT, 20001)
    error = abs(at(truth, fine) - at(model.to_control(), fine))
    assert model.order == order and np.all(abs(model.to_control().poles()) < 1)
    assert model.error == pytest.approx(error.max(), rel=1e-3)
    assert model.relative_error == pytest.approx(error.max() / abs(at(truth, fine)).max(), rel=1e-3)
    assert model.deviations == pytest.approx(np.max(error / np.sqrt(gp.variance(fine))), rel=1e-3)


def test_a_draw_of_finite_rank_is_the_draw_of_the_same_key(resonant):
    model = export.state_space(resonant, tolerance=1e-8, key=KEY)
    assert model.order == 4
    draw = resonant.sample(KEY, OMEGA, 1)[0]
    np.testing.assert_allclose(at(model.to_control(), OMEGA), draw, atol=1e-8)


@pytest.mark.long
def test_a_draw_of_infinite_rank_is_reduced_too():
    model = export.state_space(hgp.GP(kernels.Geometric(0.5), dt=DT), key=KEY)
    assert 0 < model.order < 16 and model.deviations <= 0.5 and model.relative_error <= 0.1
    assert np.all(abs(model.to_control().poles()) < 1)


def check_weight(weight, errors, omega, risk):
    """By sampling. The weight fails no more often than `risk`, and is not needlessly large."""
    system = weight.to_control()
    roots = np.append(system.poles(), system.zeros())
    assert np.all(abs(roots) < 1 if weight.dt else roots.real < 0)
    failed = np.mean(np.max(abs(errors / at(system, omega)), axis=1) > 1)
    assert risk / 3 < failed < risk + 3 * np.sqrt(risk / len(errors))


@pytest.mark.long
def test_the_weight_covers_a_delayed_error_and_follows_its_shape(resonant):
    gp = resonant * hgp.LTI([1], [1, 0, 0, 0], DT)
    weight = export.error_weight(gp, 0.05)
    assert weight.dt == DT and len(weight.num) == len(weight.den) == 5
    check_weight(weight, gp.centered().sample(KEY, OMEGA, 8000), OMEGA, 0.05)
    ratio = abs(weight.response(OMEGA)) / np.sqrt(gp.variance(OMEGA))
    assert ratio.max() < 1.2 * ratio.min()
    inverse = hgp.multipliers.weighted_gain(hgp.LTI(weight.den, weight.num, DT))
    assert 0.049 < hgp.iqc_bound(gp.centered(), inverse).probability <= 0.05


@pytest.mark.long
def test_the_weight_covers_the_reduction_error_over_seven_decades(wide):
    model = export.state_space(wide, 3)
    weight = export.error_weight(wide, 0.05, order=5, nominal=model)
    errors = wide.sample(KEY, DECADES, 4000) - at(model.to_control(), DECADES)[None]
    check_weight(weight, errors, DECADES, 0.05)


@pytest.mark.parametrize("key", [None, KEY], ids=["mean", "draw"])
@pytest.mark.parametrize("name", CASES)
def test_a_plant_is_exported_with_its_true_poles_and_no_others(name, key):
    plant, truth, _ = CASES[name]()
    truth, omega = truth(0 if key is None else normals(key, 1)[0]), np.geomspace(*BAND, 50)
    model = export.state_space(plant, tolerance=1e-4, key=key)
    poles = np.sort(model.to_control().poles())
    np.testing.assert_allclose(poles, np.sort(truth.poles()), rtol=1e-4, atol=1e-7)
    assert np.sum(poles == bool(plant.dt)) == 2 * ("integrating" in name)
    np.testing.assert_allclose(at(model.to_control(), omega), at(truth, omega), rtol=1e-4)
    assert model.error <= 1e-4
    frd = export.frequency_response(plant, omega, key=key)
    np.testing.assert_allclose(frd.frdata[0, 0], at(truth, omega), rtol=1e-4)


def test_undamped_and_unstable_pairs_of_a_nominal_are_kept():
    poles = np.array([-3, -2j, 2j, 0.5 - 1j, 0.5 + 1j])
    nominal = hgp.LTI([1, 2], np.poly(poles).real, 0)
    model = export.state_space(hgp.UncertainPlant(nominal, multiplicative=hgp.GP(QUIET, dt=0)))
    assert np.poly(model.A) == pytest.approx(np.poly(poles), abs=1e-6)
    omega = np.geomspace(0.01, 30, 50)
    np.testing.assert_allclose(at(model.to_control(), omega), nominal.response(omega), rtol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        name if name == "integrating" else pytest.param(name, marks=pytest.mark.long)
        for name in CASES
    ],
)
def test_the_weight_covers_the_draws_of_a_plant(name):
    plant, omega = CASES[name]().plant, np.geomspace(BAND[0], 300, 300)
    model = export.state_space(plant)
    weight = export.error_weight(plant, 0.05, order=2, nominal=model).to_control()
    errors = plant.sample(KEY, omega, 8000) - at(model.to_control(), omega)[None]
    failed = np.mean(np.max(abs(errors / at(weight, omega)), axis=1) > 1)
    assert 0.002 < failed < 0.05 + 3 * np.sqrt(0.05 / 8000)
    margins = abs(weight.poles()) - 1 if plant.dt else weight.poles().real
    assert np.sum(margins > -1e-5) == 2 * ("integrating" in name)


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("integrating", lambda x: export.state_space(x, 1), "at least 2"),
        ("integrating", lambda x: export.frequency_response(x, [0.0, 1.0]), "pole at omega = 0"),
        ("integrating", lambda x: export.error_weight(x, 0.1, nominal=1.0), "plant's slow poles"),
        ("unstable", lambda x: export.error_weight(x, 0.1, nominal=1.0), "1 unstable poles"),
        ("unstable", lambda x: export.state_space(x, tolerance=1e-12, key=KEY), "must be above"),
    ],
)
def test_what_a_plant_cannot_give_is_refused(name, call, message):
    with pytest.raises(ValueError, match=message):
        call(CASES[name]().plant)


def test_a_doubt_refuses_a_weight_and_stays_on_a_reduced_model(resonant):
    doubtful = measured(resonant, ["disagreement"])
    with pytest.raises(ValueError, match=r'"disagreement".*Identify each by itself'):
        export.error_weight(doubtful, 0.01)
    assert "doubts: disagreement" in repr(export.state_space(doubtful))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp: export.state_space(gp, -1), "order must be"),
        (lambda gp: export.state_space(gp, 1000), "at most 128"),
        (lambda gp: export.state_space(gp, 2, tolerance=0.1), "not both"),
        (lambda gp: export.state_space(gp, tolerance=0), "tolerance must be positive"),
        (lambda gp: export.error_weight(gp, 1.0), "risk must be"),
        (lambda gp: export.error_weight(gp, 0.1, order=13), "at most 12"),
        (lambda gp: export.error_weight(gp, 0.1, nominal=hgp.LTI([1], [1, 2], DT)), "stable"),
        (lambda gp: export.error_weight(gp, 0.1, nominal=hgp.LTI([1], [1, 0])), "time bases"),
        (lambda gp: export.frequency_response(gp, [400.0]), "Nyquist"),
        (lambda gp: export.frequency_response(gp, []), "list of frequencies"),
    ],
)
def test_bad_arguments_are_named(resonant, call, message):
    with pytest.raises(ValueError, match=message):
        call(resonant)
