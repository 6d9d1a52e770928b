"""A Jacobian with few entries in a row: all of them from a few derivatives, and cheap products with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import linalg
from .linear import State, linearize

Pattern = Bool[np.ndarray, "outputs states"]

# A product is written out term by term, so compile time grows with these.
_MOST_IN_SHORT_ROW = 6
_MOST_LONG_ROWS = 3


class Rows(NamedTuple):
    """Some rows of a matrix."""

    values: Float[Array, "rows width"]
    columns: Int[Any, "rows width"] | None = None  # None if all are there, in order

    def times(self, matrix: Float[Array, "states k"]) -> Float[Array, "rows k"]:
        if self.columns is None:
            return linalg.matmul(self.values, matrix)
        terms = [
            self.values[:, place, None] * matrix.at[self.columns[:, place]].get(mode="promise_in_bounds")
            for place in range(self.values.shape[1])
        ]
        return sum(terms[1:], terms[0])


class SparseMatrix(NamedTuple):
    short: Rows  # All rows, with zeros for the long ones
    long: dict[int, Float[Array, " states"]]  # Such as a season's sum

    def times(self, matrix: Float[Array, "states k"]) -> Float[Array, "rows k"]:
        product = self.short.times(matrix)
        for index, row in self.long.items():
            is_here = np.arange(len(product))[:, None] == index
            product = jnp.where(is_here, jnp.sum(row[:, None] * matrix, axis=0, keepdims=True), product)
        return product


def is_sparse(pattern: Pattern, may_have_long_rows: bool) -> bool:
    return np.sum(pattern.sum(axis=1) > _MOST_IN_SHORT_ROW) <= _MOST_LONG_ROWS * may_have_long_rows


def _colours(pattern: Pattern) -> Int[np.ndarray, " states"]:
    """Columns of one colour share no row, so one derivative gives them all."""
    colours = np.full(pattern.shape[1], -1)
    for index, column in enumerate(pattern.T):
        taken = colours[pattern[column].any(axis=0)]
        colours[index] = np.setdiff1d(np.arange(len(colours)), taken)[0]
    return colours


def linearize_sparsely(
    function: Callable[[State, PyTree], Array], x: State, u: PyTree, pattern: Pattern | None
) -> tuple[Float[Array, " outputs"], SparseMatrix]:
    """The function's value and its Jacobian, which is dense if there is no pattern."""
    if pattern is None:
        value, slope = linearize(function, x, u)
        return value, SparseMatrix(Rows(slope), {})
    colours, counts = _colours(pattern), pattern.sum(axis=1)
    seeds = (np.arange(colours.max() + 1)[:, None] == colours[None]).astype(x.dtype)
    value, sums = jax.vmap(
        lambda seed: jax.jvp(lambda at: function(at, u), (x,), (seed,)), out_axes=(None, 0)
    )(seeds)

    def entries(rows: Any, columns: np.ndarray, is_there: np.ndarray) -> Array:
        places = (colours[columns] * len(value) + rows).astype(np.int32)
        return jnp.where(is_there, sums.ravel().at[places].get(mode="promise_in_bounds"), 0)

    is_long, rows = counts > _MOST_IN_SHORT_ROW, np.arange(len(value))[:, None]
    columns = np.argsort(~pattern, axis=1, kind="stable")[:, : counts[~is_long].max(initial=1)]
    short = entries(rows, columns, pattern[rows, columns] & ~is_long[:, None])
    long = {int(row): entries(row, np.arange(len(x)), pattern[row]) for row in np.flatnonzero(is_long)}
    return value, SparseMatrix(Rows(short, columns.astype(np.int32)), long)
