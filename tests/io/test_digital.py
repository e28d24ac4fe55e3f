"""Second-order sections against SciPy, and the C source against them."""

import ctypes
import shutil
import subprocess
from fractions import Fraction

import numpy as np
import pytest
from scipy import signal

import hinfgp_jax as hgp
from hinfgp_jax.controllers import PI, PID, Notch
from hinfgp_jax.export import digital_controller

DT = 0.01
CONTROLLERS = {
    "gain": lambda: hgp.LTI([3.0], [1.0], DT),
    "PI": lambda: PI(2.0, 3.0, dt=DT),
    "PID and notch": lambda: PID(2.0, 3.0, 0.4, 0.03, dt=DT) * Notch(90.0, 0.1, 0.3),
    "delayed": lambda: hgp.LTI([0.3, -0.1], np.poly([1, 0.5, -0.2, 0]), DT),
    "unstable": lambda: hgp.LTI(np.poly([0.5, 0.6, 0.7]), np.poly([1.01, 0.1j, -0.1j]).real, DT),
}
ERRORS = np.repeat([1.0, -0.5, 0.2], 100) + 0.1 * np.random.default_rng(0).normal(size=300)
COMPILER = shutil.which("cc")
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler")


def compiled(source, folder):
    (folder / "controller.c").write_text(source, "ascii")
    flags = "-std=c99 -pedantic -Wall -Wextra -Wconversion -Wdouble-promotion -Werror -O2"
    command = f"{flags} -ffp-contract=off -shared -fPIC controller.c -o controller.so"
    subprocess.run([COMPILER, *command.split()], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "controller.so"))


def run_c(library, name, precision, errors):
    real, step = np.ctypeslib.as_ctypes_type(precision), getattr(library, f"{name}_step")
    step.restype, step.argtypes = real, [ctypes.c_void_p, real]
    state = (real * 64)(*[7.0] * 64)
    getattr(library, f"{name}_reset")(state)
    return np.array([step(state, x) for x in errors], precision)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_sections_filter_as_the_controller_does(name):
    controller = CONTROLLERS[name]()
    lti, digital = (
        getattr(controller, "to_lti", lambda: controller)(),
        digital_controller(controller),
    )
    num = np.pad(lti.num, (len(lti.den) - len(lti.num), 0))
    expected = signal.lfilter(num, lti.den, ERRORS)
    np.testing.assert_allclose(signal.sosfilt(digital.sos, ERRORS), expected, atol=1e-8)
    np.testing.assert_allclose(digital.run(ERRORS), expected, atol=1e-8)
    assert len(digital.to_lti().den) == len(lti.den)


def test_certificates_see_the_rounded_coefficients():
    controller, omega = PID(2.0, 0.3, 4.0, 0.3, dt=DT), np.geomspace(0.1, 300, 20)
    digital, z = digital_controller(controller, "float32"), np.exp(1j * omega * DT)
    assert digital.sos.dtype == np.float32
    runs = signal.sosfreqz(digital.sos.astype(float), omega * DT)[1]
    lti = digital.to_lti()
    np.testing.assert_allclose(np.polyval(lti.num, z) / np.polyval(lti.den, z), runs, rtol=1e-9)
    change = abs(runs / np.asarray(controller.response(omega)) - 1).max()
    assert 1e-5 < change <= digital.rounding < 3 * change


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_an_integrator_stays_exact(precision):
    for pole in [*np.random.default_rng(0).uniform(-0.99, 0.99, 30), 1e-9, 1.0, 1.3]:
        sos = digital_controller(hgp.LTI([1, -0.9, 0.1], np.poly([1, pole]), DT), precision).sos
        assert sum(Fraction(float(x)) for x in sos[-1, 3:]) == 0
        assert sos[-1, 5] == pytest.approx(pole, abs=2e-7)


def test_anti_windup_is_back_calculation_on_the_integrator():
    kp, ki, tracking_time = 2.0, 3.0, 0.2
    integral, expected = 0.0, []
    for error in ERRORS:
        wanted = (kp + ki * DT / 2) * error + integral
        expected.append(np.clip(wanted, -1, 2.5))
        integral += ki * DT * error - np.expm1(-DT / tracking_time) * (expected[-1] - wanted)
    digital = digital_controller(PI(kp, ki, dt=DT))
    found = digital.run(ERRORS, limits=(-1, 2.5), tracking_time=tracking_time)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("name", ["PI", "PID and notch", "delayed", "unstable"])
def test_the_output_leaves_its_limit_as_soon_as_the_error_turns(name):
    digital, errors = (
        digital_controller(CONTROLLERS[name](), "float32"),
        np.repeat([1, -1], [2000, 10]),
    )
    outputs = digital.run(errors, limits=(-0.1, 0.1))
    assert outputs[1999] == pytest.approx(0.1) and outputs[-1] < 0
    assert abs(outputs.astype(float)).max() <= 0.1


@needs_compiler
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("limits", [None, (-1, 2.5), (0.5, None)])
@pytest.mark.parametrize("name", ["gain", "PID and notch", "delayed"])
def test_the_c_source_matches_python(name, limits, precision, tmp_path):
    digital = digital_controller(CONTROLLERS[name](), precision)
    library = compiled(digital.to_c("loop", limits=limits), tmp_path)
    expected = digital.run(ERRORS, limits=limits)
    np.testing.assert_array_equal(run_c(library, "loop", precision, ERRORS), expected)
    spoilt = run_c(library, "loop", precision, np.insert(ERRORS, 50, [np.nan, np.inf]))
    np.testing.assert_array_equal(spoilt, np.insert(expected, 50, [expected[49]] * 2))


@needs_compiler
@pytest.mark.parametrize(
    ("name", "prefix"),
    [("2 axes; int x;", "controller_2_axes_int_x"), ("int", "int"), ("ж", "controller")],
)
def test_names_and_comments_stay_text(name, prefix, tmp_path):
    comment = "a */ #error out\n*\\\n/ #error out\r*??/\n/ #error /*/ out\0 $name é *"
    digital = digital_controller(CONTROLLERS["PI"]())
    library = compiled(digital.to_c(name, comment=comment), tmp_path)
    np.testing.assert_array_equal(run_c(library, prefix, "float64", ERRORS), digital.run(ERRORS))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: digital_controller(PI(1, 1, dt=0)), "continuous time"),
        (lambda: digital_controller(PI(1, 1)), "no time base"),
        (lambda: digital_controller(2.0), "sampling period"),
        (lambda: digital_controller(hgp.LTI([1, 0], [1], DT)), "not causal"),
        (lambda: digital_controller(PI(1, 1, dt=DT), "half"), "precision must be"),
        (lambda: digital_controller(PI(1e40, 1, dt=DT), "float32"), "beyond the range"),
        (lambda: digital_controller(PID(1, 1, 1, 0.1, dt=1e-5) * Notch(3.0)), "lose them"),
        (lambda: digital_controller(PI(1, 1, dt=DT)).to_c(limits=(1, 0)), "rising pair"),
        (lambda: digital_controller(PI(1, 1, dt=DT)).to_c(limits=(0, np.nan)), "rising pair"),
        (lambda: digital_controller(PI(1, 1, dt=DT)).to_c(limits=3), "rising pair"),
        (
            lambda: digital_controller(hgp.LTI([1], np.poly([1, 1, 1]), DT)).to_c(limits=(0, 1)),
            "in one section",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
