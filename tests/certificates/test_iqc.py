import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import geometric_draws
from scipy.special import ndtr

import hinfgp_jax as hgp
from hinfgp_jax import kernels, multipliers

MEAN = hgp.LTI([1.5, -0.3], [1, -0.5])
WEIGHT = hgp.LTI([1, -0.9], [1, 0.2])
DRAWS = 40_000


def plant():
    return hgp.GP(kernels.Geometric(0.5, 0.35), MEAN)


def hermitian(constant, linear, quadratic):
    return jnp.array([[constant, jnp.conj(linear)], [linear, quadratic]])


def disk(centre, radius, sign):
    return -sign * hermitian(abs(centre) ** 2 - radius**2, -centre, 1.0)


class Series(eqx.Module):
    """Each entry is `a + b cos(omega) + c sin(omega)`, so that many multipliers compile as one."""

    coefficients: jax.Array

    def __call__(self, omega):
        return hermitian(*(self.coefficients @ jnp.array([1, jnp.cos(omega), jnp.sin(omega)])))


def series(*rows):
    return Series(jnp.array(rows, complex))


MULTIPLIERS = {
    "inside": series([0.6, 0.5, 0], [1.6, 0.5, -0.4j], [-1, 0, 0]),
    "outside": series([-0.1, 0, 0.02], [-0.3, 0, 0.3j], [1, 0, 0]),
    "turning half-plane": series([-0.4, 0, 0.1], [1, 0, 0.6j], [0, 0, 0]),
    "changing sign": series([-0.6, 0.2, 0], [0.7, 0, 0.1j], [0, -0.3, 0]),
    "a disk is born": series([0.45, 0.2, 0], [-0.7, 0, 0], [1, 0, 0]),
    "complex at 0": series([0.5, 0, 0], [1.7 + 0.3j, 0, 0], [-1, 0, 0]),
}


@functools.cache
def draws_on(band):
    omega = np.linspace(*band, 200)
    draws = geometric_draws(np.random.default_rng(0), 0.5, omega, DRAWS)
    return omega, 0.35 * draws + np.asarray(MEAN.response(omega))


def assert_matches_draws(certificate, value, band=(0, np.pi)):
    """`value(omega, f)` is negative where a draw fails."""
    certificate, fails = jax.device_get(certificate), value(*draws_on(band)) < 0
    events = fails[:, 0] + np.sum(fails[:, 1:] & ~fails[:, :-1], axis=1)
    assert certificate.ok and events.sum() > 200
    assert certificate.start == pytest.approx(
        fails[:, 0].mean(), abs=4 * (certificate.start / DRAWS) ** 0.5 + 1e-9
    )
    assert np.exp(certificate.log_bound) == pytest.approx(
        events.mean(), abs=4 * events.std() / DRAWS**0.5
    )
    assert certificate.probability > fails.mean(axis=0).max()


def quadratic_form(multiplier):
    def value(omega, f):
        (constant, _), (linear, quadratic) = np.moveaxis(
            np.asarray(jax.vmap(multiplier)(omega)), 0, -1
        )
        return (constant + 2 * linear.conj() * f + quadratic * abs(f) ** 2).real

    return value


@pytest.mark.long
@pytest.mark.parametrize("band", [None, (0.4, 2.8)])
@pytest.mark.parametrize("name", MULTIPLIERS)
def test_every_kind_of_region_against_draws(name, band):
    certificate = hgp.iqc_bound(plant(), MULTIPLIERS[name], band=band)
    assert_matches_draws(certificate, quadratic_form(MULTIPLIERS[name]), band or (0, np.pi))


@pytest.mark.parametrize(
    ("build", "value"),
    [
        (lambda: multipliers.gain(3.2), lambda w, f: 3.2 - abs(f)),
        (lambda: multipliers.passivity(), lambda w, f: f.real),
        (lambda: multipliers.passivity(0.1, 0.2), lambda w, f: f.real - 0.1 - 0.2 * abs(f) ** 2),
        (lambda: multipliers.sector(0.1, 3.5), lambda w, f: 1.7 - abs(f - 1.8)),
        (
            lambda: multipliers.weighted_gain(WEIGHT, 5.0),
            lambda w, f: 5 - abs(np.asarray(WEIGHT.response(w)) * f),
        ),
        (lambda: np.diag([9.0, -1.0]), lambda w, f: 3 - abs(f)),
    ],
)
def test_ready_multipliers_against_draws(build, value):
    assert_matches_draws(hgp.iqc_bound(plant(), build()), value)


def test_an_empty_region_has_probability_one_and_the_whole_plane_none():
    for rows in [([0.5, 1, 0], [0, 0, 0], [-1e-4, 0, 0]), ([-1, 0, 0], [0, 0, 0], [0, 0, 0])]:
        certificate = hgp.iqc_bound(plant(), series(*rows))
        assert certificate.probability == 1 and certificate.status == hgp.Status.EMPTY_REGION
    for rows in [([1, 0, 0], [0, 0, 0], [1, 0, 0]), ([1, 0, 0], [0, 0, 0], [0, 0, 0])]:
        certificate = hgp.iqc_bound(plant(), series(*rows))
        assert certificate.ok and certificate.probability < 1e-200


