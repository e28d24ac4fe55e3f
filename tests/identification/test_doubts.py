"""What voids a certificate stays on the model, and is refused wherever the model goes."""

import json

import hard_plants
import jax
import numpy as np
import pytest
from scipy import signal

import hinfgp_jax as hgp
from hinfgp_jax import Status
from hinfgp_jax.cli import main

# Landau's flexible transmission, at two loads.
LOADS = [
    ([0, 0, 0, 0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642]),
    ([0, 0, 0, 0.10276, 0.18123], [1, -1.99185, 2.20265, -1.84083, 0.89413]),
]
OMEGA = np.geomspace(0.1, 100, 70)


def record(plant, seed):
    u, noise = np.random.default_rng(seed).standard_normal((2, 300))
    return hgp.TimeData(u, signal.lfilter(*plant, u) + 0.1 * noise)


def noisy(response):
    return response * (1 + 0.01 * np.random.default_rng(0).normal(size=(len(OMEGA), 2)) @ [1, 1j])


@pytest.fixture(scope="module")
def doubted():
    return hgp.identify([record(LOADS[0], 0), record(LOADS[1], 1)]).plant


def test_experiments_of_different_plants_disagree_and_those_of_one_do_not(doubted):
    assert "disagreement" in doubted.doubts
    assert not hgp.identify([record(LOADS[0], 0), record(LOADS[0], 1)]).warnings
    lag = 1 / (1j * OMEGA + 1)
    sweeps = [hgp.FrequencyData(OMEGA, noisy(gain * lag), dt=0) for gain in (1, 1.1)]
    assert hgp.identify(sweeps).doubts == ("disagreement",)


def test_a_doubt_survives_saving_filtering_and_tracing(doubted, tmp_path):
    hgp.save(tmp_path / "plant.hgp", doubted)
    loaded = hgp.load(tmp_path / "plant.hgp")
    changed = jax.jit(lambda gp: gp)(hgp.LTI([0.5], [1, -0.5]) * loaded.centered() + 1.0)
    assert (changed.doubts, changed.warnings) == (doubted.doubts, doubted.warnings)
    assert hgp.UncertainPlant(1.0, additive=changed).doubts == doubted.doubts
    refused = jax.jit(lambda gp: hgp.excursion_bound(gp, 1e6))(changed)
    assert (refused.status, refused.probability) == (Status.EXPERIMENTS_DISAGREE, 1)
    assert "Identify each by itself" in refused.reason


def test_loops_and_tuning_refuse_until_the_doubt_is_overruled(doubted):
    assert hgp.instability_bound(doubted, 1e-4).status == Status.EXPERIMENTS_DISAGREE
    tuned = hgp.tune(doubted, hgp.controllers.PI())
    assert not tuned.feasible
    assert "disagreement" in str(tuned)
    trusted = doubted.overrule(*doubted.doubts)
    assert hgp.instability_bound(trusted, 1e-4).probability < 1e-6
    assert "overruled" in trusted.warnings[0]
    with pytest.raises(ValueError, match="a doubt must be one of"):
        doubted.overrule("everything")


def test_needles_that_imitate_an_unstable_pair_are_doubted():
    assert "unstable" in hgp.identify(hard_plants.unstable(1013).data).doubts


def test_a_gain_that_rises_at_the_top_is_bounded_in_the_band_alone():
    gp = hgp.identify(hgp.FrequencyData(OMEGA, noisy(1 + 0.2j * OMEGA), dt=0)).plant
    assert hgp.excursion_bound(gp, 1e6).status == Status.RISING_AT_HIGH_EDGE
    assert hgp.excursion_bound(gp, 25.0, band=gp.band).probability < 1e-6


@pytest.mark.long
def test_the_command_refuses_an_unstable_plant_until_it_is_told(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    response = noisy(1 / (1j * OMEGA - 1) / (0.05j * OMEGA + 1))
    table = np.column_stack([OMEGA, response.real, response.imag])
    np.savetxt("sweep.csv", table, delimiter=",", header="Frequency (rad/s),Real,Imag", comments="")
    (tmp_path / "k.json").write_text(json.dumps({"num": [4], "den": [1], "dt": 0}))

    def run(line):
        return main(line.split()), " ".join(capsys.readouterr().out.split())

    assert run("identify sweep.csv --out m.hgp")[0] == 3
    status, text = run("tune m.hgp --out tuned.json")
    assert status == 3 and not (tmp_path / "tuned.json").exists()
    assert "--unstable-poles" in text and "--overrule unstable" in text
    for hint in ("--unstable-poles 1", "--controller k.json"):
        assert run(f"identify sweep.csv --out m.hgp {hint}")[0] == 0
        status, text = run("certify m.hgp --controller k.json --peak 2 --json")
        assert (status, json.loads(text)["doubts"]) == (0, [])
