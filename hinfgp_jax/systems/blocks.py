"""What the rest of the library may ask of a controller, beyond its public methods."""

import copy
from typing import Any

import equinox as eqx
import jax

from hinfgp_jax.systems.timebase import require_same_dt


class AbstractBlock(eqx.Module):
    """A part of a controller that may take its time base from the plant that it meets."""

    dt: float | None = eqx.field(static=True)


def is_block(node: Any) -> bool:
    return isinstance(node, AbstractBlock)


def with_dt(controller: Any, dt: float) -> Any:
    """`controller`, with `dt` given to every block in it that has no time base."""

    def bind(node: Any) -> Any:
        if not is_block(node):
            return node
        if node.dt is not None:
            require_same_dt(**{"the controller": node.dt, "the system it is combined with": dt})
            return node
        node = copy.copy(node)
        object.__setattr__(node, "dt", dt)
        return node

    return jax.tree.map(bind, controller, is_leaf=is_block)


def describe(controller: Any) -> str:
    """With the values of a user's arrays, which Equinox's `repr` leaves out."""
    if type(controller).__repr__ is eqx.Module.__repr__:
        return eqx.tree_pformat(controller, short_arrays=False, width=10_000)
    return repr(controller)
