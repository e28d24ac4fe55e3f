"""How far each of many draws of the errors is from leaving the convex sets.

A draw's *distance* is the least, over the nodes, of the room that its largest eigenvalue leaves,
over that node's largest deviation. No change of its standard normals by less than that makes it
fail. A draw depends on its number alone, so the same call gives the same result.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hinfgp_jax._core.arithmetic import LEAST_VARIANCE
from hinfgp_jax.certificates.matrix.claim import AbstractClaim
from hinfgp_jax.certificates.matrix.convex import ConvexSet
from hinfgp_jax.certificates.matrix.eigenvalues import gram, largest_eigenvalue
from hinfgp_jax.certificates.matrix.law import Factor
from hinfgp_jax.certificates.matrix.nodes import Node, Placement, node_at
from hinfgp_jax.certificates.matrix.partition import MOST_NODES

_NODES_AT_ONCE, _NORMALS_AT_ONCE = 16, 32
_GROUPS, _PLACES = 37, 263  # more than a draw has, of independent groups and of normals in each
_ROUNDING = 1e-5  # of an eigenvalue near 1, from errors that are summed in single precision
_FAR = 1e6  # standard deviations
# Where the boundary is curved, the eigenvalue is found between this and 1, and is never put lower.
_LOWEST_CURVED = 0.5


def draw_count(shape: tuple[int, int], is_plain: bool) -> int:
    """Fewer where each costs more: in a large matrix, a mixture or a joint row."""
    entries = shape[0] * shape[1]
    return (2**16 if entries <= 6 else 2**15 if entries <= 16 else 2**14) * (1 + is_plain)


class Draws(NamedTuple):
    distances: Float[Array, " draws"]
    nearest: Int[Array, " draws"]
    """The node at which each is nearest to failing."""
    nodes: Node


def component_of(log_weights: Float[Array, "groups components"], draw: Array) -> Array:
    """Which one a draw takes in each group."""
    bits = _random_bits(draw, jnp.arange(len(log_weights))[:, None], _PLACES - 1)
    below = jnp.cumsum(jnp.exp(log_weights), axis=1)
    return ((bits >> 11) * 2.0**-53 * below[:, -1:] >= below[:, :-1]).sum(axis=1)


def normals_of(draw: Array, group: Array, place: Array) -> Float[Array, "*shape"]:
    """The arguments broadcast. In single precision the quantile function is five times as fast."""
    steps = (_random_bits(draw, group, place) >> 40).astype(jnp.int32) * 2 + (1 - 2**24)
    return 2**0.5 * jax.lax.erf_inv(steps.astype(jnp.float32) * 2.0**-24)


def _random_bits(draw: Any, group: Any, place: Any) -> Array:
    """SplitMix64's output at a counter. JAX's generators would take longer than all the rest."""
    counter = (jnp.asarray(draw) * _GROUPS + group) * _PLACES + place + 1
    bits = counter.astype(jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def eigenvalue(
    plane: Array, curve: Callable[[], Array], is_curved: Bool[Array, ""], largest: Callable
) -> Array:
    """Above the largest of `[[plane, W*], [W, 0]]` if that is below 1, where `curve()` is `W* W`.

    That is the `t` at which `t^2` passes the largest eigenvalue of `t plane + W* W`. The latter is
    convex in `t`, and so lies below its chord.
    """

    def curved() -> Array:
        square, levels = curve(), jnp.array([_LOWEST_CURVED, 1])
        low, high = jax.lax.map(lambda t: largest(t * plane + square), levels)
        slope = (high - low) / (1 - _LOWEST_CURVED)
        root = jnp.sqrt(jnp.maximum(slope**2 / 4 + high - slope, _LOWEST_CURVED**2 * 1e-12))
        return jnp.maximum(slope / 2 + root, _LOWEST_CURVED)

    return jax.lax.cond(is_curved, curved, lambda: jnp.maximum(largest(plane), 0))


def has_curves(safe: ConvexSet) -> Bool[Array, ""]:
    return jnp.any(safe.left[..., safe.gains.shape[-1] :, :] != 0)


def drawn(
    shape: tuple[int, int],
    claim: AbstractClaim,
    log_weights: Float[Array, "groups components"],
    placement: Placement,
    law: Factor,
) -> Draws:
    nodes = _nodes(shape, claim, log_weights, placement, law)
    live = jnp.arange(MOST_NODES) < placement.count
    room = jnp.where(live, 1 - _ROUNDING - placement.allowance - nodes.truncation, np.inf)
    is_curved = jnp.any(jax.vmap(has_curves)(nodes.safe) & live)
    offsets = law.mean - nodes.center.swapaxes(0, 1).reshape(len(log_weights), 1, -1)
    maps = jax.vmap(_as_real_maps)(nodes.safe)
    at_once = 2 ** int(np.log2(4096 / shape[0] / shape[1] + 127))
    is_plain = log_weights.shape == (shape[0] * shape[1], 1)
    node_blocks = -(-placement.count // _NODES_AT_ONCE)

    def of_chunk(draws: Array) -> tuple[Array, Array]:
        errors_at = _errors(log_weights, offsets, law, draws)

        def add_block(block: Array, least: tuple[Array, Array]) -> tuple[Array, Array]:
            own = partial(_block, block)
            errors = errors_at(block)
            plane = _applied(own(maps[0]), errors, shape[1])
            square = lambda: gram(*(_applied(own(x), errors, shape[1]) for x in maps[1:]))  # noqa: E731
            top = eigenvalue(plane, square, is_curved, largest_eigenvalue)
            found = (own(room)[:, None] - top.reshape(-1, at_once)) / own(nodes.deviation)[:, None]
            found = jnp.where(own(live)[:, None], jnp.nan_to_num(found, nan=-_FAR), _FAR)
            nearest = block * _NODES_AT_ONCE + found.argmin(axis=0)
            found = found.min(axis=0)
            return jnp.minimum(found, least[0]), jnp.where(found < least[0], nearest, least[1])

        start = jnp.full(at_once, _FAR), jnp.zeros(at_once, int)
        return jax.lax.fori_loop(0, node_blocks, add_block, start)

    found = jax.lax.map(of_chunk, jnp.arange(draw_count(shape, is_plain)).reshape(-1, at_once))
    return Draws(found[0].ravel(), found[1].ravel(), nodes)


def _block(index: Array, values: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, index * _NODES_AT_ONCE, _NODES_AT_ONCE)


def by_node(law: Factor, count: int) -> Factor:
    """With the nodes as a new first axis."""
    arrays = (jnp.moveaxis(x.reshape(*x.shape[:-1], count, -1), -2, 0) for x in law[:3])
    return Factor(*arrays, None)  # type: ignore[call-arg]


def _nodes(
    shape: tuple[int, int],
    claim: AbstractClaim,
    log_weights: Array,
    placement: Placement,
    law: Factor,
) -> Node:
    """Those past the last block in use are left at 0."""
    inputs = placement.where, by_node(law, MOST_NODES)
    evaluate = jax.vmap(partial(node_at, shape, claim, log_weights))

    def add_block(block: Array, nodes: Node) -> Node:
        found = evaluate(*jax.tree.map(partial(_block, block), inputs))
        put = partial(
            jax.lax.dynamic_update_slice_in_dim, start_index=block * _NODES_AT_ONCE, axis=0
        )
        return jax.tree.map(put, nodes, found)

    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(evaluate, *inputs))
    return jax.lax.fori_loop(0, -(-placement.count // _NODES_AT_ONCE), add_block, empty)


def _as_real_maps(safe: ConvexSet) -> list[Float[Array, "parts rows"]]:
    """From the rows of the errors, to the packed plane, and to the curve's two parts."""
    inputs, entries = safe.gains.shape[1], safe.gains.size
    units = np.kron(np.eye(entries), [[1], [1j]]).reshape(-1, *safe.gains.shape)
    plane, curve = jnp.split(jax.vmap(safe.hermitian)(units)[:, :, :inputs], [inputs], axis=1)  # type: ignore[arg-type]
    return [x.reshape(len(units), -1).T for x in (plane.real + plane.imag, curve.real, curve.imag)]


