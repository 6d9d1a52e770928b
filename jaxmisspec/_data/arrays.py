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
from . import alignment, frames, named, times
from .labels import NO_LABELS, Labels

_ROWS_COMPARED = 1024


def default_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _host_array(name: str, value: Any) -> np.ndarray:
    """With NaN for what is masked or missing, and in the native byte order, which JAX takes for granted."""
    has_masked_rows = isinstance(value, (list, tuple)) and any(
        issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value))
    )
    try:
        array = np.ma.stack(value) if has_masked_rows else np.asanyarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length. Fill the gaps with NaN.") from None
    if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "biufO":
        array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
    array = np.asarray(array)
    if array.dtype == object and array.ndim:
        items = [np.nan if frames.is_missing(item) else item for item in array.flat]
        if all(isinstance(item, numbers.Number) for item in items):
            array = np.array(items, dtype=float).reshape(array.shape)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def read_numbers(name: str, value: Any) -> tuple[Any, Labels]:
    """An array in its own type, which may share the caller's memory, and its labels."""
    if isinstance(value, jax.Array):
        # A loop cannot run over rows that lie on several devices.
        is_spread = not isinstance(value, jax.core.Tracer) and not value.is_fully_replicated
        array: Any = np.asarray(value) if is_spread and value.is_fully_addressable else value
    elif frames.is_frame(value):
        return frames.read_frame(name, value)[:2]
    elif _is_traced(value):
        array = jnp.asarray(value)
    else:
        array = _host_array(name, value)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"{name} must hold real numbers, not text, dates or other objects: it is a "
            f"{type(value).__name__} of {array.dtype}. Convert it to numbers."
        )
    return array, NO_LABELS


def check_room_for_readings(count: int, dtype: Any) -> None:
    """The least that any pass over the data takes: its copies, and a few residuals for each reading."""
    checks.fits_in_memory(f"A pass over {count:,} readings", 5 * count, dtype, "Pass fewer rows at a time.")


def read_observations(y: Any, has_inputs: bool, record: str = "") -> tuple[Any, Labels]:
    """y as an array of shape (N,) or (N, m), in its own type, and its labels. Neither is the caller's."""
    array, labels = read_numbers("y", y)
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
        hint = (
            " If pandas read it from a file, check sep=." if len(array) and labels.index is not None else ""
        )
        raise ValueError(
            f"y is empty: its shape is {array.shape}. Give at least one row and one column.{hint}"
        )
    check_room_for_readings(array.size, array.dtype if array.dtype == np.float32 else default_dtype())
    if labels.index is not None:
        alignment.check_index_of_readings(labels.index, has_inputs, record)
        labels = Labels(labels.columns, labels.index.copy(deep=True))
    elif isinstance(array, np.ndarray):
        array = array.copy()
    if default_dtype() == np.float32 and _is_wider_than_float32(array):
        warn(
            f"y holds {array.dtype} data, but JAX's x64 mode is off, so it is rounded to float32. Run "
            'jax.config.update("jax_enable_x64", True) at start-up, or pass float32 data.',
            DataWarning,
        )
        labels = dataclasses.replace(labels, was_rounded=True)
    return array, labels


def _is_wider_than_float32(array: Any) -> bool:
    if array.dtype.kind not in "iu":
        return bool(array.dtype.itemsize > 4)
    return not isinstance(array, jax.core.Tracer) and np.abs(np.asarray(array, float)).max() > 2**24


def with_input_index(labels: Labels, inputs: PyTree) -> Labels:
    if labels.index is not None or not (indexes := frames.indexes("inputs", inputs)):
        return labels
    dated = next((index for index in indexes.values() if times.readings(index)), None)
    return dataclasses.replace(labels, input_index=dated)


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


