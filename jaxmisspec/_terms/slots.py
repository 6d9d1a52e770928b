"""Terms as data, so that one compiled program serves every set of them that adds no state."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .now import Now, pick
from .term import EVERYWHERE, NOWHERE, PORTS, Term, Values

# Where terms from the menu act. Those that read no state are worked out for all rows before the filter runs.
PLACES = ("state", "sensor", "noise", "row")
_STEP, _ROW_STEP, _WHOLE, _REAL, _VALUES = 8, 4, 12, 56, 18


def _fields(kind: type) -> Iterator[tuple[str, bool, tuple[int, ...]]]:
    """The fields that are data: each name, whether it is a whole number, and its shape."""
    for field in dataclasses.fields(kind):
        if isinstance(field.default, (int, float, tuple)):
            yield field.name, np.asarray(field.default).dtype.kind != "f", np.shape(field.default)


@functools.cache
def _owner(kind: type) -> type:
    return next(base for base in kind.__mro__ if "effects" in vars(base))


def prototype(term: Term) -> Term:
    """What a term's code depends on. Its default fields give each vector its greatest length."""
    if not term._ports:
        return term
    kind = _owner(cast(type, type(term)))
    data = {name for name, _, _ in _fields(kind)}
    return kind(**{f.name: getattr(term, f.name) for f in dataclasses.fields(kind) if f.name not in data})


@functools.lru_cache(maxsize=256)
def _spans(model: Term) -> dict[str, tuple[int, tuple[int, ...]]]:
    """Where each parameter starts in a slot's values, and its shape."""
    spans, start = {}, 0
    for name, number in model.parameters().items():
        spans[name], start = (start, np.shape(number.start)), start + np.size(number.start)
    return spans


def _cut(row: Array, start: int, shape: tuple[int, ...]) -> Array:
    return row[start : start + shape[0]] if shape else row[start]


def place_of(port: str, place: int, states: int) -> str:
    return port if port != "equation" else "state" if place < states else "sensor"


def at_places(
    where: str,
    places: Int[np.ndarray, " places"],
    targets: Int[Any, "terms 2"],
    amounts: Float[Array, " terms"],
) -> Float[Array, " places"]:
    """The sum at each place, of the amounts that act there.

    Factors on a variance are summed as logarithms.
    """
    port, own = PORTS.index("equation" if where in PLACES[:2] else where), targets[:, 1:]
    is_there = (targets[:, :1] == port) & ((own == places[None]) | (own == EVERYWHERE))
    parts = jnp.where(is_there, amounts[:, None], 0)
    return jnp.sum(jnp.log1p(parts) if where == "variance" else parts, axis=0)


def _group(term: Term, states: int) -> str:
    return place_of(*term._target, states) if term._reads_states else "row"


