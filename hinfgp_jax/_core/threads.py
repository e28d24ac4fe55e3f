"""Independent searches side by side. Each spends half its time waiting for a compiled call."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")
U = TypeVar("U")

_THREADS = 3  # more would only queue for the interpreter


def overlapped(function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """As `map`, but it takes a few items ahead."""
    errors, device = np.geterr(), jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(item: T) -> U:
        # A thread does not inherit what `with` blocks have set.
        with np.errstate(**errors), jax.enable_x64(True), jax.default_device(device):
            return function(item)

    with ThreadPoolExecutor(_THREADS) as pool:
        begun = deque[Future[U]]()
        for item in items:
            begun.append(pool.submit(call, item))
            if len(begun) > _THREADS:
                yield begun.popleft().result()
        yield from (x.result() for x in begun)