def fits_jax(integers: Any) -> bool:
    """With x64 off, JAX would wrap larger integers round."""
    held = jax.dtypes.canonicalize_dtype(integers.dtype)
    if held == integers.dtype or not integers.size:
        return True
    return bool(np.iinfo(held).min <= integers.min() and integers.max() <= np.iinfo(held).max)


def _narrowed(name: str, array: Any, dtype: np.dtype) -> Any:
    """A copy in the working precision. It warns if that changes an integer, or blurs a column's steps."""
    if array.dtype.itemsize <= dtype.itemsize or isinstance(array, jax.core.Tracer) or not array.size:
        return array.astype(dtype)
    with np.errstate(over="ignore"):
        narrow = np.asarray(array).astype(dtype)
    remedy = 'Subtract an offset or rescale it, or use float64: jax.config.update("jax_enable_x64", True).'
    if np.isinf(narrow).any():
        raise ValueError(f"{name} holds numbers too large for {dtype}. {remedy}")
    # The last rows will do for reals, and are where a clock is rounded most.
    rows = slice(-_ROWS_COMPARED if array.dtype.kind == "f" else 0, None)
    exact = np.asarray(array, float)[rows]
    errors, steps = np.abs(narrow[rows].astype(float) - exact).max(axis=0), np.abs(exact[1:] - exact[:-1])
    usual = steps.sum(axis=0) / np.maximum(np.count_nonzero(steps, axis=0), 1)
    # A column that varies only by its own rounding, as the steps between times do, is a constant.
    varies = usual > 1e-11 * np.abs(exact[-1])
    if np.any((errors > usual / 20) & varies if array.dtype.kind == "f" else errors > 0):
        warn(f"{name} is rounded to {dtype}, by up to {errors.max():.2g}. {remedy}", DataWarning)
    return narrow


def read_inputs(
    inputs: PyTree, rows: int, dtype: np.dtype, labels: Labels = NO_LABELS, argument: str = "inputs"
) -> PyTree:
    """Inputs as a pytree of arrays with `rows` rows, none of which the caller can write into.

    Integers stay integers, to serve as indices, if JAX can hold them. A frame becomes `Columns`.
    """
    indexes = {}

    def read(path: tuple[Any, ...], leaf: Any) -> Any:
        name = argument + jax.tree_util.keystr(path)
        if frames.is_frame(leaf):
            values, own, kinds = frames.read_frame(name, leaf)
            array: Any = values
            leaf = named.of_frame(values, own.columns, kinds)
        else:
            array, own = read_numbers(name, leaf.values if is_columns(leaf) else leaf)
        if array.shape[:1] != (rows,):
            raise ValueError(
                f"{name} has shape {array.shape}, but needs a length of {rows}: one row for each step. Put a "
                "constant in the model or in params."
            )
        if own.index is not None:
            indexes[name] = own.index
        is_on_host = isinstance(array, np.ndarray)
        if array.dtype.kind in "biu" and (not is_on_host or fits_jax(array)):
            return array.copy() if is_on_host else array
        if not isinstance(array, jax.core.Tracer) and not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(array))[0, 0]
            raise ValueError(
                f"{name} is missing (NaN) or infinite at {labels.row(row)}. Only y may have gaps: fill it in."
            )
        return named.with_header(_narrowed(name, array, dtype), leaf)

    inputs = jax.tree.map_with_path(read, inputs, is_leaf=lambda node: is_column(node) or is_columns(node))
    if indexes:
        alignment.check_indexes_of_inputs(indexes, labels.index, is_in_order=argument == "inputs")
    return inputs


def working_dtype(y: Any, params: PyTree) -> np.dtype:
    """float64 if it is on, unless the data are float32 and no parameter array is float64."""
    if y.dtype != np.float32:
        return default_dtype()
    strong = (leaf for leaf in jax.tree.leaves(params) if not getattr(leaf, "weak_type", False))
    has_double = any(getattr(leaf, "dtype", None) == np.float64 for leaf in strong)
    return default_dtype() if has_double else y.dtype
