"""A controller as a vector of its tunable values."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax import controllers
from hinfgp_jax._core.compiling import as_result
from hinfgp_jax.process.standard import standard_form
from hinfgp_jax.systems import polynomials
from hinfgp_jax.systems.blocks import in_samples, is_block, with_dt
from hinfgp_jax.systems.lti import LTI, as_lti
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
    period: Float[np.ndarray, ""] | None
    """If it is given, the controller counts time in samples and this is the sampling period."""

    def __init__(self, controller: Any, period: Any = None) -> None:
        self.period = period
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
            raw[end - leaf.size : end].reshape(leaf.shape)
            for end, leaf in zip(ends, leaves, strict=True)
        ]
        return eqx.combine(jax.tree.unflatten(tree, as_result(parts)), self.rest)

    def coefficients(self, raw: Any) -> Float[Array, "2 order+1"]:
        """Of the numerator and the denominator."""
        controller = self.build(raw)
        if self.period is not None:
            controller = in_samples(controller, self.period)
        lti = as_lti(controller, None, "controller")
        return polynomials.stacked(lti.num, lti.den)

    def for_any_period(self, dt: float) -> "Structure":
        """With the period as a traced value, unless a user's code might read it."""
        controller = self.build(self.given())
        parts = controller.parts if type(controller) is controllers.Series else [controller]
        if not dt or not all(
            type(x) is LTI or (is_block(x) and type(x).__module__.startswith(controllers.__name__))
            for x in parts
        ):
            return self
        return Structure(with_dt(standard_form(controller), 1.0, replace=True), np.float64(dt))
