import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.signal
from oracles import LAGS, TAPS, basis, cozine_taps, dc_taps

import hinfgp_jax as hgp
from hinfgp_jax import kernels

Z = np.array([1, -1, np.exp(0.6j), np.exp(-2j), 1.3j, 4 - 1j])
N, M = LAGS[:, None], LAGS[None]
T = np.maximum(N, M)


def through(num, den, covariance):
    impulse = scipy.signal.lfilter(num, den, 1.0 * (LAGS == 0))
    matrix = scipy.linalg.toeplitz(impulse, np.zeros(TAPS))
    return matrix @ covariance @ matrix.T


CASES = {
    "geometric": (lambda: kernels.Geometric(0.8, 2.0), dc_taps(0.8, 0, 2.0)),
    "cozine": (lambda: kernels.Cozine(0.9, 0.6, 0.5), cozine_taps(0.9, 0.6, 0.5)),
    "cozine at 0": (lambda: kernels.Cozine(0.9, 0.0), cozine_taps(0.9, 0.0)),
    "cozine at pi": (lambda: kernels.Cozine(0.9, np.pi), cozine_taps(0.9, np.pi)),
    "dc": (lambda: kernels.DC(0.8, -0.6, 3.0), dc_taps(0.8, -0.6, 3.0)),
    "tc": (lambda: kernels.TC(0.8), 0.8**T),
    "spline": (lambda: kernels.StableSpline(0.9), 0.9 ** (N + M + T) / 2 - 0.9 ** (3 * T) / 6),
    "taps": (lambda: kernels.Stationary([1, 0, 2]), np.diag(np.pad([1, 0, 4], (0, TAPS - 3)))),
    "sequence": (lambda: kernels.Stationary(lambda n: 0.9**n), dc_taps(0.81, 0)),
    "sum and scale": (
        lambda: 3 * kernels.TC(0.5) + kernels.Cozine(0.5, 1.0),
        3 * 0.5**T + cozine_taps(0.5, 1.0),
    ),
    "delay": (lambda: kernels.TC(0.5).delayed(2), through([0, 0, 1], [1], 0.5**T)),
    "filter": (
        lambda: kernels.TC(0.5).filtered(hgp.LTI([1], [1, -0.7])),
        through([0, 1], [1, -0.7], 0.5**T),
    ),
    "disk": (lambda: kernels.FromDisk(lambda z, w: 1 / (1 - 0.5 * z * w.conj())), dc_taps(0.5, 0)),
}


@pytest.mark.parametrize("name", CASES)
def test_covariances_match_the_impulse_response(name):
    build, taps = CASES[name]
    kernel, rows = build(), basis(Z)
    for form in (kernel, kernel._split()):
        np.testing.assert_allclose(form(Z[:, None], Z), rows @ taps @ rows.conj().T, atol=1e-10)
    np.testing.assert_allclose(
        kernel.complementary(Z[:, None], Z), rows @ taps @ rows.T, atol=1e-10
    )


def test_warping_substitutes_an_all_pass():
    rows = basis((Z - 0.6) / (1 - 0.6 * Z))
    expected = rows @ dc_taps(0.5, 0) @ rows.conj().T
    np.testing.assert_allclose(kernels.Geometric(0.5).warped(0.6)(Z[:, None], Z), expected)


def pole_at(p):
    return lambda z, w: 1 / ((1 - p / z) * (1 - p / w).conj())


def test_disk_construction_symmetrises():
    with pytest.raises(ValueError, match="conjugate-symmetric"):
        kernels.check(pole_at(0.5j))
    kernels.check(kernels.FromDisk(lambda z, w: pole_at(0.5j)(1 / z, 1 / w)))


@pytest.mark.long
@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda z, w: jnp.exp(-(abs(z - w) ** 2)), "not analytic"),
        (pole_at(1.2), "unstable pole"),
        (pole_at(1.0001), "unstable pole"),
        (pole_at(1.0), "unstable pole"),
        (lambda z, w: pole_at(0.9)(z, w) + 1e-6 * pole_at(-1.5)(z, w), "unstable pole"),
        (lambda z, w: z * w.conj(), "not causal"),
        (lambda z, w: 1 - 0.5 / (z * w.conj()), "not positive definite"),
    ],
)
def test_check_says_why(function, reason):
    with pytest.raises(ValueError, match=reason):
        hgp.GP(kernels.Custom(function))


@pytest.mark.long
def test_check_accepts_sharp_and_composite_kernels():
    smooth = kernels.DC(0.9998, 0.5).warped(0.9).delayed(3) + kernels.StableSpline(0.7)
    for kernel in (smooth + kernels.Cozine(0.9999, 1.0), pole_at(0.9999)):
        assert kernels.check(kernel) is None


def test_any_step_stays_in_range_and_frozen_values_stay_put():
    kernel = kernels.Geometric(0.5, hgp.fixed(2.0)) + kernels.Cozine(0.9, 3.0)
    free, rest = hgp.partition(kernel)
    for rate in (1e3, -1e3):
        optimiser = optax.chain(optax.add_decayed_weights(0.1), optax.scale(rate))
        gradient = jax.grad(lambda free: eqx.combine(free, rest)(1.0, 1.0).real)(free)
        updates, _ = optimiser.update(gradient, optimiser.init(free), free)
        geometric, cozine = eqx.combine(optax.apply_updates(free, updates), rest).terms
        assert 0 < geometric.alpha < 1 and 0 < cozine.a < 1 and 0 <= cozine.omega0 <= np.pi
        assert geometric.sigma == pytest.approx(2.0)
    assert hgp.hyperparameters(kernel)["terms[1].omega0"] == 3.0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.Geometric(0.0), "alpha must be strictly between"),
        (lambda: kernels.Geometric(1.0), "alpha must be strictly between"),
        (lambda: kernels.Geometric(0.5, -1.0), "sigma"),
        (lambda: kernels.Geometric([0.1, 0.2]), "one number"),
        (lambda: kernels.Cozine(0.5, 4.0), "omega0"),
        (lambda: kernels.Stationary(lambda n: 1 / (n + 1)), "not summable"),
        (lambda: kernels.TC(0.5).filtered(hgp.LTI([1], [1, -1])), "must be stable"),
        (lambda: kernels.TC(0.5).filtered(hgp.LTI([1, 0], [1])), "must be proper"),
        (lambda: hgp.GP(kernels.TC(0.5).filtered(hgp.LTI([1], [1, 1], 0))), "mixed time bases"),
        (lambda: -1 * kernels.TC(0.5), "non-negative"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