def test_a_jump_is_never_ignored():
    # Rice's formula alone would miss the draws that the step overtakes.
    def step(omega):
        return disk(0j, jnp.where(omega < 1.0, 4.5, 2.4), 1)

    after = hgp.excursion_bound(plant(), 2.4, band=(1.0, np.pi))
    certificate = hgp.iqc_bound(plant(), step)
    assert certificate.probability >= after.probability > 0.01
    assert certificate.status == hgp.Status.INACCURATE


def test_a_narrow_notch_in_a_users_multiplier_is_found():
    def notch(omega):
        return disk(0j, 9.0 - 7.0 / (1 + ((omega - 1.2345) / 1e-5) ** 2), 1)

    at_notch = np.mean(abs(plant().sample(jax.random.key(0), 1.2345, DRAWS)) > 2.0)
    certificate = hgp.iqc_bound(plant(), notch)
    assert certificate.ok and certificate.probability == pytest.approx(float(at_notch), rel=0.05)


def test_continuous_time_with_a_weight_that_grows_without_limit():
    gp = hgp.LTI([1e3], [1, 1e3], 0) * hgp.GP(kernels.Geometric(0.5), dt=0, omega_ref=300.0)
    expected = 0.03389485352468927 + 0.07956222386473541
    weighted = multipliers.weighted_gain(hgp.LTI([1e-3, 1], [1], 0), 3.0)
    assert hgp.iqc_bound(gp, weighted).probability == pytest.approx(expected, rel=1e-4)
    own = hgp.iqc_bound(gp, lambda w: hermitian(9.0, 0.0, -1 - (w / 1e3) ** 2), band=(0, 1e7))
    assert own.probability == pytest.approx(expected, rel=1e-4)


@pytest.mark.long
def test_passivity_of_a_strictly_proper_plant_whose_curve_ends_on_the_boundary():
    lag = hgp.LTI([1.0], [1.0, 1.0], 0)
    gp = lag * hgp.GP(kernels.Geometric(0.2, 0.2), 1.0, dt=0)
    fails = np.any(gp.sample(jax.random.key(0), np.logspace(-2, 3, 100), DRAWS).real < 0, axis=1)
    certificate = hgp.iqc_bound(gp, multipliers.passivity())
    assert certificate.ok and fails.sum() > 200
    assert certificate.probability == pytest.approx(float(fails.mean()), rel=0.25)
    assert hgp.iqc_bound(gp, multipliers.passivity(1e-9)).probability > 0.999


def test_failures_far_above_omega_ref_are_not_cut_off():
    gp = hgp.GP(kernels.Geometric(0.5, 0.05), 1.0, dt=0)
    for corner in (3e3, 3e9):
        plant = hgp.LTI([corner**2], [1, 1.4 * corner, corner**2], 0) * gp
        assert hgp.iqc_bound(plant, multipliers.passivity()).probability > 0.999
    unbounded = multipliers.weighted_gain(hgp.LTI([1e-6, 0, 0], [1], 0), 5.0)
    assert hgp.iqc_bound(hgp.LTI([1], [1, 1], 0) * gp, unbounded).probability > 0.999


def test_a_weight_whose_cleared_fraction_is_tiny():
    gp, bounds = hgp.GP(kernels.Geometric(0.5), dt=0), []
    for corner in (1e3, 1e5, 1e7):
        weight = hgp.LTI(np.poly([-corner / 1.3] * 8) * 1.3**8, np.poly([-corner] * 8), 0)
        bounds.append(float(hgp.iqc_bound(gp, multipliers.weighted_gain(weight, 30.0)).probability))
    # At infinite frequency f is real, with variance 2, and the weight is 1.3**8.
    np.testing.assert_allclose(bounds, 2 * ndtr(-30 / 1.3**8 / 2**0.5), rtol=0.02)


def test_a_tabulated_multiplier():
    knots = jnp.linspace(0, np.pi, 100)
    smooth, table = (
        hgp.iqc_bound(plant(), lambda w, radius=radius: disk(0j, radius(w), 1))
        for radius in (lambda w: 3.2 + w**2, lambda w: jnp.interp(w, knots, 3.2 + knots**2))
    )
    assert table.ok and table.probability == pytest.approx(float(smooth.probability), rel=0.01)


@pytest.mark.parametrize(
    ("multiplier", "message"),
    [
        (lambda omega: jnp.eye(3), "2x2"),
        (lambda omega: jnp.array([[1, 1], [0, -1]]), "Hermitian"),
        (lambda omega: np.diag([np.cos(omega), -1]), "jax.numpy"),
    ],
)
def test_bad_multipliers(multiplier, message):
    with pytest.raises(ValueError, match=message):
        hgp.iqc_bound(plant(), multiplier)
