"""The rows beyond the data: their inputs and their labels."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base import checks
from .._xla.compiling import is_plain_call
from . import alignment, arrays, frames, named, times
from .continuation import continue_index
from .labels import Labels
from .pool import Series
from .records import RecordLabels, about, in_order


def read_future(series: Series, labels: Labels, steps: int, future_inputs: PyTree) -> tuple[PyTree, Labels]:
    """The inputs and the labels of the next rows. For records, the inputs have a leading axis of them."""
    if not isinstance(labels, RecordLabels):
        return _read_one(series, labels, steps, future_inputs)
    names = labels.names
    given = [None] * len(names) if future_inputs is None else in_order("future_inputs", future_inputs, names)
    read = []
    for name, own, future in zip(names, labels.each, given, strict=True):
        with about(name):
            read.append(_read_one(series, own, steps, future))
    futures, each = zip(*read, strict=True)
    stack = np.stack if is_plain_call() else jnp.stack
    return jax.tree.map(lambda *parts: stack(parts), *futures), dataclasses.replace(labels, each=each)


def _read_one(series: Series, labels: Labels, steps: int, future_inputs: PyTree) -> tuple[PyTree, Labels]:
    checks.fits_in_memory(f"A forecast of {steps:,} steps", 4 * steps, series.y.dtype, "Ask for fewer steps.")
    future = arrays.read_inputs(future_inputs, steps, series.y.dtype, argument="future_inputs")
    shapes = [named.row_shapes(tree) for tree in (series.inputs, future)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"future_inputs must be like inputs, with {steps} rows. A row of inputs has shape {shapes[0]}, "
            f"and a row of future_inputs has {shapes[1]}."
        )
    given = frames.indexes("future_inputs", future_inputs)
    dated = [index for name, index in given.items() if _follows(name, index, labels.clock)]
    if dated:
        index = dated[0].copy(deep=True)
    else:
        index = None if labels.index is None else continue_index(labels.index, steps)
    labels = dataclasses.replace(labels, index=index, input_index=None)
    return named.like(future, series.inputs, "future_inputs"), labels


def _follows(name: str, index: Any, past: Any) -> bool:
    """Whether the index is of times after the past's. Dates that are not are refused."""
    readings, earlier = times.readings(index), times.readings(past)
    if not readings:
        return False
    fault = alignment.disorder(index, readings[0])
    recent = [reading.part(slice(-alignment.ROWS_RECALLED, None)) for reading in earlier]
    joined = [both for a in recent for b in readings if (both := a.followed_by(b)) is not None]
    if earlier and not joined:
        return False
    seam = len(recent[0].values) if recent else 0
    later = [both for both in joined if both.part(slice(seam - 1, None)).disorder() is None]
    if not fault and joined and not later:
        fault = f"begins at {index[0]}, but the data go up to {past[-1]}. Give the rows after that."
    if fault:
        if readings[0].is_typed or readings[0].kind in (times.DATE, times.ZONED):
            raise ValueError(f"{name}'s index {fault}")
        alignment.point_out_disorder(name, fault)
        return False
    holes = [[row - seam for row in both.holes() if row >= seam] for both in later if not both.disorder()]
    # Uneven dates are most likely meant, but not even ones that begin late.
    if holes and all(own == [0] for own in holes):
        alignment.point_out_hole(name, past[-1], index[0], has_inputs=True)
    return True
