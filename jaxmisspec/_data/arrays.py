"""Turns observations and inputs, in whatever form people have them, into arrays."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._base import checks
from .._base.columns import is_columns
from .._base.status import DataWarning, warn
from . import frames, named
from .labels import NO_LABELS, Labels


def default_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _numbers(name: str, value: Any) -> tuple[Any, Labels]:
    if isinstance(value, jax.Array):
        array: Any = value
    elif frames.is_frame(value):
        return frames.read_frame(name, value)[:2]
    elif _is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = np.asanyarray(value)
        except ValueError:
            raise ValueError(f"{name} has rows of unequal length. Fill the gaps with NaN.") from None
        if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "biuf":
            array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
        array = np.asarray(array)
        if array.dtype == object and array.ndim:
            items = [np.nan if frames.is_missing(item) else item for item in array.flat]
            if all(isinstance(item, numbers.Number) for item in items):
                array = np.array(items, dtype=float).reshape(array.shape)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"{name} must hold real numbers, not text, dates or other objects: it is a "
            f"{type(value).__name__} of {array.dtype}. Convert it to numbers."
        )
    return array, NO_LABELS


def check_room_for_readings(count: int, dtype: Any) -> None:
    """The least that any pass over the data takes: its copies, and a few residuals for each reading."""
    checks.fits_in_memory(f"A pass over {count:,} readings", 5 * count, dtype, "Pass fewer rows at a time.")


def read_observations(y: Any, has_inputs: bool) -> tuple[Any, Labels]:
    """y as an array of shape (N,) or (N, m), in its own type, and its labels."""
    array, labels = _numbers("y", y)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"y has shape {array.shape}, but must be (N,) or (N, m) with one row for each step. For a batch "
            "of series, use jax.vmap."
        )
    if any(map(jax.export.is_symbolic_dim, array.shape)):
        raise TypeError(
            f"y has the symbolic shape {array.shape}, but the lags and the fast paths depend on its "
            "length. Export for one length, and fill the end of a shorter series with NaN."
        )
    if array.size == 0:
        raise ValueError(f"y is empty: its shape is {array.shape}. Give at least one row and one column.")
    check_room_for_readings(array.size, array.dtype if array.dtype == np.float32 else default_dtype())
    frames.check_dates(labels.index, has_inputs)
    is_wide = default_dtype() == np.float32 and array.dtype.itemsize == 8
    if is_wide and (array.dtype.kind == "f" or np.abs(array).max() > 2**24):
        warn(
            "y holds float64 data, but JAX's x64 mode is off, so it is rounded to float32. Run "
            'jax.config.update("jax_enable_x64", True) at start-up, or pass float32 data.',
            DataWarning,
        )
        labels = dataclasses.replace(labels, was_rounded=True)
    return array, labels


def check_not_infinite(y: Float[np.ndarray, "rows channels"], labels: Labels) -> None:
    infinite = np.isinf(y)
    if infinite.any():
        row, channel = np.argwhere(infinite)[0]
        name = labels.channels(y.shape[1])[channel]
        raise ValueError(
            f"y is infinite at {labels.row(row)}, channel {name!r}. Mark a missing value with NaN."
        )


def is_column(value: Any) -> bool:
    """Whether a list is data, one item for each row, and not a pytree of such data."""
    return isinstance(value, list) and not any(
        getattr(leaf, "ndim", 0) or frames.is_frame(leaf) for leaf in jax.tree.leaves(value)
    )


def read_inputs(
    inputs: PyTree, rows: int, dtype: np.dtype, labels: Labels = NO_LABELS, argument: str = "inputs"
) -> PyTree:
    """Inputs as a pytree of arrays with `rows` rows. Integers stay integers, to serve as indices.

    A frame becomes `Columns`.
    """

    def read(path: tuple[Any, ...], leaf: Any) -> Any:
        name = argument + jax.tree_util.keystr(path)
        if frames.is_frame(leaf):
            values, own, kinds = frames.read_frame(name, leaf)
            array: Any = values
            leaf = named.of_frame(values, own.columns, kinds)
        else:
            array, own = _numbers(name, leaf.values if is_columns(leaf) else leaf)
        if array.shape[:1] != (rows,):
            raise ValueError(
                f"{name} has shape {array.shape}, but needs a length of {rows}: one row for each step. Put a "
                "constant in the model or in params."
            )
        if not frames.is_same_index(own.index, labels.index):
            raise ValueError(f"{name} has another index than y. Align them with .reindex(y.index).")
        if array.dtype.kind in "biu":
            return array
        if not isinstance(array, jax.core.Tracer) and not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(array))[0, 0]
            raise ValueError(
                f"{name} is missing (NaN) or infinite at {labels.row(row)}. Only y may have gaps: fill it in."
            )
        return named.with_header(array.astype(dtype), leaf)

    return jax.tree.map_with_path(read, inputs, is_leaf=lambda node: is_column(node) or is_columns(node))


def working_dtype(y: Any, params: PyTree) -> np.dtype:
    """float64 if it is on, unless the data are float32 and no parameter array is float64."""
    if y.dtype != np.float32:
        return default_dtype()
    strong = (leaf for leaf in jax.tree.leaves(params) if not getattr(leaf, "weak_type", False))
    has_double = any(getattr(leaf, "dtype", None) == np.float64 for leaf in strong)
    return default_dtype() if has_double else y.dtype
