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
    # Roots at exactly 0, as of a delay, are divided out and sit out the iteration.
    powers = jnp.arange(1, order + 1)
    degree = jnp.max(jnp.where(monic[1:] != 0, powers, 0))
    live = powers <= degree
    # A power of 2 brings the largest roots near the unit circle without rounding.
    log_scale = jnp.max(jnp.log2(jnp.abs(monic[1:])) / powers)
    log_scale = jnp.where(degree > 0, log_scale, 0.0)
    shift = jnp.round(log_scale).astype(int)
    scaled = jnp.roll(jnp.ldexp(monic, -shift * jnp.arange(order + 1)), order - degree)
    slope = jnp.polyder(scaled)
    ignored = jnp.eye(order, dtype=bool) | ~live[None]

    def residual_and_noise(z: Array) -> tuple[Array, Array]:
        size = jnp.polyval(abs(scaled), abs(z), unroll=1)
        return jnp.polyval(scaled, z, unroll=1), 2 * _EPS * size + 1e-280

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = state
        residual, noise = residual_and_noise(z)
        repulsion = jnp.sum(jnp.where(ignored, 0, 1 / (z[:, None] - z[None])), axis=1)
        step = residual / (jnp.polyval(slope, z, unroll=1) - residual * repulsion)
        moving = live & (abs(residual) > noise / 2) & (abs(step) > _EPS * abs(z))
        return jnp.where(moving, z - step, z), jnp.any(moving), count + 1

    turns = (powers + 0.3) / jnp.maximum(degree, 1)
    start = 2 ** (log_scale - shift) * jnp.exp(2j * jnp.pi * turns) * (1 + turns / order)
    z, _, _ = jax.lax.while_loop(
        lambda state: state[1] & (state[2] < _MAX_SWEEPS),
        sweep,
        (start, jnp.array(True), jnp.array(0)),
    )
    residual, noise = residual_and_noise(z)
    log_spread = jnp.sum(jnp.log(jnp.where(ignored, 1, abs(z[:, None] - z[None]))), axis=1)
    radii = degree * jnp.exp(jnp.log(abs(residual) + noise) - log_spread)
    scale = jnp.where(jnp.isfinite(monic).all(), jnp.ldexp(1.0, shift), jnp.nan)
    return jnp.where(live, z, 0) * scale, jnp.where(live, radii, 0) * scale
