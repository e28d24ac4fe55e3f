"""Polynomial roots with error radii, on any device.

`jnp.roots` goes through a non-symmetric eigensolver, which runs on the host and gives no error
bound. A stability verdict needs one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

_EPS = 2.0**-52
_MAX_SWEEPS = 1000


@jax.jit
def enclose_roots(
    coefficients: Float[Array, " order+1"],
) -> tuple[Complex[Array, " order"], Float[Array, " order"]]:
    """Centres and radii of disks whose union holds every root. Not differentiable.

    The centres come from Aberth's iteration, and the radii from Weierstrass's corrections.
    """
    monic = jax.lax.stop_gradient(coefficients / coefficients[0])
    order = len(monic) - 1
    if order == 0:
        return jnp.zeros(0, complex), jnp.zeros(0)
    # Scale so that every root is within 2, and nudge exact zeros so that they cannot underflow.
    powers = jnp.arange(1, order + 1)
    log_sizes = jnp.log(jnp.abs(monic[1:]))
    log_scale = jnp.max(log_sizes / powers)
    log_scale = jnp.where(jnp.isneginf(log_scale), 0.0, log_scale)
    scaled = jnp.append(1.0, jnp.sign(monic[1:]) * jnp.exp(log_sizes - powers * log_scale))
    nudge = max(1e-20**order, 1e-250)
    scaled = scaled.at[-1].add(nudge)
    rounding = _EPS * (2 * order + 4 * jnp.abs(log_scale) * order + 4)
    slope = jnp.polyder(scaled)
    own = jnp.eye(order, dtype=bool)

    def residual_and_noise(z: Array) -> tuple[Array, Array]:
        return jnp.polyval(scaled, z, unroll=1), jnp.polyval(abs(scaled), abs(z), unroll=1)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = state
        residual, size = residual_and_noise(z)
        repulsion = jnp.sum(jnp.where(own, 0, 1 / (z[:, None] - z)), axis=1)
        step = residual / (jnp.polyval(slope, z, unroll=1) - residual * repulsion)
        moving = (abs(residual) > 4 * _EPS * size) & (abs(step) > _EPS * abs(z))
        return jnp.where(moving, z - step, z), jnp.any(moving), count + 1

    start = jnp.exp(2j * jnp.pi * (powers + 0.3) / order) * (1 + 0.1 * powers / order)
    z, _, _ = jax.lax.while_loop(
        lambda state: state[1] & (state[2] < _MAX_SWEEPS),
        sweep,
        (start, jnp.array(True), jnp.array(0)),
    )
    residual, size = residual_and_noise(z)
    log_spread = jnp.sum(jnp.log(jnp.where(own, 1, abs(z[:, None] - z))), axis=1)
    radii = order * jnp.exp(jnp.log(abs(residual) + rounding * size + 2 * nudge) - log_spread)
    return z * jnp.exp(log_scale), radii * jnp.exp(log_scale)
