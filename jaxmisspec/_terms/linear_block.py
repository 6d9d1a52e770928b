"""The hidden states of the library's own kinds, as matrices.

All of them are linear in their states and in the model's variables. So the matrices can be read off their
code on the host, and one compiled program serves every set of them that has as many states.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import linalg
from .now import Now
from .term import NOWHERE, PORTS, Term, Values

_STEP = 2


class Matrices(NamedTuple):
    """Each acts on the block's states and then the variables."""

    rates: Float[Any, "states inputs"]
    effects: Float[Any, "2 states inputs"]  # In a transition, and in a reading. A term's is in its first row
    start: Float[Any, "states inputs+2"]  # Then a constant mean, and the variance
    feedback: Float[Any, "states channels"]  # z gains (1 + z) times this, of the squared innovations less 1
    by_row: Float[
        Any, "rows states inputs+1"
    ]  # The next value, and then the noise. One row, if steps are even


class LinearBlock(NamedTuple):
    matrices: Matrices
    has_next: Bool[Any, " states"]
    targets: Int[Any, "2 states 2"]  # Each effect's port and place

    @property
    def size(self) -> int:
        return len(self.has_next)

    def _inputs(self, now: Now) -> Float[Array, " inputs"]:
        return jnp.concatenate([now.z[-self.size :], now.variables])

    def amounts(self, now: Now) -> tuple[Int[Array, "states 2"], Float[Array, " states"]]:
        side = int(now.in_reading)
        return self.targets[side], linalg.matvec(self.matrices.effects[side], self._inputs(now))

    def rates(self, now: Now) -> Float[Array, " states"]:
        return linalg.matvec(self.matrices.rates, self._inputs(now))

    def _of_row(self, now: Now) -> Float[Array, "states inputs+1"]:
        return self.matrices.by_row[0] if now.of_block is None else now.of_block

    def following(self, now: Now, integrated: Float[Array, " states"]) -> Float[Array, " states"]:
        return jnp.where(
            self.has_next, linalg.matvec(self._of_row(now)[:, :-1], self._inputs(now)), integrated
        )

    def noises(self, now: Now) -> Float[Array, " states"]:
        return self._of_row(now)[:, -1]

    def start(self, now: Now) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        table = self.matrices.start
        return linalg.matvec(table[:, :-2], self._inputs(now)) + table[:, -2], table[:, -1]

    def fed(self, z: Float[Array, " states"], squares: Float[Array, " channels"]) -> Float[Array, " states"]:
        return z + (1 + z) * linalg.matvec(self.matrices.feedback, squares - 1)


class Reader:
    """Reads the block of some terms, by calling their methods on unit vectors."""

    def __init__(
        self,
        terms: Sequence[Term],
        states: int,
        variables: int,
        channels: int,
        steps: Any,
        is_continuous: bool,
    ) -> None:
        counts = [len(term.states) for term in terms]
        self.size, self.firsts = sum(counts) + -sum(counts) % _STEP, np.cumsum([0, *counts]).tolist()
        self._terms, self._channels, self._rows = terms, channels, np.size(steps)
        units = np.eye(
            self.size + variables, self.size + variables + 1
        )  # The last column gives the constants
        self._units, steps = units[: self.size], steps if np.ndim(steps) == 0 else steps[:, None]
        self._now = Now(units[self.size :], states, steps=steps, is_continuous=is_continuous)

    def _moment(self, index: int, in_reading: bool = False) -> Now:
        return self._now.replace(
            z=self._units[self.firsts[index] : self.firsts[index + 1]], in_reading=in_reading
        )

    def _effect(self, index: int, values: Values, in_reading: bool) -> Any:
        (effect,) = self._terms[index].effects(values, self._moment(index, in_reading))
        return effect

    def blank(self) -> Matrices:
        size, inputs = self.size, self._units.shape[1] - 1
        shapes = (
            (size, inputs),
            (2, size, inputs),
            (size, inputs + 2),
            (size, self._channels),
            (self._rows, size, inputs + 1),
        )
        return Matrices(*map(np.zeros, shapes))

    def matrices(self, index: int, values: Values) -> Matrices:
        """Of one term, with zeros for the others."""
        term, first, now, found = self._terms[index], self.firsts[index], self._moment(index), self.blank()
        for side in range(2):
            found.effects[side, first] = np.atleast_2d(self._effect(index, values, bool(side)).amount)[0, :-1]
        fed = term._feedback(values, now.replace(z=np.zeros(len(term.states))), 1 + np.eye(self._channels))
        for k, (state, (mean, variance)) in enumerate(
            zip(term.dynamics(values, now), term.start(values, now), strict=True)
        ):
            zeros = np.zeros(self._units.shape[1])
            found.rates[first + k] = (state.rate + zeros)[:-1]
            found.by_row[:, first + k] = zeros if state.next is None else state.next
            found.by_row[:, first + k, -1:] = state.noise
            mean = mean + zeros
            found.start[first + k], found.feedback[first + k] = (
                [*(mean[:-1] - mean[-1]), mean[-1], variance],
                fed[k],
            )
        return found

    def block(self, values: Sequence[Values], dtype: Any) -> LinearBlock:
        """With matrices of zeros."""
        has_next, targets = np.zeros(self.size, bool), np.full((2, self.size, 2), NOWHERE, np.int32)
        for index, (term, own, first) in enumerate(zip(self._terms, values, self.firsts, strict=False)):
            has_next[first : first + len(term.states)] = [
                one.next is not None for one in term.dynamics(own, self._moment(index))
            ]
            for side in range(2):
                port, place, _ = self._effect(index, own, bool(side))
                targets[side, first] = PORTS.index(port), place
        return LinearBlock(Matrices(*(own.astype(dtype) for own in self.blank())), has_next, targets)
