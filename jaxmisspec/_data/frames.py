"""Reads pandas and polars objects, without importing either."""

import sys
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.columns import BOOLEAN, INTEGER, REAL
from .._base.status import DataWarning, warn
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


def _as_dates(index: Any) -> Any:
    """The index as dates or durations, or None if it holds something else."""
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind == "m":
        return pandas.TimedeltaIndex(index)
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
        return pandas.DatetimeIndex(index)
    return None


def check_dates(index: Any, has_inputs: bool) -> None:
    """Refuse dates that are out of order, and point out steps of unequal length."""
    last = None if index is None else index[-1]
    if isinstance(last, str) and last.strip(" :").lower() in ("total", "totals", "grand total", "sum"):
        warn(
            f"y's last row is labelled {last!r}, but is taken as a reading. Drop it with .iloc[:-1].",
            DataWarning,
        )
    dates = None if index is None else _as_dates(index)
    if dates is None or len(dates) < 2:
        return
    if dates.hasnans:
        raise ValueError("y's index has a missing date (NaT). Drop that row, or give it its date.")
    if dates.has_duplicates:
        raise ValueError(
            f"y's index has the duplicate date {index[dates.duplicated()][0]}. Keep one row for each date."
        )
    if not dates.is_monotonic_increasing:
        raise ValueError("y's dates are not sorted in increasing order. Sort them with y.sort_index().")
    hole = _first_hole(dates)
    if hole is not None:
        unless = " Ignore this if `inputs` gives the model each row's time step." if has_inputs else ""
        warn(
            f"y's date index has holes or uneven gaps, the first between {index[hole]} and "
            f"{index[hole + 1]}, but rows are taken as equal steps. Add the missing rows as NaN with "
            f"y.asfreq(...), or pass y.to_numpy() if each row is one step.{unless}",
            DataWarning,
        )


def _first_hole(dates: Any) -> int | None:
    if dates.freq is not None:
        return None
    steps = (dates[1:] - dates[:-1]).to_numpy() / np.timedelta64(1, "D")
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    if round(usual) == 1 and dates.dtype.kind == "M" and (dates.day_of_week < 5).all():
        days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
        steps, usual = np.busday_count(days[:-1], days[1:]), 1  # A weekend is no hole in working days.
    # Months and clock changes vary the step by less than this.
    uneven = np.flatnonzero(np.abs(steps - usual) > 0.2 * usual)
    return int(uneven[0]) if len(uneven) else None


def _infer_frequency(dates: Any) -> Any:
    # pandas warns that the type of the answer will change, and either type serves here.
    with warnings.catch_warnings(action="ignore"):
        return dates.inferred_freq


def continue_index(index: Any, steps: int) -> Any:
    """The next `steps` labels of an evenly spaced index, or None if it is not one."""
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.PeriodIndex):
        return pandas.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pandas.DatetimeIndex) and (frequency := index.freq or _infer_frequency(index)):
        return pandas.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    if index.dtype.kind in "iuf" and len(index) > 1 and not index.hasnans:
        step = index[1] - index[0]
        if np.allclose(np.diff(index), step, atol=_rounding(index)):
            return pandas.Index(index[-1] + step * np.arange(1, steps + 1), name=index.name)
    return None


def _rounding(index: Any) -> float:
    """How far rounding may have moved a label: a share of the labels' size, and far less than any step."""
    if index.dtype.kind != "f":
        return 0.0
    values = index.to_numpy(float, na_value=np.nan)
    share = 1e-9 if index.dtype.itemsize == 8 else 1e-6  # Room for a running sum of steps
    steps = np.diff(np.unique(values))
    return float(min(share * np.abs(values).max(initial=0), steps.min(initial=np.inf) / 100))


def is_same_index(first: Any, second: Any) -> bool:
    """Whether two indexes are equal, up to the rounding of floats. No index matches any."""
    if first is None or second is None or first.equals(second):
        return True
    if len(first) != len(second) or not all(index.dtype.kind in "iuf" for index in (first, second)):
        return False
    slack = max(_rounding(first), _rounding(second))
    gaps = first.to_numpy(float, na_value=np.nan) - second.to_numpy(float, na_value=np.nan)
    return slack > 0 and bool(np.all(np.abs(gaps) <= slack))
