import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    # Compilation is most of the suite's time, and many tests compile the same programs.
    cache = str(config.rootpath / ".pytest_cache" / "jax")
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
    )


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    # Each one maps memory, and Linux aborts a process that passes 65,530 mappings.
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
