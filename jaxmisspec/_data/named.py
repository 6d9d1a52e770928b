"""Gives inputs the names and types of their frame, and matches the columns of two sets of inputs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.columns import BOOLEAN, INTEGER, REAL, ROUNDED, Columns, bare, is_columns
from .._base.status import DataWarning, warn


def of_frame(values: Float[Any, "rows *columns"], labels: Any, kinds: tuple[str, ...]) -> Any:
    """Only text is a name, since a number is a position."""
    if values.ndim == 1:
        return values if kinds == (REAL,) else Columns(values, None, kinds)
    return Columns(
        values, tuple(label.strip() if isinstance(label, str) else None for label in labels), kinds
    )


def with_header(values: Float[Any, "rows *columns"], source: Any) -> Any:
    """The numbers of `source` in their working precision, with its names and types if it has any."""
    if not is_columns(source):
        return values
    names, kinds = source.names, source.kinds
    if INTEGER in kinds and not isinstance(values, jax.core.Tracer):
        sizes = np.abs(np.asarray(values)).reshape(len(values), -1).max(axis=0)
        is_exact = sizes < 2.0 ** (np.finfo(values.dtype).nmant + 1)
        kinds = tuple(
            ROUNDED if kind == INTEGER and not fits else kind
            for kind, fits in zip(kinds, is_exact, strict=True)
        )
    return Columns(values, names, kinds)


def row_shapes(inputs: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: rows.shape[1:], bare(inputs))


def headers(inputs: PyTree) -> list[tuple[str | None, ...] | None]:
    """The column names of each array, where it has them."""
    return [node.names if is_columns(node) else None for node in jax.tree.leaves(inputs, is_leaf=is_columns)]


def _kind_that_holds(kind: str, column: Any) -> str:
    if isinstance(column, jax.core.Tracer):
        return REAL  # Its values cannot be seen, and a cast might cut them.
    column = np.asarray(column)
    return kind if np.array_equal(column, column != 0 if kind == BOOLEAN else np.round(column)) else REAL


def _like(own: Any, other: Any) -> Any:
    if not is_columns(other) or own.shape[1:] != other.shape[1:]:
        return own
    values = own.values if is_columns(own) else own
    if not is_columns(own) and own.dtype.kind in "biu":
        if other.names is None:
            return own
        values = own.astype(other.dtype)
    kinds = own.kinds if is_columns(own) else (REAL,) * len(other.kinds)
    if is_columns(own) and own.names != other.names and any(own.names or ()):
        if set(own.names or ()) != set(other.names or ()) or len(set(own.names or ())) < len(kinds):
            return own
        order = [(own.names or ()).index(name) for name in other.names or ()]
        values, kinds = values[:, order], tuple(kinds[position] for position in order)
    table = values.reshape(len(values), -1)
    kinds = tuple(
        _kind_that_holds(wanted, table[:, position]) if kind == REAL != wanted else kind
        for position, (kind, wanted) in enumerate(zip(kinds, other.kinds, strict=True))
    )
    return with_header(values, Columns(values, other.names, kinds))


def _paired(function: Callable[[Any, Any], Any], inputs: PyTree, others: PyTree) -> PyTree:
    nodes, structure = jax.tree.flatten(inputs, is_leaf=is_columns)
    partners = jax.tree.leaves(others, is_leaf=is_columns)
    if len(nodes) != len(partners):
        return inputs
    return jax.tree.unflatten(structure, map(function, nodes, partners))


def like(inputs: PyTree, others: PyTree, argument: str = "inputs") -> PyTree:
    """More rows for `others`: the same columns are put in their order, and nameless ones take their names."""
    inputs = _paired(_like, inputs, others)
    for own, wanted in zip(headers(inputs), headers(others), strict=False):
        if own and wanted and own != wanted and any(wanted) and len(own) == len(wanted):
            warn(
                f"{argument} has the columns {list(own)}, but the earlier inputs had {list(wanted)}. They "
                "are taken as they stand, so a model that reads by position may mix them up. Rename them.",
                DataWarning,
            )
    return inputs


def _under_header(own: Any, other: Any) -> Any:
    fits = is_columns(other) and not is_columns(own) and np.shape(own)[1:] == other.shape[1:]
    return Columns(own, other.names, other.kinds) if fits else own


def under_headers(inputs: PyTree, others: PyTree) -> PyTree:
    """Arrays that were taken out of `others`, with their names and types again."""
    return _paired(_under_header, inputs, others)


def restored(saved: PyTree, inputs: PyTree) -> PyTree:
    """Saved rows in the containers of `inputs`. They keep their own header, if it was saved."""
    return _paired(lambda given, own: _under_header(own, given), inputs, saved)


def joined(join: Callable[..., Any], inputs: Sequence[PyTree]) -> PyTree:
    """Inputs of one form, end to end. A column of integers stays one if it is so in all of them."""

    def join_parts(*parts: Any) -> Any:
        tables = [part for part in parts if is_columns(part)]
        if not tables:
            return join(*parts)
        first = next((table for table in tables if any(table.names or ())), tables[0])
        parts = tuple(_like(part, first) for part in parts)
        each = zip(*(part.kinds for part in parts if is_columns(part)), strict=True)
        has_reals = any(not is_columns(part) and part.dtype.kind == "f" for part in parts)
        widest = (REAL, ROUNDED, INTEGER, BOOLEAN).index
        kinds = tuple(REAL if has_reals else min(own, key=widest) for own in each)
        return Columns(join(*bare(parts)), first.names, kinds)

    return jax.tree.map(join_parts, *inputs, is_leaf=is_columns)
