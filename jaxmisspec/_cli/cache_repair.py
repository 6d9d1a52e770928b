"""Mends the cache of compiled code. JAX warns of an entry that it cannot read, but never writes over it."""

import contextlib
import glob
import re
import warnings
from pathlib import Path
from typing import Any

import jax

from .._xla import cache

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.*?)'")


def install() -> None:
    """Delete a damaged entry when JAX warns of it, which is just before it compiles and saves it again."""
    if not (setting := jax.config.values["jax_compilation_cache_dir"]):
        return
    directory, show = Path(setting), warnings.showwarning

    def repair_or_show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if not (match := _UNREADABLE.match(str(message))):
            return show(message, *args, **kwargs)
        with contextlib.suppress(OSError):
            for entry in directory.glob(f"{glob.escape(match[1])}-*-cache"):
                if not cache.is_whole(entry):
                    entry.unlink(missing_ok=True)

    warnings.showwarning = repair_or_show
    warnings.filterwarnings("always", _UNREADABLE.pattern)
    # The cache only saves time.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    if jax.config.values["jax_compilation_cache_max_size"] != -1:
        _restore_access_times(directory)


def _restore_access_times(directory: Path) -> None:
    """A run that is killed as it writes leaves an entry without its time, and then JAX can save no other."""
    with contextlib.suppress(OSError):
        for entry in directory.glob("*-cache"):
            if not (time := entry.with_name(entry.name.removesuffix("cache") + "atime")).exists():
                time.touch()
