"""Expectations under a scalar normal law, with finite gradients when it degenerates."""

import math

import jax.numpy as jnp
from jax.scipy.special import erf, log_ndtr
from jaxtyping import Array, ArrayLike, Float

from hinfgp_jax.certificates.certificate import LOG_ZERO

TINY = 1e-150
SQRT_2PI = math.sqrt(2 * math.pi)


def safe_sqrt(x: ArrayLike, floor: ArrayLike = TINY) -> Float[Array, "..."]:
    return jnp.sqrt(jnp.maximum(x, floor))


def safe_log(x: Array) -> Float[Array, "..."]:
    """NaN stays NaN."""
    return jnp.where(x <= 0, LOG_ZERO, jnp.log(jnp.where(x <= 0, 1.0, x)))


def positive_part(mean: Array, std: Array) -> Float[Array, "..."]:
    """`E[max(X, 0)]`."""
    ratio = jnp.clip(mean / std, -40, 40)
    value = std * jnp.exp(-(ratio**2) / 2) / SQRT_2PI + mean * (1 + erf(ratio / math.sqrt(2))) / 2
    return jnp.maximum(value, 0)


def log_below(x: Array) -> Float[Array, "..."]:
    """`log P(X < x)`. Far out, the gradient of `log_ndtr` would cancel, and overflow."""
    near = jnp.maximum(x, -1e3)
    return log_ndtr(near, series_order=5) - (x**2 - near**2) / 2


def log_within(half_width: Array, offset: Array, outside: ArrayLike) -> Float[Array, "..."]:
    """`log P(|X - offset| < half_width)`, or that of its complement if `outside`."""
    near, far = half_width - abs(offset), -half_width - abs(offset)
    first, second = log_below(jnp.stack([jnp.where(outside, -near, near), far]))
    inside = first + safe_log(-jnp.expm1(jnp.minimum(second - first, 0)))
    return jnp.where(outside, jnp.logaddexp(first, second), inside)
