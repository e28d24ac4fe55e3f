"""A controller as a vector of its tunable values."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hinfgp_jax.systems.lti import LTI
from hinfgp_jax.systems.parameters import Parameter


def is_atom(node: Any) -> bool:
    return isinstance(node, Parameter | LTI)


def is_tunable(atom: Any) -> bool:
    """Free `Parameter`s are, and floating-point arrays outside any `LTI`."""
    if isinstance(atom, Parameter):
        return not atom.frozen
    return eqx.is_array(atom) and atom.dtype.kind == "f"


class Structure(eqx.Module):
    free: Any
    rest: Any

    def __init__(self, controller: Any) -> None:
        mask = jax.tree.map(is_tunable, controller, is_leaf=is_atom)
        self.free, self.rest = eqx.partition(controller, mask)
        if not self.size:
            raise ValueError(
                "controller has nothing to tune. Use a class from hinfgp_jax.controllers, or an "
                "Equinox module with to_lti() that holds Parameters or floating-point arrays."
            )

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.free))

    def given(self) -> Float[np.ndarray, " size"]:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.free)], dtype=float)

    def build(self, raw: Any) -> Any:
        leaves, tree = jax.tree.flatten(self.free)
        ends = np.cumsum([leaf.size for leaf in leaves])
        parts = [
            jnp.asarray(raw[end - leaf.size : end].reshape(leaf.shape))
            for end, leaf in zip(ends, leaves, strict=True)
        ]
        return eqx.combine(jax.tree.unflatten(tree, parts), self.rest)
