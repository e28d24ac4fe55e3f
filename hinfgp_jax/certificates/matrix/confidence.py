"""From the distances of the draws to a bound on the probability of failing.

The share of the law below the k-th least of n distances has a beta distribution, whatever the law
is. For a Gaussian, the isoperimetric inequality then carries that share out to the distance 0.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from hinfgp_jax.certificates.gaussian import log_below

MISLEADING = 1e-9
"""The probability that the draws understate any share. It is added to the bound."""
WINDOW = 32
"""A rank's distance is averaged with up to so many lesser ones, which steadies its gradient."""

_RANK_RATIO = 1.1
_RANKS_PER_AVERAGED = 24
_BEFORE_FIRST = 0.25  # in standard deviations, where the interpolation to the first rank starts


class Ladder(NamedTuple):
    """The ranks that are looked at, which are fixed before any draw."""

    windows: Int[np.ndarray, "ranks window"]
    weights: Float[np.ndarray, "ranks window"]
    shares: Float[np.ndarray, " ranks"]
    """Above the share of the law below each rank."""


@functools.cache
def ladder(draws: int, is_gaussian: bool) -> Ladder:
    steps = int(np.log(draws) / np.log(_RANK_RATIO))
    ranks = np.unique(np.geomspace(1, draws, steps).round().astype(int))
    # A Gaussian's bound takes the best rank, so all must hold. A mixture's only counts failures.
    chance = MISLEADING / (len(ranks) if is_gaussian else 1)
    averaged = np.arange(WINDOW)[None] <= ranks[:, None] // _RANKS_PER_AVERAGED
    return Ladder(
        np.maximum(ranks[:, None] - 1 - np.arange(WINDOW)[None], 0),
        averaged / averaged.sum(axis=1, keepdims=True),
        scipy.special.betainccinv(ranks, draws - ranks + 1, chance),
    )


def log_probability(
    distances: Float[Array, " draws"], is_gaussian: bool
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The bound, and the draw that it rests on most."""
    windows, weights, shares = ladder(len(distances), is_gaussian)
    order = jnp.argsort(distances)
    levels = (distances[order[windows]] * weights).sum(axis=1)
    if is_gaussian:
        scores = scipy.special.ndtri(np.minimum(shares, 1 - MISLEADING)) - levels
        usable = (levels > 0) & (shares < 1 - MISLEADING)
        best = jnp.argmin(jnp.where(usable, scores, np.inf))
        value = jnp.where(usable[best], log_below(scores[best]), 0)
    else:
        # The first rank with room bounds the probability. Leaning to the next makes it continuous.
        best = jnp.minimum((levels <= 0).sum(), len(levels) - 1)
        before = jnp.where(best > 0, levels[best - 1], jnp.minimum(levels[0] - _BEFORE_FIRST, 0))
        lean = jnp.clip(before / jnp.minimum(before - levels[best], -1e-300), 0, 1)
        logs = jnp.log(np.append(shares, 1))
        value = (1 - lean) * logs[best] + lean * logs[best + 1]
        value = jnp.where(levels[-1] > 0, value, 0)
    return value, order[jnp.asarray(windows)[best, 0]]
