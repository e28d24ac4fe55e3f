"""What is known of one interval of frequency, a *cell*, from four probes in it.

A cubic through the probes lies in the convex hull of its four Bézier points, and both the norm and
the largest eigenvalue are convex. So what holds for those points holds between the probes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from hinfgp_jax._core.arithmetic import LEAST_POWER
from hinfgp_jax.certificates.matrix.claim import AbstractClaim
from hinfgp_jax.certificates.matrix.convex import ConvexSet, convex_set, power
from hinfgp_jax.certificates.matrix.law import Moments, as_matrices
from hinfgp_jax.certificates.matrix.tails import Spread
from hinfgp_jax.systems import factoring
from hinfgp_jax.systems.timebase import on_circle

PROBES = np.array([0, 0.29, 0.67, 1])  # uneven, so that no periodic response looks constant
RARE = 1e-12
"""The probability that is spent on each allowance."""

_BERNSTEIN = np.array([[1, 3, 3, 1]]) * np.vander(PROBES, increasing=True) * np.vander(1 - PROBES)
_TO_BEZIER = np.linalg.inv(_BERNSTEIN)
_TO_BULGES = _TO_BEZIER[1:3] - np.array([[2, 0, 0, 1], [1, 0, 0, 2]]) / 3
# A cubic leaves its chord by 3/4 of the larger bulge at most. The rest is for what is no cubic.
_BULGE_SHARE = 1.0
_LEAST_INFLATION, _INFLATION_PER_BULGE = 1.05, 2.0
_LARGEST_STEP = 0.7  # of the characteristic's logarithm, from one probe to the next
_GAP_SHARE = 0.5  # of the nominal gain's distance from the limit, that its bulges may take
TYPICAL_TAIL = 4.0  # standard deviations


class Cell(NamedTuple):
    is_valid: Bool[Array, "*cells"]
    is_counted: Bool[Array, "*cells"]
    """Whether no turn of the characteristic can hide in it."""
    turn: Float[Array, "*cells"]
    """Of the characteristic, in radians."""
    peak: Float[Array, "*cells"]
    """The largest nominal gain at a probe."""
    is_peak_known: Bool[Array, "*cells"]
    """Whether the nominal gain is 1 at a probe, or else nowhere in the cell."""
    log_risk: Float[Array, "*cells"]
    """Above the probability of failing in the cell, by the tail bound alone."""
    allowance: Float[Array, "*cells"]
    """By how much the largest eigenvalue may exceed those at the ends, but for `2 * RARE`."""
    roughness: Float[Array, "*cells"]
    """The size of the bulges, over that of the matrix."""
    reach: Float[Array, "*cells"]
    """A guess at how large the largest eigenvalue gets. It only steers the refinement."""


class Frequency(NamedTuple):
    angle: Float[Array, "*batch"]
    in_band: Bool[Array, "*batch"]
    below_data: Bool[Array, "*batch"]


def probe_angles(ends: Float[Array, "cells 2"]) -> Float[Array, "cells probes"]:
    return ends[:, :1] * (1 - PROBES[None]) + ends[:, 1:] * PROBES[None]


class Linearisation(NamedTuple):
    safe: ConvexSet
    nominal: Complex[Array, "rows columns"]
    peak: Float[Array, ""]
    log_characteristic: Complex[Array, ""]


def linearised(
    claim: AbstractClaim, where: Frequency, mean: Array, variances: Array
) -> Linearisation:
    """The set means nothing if `peak` is 1 or more."""
    loop = claim.at(on_circle(where.angle), mean, where.in_band, where.below_data)
    gram = loop.nominal.conj().T @ loop.nominal
    direction = factoring.eigh(gram)[1][:, -1]
    peak = jnp.sqrt(power(loop.nominal @ direction).sum() + LEAST_POWER)
    safe = convex_set(loop._replace(nominal=jnp.where(peak < 1, loop.nominal, 0)), variances)
    return Linearisation(safe, loop.nominal, peak, loop.log_characteristic)


def measured(
    shape: tuple[int, int],
    claim: AbstractClaim,
    log_weights: Float[Array, "groups components"],
    probes: Frequency,
    moments: Moments,
) -> Cell:
    """For a batch of cells."""

    def one(probes: Frequency, moments: Moments) -> Cell:
        return _measured(shape, claim, log_weights, probes, moments)

    return jax.vmap(one, (0, 2))(probes, moments)


def _measured(
    shape: tuple[int, int],
    claim: AbstractClaim,
    log_weights: Array,
    probes: Frequency,
    moments: Moments,
) -> Cell:
    weights, count = jnp.exp(log_weights)[:, :, None], len(PROBES)
    center = (weights * moments.mean).sum(axis=1)
    offsets = moments.mean - center[:, None]
    squares = (weights * (jnp.diagonal(moments.covariance, axis1=2, axis2=3) + offsets**2)).sum(1)

    def at_probes(rows: Array) -> Array:
        return jax.vmap(as_matrices, (1, None))(rows.reshape(len(rows), count, -1), shape)

    variances = jnp.maximum(at_probes(squares).real + at_probes(squares).imag, 0)
    safe, nominal, peaks, log_characteristic = jax.vmap(linearised, (None, 0, 0, 0))(
        claim, probes, at_probes(center), variances
    )

    products = _inner_products(safe, len(log_weights))[:, None]
    seconds = jnp.stack([offsets[..., None] * offsets[..., None, :], moments.covariance])
    parts = (products[None] * seconds).reshape(
        *seconds.shape[:3], count, -1, count, seconds.shape[-1] // count
    )
    between_probes = parts.sum(axis=(4, 6))

    def spreads(combinations: np.ndarray) -> Spread:
        squares = jnp.einsum("kx,sgcxy,ky->skgc", combinations, between_probes, combinations)
        return Spread(jnp.broadcast_to(log_weights, squares.shape[1:]), *abs(squares))

    hull, bulges = spreads(_TO_BEZIER), spreads(_TO_BULGES)
    size = jax.vmap(Spread.size)(hull).max()
    roughness = jax.vmap(Spread.size)(bulges).max() / size
    inflation = _LEAST_INFLATION + _INFLATION_PER_BULGE * roughness
    log_risk = jax.nn.logsumexp(jax.vmap(lambda x: x.log_beyond(1 / inflation))(hull))

    steps = jnp.diff(log_characteristic)
    turns = (steps.imag + np.pi) % (2 * np.pi) - np.pi
    peak, bulge = peaks.max(), power(jnp.tensordot(_TO_BULGES, nominal, 1)).sum(axis=(1, 2)).max()
    is_singular = jnp.any(log_characteristic.real == -np.inf)
    return Cell(
        is_valid=is_singular | jnp.isfinite(steps.sum() + peak + size),
        is_counted=jnp.all(steps.real**2 + turns**2 < _LARGEST_STEP**2),
        turn=turns.sum(),
        peak=jnp.where(is_singular, np.inf, peak),
        is_peak_known=(peak >= 1) | (bulge < (_GAP_SHARE * (1 - peak)) ** 2),
        log_risk=jnp.where(peak < 1, jnp.minimum(log_risk, 0), jnp.log(peak)),
        allowance=_BULGE_SHARE * jax.vmap(lambda x: x.level(RARE))(bulges).max(),
        roughness=roughness,
        reach=jax.vmap(_reach)(safe, variances).max(),
    )


def _inner_products(safe: ConvexSet, groups: int) -> Float[Array, "groups rows rows"]:
    """Between the Hermitian matrices that unit errors in any two rows of a group give."""
    left, right, gains = safe
    lefts = jnp.einsum("xki,yki->ixy", left.conj(), left)
    rights = jnp.einsum("xjk,ylk->xjyl", right.conj(), right)
    crossed = jnp.einsum("xjk,yki->ixjy", right, left)
    gains = jnp.moveaxis(gains, 1, 0)
    first, second = gains[:, :, :, None, None], gains[:, None, None]
    hermitian = first.conj() * second * lefts[:, :, None, :, None] * rights[None]
    complementary = first * second * crossed[..., None] * crossed.transpose(0, 3, 1, 2)[:, :, None]
    plus, minus = 2 * (hermitian + complementary), 2 * (hermitian - complementary)
    products = jnp.array([[plus.real, -plus.imag], [minus.imag, minus.real]])
    if groups == len(gains):
        products = products.transpose(2, 3, 4, 0, 5, 6, 1)
    else:  # each entry is a group
        products = jnp.einsum("abixjyj->ijxayb", products)
    rows = 2 * gains.size // groups
    return products.reshape(groups, rows, rows)


def _reach(safe: ConvexSet, variances: Float[Array, "outputs inputs"]) -> Float[Array, ""]:
    """Exact for a matrix of rank 1, and near the truth for one of independent, equal entries."""
    left, right, variances = safe.left, safe.right, variances * power(safe.gains)
    rows, columns = variances @ power(right).sum(axis=1), power(left).sum(axis=0) @ variances
    square = (left * rows[None]) @ left.conj().T + (right.conj().T * columns[None]) @ right
    total = jnp.trace(square).real + LEAST_POWER
    share = jnp.sqrt(power(square / total).sum())
    return jnp.sqrt(total) * share * (2 * (1 - share) + TYPICAL_TAIL * share)
