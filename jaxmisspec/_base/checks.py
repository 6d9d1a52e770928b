"""Checks of options and sizes, made before anything is compiled."""

import difflib
import functools
import numbers
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

_ASSUMED_MEMORY = 16 * 2**30


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer (static under jit), not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def burn_in(value: Any, rows: int) -> int:
    if whole_number("burn_in", value, 0) >= rows:
        raise ValueError(f"burn_in={value} leaves none of the {rows} rows of y. Lower it.")
    return int(value)


def probability(name: str, value: Any) -> Any:
    if not isinstance(value, jax.core.Tracer) and not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.05, not {value!r}.")
    return value


def suggestion(name: Any, known: Sequence[str]) -> str:
    """The end of an error message about an unknown name."""
    close = difflib.get_close_matches(str(name), known, n=1)
    listing = ", ".join(map(repr, known[:20])) + (", ..." if len(known) > 20 else "")
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from {listing}."


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. {suggestion(value, choices)}")
    return value


def random_key(key: Any) -> jax.Array:
    """A typed key, from either kind of JAX key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if shape == (2,) and dtype == jnp.uint32:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")


@functools.cache
def _device_memory() -> int:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows
        return _ASSUMED_MEMORY


def fits_in_memory(what: str, count: int, dtype: Any, remedy: str) -> None:
    """Refuse `count` numbers that would take over half of the device's memory."""
    needed, limit = count * jnp.dtype(dtype).itemsize, _device_memory() // 2
    if needed > limit:
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB. The limit is {limit / 1e9:.1f} GB, half of this "
            f"device's memory. {remedy}"
        )
