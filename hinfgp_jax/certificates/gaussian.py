"""Expectations under a scalar normal law, with finite gradients when it degenerates."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from hinfgp_jax._core.arithmetic import polynomial
from hinfgp_jax.certificates.result import LOG_ZERO

TINY = 1e-150
SQRT_2PI = math.sqrt(2 * math.pi)
_PIVOT = 4.5


def _scaled_mills_ratio(mapped: Any) -> Any:
    x = _PIVOT * (1 + mapped) / (1 - mapped)
    return (x + _PIVOT) * erfcx(x / math.sqrt(2)) * SQRT_2PI / 2


_MILLS = chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_mills_ratio, 15)).tolist()


def safe_sqrt(x: ArrayLike, floor: ArrayLike = TINY) -> Float[Array, "..."]:
    return jnp.sqrt(jnp.maximum(x, floor))


def safe_log(x: Array) -> Float[Array, "..."]:
    """NaN stays NaN."""
    return jnp.where(x <= 0, LOG_ZERO, jnp.log(jnp.where(x <= 0, 1.0, x)))


def positive_part(mean: Array, std: Array) -> Float[Array, "..."]:
    """`E[max(X, 0)]`."""
    size = jnp.where(mean < 0, -mean, mean)
    ratio = jnp.minimum(size / std, 40.0)
    excess = (std - size * _mills_ratio(ratio)) * jnp.exp(-(ratio**2) / 2) * (1 / SQRT_2PI)
    return (mean + size) / 2 + jnp.maximum(excess, 0)


def log_below(x: Array) -> Float[Array, "..."]:
    """`log P(X < x)`, with a gradient that stays accurate far out in the tail."""
    size = jnp.where(x < 0, -x, x)
    log_tail = jnp.log(_mills_ratio(size) * (1 / SQRT_2PI)) - size**2 / 2
    return jnp.where(x < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))


def _mills_ratio(x: Array) -> Float[Array, "..."]:
    """`P(X > x) / density(x)` for `x >= 0`, to 1e-10.

    One polynomial compiles and runs several times faster than XLA's branching `erfc`.
    """
    scale = 1 / (x + _PIVOT)
    return polynomial(_MILLS, (x - _PIVOT) * scale) * scale


def log_within(half_width: Array, offset: Array, outside: ArrayLike) -> Float[Array, "..."]:
    """`log P(|X - offset| < half_width)`, or that of its complement if `outside`."""
    near, far = half_width - abs(offset), -half_width - abs(offset)
    first, second = log_below(jnp.stack([jnp.where(outside, -near, near), far]))
    inside = first + safe_log(-jnp.expm1(jnp.minimum(second - first, 0)))
    return jnp.where(outside, jnp.logaddexp(first, second), inside)
