import control
import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import signal

import hinfgp_jax as hgp
from hinfgp_jax.controllers import PI, PID, FixedOrder, Gain, LeadLag, Notch, Series

s = control.tf("s")
OMEGA = np.array([0.1, 2.0, 30.0])
BLOCKS = [
    (lambda dt: Gain(-3, dt=dt), -3 + 0 * s),
    (lambda dt: PI(2, 3, dt=dt), 2 + 3 / s),
    (lambda dt: PI(2, dt=dt), 2 + 0 * s),
    (lambda dt: PID(2, -3, 0.5, 0.2, dt=dt), 2 - 3 / s + 0.5 * s / (0.2 * s + 1)),
    (lambda dt: PID(2, 0, 0.5, 0.2, dt=dt), 2 + 0.5 * s / (0.2 * s + 1)),
    (lambda dt: LeadLag(2, 0.5, 7, dt=dt), 2 * (s / 0.5 + 1) / (s / 7 + 1)),
    (lambda dt: FixedOrder(2, [1, 2, 3], [-4, 5], dt=dt), (s**2 + 2 * s + 3) / (s**2 - 4 * s + 5)),
    (lambda dt: FixedOrder(2, [0, 2, 3], [4], integrator=True, dt=dt), (2 * s + 3) / s / (s + 4)),
    (lambda dt: 2 * PI(2, 3, dt=dt) * LeadLag(1, 2, 4), 2 * (2 + 3 / s) * (s + 2) / (s / 2 + 2)),
]


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize(("make", "expected"), BLOCKS)
def test_responses_and_conversions(make, expected, dt):
    controller = make(dt)
    expected = expected.sample(dt, "tustin") if dt else expected
    values = expected.frequency_response(OMEGA).complex
    np.testing.assert_allclose(controller.response(OMEGA), values, rtol=1e-9)
    np.testing.assert_allclose(controller.to_control().frequency_response(OMEGA).complex, values)
    system = controller.to_scipy()
    _, converted = signal.dfreqresp(system, OMEGA * dt) if dt else signal.freqresp(system, OMEGA)
    np.testing.assert_allclose(converted, values)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_notch_is_deepest_at_its_frequency(dt):
    gains = abs(Notch(50.0, 0.2, 0.3, dt=dt).response(np.array([0, 49.9, 50, 50.1])))
    np.testing.assert_allclose(np.array(gains)[[0, 2]], [1, 0.2])
    assert gains.argmin() == 2


def test_no_integral_action_leaves_no_marginal_pole():
    assert PID(1.0, 0.0, 1.0, dt=1).to_lti().is_stable()
    assert not PID(1.0, 1e-9, 1.0, dt=1).to_lti().is_stable()


def test_gradients_reach_free_parameters_only():
    controller = PI(hgp.fixed(2.0), 3.0, dt=0) * 5.0 * hgp.LTI([1], [1, 1], 0)
    free, rest = hgp.partition(controller)
    slopes = jax.grad(lambda free: eqx.combine(free, rest).response(1.0).imag)(free)
    np.testing.assert_allclose(jax.tree.leaves(slopes), [(5 / 1j / (1 + 1j)).imag])


def test_construction_under_vmap():
    gains = jax.jit(jax.vmap(lambda x: (PID(x, x, x, x, dt=0) * Notch(x)).response(2.0)))(OMEGA)
    expected = [(PID(x, x, x, x, dt=0) * Notch(x)).response(2.0) for x in OMEGA]
    np.testing.assert_allclose(gains, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PID().to_lti(), "no time base"),
        (lambda: PID(tf=0), "tf must be positive"),
        (lambda: PID(np.nan), "kp must be finite"),
        (lambda: Notch(depth=2), "depth"),
        (lambda: Notch(40.0, dt=0.1).to_lti(), "Nyquist"),
        (lambda: FixedOrder(2, [1, 2]), "num must be a list of 3"),
        (lambda: FixedOrder(0, integrator=True), "order"),
        (lambda: (PI(dt=1) * Notch(dt=0)).to_lti(), "mixed time bases"),
        (lambda: PI() * "notch", "a part of a Series"),
        (lambda: Series(), "at least one"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
