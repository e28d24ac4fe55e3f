"""`jit` with options that halve XLA's compile time on a CPU, at no cost in run time."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")

LEAN = ("xla_cpu_use_fusion_emitters", False)


def jit(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`. Options are legal on an outermost `jit` only, so others go without."""
    nested = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (with_options(function, LEAN) if _is_outermost() else nested)(*args, **kwargs)

    return call


@functools.cache
def with_options(function: Callable[..., Any], *options: tuple[str, Any]) -> Any:
    return eqx.filter_jit(function, compiler_options=known_options(*options))  # type: ignore[call-overload]


def known_options(*options: tuple[str, Any]) -> dict[str, Any]:
    return dict(filter(_is_known, options))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA retires options without notice."""
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _is_outermost() -> bool:
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return bool(get_opaque_trace_state() == outermost)
