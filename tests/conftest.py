import os

import jax

jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    # Compilation is most of the suite's time, and many tests compile the same programs.
    cache = str(config.rootpath / ".pytest_cache" / "jax")
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
    )
