"""Says when a call has come so often that it pays to compile all of it."""

import collections
from typing import Any

import jax

# Measured: by then the host has lost a tenth of what the compilation costs, and such a loop seldom ends soon.
_CALLS_ON_HOST = 64
# With more readings, the arithmetic outweighs the cost of each NumPy call.
_MOST_READINGS = 2**13
_MOST_KEPT = 256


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
