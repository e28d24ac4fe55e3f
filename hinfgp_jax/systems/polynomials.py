"""Polynomials in `z` or `s`, as functions of `z` that are finite everywhere."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hinfgp_jax.systems.base import Point


def evaluate(
    coefficients: Float[Array, "*shape order+1"], z: Point, dt: float, omega_ref: Float[Array, ""]
) -> Complex[Array, "*shape"]:
    """Those in `s` are multiplied by one factor, which makes them polynomials in `z`."""
    by_power = jnp.moveaxis(coefficients, -1, 0)
    if dt:
        return jnp.polyval(by_power, z)
    # Horner's rule in s = top / bottom, with the fractions cleared.
    top, bottom = (z - 1) / 2, (z + 1) / (2 * omega_ref)
    value, power = by_power[0] + 0 * z, bottom
    for coefficient in by_power[1:]:
        value, power = value * top + coefficient * power, power * bottom
    return value


def stacked(*polynomials: Float[Array, " _"]) -> Float[Array, "count order+1"]:
    """Padded with leading zeros to one length."""
    length = max(map(len, polynomials))
    return jnp.stack([jnp.pad(x, (length - len(x), 0)) for x in polynomials])


def tustin(order: int, dt: float) -> Float[np.ndarray, "order+1 order+1"]:
    """Takes coefficients in `s` to coefficients in `z`, with the fractions cleared."""
    roots = ([1] * (order - k) + [-1] * k for k in range(order + 1))
    return np.array([(dt / 2) ** k * np.atleast_1d(np.poly(x)) for k, x in enumerate(roots)])
