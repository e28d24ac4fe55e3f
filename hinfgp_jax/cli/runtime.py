"""The settings of JAX and of the output that a library leaves to the program."""

import gc
import io
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

_WORTH_CACHING_SECONDS = 0.0  # even the smallest program loads sooner than it compiles


def escape_unprintable_output() -> None:
    """A character that the output's code page lacks must not cost the whole report."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


_OBJECTS_PER_COLLECTION = 100_000  # imports and tracing make many objects, and little garbage


def configure_jax(own_process: bool = False) -> None:
    """In a process of its own, the command traces nobody else's code, and so can cache more."""
    if own_process:
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
    import jax

    from hinfgp_jax._core.program_cache import keep_programs_in

    jax.config.update("jax_enable_x64", True)
    if own_process:
        _run_in_one_thread(jax.config)
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return
    try:
        folder = jax.config.jax_compilation_cache_dir or _user_cache() / "hinfgp_jax"  # type: ignore[attr-defined]
        # The cache holds programs, so nobody else may write to it.
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        keep_programs_in(Path(folder) / "programs" if own_process else None)
    except (OSError, RuntimeError) as error:
        print(f"hinfgp: running without a compilation cache ({error})", file=sys.stderr)
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_CACHING_SECONDS)


def _run_in_one_thread(config: Any) -> None:
    """Our programs are small: on a CPU, handing one to another thread takes as long as it runs."""
    os.environ.setdefault("PJRT_NPROC", "1")
    if "jax_cpu_enable_async_dispatch" in config.values:
        config.update("jax_cpu_enable_async_dispatch", False)


def _user_cache() -> Path:
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    if (chosen := Path(os.environ.get(variable, ""))).is_absolute():
        return chosen
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
