"""Compilation for searches on the host, which would otherwise spend most of their time in it.

Options are legal on an outermost `jit` only, so nothing here may be called under a trace.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from hinfgp_jax._core.compiling import LEAN, known_options, with_options

_UNOPTIMISED = ("xla_backend_optimization_level", 0)


def run_seldom(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compiles about four times sooner, and runs about six times slower."""
    return with_options(function, LEAN, _UNOPTIMISED)(*arguments)


class Often:
    """Calls `function(tree, x)` many times. The tree is flattened once."""

    def __init__(self, tree: Any) -> None:
        arrays, rest = eqx.partition(tree, eqx.is_array)
        self._arrays, array_tree = jax.tree.flatten(arrays)
        leaves, rest_tree = jax.tree.flatten(rest)
        self._static = (array_tree, rest_tree, tuple(leaves))

    def __call__(self, function: Callable[[Any, Any], Any], x: Any) -> Any:
        return jax.device_get(_compiled_flat()(function, self._static, self._arrays, x))


@functools.cache
def _compiled_flat() -> Any:
    def run(function: Callable[[Any, Any], Any], static: Any, arrays: Any, x: Any) -> Any:
        array_tree, rest_tree, leaves = static
        return function(eqx.combine(array_tree.unflatten(arrays), rest_tree.unflatten(leaves)), x)

    return jax.jit(run, static_argnums=(0, 1), compiler_options=known_options(LEAN))
