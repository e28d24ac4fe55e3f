from pathlib import Path

import jax
import numpy as np
import pytest

import hinfgp_jax as hgp
from hinfgp_jax import kernels
from hinfgp_jax.process.matrix_base import with_joint_rows
from hinfgp_jax.process.matrix_law import joint_moments

FIXTURES = Path(__file__).parent.parent / "fixtures"
OMEGA = np.array([0.3, 2.0])
KEY = jax.random.key(0)


class Taps(kernels.AbstractFeatureKernel):
    def features(self, z):
        return z ** -np.arange(3)

    def poles(self):
        return np.zeros(2, complex)


def joint_row():
    """Its entries, and the weights' factors that they were made from."""
    factors = np.random.default_rng(0).normal(size=(2, 3, 4))
    return [hgp.GP.from_weights(Taps(), np.ones(3), x) for x in factors], factors


def covariance(errors):
    parts = np.concatenate([errors.real, errors.imag]).reshape(-1, errors.shape[-1])
    return parts @ parts.T


def test_a_joint_row_keeps_its_correlations_and_separate_gps_have_none():
    row, factors = joint_row()
    separate = hgp.GPMatrix([row, row[::-1]])
    joint = with_joint_rows(separate)
    exact = covariance(np.exp(-0.3j * np.arange(3)) @ factors)
    for matrix, kept in ((joint, 1), (separate, np.tile(np.eye(2), (2, 2)))):
        mean, factor = joint_moments(matrix, OMEGA)
        np.testing.assert_allclose(mean, matrix.response(OMEGA), atol=1e-12)
        np.testing.assert_allclose(covariance(factor[0, 0]), kept * exact, atol=1e-10)
        errors = np.moveaxis(matrix.sample(KEY, OMEGA, 40000)[:, 0] - mean[0], 0, -1)
        np.testing.assert_allclose(covariance(errors) / 40000, covariance(factor[0]), atol=0.3)


def test_a_matrix_from_a_version_1_file_says_that_it_lost_its_correlations():
    with pytest.raises(ValueError, match="did not keep the correlations"):
        hgp.load(FIXTURES / "version-1" / "matrix.hgp").sample(KEY, OMEGA, 1)
