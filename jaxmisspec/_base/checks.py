"""Checks of options and sizes, made before anything is compiled."""

import contextlib
import contextvars
import difflib
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from . import memory

# Reading the limits would cost a small call more than its work.
_ALWAYS_FITS = 2**24
_copies: contextvars.ContextVar[tuple[tuple[int, str], ...]] = contextvars.ContextVar("copies", default=())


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


@contextlib.contextmanager
def side_by_side(count: int, what: str) -> Iterator[None]:
    """Tells the checks of memory that what is traced here runs `count` times at once."""
    token = _copies.set((*_copies.get(), (count, what)) if count > 1 else _copies.get())
    try:
        yield
    finally:
        _copies.reset(token)


def fits_in_memory(what: str, count: int, dtype: Any, remedy: str) -> None:
    """Refuse `count` numbers that would take over half of the memory that the process may use."""
    needed = count * jnp.dtype(dtype).itemsize * math.prod(copies for copies, _ in _copies.get())
    if needed <= _ALWAYS_FITS:
        return
    size, source = memory.room()
    if needed > size / 2:
        each = "".join(f" for each of {copies:,} {name}" for copies, name in reversed(_copies.get()))
        fewer = " Or use fewer of those." if each else ""
        raise ValueError(
            f"{what}{each} would need {needed / 1e9:,.2f} GB. The limit is {size / 2e9:,.2f} GB, half of "
            f"{source}. {remedy}{fewer}"
        )


def room_for_states(states: int, channels: int, dtype: Any) -> None:
    """A step holds several matrices of this size: about 5 in the EKF, and 19 in the UKF."""
    size = 12 * states * (states + channels)
    fits_in_memory(f"The covariances of {states:,} states", size, dtype, "Use a model with fewer states.")
