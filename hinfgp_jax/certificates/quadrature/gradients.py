"""Derivatives of scalars that come out of data-dependent loops.

A scalar's Jacobian is its gradient, so one rule that contracts a gradient with the tangents serves
forward and reverse mode alike. Nothing differentiates through the loop.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hinfgp_jax._core.compiling import on_host

Gradient = Callable[[Any, Any, Float[Array, ""], Any], Any]

_FEW_INPUTS = 6


def gradient_of(function: Callable[[Any], Float[Array, ""]], inputs: Any) -> Any:
    """For a few real inputs by forward mode, which compiles in half the time."""
    leaves = jax.tree.leaves(inputs)
    few = sum(x.size for x in leaves) <= _FEW_INPUTS and all(x.dtype.kind == "f" for x in leaves)
    return (jax.jacfwd if few else jax.grad)(function)(inputs)


def attach_gradient(
    inputs: Any, value: Float[Array, ""], found: Any, *, gradient: Gradient
) -> Float[Array, ""]:
    """`value`, as a function of `inputs`.

    `gradient(moving, still, value, found)` gives its gradient in `moving`, which with `still` is a
    partition of `inputs`. `found` is whatever else the loop left behind.
    """
    return value if on_host() else _attached(inputs, value, found, gradient=gradient)


@eqx.filter_custom_jvp
def _attached(inputs: Any, value: Float[Array, ""], found: Any, *, gradient: Gradient) -> Array:
    return value


@_attached.def_jvp
def _contract(primals: Any, tangents: Any, *, gradient: Gradient) -> tuple[Array, Array]:
    (inputs, _, found), tangent = primals, tangents[0]
    value = _attached(*primals, gradient=gradient)
    moves = jax.tree.map(lambda leaf: leaf is not None, tangent, is_leaf=lambda x: x is None)
    slopes = gradient(*eqx.partition(inputs, moves), value, found)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangent), strict=True)
    return value, sum((jnp.sum(slope * step).real for slope, step in pairs), jnp.zeros(()))
