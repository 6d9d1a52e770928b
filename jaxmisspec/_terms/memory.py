"""The clock and the past inputs of a repaired model. They are states, so it takes the inputs as they were."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .term import Term


class Timed(NamedTuple):
    """A row of inputs, with what a memory would know."""

    u: PyTree
    age: Float[Any, "*rows"] | None  # Of the rows before this one
    time: Float[Any, "*rows"] | None
    past: Any  # For each of an extension's `terms`
    of_slots: Any = None  # `Slots.by_row`
    of_block: Any = None  # `Matrices.by_row`, if the steps may be uneven


class Memory:
    """A count of the rows, the time if the steps may be uneven, and each delayed input's last values."""

    def __init__(self, terms: Sequence[Term], may_be_uneven: bool) -> None:
        self._delays = [term._delay for term in terms]
        self._depths: dict[int, int] = {}
        for column, rows in filter(None, self._delays):
            self._depths[column] = max(self._depths.get(column, 0), rows + 1)
        self._counts = bool(self._depths) or any(term.counts_rows for term in terms)
        self._keeps_time = may_be_uneven and any(term._reads_time for term in terms)
        clock = ["rows"] * self._counts + ["time"] * self._keeps_time
        self._firsts = {
            column: len(clock) + sum(list(self._depths.values())[:k]) for k, column in enumerate(self._depths)
        }
        self.names = clock + ["past_input"] * sum(self._depths.values())
        self.size = len(self.names)

    def advanced(self, memory: Float[Array, " memory"], inputs: Float[Array, " inputs"], steps: Any) -> Array:
        if not self.size:
            return memory
        is_first, parts = memory[0] < 0.5, [memory[:1] + 1]
        if self._keeps_time:
            parts.append(memory[1:2] + jnp.where(is_first, 0, steps))
        for column, first in self._firsts.items():
            now = inputs[column : column + 1]
            parts += [now, jnp.where(is_first, now, memory[first : first + self._depths[column] - 1])]
        return jnp.concatenate(parts)

    def read(self, memory: Float[Array, " memory"], u: PyTree) -> Timed:
        """From the memory of the same row."""
        count = memory[0] - 1 if self._counts else None
        past = [delay and memory[self._firsts[delay[0]] + delay[1]] for delay in self._delays]
        return Timed(u, count, memory[1] if self._keeps_time else count, past)
