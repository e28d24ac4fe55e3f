import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from hinfgp_jax.io.reading import read

HERTZ = np.array([0, 0.5, 1, 1.5])
RESPONSE = np.array([1, 2 - 1j, -3j, -0.5 + 0.25j])
TWO_PORT = "# MHz S RI R 50\n1 11 0 21 0 12 0 22 0\n2 0 11 0 21 0 12 0 22\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, text, encoding="utf-8"):
    with open(name, "w", encoding=encoding) as file:
        file.write(text)
    return name


def uff_function(kind, values, node=1, count=None, step=0.5, unit="NONE"):
    """One data set 58, its last line padded with zeros as some analysers do."""
    is_complex = np.iscomplexobj(values)
    numbers = np.asarray(values).view(float)
    rows = np.append(numbers, np.zeros(-len(numbers) % 6)).reshape(-1, 6)
    axis = "{:10}    0    0    0 NONE                 {:20}".format
    lines = [
        "    -1",
        "    58",
        *["NONE"] * 5,
        f"{kind:5}{0:10}{0:5}{0:10} {'NONE':10}{node:10}{3:4} {'NONE':10}{9:10}{3:4}",
        f"{5 if is_complex else 2:10}{count or len(values):10}{1:10}{0:13.5E}{step:13.5E}{0:13.5E}",
        axis(17 if kind == 1 else 18, unit),
        *[axis(0, "NONE")] * 3,
        *("".join(f"{number:13.5E}" for number in row) for row in rows),
        "    -1\n",
    ]
    return "\n".join(lines)


def test_uff_coherence_in_the_same_or_a_second_file():
    response, coherence = uff_function(4, RESPONSE), uff_function(6, HERTZ / 2)
    for data in (
        read(written("both.uff", coherence + response)),
        read(written("frf.unv", response), written("coh.unv", coherence)),
    ):
        assert_allclose(data.omega, 2 * np.pi * HERTZ)
        assert_allclose(data.response, RESPONSE)
        assert_allclose(data.coherence, HERTZ / 2)


def test_uff_entry_takes_its_own_coherence_and_unit():
    text = "".join(
        uff_function(4, node * RESPONSE, node, unit="kHz") + uff_function(6, HERTZ / node, node)
        for node in (2, 4)
    )
    data = read(written("two.uff", text), entry=2)
    assert_allclose(data.omega, 2e3 * np.pi * HERTZ)
    assert_allclose(data.response, 4 * RESPONSE)
    assert_allclose(data.coherence, HERTZ / 4)


def test_uff_time_responses():
    text = uff_function(1, HERTZ, 1) + uff_function(1, -HERTZ, 2)
    data = read(written("record.uff", text), columns="time,y,u")
    assert_allclose([data.u, data.y], [-HERTZ, HERTZ])
    assert data.dt == 0.5


def test_touchstone_rows_are_outputs():
    path = written("filter.S2P", TWO_PORT, "utf-16")
    data = read(path)
    assert_allclose(data.omega, [2e6 * np.pi, 4e6 * np.pi])
    assert_allclose(data.response[0], [[11, 12], [21, 22]])
    assert_allclose(read(path, entry="S21").response, [21, 21j])
    one_port = read(written("load.s1p", "# Hz S DB R 50\n5 -20 90\n"))
    assert_allclose(one_port.response, [0.1j], atol=1e-15)


def ltspice_step(label, gain):
    row = f"1.00000e+01\t({gain:.5e}dB,9.00000e+01°)\n"
    return f"Step Information: {label}  (Run: 1/2)\n{row}"


STEPPED = "Freq.\tV(out)\n" + ltspice_step("R=1K", 20) + ltspice_step("R=2K", -20)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_ltspice_steps(encoding):
    data = read(written("ac.txt", STEPPED, encoding), entry="R=2K")
    assert_allclose(data.omega, [20 * np.pi])
    assert_allclose(data.response, [0.1j], atol=1e-15)


def test_ltspice_cartesian_and_transient():
    text = "Freq.\tV(a)\tV(b)\n1.0e+00\t1.0e+00,2.0e+00\t3.0e+00,-4.0e+00\n"
    assert_allclose(read(written("ac.txt", text), columns="response=V(b)").response, [3 - 4j])
    text = "time\tV(out)\tV(in)\n" + "".join(f"{t:.15e}\t{2 * t:e}\t{-t:e}\n" for t in HERTZ)
    data = read(written("transient.txt", text))
    assert_allclose([data.u, data.y], [-HERTZ, 2 * HERTZ])
    assert data.dt == 0.5


