import jax
import numpy as np
import pytest
from reference import process
from scipy.special import ndtr

import hinfgp_jax as hgp

KEY = jax.random.key(0)


def test_importance_sampling_recovers_an_exact_probability_of_1e_9():
    gp = hgp.LTI([1, 0], [1, 0.5]) * hgp.GP(hgp.kernels.Stationary([0.5]))
    estimate = hgp.estimate_probability(KEY, gp, 6.1)
    assert estimate.standard_error < 0.05 * estimate.probability
    assert estimate.probability == pytest.approx(2 * ndtr(-6.1), abs=4 * estimate.standard_error)


def test_both_methods_agree_on_a_common_event():
    plain, weighted = (
        hgp.estimate_probability(KEY, process("geometric"), 4.0, method=method)
        for method in ("plain", "importance")
    )
    assert weighted.standard_error < plain.standard_error
    assert plain.probability == pytest.approx(weighted.probability, abs=4 * plain.standard_error)


@pytest.mark.parametrize(
    ("name", "gamma"), [("geometric", 8.8), ("resonance, noise 0.0001", 4.96005)]
)
def test_rare_events_meet_the_bound_where_it_is_tight(name, gamma):
    estimate = hgp.estimate_probability(KEY, process(name), gamma)
    bound = float(hgp.excursion_bound(process(name), gamma).probability)
    assert bound < 1e-6 and estimate.standard_error < 0.05 * estimate.probability
    assert estimate.probability == pytest.approx(bound, abs=4 * estimate.standard_error)


def test_a_forbidden_disk():
    gp, multiplier = process("geometric") + 7.0, np.diag([-0.25, 1.0])
    estimate = hgp.estimate_probability(KEY, gp, multiplier)
    bound = float(hgp.iqc_bound(gp, multiplier).probability)
    assert estimate.probability == pytest.approx(bound, abs=4 * estimate.standard_error)
