"""Whether a loop holds for every reading of the poles below the measured band.

The data cannot tell an integrator from a slow pole or a soft suspension. No prior is put on them:
the loop must have so much gain there that their places do not matter.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax.certificates.quadrature.gradients import stop_gradient
from hinfgp_jax.certificates.regions.base import Scalar
from hinfgp_jax.loops.loop import Loop
from hinfgp_jax.loops.peaks import Transfer
from hinfgp_jax.process.interface import mean_at, variance_at
from hinfgp_jax.systems.base import Poles
from hinfgp_jax.systems.timebase import on_circle, to_angle

_SHARES_OF_EDGE = np.linspace(0, 1, 33)
# The GP's errors that are tried with each reading, in standard deviations. Larger ones are left to
# the probability, which is that of the best guess.
_ERRORS = np.append(0, 3 * np.exp(2j * np.pi * np.arange(12) / 12))


def worst_peak(
    loop: Loop, closed_loop_poles: Poles, transfer: Transfer | None, edges: Float[Array, " 2"]
) -> Scalar:
    """The largest `|transfer|` that a reading gives between two angles.

    It is infinite if one could be unstable, and 0 for a plant with no such poles.
    """
    loop, transfer = stop_gradient((loop, transfer))
    gp = loop.gp
    if gp.band is None:
        return jnp.zeros(())

    def at(angle: Scalar) -> Scalar:
        z = on_circle(angle)
        f = mean_at(gp, z) + jnp.sqrt(variance_at(gp, z)) * _ERRORS
        numerators = loop.numerators_with_leeway(z)
        bottom = numerators[0] + numerators[1]
        top = jnp.zeros(3) if transfer is None else transfer.numerator(numerators, z)
        least = abs(bottom[0] + bottom[1] * f) - abs(bottom[2])
        most = (abs(top[0] + top[1] * f) + abs(top[2])) * (angle >= edges[0]) * (angle <= edges[1])
        peak = jnp.max(jnp.where(least > 0, most / least, jnp.inf))
        return jnp.where((bottom[2] == 0) & (top[2] == 0), 0, peak)

    lowest = to_angle(gp.band[0], gp.dt, gp.omega_ref)
    # A notch in the controller makes a narrow dip in the gain, beside a pole of the loop.
    dips = jnp.minimum(jnp.append(abs(jnp.angle(closed_loop_poles)), edges), lowest)
    return jnp.max(jax.vmap(at)(jnp.append(lowest * _SHARES_OF_EDGE, dips)))
