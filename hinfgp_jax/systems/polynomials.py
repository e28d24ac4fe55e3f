"""Polynomials in `z` or `s`, as functions of `z` that are finite everywhere."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hinfgp_jax._core.compiling import array_module
from hinfgp_jax.systems.base import Point

_UNROLLED = 12  # longer polynomials compile sooner as a loop


def evaluate(
    coefficients: Float[Array, "*shape order+1"], z: Point, dt: float, omega_ref: Float[Array, ""]
) -> Complex[Array, "*shape"]:
    """Those in `s` are multiplied by one factor, which makes them polynomials in `z`."""
    xp = array_module()
    by_power = xp.moveaxis(xp.asarray(coefficients), -1, 0)
    if dt:
        return (
            functools.reduce(lambda x, y: x * z + y, by_power[1:], by_power[0] + 0 * z)
            if len(by_power) <= _UNROLLED
            else xp.polyval(by_power, z)
        )
    # Horner's rule in s = top / bottom, with the fractions cleared.
    top, bottom = (z - 1) / 2, (z + 1) / (2 * xp.asarray(omega_ref))
    value, power = by_power[0] + 0 * z, bottom
    for coefficient in by_power[1:]:
        value, power = value * top + coefficient * power, power * bottom
    return value


def sizes(
    coefficients: Float[Array, "*shape order+1"], z: Point, dt: float, omega_ref: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """Rounding leaves about `eps` times this in `evaluate`, however small its value is.

    Only polynomials in `z` cancel like that; those in `s` keep their digits.
    """
    return abs(coefficients).sum(axis=-1) if dt else abs(evaluate(coefficients, z, dt, omega_ref))


def stacked(*polynomials: Float[Array, " _"]) -> Float[Array, "count order+1"]:
    """Padded with leading zeros to one length."""
    length = max(map(len, polynomials))
    return jnp.stack([jnp.pad(x, (length - len(x), 0)) for x in polynomials])


def tustin(order: int, dt: Any) -> Float[np.ndarray, "order+1 order+1"]:
    """Takes coefficients in `s` to coefficients in `z`, with the fractions cleared."""
    roots = ([1] * (order - k) + [-1] * k for k in range(order + 1))
    return (dt / 2) ** np.arange(order + 1)[:, None] * np.array(
        [np.atleast_1d(np.poly(x)) for x in roots]
    )
