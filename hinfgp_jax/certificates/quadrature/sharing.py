"""Under `vmap` over levels or controllers, the moments on each panel are computed once.

Every entry of a batch refines its own panels, but all halve the same seeds, so few are distinct.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from hinfgp_jax._core.compiling import stop_gradient
from hinfgp_jax.certificates.quadrature.panels import NODES_PER_PANEL
from hinfgp_jax.process.moments import NODES_PER_STEP, Angles, Moments, MomentsAt

_PANELS_PER_STEP = NODES_PER_STEP // NODES_PER_PANEL


def shared_in_batches(moments: MomentsAt) -> MomentsAt:
    """For the nodes of whole panels. It carries no gradient."""
    converted = eqx.filter_closure_convert(moments, jnp.zeros(NODES_PER_STEP))
    model, rest = eqx.partition(stop_gradient(converted), eqx.is_array)

    def plain(model: Any, angles: Angles) -> Moments:
        return eqx.combine(model, rest)(angles)

    def batched(size: int, is_batched: Any, model: Any, angles: Any) -> tuple[Moments, Moments]:
        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda x: 0 if x else None, tuple(is_batched))
            result = jax.vmap(plain, axes, axis_size=size)(model, angles)
        else:
            result = _on_distinct_panels(lambda x: plain(model, x), angles)
        return result, jax.tree.map(lambda _: True, result)

    shared = jax.custom_batching.custom_vmap(plain)
    shared.def_vmap(batched)
    return lambda angles: shared(model, angles)


def _on_distinct_panels(moments: MomentsAt, angles: jax.Array) -> Moments:
    panels = jnp.asarray(angles).reshape(-1, NODES_PER_PANEL)
    order = jnp.lexsort((panels[:, 0], panels[:, -1]))
    is_new = jnp.append(True, jnp.any(panels[order[1:]] != panels[order[:-1]], axis=1))
    rank = jnp.cumsum(is_new) - 1
    distinct = panels.at[rank].set(panels[order]).reshape(-1, NODES_PER_STEP)

    def fill(step: jax.Array, table: Moments) -> Moments:
        return jax.tree.map(lambda x, y: x.at[step].set(y), table, moments(distinct[step]))

    shapes = jax.eval_shape(moments, distinct[0])
    blank = jax.tree.map(lambda x: jnp.zeros((len(distinct), *x.shape), x.dtype), shapes)
    table = jax.lax.fori_loop(0, rank[-1] // _PANELS_PER_STEP + 1, fill, blank)
    places = rank.at[order].set(rank)
    return jax.tree.map(
        lambda x: x.reshape(*panels.shape, *x.shape[2:])[places].reshape(x.shape), table
    )
