"""Looks into JAX's cache of compiled code, and ties the library's own caches to JAX's."""

import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from . import switch

# JAX holds a static argument for as long as it keeps the trace.
_hold = jax.jit(lambda _: None, static_argnums=0)


class _Held:
    def __init__(self) -> None:
        self.entries: dict[Any, Any] = {}


class Clearable:
    """A dict that `jax.clear_caches()` empties, for entries that hold a model's functions."""

    def __init__(self) -> None:
        self._held: Callable[[], _Held | None] = lambda: None

    @property
    def entries(self) -> dict[Any, Any]:
        if (held := self._held()) is None:
            held = _Held()
            _hold.eval_shape(held)
            self._held = weakref.ref(held)
        return held.entries

    def __bool__(self) -> bool:
        return (held := self._held()) is not None and bool(held.entries)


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
