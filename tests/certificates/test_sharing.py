import jax
import jax.numpy as jnp
import numpy as np

from hinfgp_jax.certificates.quadrature.panels import nodes_of
from hinfgp_jax.certificates.quadrature.sharing import shared_in_batches
from hinfgp_jax.process.moments import Moments

EDGES = np.array([[0, 1], [1, 2], [0, 2], [0, 0.5], [0.5, 1], [2, 2], [1, 1.5]])
ANGLES = np.array([nodes_of(EDGES[x])[0] for x in np.random.default_rng(0).integers(0, 7, (50, 4))])


def moments(scale, angles):
    return Moments(scale * jnp.exp(1j * angles), jnp.outer(angles, jnp.arange(3)), angles**2)


def test_a_batch_computes_each_distinct_panel_once():
    calls = []

    def counted(angles):
        jax.debug.callback(calls.append, angles)
        return moments(2.0, angles)

    result = jax.vmap(lambda x: shared_in_batches(counted)(x))(ANGLES)
    jax.effects_barrier()
    assert len(calls) == 2  # seven panels, four at a time
    jax.tree.map(np.testing.assert_allclose, result, jax.vmap(moments, (None, 0))(2.0, ANGLES))


def test_different_models_share_nothing():
    def shared(scale, angles):
        return shared_in_batches(lambda x: moments(scale, x))(angles)

    scales = np.arange(50.0)
    expected = jax.vmap(moments)(scales, ANGLES)
    jax.tree.map(np.testing.assert_allclose, jax.vmap(shared)(scales, ANGLES), expected)