@pytest.mark.parametrize(
    ("name", "text", "options", "message"),
    [
        ("a.uff", uff_function(4, RESPONSE, count=9), {}, "should have 9 points"),
        ("a.uff", uff_function(4, RESPONSE, count=3), {}, "should have 3 points"),
        ("a.uff", uff_function(4, RESPONSE) + uff_function(6, HERTZ)[:-20], {}, "truncated"),
        ("a.uff", 2 * uff_function(4, RESPONSE), {}, "give entry"),
        ("a.uff", uff_function(4, HERTZ), {}, "no phase"),
        ("a.uff", uff_function(6, HERTZ), {}, "coherence only"),
        ("a.uff", uff_function(4, RESPONSE, unit="rpm"), {}, "give units"),
        ("a.uff", uff_function(4, RESPONSE) + uff_function(6, HERTZ, 2), {}, "coherence for 2:3"),
        ("a.uff", uff_function(4, RESPONSE) + uff_function(6, HERTZ, step=1), {}, "same points"),
        ("a.s2p", TWO_PORT, {"entry": "S31"}, "ports from 1 to 2"),
        ("a.s2p", TWO_PORT[:-6], {}, "damaged"),
        ("a.s2p", TWO_PORT.replace("0 21 0 12 0 22\n", "0 2x\n"), {}, "line 3: '2x'"),
        ("a.s2p", TWO_PORT.replace("\n1 ", "\n3 "), {}, "must increase"),
        ("a.s2p", TWO_PORT.replace(" S ", " Z "), {}, "only S-parameters"),
        ("a.s2p", TWO_PORT.replace("#", "!"), {}, "option line"),
        ("a.txt", STEPPED, {}, "give entry.*1: 'R=1K', 2: 'R=2K'"),
        ("a.txt", STEPPED[:-8], {"entry": 2}, "line 5"),
        *((f"a.{suffix}", "plain text", {}, "damaged") for suffix in ("npy", "npz", "mat", "xlsx")),
    ],
    ids=lambda value: str(value)[:16],
)
def test_refusals_name_the_cause(name, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(written(name, text), **options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyuff", None)
    with pytest.raises(ImportError, match=r'pyuff.*pip install "\.\[uff\]"'):
        read(written("a.uff", uff_function(4, RESPONSE)))


def test_periodic_realisations_in_a_pair_of_files():
    u, y = np.random.default_rng(0).standard_normal((2, 8, 2, 3, 4))
    np.save("u_test.npy", u)
    np.save("y_test.npy", y)
    records = read("y_test.npy", "u_test.npy", axes="samples,channels,realisations,periods", dt=0.1)
    assert len(records) == 3
    for n, record in enumerate(records):
        assert_array_equal(record.u, np.vstack([u[:, :, n, period] for period in range(4)]))
        assert_array_equal(record.y[8:16], y[:, :, n, 1])
        assert (record.dt, record.period) == (0.1, 8)
    with pytest.raises(ValueError, match="give axes"):
        read("u_test.npy", "y_test.npy", dt=0.1)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_lone_matrix_is_a_table(turn):
    omega = np.arange(10.0)
    np.save("table.npy", turn([omega, 2 * omega, -omega]))
    data = read("table.npy", columns="frequency,real,imaginary", units="rad/s")
    assert_allclose(data.response, (2 - 1j) * omega)


def test_a_response_matrix_in_npz():
    response = np.multiply.outer(RESPONSE, [[1, 2, 3], [4, 5, 6]])
    np.savez("frf.npz", f_Hz=HERTZ, H=response)
    assert_array_equal(read("frf.npz").response, response)
    np.savez("frf.npz", f_Hz=HERTZ[:3], H=response)
    with pytest.raises(ValueError, match="shapes do not match"):
        read("frf.npz")


def test_mat_structs_and_sample_rate():
    savemat("test.mat", {"log": {"force": HERTZ, "speed": -HERTZ, "Sample_Rate": 50}, "by": "me"})
    data = read("test.mat", columns="u=log.force,y=log.speed")
    assert_allclose([data.u, data.y], [HERTZ, -HERTZ])
    assert data.dt == 0.02
    with pytest.raises(ValueError, match=r"Sample_Rate gives 0\.02 s"):
        read("test.mat", columns="u=log.force,y=log.speed", dt=1)


def test_a_small_file_that_unpacks_past_the_limit_is_refused():
    np.savez_compressed("big.npz", u=np.zeros(101_000_000, np.uint8))
    with pytest.raises(ValueError, match="the limit is 100 MB"):
        read("big.npz")


class LeavesAFile:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_pickles_are_never_loaded(tmp_path):
    np.save("a.npy", np.array([LeavesAFile()]))
    np.savez("a.npz", u=np.array([LeavesAFile()]))
    (tmp_path / "a.s2p").write_bytes(pickle.dumps(LeavesAFile()))
    for name in ("a.npy", "a.npz", "a.s2p"):
        with pytest.raises(ValueError, match=name):
            read(name)
    assert not (tmp_path / "unpickled").exists()
