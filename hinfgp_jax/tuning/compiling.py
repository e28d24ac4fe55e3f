"""Compilation for searches on the host."""

import functools
from typing import Any

from hinfgp_jax._core.compiling import bind, jit


def run_seldom(function: Any, *arguments: Any) -> Any:
    return jit(function)(*arguments)


def Often(tree: Any) -> Any:
    bound = functools.cache(lambda function: bind(function, tree))
    return lambda function, x: bound(function)(x)
