"""Rules for `vmap` that spare a batch of searches the work that its entries share or do not need.

Every entry refines its own panels, but all halve the same seeds, so few are distinct, and the
moments on each are computed once. And an entry that has finished is left out of later steps.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from hinfgp_jax._core.compiling import stop_gradient
from hinfgp_jax.process.moments import NODES_PER_PANEL, NODES_PER_STEP, Angles, Moments, MomentsAt

_PANELS_PER_STEP = NODES_PER_STEP // NODES_PER_PANEL
_ENTRIES_AT_ONCE = 8  # so that their slices stay in a CPU's cache, all the way round the boundary


def skipped_in_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """Takes a first argument more: whether the result will be used. It carries no gradient."""

    def batched(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        is_needed, *rest = jax.tree.map(
            lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *jnp.shape(x))),
            list(arguments),
            is_batched,
        )
        at_once = jax.vmap(function)
        if size <= _ENTRIES_AT_ONCE:
            result = at_once(*rest)
        else:
            result = jax.lax.platform_dependent(
                *rest, cpu=lambda *x: _where_needed(at_once, is_needed, x), default=at_once
            )
        return result, jax.tree.map(lambda _: True, result)

    skipping = jax.custom_batching.custom_vmap(lambda _, *arguments: function(*arguments))
    skipping.def_vmap(batched)
    return skipping


def _where_needed(function: Callable[..., Any], is_needed: jax.Array, arguments: Any) -> Any:
    size = len(is_needed)
    (order,) = jnp.nonzero(
        is_needed, size=size + _ENTRIES_AT_ONCE, fill_value=jnp.argmax(is_needed)
    )

    def on(index: jax.Array) -> Any:
        return function(*jax.tree.map(lambda x: x[index], arguments))

    def fill(step: jax.Array, table: Any) -> Any:
        index = jax.lax.dynamic_slice_in_dim(order, step * _ENTRIES_AT_ONCE, _ENTRIES_AT_ONCE)
        return jax.tree.map(lambda x, y: x.at[index].set(y), table, on(index))

    shapes = jax.eval_shape(on, order[:_ENTRIES_AT_ONCE])
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.fori_loop(0, -(-is_needed.sum() // _ENTRIES_AT_ONCE), fill, blank)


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
