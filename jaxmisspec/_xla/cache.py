"""Looks into JAX's cache of compiled code."""

from pathlib import Path

from . import switch


def is_whole(entry: Path) -> bool:
    """Whether the entry is known to be readable. On the plain path none is."""
    if not switch.is_tuned():
        return False
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError as error:
        switch.give_up(error)
        return False
    try:
        decompress_executable(entry.read_bytes())
    except Exception:  # Each of JAX's compressors has its own.
        return False
    return True
