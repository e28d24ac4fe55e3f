"""A sampled plant whose output shows the input of the same sample.

A controller that reads before it writes cannot use that, and meets the plant up to a sample later.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from hinfgp_jax._core.compiling import jit
from hinfgp_jax.analysis.responses import entries_of
from hinfgp_jax.loops.models import Model
from hinfgp_jax.loops.plant import Plant, as_plant, fraction, value_and_slope
from hinfgp_jax.process.interface import mean_at, variance_at
from hinfgp_jax.process.standard import standard_form

_FAR_OUTSIDE = 1e6  # a value of z at which only the first tap is left
_CLEAR = 4.0  # standard deviations
_NEGLIGIBLE = 1e-3  # of the gain at half the Nyquist frequency


def has_feedthrough(model: Model) -> bool:
    entries = entries_of(model) if model.dt else []
    return any(_has_first_tap(standard_form(as_plant(entry))) for entry in entries)


@jit
def _has_first_tap(plant: Plant) -> Bool[Array, ""]:
    far, usual = jnp.asarray(np.array([_FAR_OUTSIDE, 1j]))
    (tap, slope), (gain, _) = (
        value_and_slope(fraction(plant, z), mean_at(plant.gp, z)) for z in (far, usual)
    )
    error = abs(slope) * jnp.sqrt(variance_at(plant.gp, far))
    return abs(tap) > _CLEAR * error + _NEGLIGIBLE * abs(gain)