def _applied(maps: Array, errors: Array, columns: int) -> Float[Array, "rows columns batch"]:
    return (maps @ errors).swapaxes(0, 1).reshape(-1, columns, errors.shape[0] * errors.shape[2])


def _errors(
    log_weights: Array, offsets: Array, law: Factor, draws: Int[Array, " draws"]
) -> Callable[[Array], Float[Array, "nodes rows draws"]]:
    """For a block of nodes. Draws that take one component are gathered into runs of slots."""
    (groups, components), rank = log_weights.shape, law.factor.shape[2]
    rows = _NODES_AT_ONCE * law.factor.shape[3] // MOST_NODES
    if components == 1:
        owners, in_slots = jnp.zeros((groups, 1), int), jnp.tile(draws[None, None], (groups, 1, 1))
    else:
        chosen = jax.vmap(partial(component_of, log_weights), out_axes=1)(draws)
        owners, in_slots, slots = jax.vmap(partial(_runs, components, draws))(chosen)
    blocks = -(-jnp.max((law.pivots >= 0).sum(axis=2)) // _NORMALS_AT_ONCE)
    group_of = jnp.arange(groups)[:, None, None, None]

    def block_of_normals(block: Array) -> Array:
        places = block * _NORMALS_AT_ONCE + jnp.arange(_NORMALS_AT_ONCE)[None, None, :, None]
        return normals_of(in_slots[:, :, None], group_of, places)

    def add_normals(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Computed straight into the larger array, they would not be vectorised."""
        return state[0].at[block].set(state[1]), block_of_normals(block + 1)

    first = block_of_normals(jnp.array(0))
    empty = jnp.zeros((rank // _NORMALS_AT_ONCE, *first.shape), first.dtype)
    normals, last = jax.lax.fori_loop(0, blocks - 1, add_normals, (empty, first))
    normals = normals.at[jnp.maximum(blocks - 1, 0)].set(last)

    # Single precision is twice as fast. Scaled so, it errs by a millionth of a deviation.
    sizes = jnp.sqrt((law.factor**2).sum(axis=2) + LEAST_VARIANCE)
    factors = (law.factor / sizes[:, :, None]).astype(jnp.float32)

    def owned(values: Array) -> Array:
        return values if components == 1 else jax.vmap(lambda x, index: x[index])(values, owners)

    def at(nodes: Array) -> Array:
        def add(block: Array, errors: Array) -> Array:
            start = 0, 0, block * _NORMALS_AT_ONCE, nodes * rows
            shape = groups, components, _NORMALS_AT_ONCE, rows
            factor = owned(jax.lax.dynamic_slice(factors, start, shape))
            return errors + jnp.einsum(
                "gukr,gukd->gurd", factor, normals[block], precision="highest"
            )

        mean, size = (
            owned(jax.lax.dynamic_slice_in_dim(x, nodes * rows, rows, axis=2))[..., None]
            for x in (offsets, sizes)
        )
        none = jnp.zeros((*mean.shape[:3], in_slots.shape[2]), jnp.float32)
        errors = mean + size * jax.lax.fori_loop(0, blocks, add, none)
        errors = errors.swapaxes(1, 2).reshape(groups, rows, -1)
        if components > 1:
            errors = jax.vmap(lambda x, index: x[:, index])(errors, slots)
        errors = errors.reshape(groups, _NODES_AT_ONCE, -1, len(draws)).swapaxes(0, 1)
        return errors.reshape(_NODES_AT_ONCE, -1, len(draws))

    return at


def _runs(components: int, draws: Array, chosen: Array) -> tuple[Array, Array, Array]:
    """Each run's component, the draw in each slot, and each draw's slot."""
    length = max(len(draws) // 16, 4)
    runs = len(draws) // length + components
    so_far = jnp.cumsum(chosen[:, None] == jnp.arange(components)[None], axis=0)
    needed = -(-so_far[-1] // length)
    ends = jnp.cumsum(needed)
    slots = (ends - needed)[chosen] * length + so_far[jnp.arange(len(draws)), chosen] - 1
    owners = (jnp.arange(runs)[:, None] >= ends[None, :-1]).sum(axis=1)
    return owners, jnp.zeros(runs * length, int).at[slots].set(draws).reshape(runs, -1), slots
