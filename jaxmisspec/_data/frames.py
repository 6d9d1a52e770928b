"""Reads pandas and polars objects, without importing either."""

import sys
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.columns import BOOLEAN, INTEGER, REAL
from .labels import Labels


def _is_from(library: str, value: Any) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, (module.Series, module.DataFrame))


def is_frame(value: Any) -> bool:
    return _is_from("pandas", value) or _is_from("polars", value)


def is_missing(value: Any) -> bool:
    return value is None or value is np.ma.masked or value is getattr(sys.modules.get("pandas"), "NA", None)


def _kind(column: Any) -> str:
    if _is_from("pandas", column):
        inferred = sys.modules["pandas"].api.types.infer_dtype(column)
        return {"integer": INTEGER, "boolean": BOOLEAN}.get(inferred, REAL)
    is_boolean = column.dtype == sys.modules["polars"].Boolean
    return INTEGER if column.dtype.is_integer() else BOOLEAN if is_boolean else REAL


def read_frame(name: str, frame: Any) -> tuple[Float[np.ndarray, "rows *columns"], Labels, tuple[str, ...]]:
    """The numbers of a Series or DataFrame, with NaN for what is missing, and the kind of each column."""
    is_pandas = _is_from("pandas", frame)
    is_series = not hasattr(frame, "columns")
    if is_series:
        series = [frame]
    else:
        series = [column for _, column in frame.items()] if is_pandas else frame.get_columns()
    read = _pandas_column if is_pandas else _polars_column
    columns = [read(column) for column in series]
    for column, values in zip(series, columns, strict=True):
        if values is None:
            raise TypeError(
                f"{name} has a column {column.name!r} of type {column.dtype}, which holds text, dates or "
                "other things than numbers. Drop it, convert it to numbers, or make it the index."
            )
    table = np.stack(columns, axis=1) if columns else np.empty((len(frame), 0))
    names = None if is_series and frame.name in (None, "") else tuple(column.name for column in series)
    labels = Labels(names, frame.index if is_pandas else None)
    return table[:, 0] if is_series else table, labels, tuple(map(_kind, series))


def _pandas_column(column: Any) -> Any:
    pandas = sys.modules["pandas"]
    if column.dtype == object:
        kind = pandas.api.types.infer_dtype(column, skipna=True)
        is_numeric = kind in ("empty", "floating", "integer", "mixed-integer-float", "decimal", "boolean")
    else:
        kind = column.dtype.kind
        is_numeric = kind == "b" or (pandas.api.types.is_numeric_dtype(column) and kind != "c")
    if not is_numeric:
        return np.full(len(column), np.nan) if column.isna().all() else None
    return column.to_numpy(np.float32 if column.dtype == np.float32 else np.float64, na_value=np.nan)


def _polars_column(column: Any) -> Any:
    polars = sys.modules["polars"]
    if not (column.dtype.is_numeric() or column.dtype in (polars.Boolean, polars.Null)):
        return None
    return (column if column.dtype == polars.Float32 else column.cast(polars.Float64)).to_numpy()


def indexes(name: str, tree: PyTree) -> dict[str, Any]:
    """The index of each pandas object in the tree, by its name in a message."""
    if tree is None or "pandas" not in sys.modules:
        return {}
    leaves = jax.tree.leaves_with_path(tree, is_leaf=_holds_numbers)
    return {
        name + jax.tree_util.keystr(path): leaf.index for path, leaf in leaves if _is_from("pandas", leaf)
    }


def _holds_numbers(node: Any) -> bool:
    """Spares a walk through a long list."""
    return isinstance(node, list) and bool(node) and isinstance(node[0], (int, float))
