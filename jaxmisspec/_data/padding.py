"""Pads a plain call's rows to one of a few lengths, so that series of like length share compiled code."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from .._base.results import replaced
from .._xla import switch
from .._xla.compiling import as_given, is_plain_call
from .problem import Problem

Series = TypeVar("Series")
Result = TypeVar("Result")

_FEWEST_PADDED = 16
# From here on the rows cost more than the call, so the lengths lie closer.
_LONG = 2**13


def padded_length(rows: int) -> int:
    """One of 4 lengths between two powers of 2, or of 16 if it is long: under a quarter is waste."""
    step = 1 if rows < _FEWEST_PADDED else 2 ** (rows.bit_length() - (3 if rows < _LONG else 5))
    return rows + -rows % step


def padded(series: Series) -> Series:
    """With missing rows at the end, and the true length as data. The inputs repeat their last row."""
    if not isinstance(series, Problem) or len(series.y) < _FEWEST_PADDED:
        return series
    if not (switch.is_tuned() and is_plain_call()):
        return series
    (rows, channels), inputs = series.y.shape, series.inputs
    y = np.empty((padded_length(rows), channels), series.y.dtype)
    y[:rows], y[rows:] = series.y, np.nan
    if inputs is not None and len(y) > rows:
        sources = np.minimum(np.arange(len(y)), rows - 1)
        inputs = jax.tree.map(lambda leaf: np.asarray(leaf)[sources], inputs)
    return series._replace(y=y, inputs=inputs, length=np.int32(rows))


@as_given.register
def _unpadded(problem: Problem) -> Problem:
    if problem.length is None or problem.length == len(problem.y):
        return problem
    y, inputs = first_rows((problem.y, problem.inputs), int(problem.length))
    return problem._replace(y=y, inputs=inputs, length=None)


def with_zero_rows(tree: Any) -> Any:
    """Each leaf with zeros at its end, up to the padded length."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        longer = np.zeros((padded_length(len(leaf)), *leaf.shape[1:]), leaf.dtype)
        longer[: len(leaf)] = leaf
        return longer

    return jax.tree.map(pad, tree) if switch.is_tuned() else tree


def first_rows(tree: Any, rows: int) -> Any:
    """Cut on the host, since a slice on a device is compiled for each length."""
    return jax.tree.map(
        lambda leaf: leaf[:rows] if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)[:rows], tree
    )


def trimmed(result: Result, fields: Iterable[str], rows: int) -> Result:
    """The result, with the padding taken off the fields that have a value for each row."""
    parts = {name: getattr(result, name) for name in fields}
    if len(jax.tree.leaves(parts)[0]) == rows:
        return result
    parts = first_rows(parts, rows)
    parts |= jax.device_put({name: part for name, part in parts.items() if not name.startswith("_")})
    return replaced(result, **parts)
