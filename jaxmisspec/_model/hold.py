"""Inputs within a step: the first-order hold, and a clock that runs on."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .._base.backend import namespace
from .._base.columns import INTEGER, REAL, Columns, is_columns
from .._base.status import DataWarning, warn

HOLDS = ("constant", "linear")

_is_in_model = contextvars.ContextVar("is_in_model", default=False)


class Ramp(NamedTuple):
    """The inputs of a row beside those of the row before. A loop over rows then needs no memory."""

    row: PyTree
    last: PyTree

    def at(self, left: Any) -> PyTree:
        """With this share of the step still to go."""

        def between(row: Any, last: Any) -> Any:
            return row + left * (last - row) if _is_real(row) or _is_real(last) else row

        return jax.tree.map(between, self.row, self.last)


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def row_of(u: PyTree) -> PyTree:
    return u.row if isinstance(u, Ramp) else u


def reads_last(function: Any) -> bool:
    """Whether one of a model's functions takes a `Ramp`."""
    return getattr(function, "_reads_last", False)


def _paired(rows: Any, before: Any) -> Ramp:
    """A column moves if it is real in either: a short batch of reals may happen to be whole numbers."""
    values, earlier = (own.values if is_columns(own) else own for own in (rows, before))
    xp = namespace(values, earlier)
    if _is_real(earlier) and not _is_real(values):
        values = values.astype(earlier.dtype)
    last = xp.concatenate([earlier.astype(values.dtype), values[:-1]])
    if not is_columns(rows):
        return Ramp(values, last)
    others = (
        before.kinds if is_columns(before) else [REAL if _is_real(earlier) else INTEGER] * len(rows.kinds)
    )
    kinds = tuple(REAL if other == REAL else own for own, other in zip(rows.kinds, others, strict=True))
    # A function may get the bare array, which no longer says what is whole.
    last = xp.where((np.array(kinds) == REAL).reshape(1, *values.shape[1:]), last, values)
    return Ramp(Columns(values, rows.names, kinds), Columns(last, rows.names, kinds))


def last_row(inputs: PyTree) -> list[Any]:
    """As a stream's state keeps it: the arrays and tables, each with one row."""
    return [rows[-1:] for rows in jax.tree.leaves(row_of(inputs), is_leaf=is_columns)]


def ramps(inputs: PyTree, before: list[Any] | None = None) -> Ramp:
    """Of all rows. `before` is the `last_row` of earlier ones. With none, the first row is held constant."""
    if isinstance(inputs, Ramp):
        return inputs
    nodes, structure = jax.tree.flatten(inputs, is_leaf=is_columns)
    if nodes and before is None and not any(are_real(inputs)):
        warn(
            'hold="linear" moves no input: all are integers or booleans, which are held over the step, as an '
            "index must be. Give those that should move as floats.",
            DataWarning,
        )
    pairs = list(map(_paired, nodes, [rows[:1] for rows in nodes] if before is None else before))
    return Ramp(*(jax.tree.unflatten(structure, [pair[side] for pair in pairs]) for side in range(2)))


def are_real(inputs: PyTree) -> list[bool]:
    """For each array, and each column of a table."""
    nodes = jax.tree.leaves(inputs, is_leaf=is_columns)
    each = ([kind == REAL for kind in node.kinds] if is_columns(node) else [_is_real(node)] for node in nodes)
    return [flag for flags in each for flag in flags]


@contextlib.contextmanager
def in_model() -> Iterator[None]:
    token = _is_in_model.set(True)
    try:
        yield
    finally:
        _is_in_model.reset(token)


def as_ramp(u: PyTree) -> Ramp:
    """A row with no last one is held constant. Within a model, that would pass unseen in every row."""
    if isinstance(u, Ramp):
        return u
    if _is_in_model.get():
        raise ValueError(
            'A function with hold="linear" was called from another, which hides the last row\'s inputs from '
            "it. Make it the model's transition or transition_cov itself, and put what follows it in "
            "`constraint`. Or keep the last row's values in `inputs` too, and call it as f(p, x, u, last_u)."
        )
    return Ramp(u, u)


def checked_time(time: Any) -> str | int | None:
    if time is None or isinstance(time, str):
        return time
    if isinstance(time, bool) or not isinstance(time, int | np.integer):
        raise TypeError(f'time must be the name of an input, such as "t", or its position, not {time!r}.')
    return int(time)


def _place_of_time(u: PyTree, time: str | int) -> tuple[int, int]:
    """The array or table that holds it, and the entry."""
    found, known = [], []
    for index, (path, node) in enumerate(jax.tree.leaves_with_path(u, is_leaf=is_columns)):
        names, size = getattr(node, "names", None) or (), np.size(jax.tree.leaves(node)[0])
        if not path and not np.ndim(jax.tree.leaves(node)[0]):
            return index, 0  # A lone series has lost its name.
        if not path and isinstance(time, int) and -size <= time < size:
            return index, time % size
        if isinstance(time, str) and names and (not path or time.strip() in names):
            node[time]  # A table names its own faults.
            found.append((index, names.index(time.strip())))
        key = (
            next(getattr(path[-1], k) for k in ("key", "name", "idx") if hasattr(path[-1], k))
            if path
            else None
        )
        found += [(index, 0)] * (key == time and size == 1)
        known += [own for own in (key if size == 1 else None, *names) if isinstance(own, str)]
    if len(found) != 1:
        remedy = checks.suggestion(time, known) if known else "Give inputs with that name or position."
        raise ValueError(
            f"time={time!r} must name one input with one number in each row, but names {len(found)}. {remedy}"
        )
    return found[0]


def with_clock(ramp: Ramp, time: str | int, length: Float[Array, ""]) -> Ramp:
    """The time begins one step before this row's, whatever the last row holds."""
    index, entry = _place_of_time(ramp.row, time)
    (rows, structure), lasts = jax.tree.flatten(ramp.row, is_columns), jax.tree.leaves(ramp.last, is_columns)
    table = rows[index]
    end, last = (jnp.asarray(jax.tree.leaves(own[index])[0], length.dtype) for own in (rows, lasts))
    pair: list[Any] = [end, jnp.where(np.arange(end.size).reshape(end.shape) == entry, end - length, last)]
    if is_columns(table):
        kinds = tuple(REAL if (k, own) == (entry, INTEGER) else own for k, own in enumerate(table.kinds))
        pair = [dataclasses.replace(table, values=values, kinds=kinds) for values in pair]
    rows[index], lasts[index] = pair
    return Ramp(jax.tree.unflatten(structure, rows), jax.tree.unflatten(structure, lasts))
