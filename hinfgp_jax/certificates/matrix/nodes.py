"""The frequencies at which the errors are drawn, and what a draw is measured against there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from hinfgp_jax._core.arithmetic import LEAST_POWER
from hinfgp_jax._core.compiling import array_module, updated
from hinfgp_jax.certificates.matrix.cells import RARE, Frequency, linearised
from hinfgp_jax.certificates.matrix.claim import AbstractClaim
from hinfgp_jax.certificates.matrix.convex import ConvexSet, power
from hinfgp_jax.certificates.matrix.law import Factor, as_matrices
from hinfgp_jax.certificates.matrix.partition import (
    MOST_DRAWN_CELLS,
    MOST_NODES,
    Partition,
    needs_draws,
    ranks,
)
from hinfgp_jax.certificates.matrix.tails import Spread

_RANDOM_STARTS, _ASCENT_STEPS = 8, 24
_ASCENT_SHIFT = 0.5  # keeps a negative eigenvalue from taking over
_UNCONVERGED = 1.002  # what further steps could add to the largest deviation


class Placement(NamedTuple):
    where: Frequency
    count: Int[Array, ""]  # type: ignore[assignment]
    allowance: Float[Array, " nodes"]
    """The larger of those of the drawn cells beside each node."""
    drawn: Bool[Array, " cells"]
    """Which cells have both their ends among the nodes."""


def placed(partition: Partition, middles: Frequency) -> Placement:
    """At the ends of the cells that need draws, or of as many of them as there is room for."""
    xp, wanted = array_module(), needs_draws(partition)
    wanted &= ranks(xp.where(wanted, partition.cells.reach, -1)) < MOST_DRAWN_CELLS
    order = xp.argsort(xp.where(wanted, middles.angle, np.inf), stable=True)[:MOST_DRAWN_CELLS]
    (low, high), wanted = partition.ends[order].T, wanted[order]
    in_band, below_data = middles.in_band[order], middles.below_data[order]
    # Neighbours share a node, unless the claim changes there.
    shares = (low[1:] == high[:-1]) & (in_band[1:] == in_band[:-1])
    shares = xp.append(False, shares & (below_data[1:] == below_data[:-1]))
    last = xp.cumsum(2 - shares) - 1
    wanted &= last < MOST_NODES
    lows, highs = (xp.where(wanted, x, MOST_NODES) for x in (last - 1, last))

    def spread(slots: Array, values: Array) -> Array:
        return updated(xp.zeros(MOST_NODES + 1, values.dtype), slots, values)[:-1]

    def at_both(at_low: Array, at_high: Array) -> Array:
        return xp.maximum(spread(lows, at_low), spread(highs, at_high))

    allowance = partition.cells.allowance[order]
    return Placement(
        Frequency(at_both(low, high), at_both(in_band, in_band), at_both(below_data, below_data)),
        xp.max(xp.where(wanted, last + 1, 0)),
        at_both(allowance, allowance),
        updated(xp.zeros(len(partition.ends), bool), order, wanted),
    )


class Node(NamedTuple):
    safe: ConvexSet
    center: Float[Array, "*nodes groups rows"]
    """The mean over the components, about which errors are taken."""
    deviation: Float[Array, "*nodes"]
    """The largest standard deviation of `u* hermitian(error) u` for a unit vector `u`."""
    direction: Complex[Array, "*nodes inputs+outputs"]
    """That vector."""
    truncation: Float[Array, "*nodes"]
    """What the errors that the factor leaves out may add to the eigenvalue, but for `RARE`."""


def node_at(
    shape: tuple[int, int],
    claim: AbstractClaim,
    log_weights: Float[Array, "groups components"],
    where: Frequency,
    law: Factor,
    direction: Array | None = None,
) -> Node:
    """`law` has this node's rows only. A `direction` that was found before saves the search."""
    weights = jnp.exp(log_weights)
    center = jnp.einsum("gc,gcr->gr", weights, law.mean)
    columns = jnp.concatenate([law.factor, (law.mean - center[:, None])[:, :, None]], axis=2)
    covariance = jnp.einsum("gckr,gcks->grs", weights[:, :, None, None] * columns, columns)
    squares = jnp.diagonal(covariance, axis1=1, axis2=2)
    squares = as_matrices(squares + jnp.einsum("gc,gcr->gr", weights, law.left_out), shape)
    safe = linearised(claim, where, as_matrices(center, shape), squares.real + squares.imag).safe

    def worst_error(u: Array) -> tuple[Array, Array]:
        """The deviation in a direction, and the likeliest error that gives that much."""
        slope = 2 * (safe.gains * jnp.outer(u.conj() @ safe.left, safe.right @ u)).conj()
        slope = jnp.stack([slope.real, slope.imag], axis=-1).reshape(center.shape)
        error = (covariance * slope[:, None]).sum(axis=2)
        deviation = jnp.sqrt(jnp.maximum((slope * error).sum(), 0) + LEAST_POWER)
        return deviation, as_matrices(error, shape) / deviation

    direction = _ascend(safe, worst_error) if direction is None else direction
    # The norm of a sum over a group's entries, by the inequality of Cauchy and Schwarz.
    entries = center.shape[1] // 2
    sizes = entries * safe.entry_sizes().reshape(len(center), 1, entries).repeat(2, axis=2)
    left_out = Spread(log_weights, 0 * weights, (sizes * law.left_out).sum(axis=2))
    deviation = _UNCONVERGED * worst_error(direction)[0]
    return Node(safe, center, deviation, direction, left_out.level(RARE))


def _ascend(safe: ConvexSet, worst_error: Callable[[Array], tuple[Array, Array]]) -> Array:
    """By power steps, from the direction that each entry alone favours and from random ones."""
    (outputs, inputs), size = safe.gains.shape, len(safe.left)
    random = np.random.default_rng(0).normal(size=(outputs * inputs + _RANDOM_STARTS, size, 2))
    random = random @ [1, 1j]

    def unit(u: Array) -> Array:
        return u * jax.lax.rsqrt(power(u).sum(axis=-1, keepdims=True) + LEAST_POWER)

    def step(_: int, u: Array) -> Array:
        deviation, error = worst_error(u)
        error *= safe.gains
        moved = safe.left @ (error @ (safe.right @ u))
        moved += (((u.conj() @ safe.left) @ error) @ safe.right).conj()
        return unit(moved / deviation + _ASCENT_SHIFT * u)

    phases = np.exp(1j * np.angle(random[:-_RANDOM_STARTS, :1])).reshape(outputs, inputs, 1)
    favoured = unit(safe.left.T)[:, None] + phases * unit(safe.right.conj())[None]
    starts = jnp.pad(favoured.reshape(-1, size), ((0, _RANDOM_STARTS), (0, 0)))
    starts = unit(starts + 0.05 * unit(random))  # type: ignore[arg-type]
    ends = jax.lax.fori_loop(0, _ASCENT_STEPS, jax.vmap(step, (None, 0)), starts)
    return ends[jnp.argmax(jax.vmap(worst_error)(ends)[0])]
