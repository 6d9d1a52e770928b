"""The process-wide settings that a command may choose and a library may not."""

import os

import jax
import platformdirs

from . import cache_repair

_LEAST_SECONDS_CACHED = 0.1
_CACHE_BYTES = 2**29


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
    _cache_compiled_code()
    cache_repair.install()


def _cache_compiled_code() -> None:
    directory = jax.config.values["jax_compilation_cache_dir"]
    if directory is None:
        directory = _own_directory()
        jax.config.update("jax_compilation_cache_dir", directory)
    if not directory or "://" in directory:  # JAX can cap only a local directory.
        return
    for name, value in (
        ("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS_CACHED),
        ("jax_compilation_cache_max_size", _CACHE_BYTES),
    ):
        if name.upper() not in os.environ:
            jax.config.update(name, value)


def _own_directory() -> str | None:
    try:
        directory = platformdirs.user_cache_path("jaxmisspec", appauthor=False)
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code that will be run.
    except (OSError, RuntimeError):  # The latter if there is no home directory
        return None
    return str(directory) if os.access(directory, os.W_OK) else None
