"""Says when a call has come so often that it pays to compile all of it, or a faster form of it."""

import collections
import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax

# Measured: by then the host has lost a tenth of what the compilation costs, and such a loop seldom ends soon.
_CALLS_ON_HOST = 64
# With more readings, the arithmetic outweighs the cost of each NumPy call.
_MOST_READINGS = 2**13
_MOST_KEPT = 256
# Measured: about what a faster form adds to a compilation. To compile again costs twice that, or more.
_ADDED_SECONDS = 1.0


class Takeover:
    def __init__(self) -> None:
        self._counts: collections.Counter[int] = collections.Counter()

    def is_due(self, series: Any, *others: Any) -> bool:
        """Counts a call with these arguments."""
        if series.y.size > _MOST_READINGS:
            return False
        leaves, structure = jax.tree.flatten((series, others))
        # A hash, so that no model is kept alive.
        key = hash((structure, *(getattr(leaf, "shape", leaf) for leaf in leaves)))
        if key not in self._counts and len(self._counts) >= _MOST_KEPT:
            self._counts.clear()
        self._counts[key] += 1
        return self._counts[key] > _CALLS_ON_HOST


@dataclasses.dataclass
class Offer:
    """What one program would gain from the forms that run faster but take longer to compile."""

    seconds: float = 0  # In each call
    lost: float = 0  # So far

    def is_due(self) -> bool:
        """Counts a call."""
        self.lost += self.seconds
        return self.lost > 2 * _ADDED_SECONDS


_offer: contextvars.ContextVar[Offer | None] = contextvars.ContextVar("offer", default=None)
_expected_calls: contextvars.ContextVar[float] = contextvars.ContextVar("expected_calls", default=1)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def collecting(offer: Offer | None) -> contextlib.AbstractContextManager[None]:
    """For tracing a program. With None, it takes every faster form."""
    return _setting(_offer, offer)


def expecting(calls: float) -> contextlib.AbstractContextManager[None]:
    """What is traced in here will run about so many times. With 0 it never takes a faster form."""
    return _setting(_expected_calls, calls)


def is_worth_compiling(seconds: float) -> bool:
    """Whether to take a form that saves so much in each call. If not, enough calls will bring it in."""
    offer, calls = _offer.get(), _expected_calls.get()
    if not calls:
        return False
    if offer is None or seconds * calls >= _ADDED_SECONDS:
        return True
    offer.seconds += seconds
    return False