class Slots(eqx.Module):
    """The terms that have code of their own, a caller's, come first.

    The others follow, sorted by where they act.
    """

    menu: tuple[Term, ...] = eqx.field(static=True)
    coded: tuple[Term, ...] = eqx.field(static=True)
    whole: Int[Any, "slots fields"]
    real: Float[Any, "slots fields"]
    choices: Int[Any, " slots"]  # Among those of the menu that act in the same place
    ends: Int[Any, " places"]
    targets: Int[Any, "row_slots 2"]  # The port and the place of each term that reads no state
    values: Float[Any, "slots values"]

    @classmethod
    def of(
        cls, terms: Sequence[Term], menu: tuple[Term, ...], states: int, dtype: Any
    ) -> tuple["Slots", list[int]]:
        """With no values yet, and each term's slot."""
        models = [prototype(term) for term in terms]
        ranks = [
            (PLACES.index(_group(term, states)), "") if model in menu else (-1, model.kind)
            for term, model in zip(terms, models, strict=True)
        ]
        order = sorted(range(len(terms)), key=ranks.__getitem__)
        count = _STEP * (1 + max(len(terms) - 1, 0) // _STEP)
        whole, real, choices = (
            np.zeros((count, _WHOLE), np.int32),
            np.zeros((count, _REAL), dtype),
            np.zeros(count, np.int32),
        )
        for slot, index in enumerate(order):
            term, model, starts = terms[index], models[index], [0, 0]
            for name, is_whole, shape in _fields(type(model)) if term._ports else ():
                value = np.ravel(getattr(term, name))
                (real, whole)[is_whole][slot, starts[is_whole] :][: len(value)] = value
                starts[is_whole] += int(np.prod(shape))
            if model in menu:
                choices[slot] = _offered(menu, _group(term, states)).index(model)
        ends = np.searchsorted([ranks[index][0] for index in order], np.arange(len(PLACES) + 1)).astype(
            np.int32
        )
        coded = tuple(models[index] for index in order[: ends[0]])
        width = max(
            [_VALUES, *(sum(np.size(n.start) for n in model.parameters().values()) for model in coded)]
        )
        targets = np.full(
            (_ROW_STEP * (1 + max(ends[-1] - ends[-2] - 1, 0) // _ROW_STEP), 2), NOWHERE, np.int32
        )
        for place, index in enumerate(order[ends[-2] :]):
            targets[place] = PORTS.index(terms[index]._target[0]), terms[index]._target[1]
        slots = cls(menu, coded, whole, real, choices, ends, targets, np.zeros((count, width), dtype))
        return slots, np.argsort(order).tolist()

    def positions(self, term: Term, slot: int) -> dict[str, Int[np.ndarray, " entries"]]:
        """Of a term's parameters, among the values when they are flat."""
        spans, first = _spans(prototype(term)), slot * self.values.shape[1]
        return {
            name: first + spans[name][0] + np.arange(np.size(n.start))
            for name, n in term.parameters().items()
        }

    def opened(self, model: Term, slot: Any) -> tuple[Term, Values]:
        rows, starts, fields = (pick(self.real, slot), pick(self.whole, slot)), [0, 0], {}
        for name, is_whole, shape in _fields(type(model)) if model._ports else ():
            fields[name] = _cut(rows[is_whole], starts[is_whole], shape)
            starts[is_whole] += int(np.prod(shape))
        values = pick(self.values, slot)
        return model._with(**fields), {name: _cut(values, *span) for name, span in _spans(model).items()}

    def _each(
        self, where: str, now: Now, take: Callable[[Array, Array, Array, Array], Array], blank: Array
    ) -> Array:
        """`take(total, slot, place, amount)` over the terms of one group. Only the slots in use cost time."""
        index = PLACES.index(where)

        def branch(model: Term, slot: Array) -> tuple[Array, Array]:
            term, values = self.opened(model, slot)
            (effect,) = term.effects(
                values, now.replace(past=pick(now.past, slot) if where == "row" else None)
            )
            amount = jnp.asarray(effect.amount, blank.dtype)
            return jnp.asarray(effect.place, jnp.int32), jnp.broadcast_to(amount, now.variables.shape[1:])

        def add(slot: Array, total: Array) -> Array:
            branches = [functools.partial(branch, model) for model in _offered(self.menu, where)]
            return take(
                total, slot - self.ends[index], *jax.lax.switch(pick(self.choices, slot), branches, slot)
            )

        return jax.lax.fori_loop(self.ends[index], self.ends[index + 1], add, blank)

    def by_row(self, now: Now) -> Float[Array, "rows row_slots"]:
        """The amounts of the terms that read no state. `now` has all rows, and a `past` for each slot."""
        blank = jnp.zeros((len(self.targets), now.variables.shape[1]), self.values.dtype)
        return self._each(
            "row", now, lambda every, k, _, own: jax.lax.dynamic_update_index_in_dim(every, own, k, 0), blank
        ).T

    def of_states(self, where: str, places: Int[np.ndarray, " places"], now: Now) -> Float[Array, " places"]:
        """The sum at each of these places, of the terms that may read the state."""
        blank = jnp.zeros(len(places), self.values.dtype)
        return self._each(
            where, now, lambda total, _, place, own: total + jnp.where(places == place, own, 0), blank
        )


def _offered(menu: tuple[Term, ...], where: str) -> list[Term]:
    """An equation's port is split, so that a reading does not wait for the terms of the states."""
    port = "equation" if where in PLACES[:2] else where
    return [model for model in menu if (model._target[0] == port if model._reads_states else where == "row")]
