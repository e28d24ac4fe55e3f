"""Hyperparameters that stay in range under any gradient step."""

import math
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from hinfgp_jax._core.validation import checked_scalar
from hinfgp_jax.systems.types import Scalar

# Past these, a sigmoid rounds to its limits and the square of an exponential leaves float64.
_LOGIT_LIMIT = 36.0
_LOG_LIMIT = 300.0


Tree = TypeVar("Tree")


class Fixed(eqx.Module):
    """What `fixed` returns.

    Attributes:
        value: The number that is kept.
    """

    value: Scalar


Hyperparameter = Scalar | Fixed
"""A starting value, or `fixed(value)`."""


def fixed(value: Scalar) -> Fixed:
    """Marks a hyperparameter that `fit` or `tune` must leave alone.

    Args:
        value: The value to keep, in the hyperparameter's own units.

    Returns:
        A marker to give to a kernel or controller in place of the number.

    Example:
        >>> import hinfgp_jax as hgp
        >>> hgp.kernels.Geometric(hgp.fixed(0.5))
        Geometric(sigma=1, alpha=fixed(0.5))
    """
    return Fixed(value)


class Parameter(eqx.Module):
    """A scalar between `low` and `high`, stored as an unconstrained leaf. Read it as `.value`.

    Args:
        value: The starting value, or `fixed(value)` to freeze it.
        low: The lower limit. With no upper limit, the value may equal it.
        high: The upper limit, which needs a lower one.
        closed: Let the value reach both limits, and reflect off them. This suits angles.
        name: For error messages.
    """

    raw: Float[Array, ""]
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    closed: bool = eqx.field(static=True)
    frozen: bool = eqx.field(static=True)

    def __init__(
        self,
        value: Hyperparameter,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        closed: bool = False,
        name: str = "value",
    ) -> None:
        if not low < high or (math.isinf(low) and math.isfinite(high)):
            raise ValueError(f"low must be below high, and finite if high is; got {low}, {high}")
        self.low, self.high = float(low), float(high)
        self.closed = closed and math.isfinite(high)
        self.frozen = isinstance(value, Fixed)
        value = value.value if isinstance(value, Fixed) else value
        if math.isinf(low):
            self.raw = checked_scalar(name, value)
        elif math.isinf(high):
            value = checked_scalar(name, value, lambda x: x >= low, f"at least {low:g}")
            self.raw = jnp.log(jnp.maximum(value - low, math.exp(-_LOG_LIMIT)))
        elif closed:
            self.raw = checked_scalar(
                name, value, lambda x: (x >= low) & (x <= high), f"from {low:g} to {high:g}"
            )
        else:
            span = f"strictly between {low:g} and {high:g}"
            value = checked_scalar(name, value, lambda x: (x > low) & (x < high), span)
            self.raw = jnp.log(value - low) - jnp.log(high - value)

    @property
    def value(self) -> Float[Array, ""]:
        """The number, within its limits."""
        low, width = self.low, self.high - self.low
        if math.isinf(low):
            return self.raw
        if math.isinf(width):
            return low + jnp.exp(jnp.clip(self.raw, -_LOG_LIMIT, _LOG_LIMIT))
        if self.closed:
            folded = jnp.mod(self.raw - low, 2 * width)
            return low + jnp.where(folded <= width, folded, 2 * width - folded)
        return low + width * jax.nn.sigmoid(jnp.clip(self.raw, -_LOGIT_LIMIT, _LOGIT_LIMIT))

    def __repr__(self) -> str:
        text = format_value(self.value) if eqx.is_array(self.raw) else repr(self.raw)
        return f"fixed({text})" if self.frozen else text


def format_value(value: Array) -> str:
    if isinstance(value, jax.core.Tracer) or value.ndim:
        return f"<array {value.shape}>"
    return f"{float(value):.6g}"


def _is_parameter(node: Any) -> bool:
    return isinstance(node, Parameter)


def partition(tree: Tree) -> tuple[Tree, Tree]:
    """Splits a tree into its free `Parameter`s and the rest; `equinox.combine` joins them.

    Give only the first part to an optimiser: weight decay would move a frozen leaf even though
    its gradient is zero.

    Args:
        tree: A kernel, GP, controller or any other pytree.

    Returns:
        Two trees shaped like it, each with `None` where the other has a leaf.
    """
    free = jax.tree.map(
        lambda node: _is_parameter(node) and not node.frozen, tree, is_leaf=_is_parameter
    )
    return eqx.partition(tree, free)


def hyperparameters(tree: PyTree) -> dict[str, Float[Array, ""]]:
    """The value of every `Parameter` in a kernel, GP or controller, by its path.

    Args:
        tree: A kernel, GP, controller or any other pytree.

    Returns:
        Values under names such as `"kernel.alpha"`, fixed ones included.
    """
    return {
        jax.tree_util.keystr(path).replace("._", ".").lstrip("."): node.value
        for path, node in jax.tree.leaves_with_path(tree, is_leaf=_is_parameter)
        if _is_parameter(node)
    }
