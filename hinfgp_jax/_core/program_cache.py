"""Compiled programs on disk, found without tracing them, which JAX's own cache cannot do.

A program is known by the library's source and the structure of its arguments. That is sound only
if no code from elsewhere is traced, so only the command turns it on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import threading
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_DIGEST_BYTES = 32
_folder: Path | None = None
_one_at_a_time = threading.RLock()  # compiling changes a setting that all threads share


def keep_programs_in(folder: Path | None) -> None:
    """Programs are code: the folder is used only if nobody else can write to it."""
    global _folder
    _folder = None
    if folder is not None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        state = folder.stat()
        if sys.platform == "win32" or (state.st_uid == os.getuid() and not state.st_mode & 0o022):
            _folder = folder


def kept(jitted: Any, identity: tuple[Any, ...]) -> Callable[..., Any]:
    """`jitted`, by way of the disk. `identity` is its function, then its static arguments."""
    function, *static = identity
    name = f"{function.__module__}.{getattr(function, '__qualname__', '<unnamed>')}"
    programs: dict[Any, Any] = {}

    @functools.cache
    def is_portable() -> bool:
        return name.startswith("hinfgp_jax.") and "<" not in name and " at 0x" not in repr(static)

    def call(*arguments: list[Any]) -> Any:
        if _folder is None or not is_portable():
            return jitted(*arguments)
        types = tuple(_type_of(x) for arrays in arguments for x in arrays)
        if types not in programs:
            key = hashlib.sha256(repr((_environment(), name, static, types)).encode())
            path = _folder / key.hexdigest()
            with _one_at_a_time:
                if types not in programs:
                    programs[types] = _load(path) or _save(path, _compile(jitted.lower(*arguments)))
        return programs[types](*arguments)

    return call


def _type_of(array: Any) -> tuple[Any, ...]:
    """As `jax.typeof`, which would take longer than a small program runs."""
    aval = getattr(array, "aval", array)
    return aval.shape, aval.dtype, getattr(aval, "weak_type", False)


def _compile(lowered: Any) -> Any:
    """Past JAX's own cache, since what that returns loses its machine code when written again."""
    enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        reset_cache()
        return lowered.compile()
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        reset_cache()


def _load(path: Path) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        content = path.read_bytes()
        digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(body).digest() != digest:
            return None
        _register_linear_algebra()
        code, inputs, outputs = pickle.loads(body)
        return deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    except Exception:  # whatever is wrong with a cache, compiling mends it
        return None


def _save(path: Path, compiled: Any) -> Any:
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):  # a full disk, or a program that cannot be written
        body = pickle.dumps(serialize(compiled))
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(body).digest() + body)
        os.replace(file.name, path)
    return compiled


@functools.cache
def _register_linear_algebra() -> None:
    """JAX finds LAPACK's routines when it first lowers one, which a loaded program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


@functools.cache
def _environment() -> tuple[Any, ...]:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return (
        hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest(),
        [version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")],
        sorted(x for x in os.environ.items() if x[0].startswith(("XLA_", "JAX_"))),
        # Machine code is for one kind of processor, and a home folder may be shared by several.
        (sys.version, platform.node(), platform.machine(), jax.devices()[0].device_kind),
    )
