"""Finds the narrow features of a user's function, which declares no poles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax.systems.base import Poles
from hinfgp_jax.systems.timebase import on_circle

_MAX_FEATURES = 32
_ZOOMS = 8
# Bends of a logarithm between neighbours: the least that is not rounding, and one that is sharp.
_VISIBLE, _SHARP = 1e-7, 0.02

# Even in the middle, and geometric towards both ends, where continuous time packs its decades.
_GRID = 2 * np.arctan(np.exp(np.sinh(np.linspace(-3.7, 3.7, 4097))))

_Zoom = tuple[Array, Array, Array]


def locate_features(log_size: Callable[[Float[Array, ""]], Float[Array, ""]]) -> Poles:
    """Stand-in poles where `log_size(angle)` bends most. NaN if there are too many to list."""

    def bends(angles: Array) -> Array:
        values = jax.vmap(log_size)(angles)
        share = (angles[1:-1] - angles[:-2]) / (angles[2:] - angles[:-2])
        return jnp.nan_to_num(abs(values[1:-1] - (1 - share) * values[:-2] - share * values[2:]))

    def zoom(state: _Zoom, _: None) -> tuple[_Zoom, None]:
        centre, reach, width = state
        angles = centre + reach * jnp.linspace(-1, 1, 17)
        bend = bends(angles)
        best, step = jnp.argmax(bend), reach / 8
        seen = bend[best] > _VISIBLE
        width = jnp.where(seen, jnp.minimum(width, step / jnp.sqrt(bend[best])), width)
        return (jnp.where(seen, angles[best + 1], centre), 1.5 * step, width), None

    def refine(index: Array) -> Array:
        start = (grid[index + 1], grid[index + 2] - grid[index], jnp.array(1.0))
        (centre, _, width), _ = jax.lax.scan(zoom, start, length=_ZOOMS)
        return (1 - width) * on_circle(centre)

    grid = jnp.asarray(_GRID)
    bend = jax.lax.stop_gradient(bends(grid))
    nearby = jax.lax.reduce_window(bend, -jnp.inf, jax.lax.max, (7,), (1,), "SAME")
    sizes, indices = jax.lax.top_k(jnp.where(bend >= nearby, bend, 0), _MAX_FEATURES + 1)
    poles = jnp.where(sizes[:-1] > _VISIBLE, jax.vmap(refine)(indices[:-1]), 0)
    return jax.lax.stop_gradient(jnp.where(sizes[-1] > _SHARP, jnp.nan, poles))
