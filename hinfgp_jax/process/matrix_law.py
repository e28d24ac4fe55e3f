"""The joint law of a matrix's entries.

They fall into independent groups: a row that was fitted together, or one entry alone. An angle is
on the first entry's scale, since in continuous time each may have its own `omega_ref`.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from hinfgp_jax._core.compiling import jit
from hinfgp_jax._core.validation import checked_count
from hinfgp_jax.kernels.interface import expansion_at
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import mean_at, on_axis
from hinfgp_jax.process.matrix_base import AbstractMatrix
from hinfgp_jax.process.sampling import _scaled_root, real_factor
from hinfgp_jax.systems.base import Point
from hinfgp_jax.systems.timebase import on_circle
from hinfgp_jax.systems.types import Reals


def groups_of(matrix: AbstractMatrix) -> list[tuple[GP, ...]]:
    """The independent groups. One after another, they list the entries row by row."""
    if matrix.has_lost_correlations and len(matrix.rows[0]) > 1:
        raise ValueError(
            "this matrix is from a version-1 file, which did not keep the correlations between its "
            "entries. Identify it again. If the entries are independent, as those from a sweep "
            "are, say so with GPMatrix(matrix.rows)"
        )
    joint = matrix.joint_rows or ()
    return [
        group
        for index, row in enumerate(matrix.rows)
        for group in ([row] if index in joint else [(gp,) for gp in row])
    ]


def rescaled(z: Array, omega_ref: Array, other_omega_ref: Array, dt: float) -> Array:
    """The same `s` on another scale."""
    if dt:
        return z
    pole = (omega_ref - other_omega_ref) / (omega_ref + other_omega_ref)
    return (z - pole) / (1 - pole * z)


def shared_features(
    group: Sequence[GP], points: Sequence[Point]
) -> Complex[Array, "entries normals"]:
    """Of a joint row, with each entry at its own point."""
    features = [expansion_at(gp.kernel, z).added for gp, z in zip(group, points, strict=True)]
    width = max(map(len, features))
    return jnp.stack([jnp.pad(x, (0, width - len(x))) for x in features])


def joint_draws(
    matrix: AbstractMatrix, key: PRNGKeyArray, omega: Reals, count: int
) -> Complex[Array, "count *shape outputs inputs"]:
    groups, count = groups_of(matrix), checked_count("count", count)
    draws = []
    for group, own in zip(groups, jax.random.split(key, len(groups)), strict=True):
        if len(group) == 1:
            draws.append(group[0].sample(own, omega, count)[..., None])
        else:
            draws.append(_row_draws(group, own, [on_axis(gp, omega) for gp in group], count))
    entries = jnp.concatenate(draws, axis=-1)
    return entries.reshape(*entries.shape[:-1], len(matrix.rows), -1)


@jit
def _row_draws(group: tuple[GP, ...], key: PRNGKeyArray, points: list[Array], count: int) -> Array:
    flat = [z.ravel() for z in points]
    features = jax.vmap(partial(shared_features, group))(flat)
    means = [jax.vmap(partial(mean_at, gp))(z) for gp, z in zip(group, flat, strict=True)]
    normals = jax.random.normal(key, (count, features.shape[-1]))
    errors = (jnp.einsum("ck,nek->cne", normals, part) for part in (features.real, features.imag))
    draws = jnp.stack(means, axis=-1)[None] + jax.lax.complex(*errors)
    return draws.reshape(count, *points[0].shape, len(group))


def joint_moments(
    matrix: AbstractMatrix, angles: Float[Array, " angles"]
) -> tuple[Complex[Array, "angles outputs inputs"], Complex[Array, "angles outputs inputs k"]]:
    """The mean, and a factor: at each angle alone, the error is `factor @ real_standard_normals`.

    `k` is twice the number of entries. For a mixture these are its first two moments.
    """
    omega_ref, shape = matrix.rows[0][0].omega_ref, (len(angles), len(matrix.rows), -1)
    parts = [_group_moments(group, omega_ref, angles) for group in groups_of(matrix)]
    means, factors = zip(*parts, strict=True)
    mean = jnp.concatenate(means, axis=1).reshape(shape)
    return mean, jax.vmap(block_diag)(*factors).reshape(*mean.shape, -1)


@jit
def _group_moments(
    group: tuple[GP, ...], omega_ref: Array, angles: Float[Array, " angles"]
) -> tuple[Complex[Array, "angles entries"], Complex[Array, "angles entries 2*entries"]]:
    def at(z: Point) -> tuple[Array, Array]:
        points = [rescaled(z, omega_ref, gp.omega_ref, gp.dt) for gp in group]
        if len(group) == 1:
            factor = real_factor(group[0].kernel, points[0][None])
        else:
            features = shared_features(group, points)
            factor = jnp.concatenate([features.real, features.imag])
        covariance = factor @ factor.T
        sizes = jnp.diagonal(covariance).reshape(2, -1).sum(axis=0)
        mean = jnp.stack(list(map(mean_at, group, points)))
        return mean, jax.lax.complex(*jnp.split(_scaled_root(covariance, sizes), 2))

    return jax.vmap(at)(on_circle(angles))
