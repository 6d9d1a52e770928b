"""The rows beyond the data: their inputs and their labels."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._xla.compiling import is_plain_call
from . import arrays, frames, named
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
    future = arrays.read_inputs(future_inputs, steps, series.y.dtype, argument="future_inputs")
    shapes = [named.row_shapes(tree) for tree in (series.inputs, future)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"future_inputs must be like inputs, with {steps} rows. A row of inputs has shape {shapes[0]}, "
            f"and a row of future_inputs has {shapes[1]}."
        )
    if labels.index is not None:
        labels = dataclasses.replace(labels, index=frames.continue_index(labels.index, steps))
    return named.like(future, series.inputs), labels
