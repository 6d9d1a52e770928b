"""Checks that rows are in order of time, and that the rows of several arguments are the same rows."""

from typing import Any

import numpy as np

from .._base.status import DataWarning, warn
from . import times
from .times import Times

# How many earlier rows show the usual step, and whether weekends are left out.
ROWS_RECALLED = 8


def disorder(index: Any, reading: Times) -> str | None:
    """What is wrong with the order of the labels, as the end of "its index ..."."""
    if (row := reading.disorder()) is None:
        return None
    if len(gaps := np.flatnonzero(reading.values != reading.values)):
        what = "time (NaN)" if reading.kind == times.NUMBER else "date (NaT)"
        return f"has a missing {what} at row {gaps[0]}. Drop that row, or give it its label."
    if reading.values[row] in reading.values[:row]:
        what = "date" if reading.kind in (times.DATE, times.ZONED) else "time"
        clock = " Local times need their zone where the clocks go back." if reading.kind == times.DATE else ""
        return f"has the duplicate {what} {index[row]}. Keep one row for each {what}.{clock}"
    convert = "" if reading.is_typed or reading.kind == times.NUMBER else " Make the labels true dates first."
    return (
        f"is not sorted in increasing order: {index[row]} comes after {index[row - 1]}. Sort the rows with "
        f".sort_index().{convert}"
    )


def point_out_disorder(name: str, fault: str) -> None:
    warn(
        f"{name}'s index {fault} The rows are taken as they stand. If the index is not time, drop it with "
        ".reset_index(drop=True).",
        DataWarning,
    )


def point_out_hole(name: str, before: Any, after: Any, has_inputs: bool) -> None:
    unless = " Ignore this if `inputs` gives the model each row's time step." if has_inputs else ""
    warn(
        f"{name}'s index has holes or uneven gaps, the first between {before} and {after}, but rows are "
        "taken as equal steps. Add the missing rows with .asfreq(...) or .reindex(...), or pass .to_numpy() "
        f"if each row is one step.{unless}",
        DataWarning,
    )


def check_index_of_readings(index: Any, has_inputs: bool, record: str) -> None:
    """Refuse true dates that are out of order. Point out other times that are, and unequal steps."""
    name, last = f"{record}y", None if index.dtype.kind in "iufmM" else index[-1]
    if isinstance(last, str) and last.strip(" :").lower() in ("total", "totals", "grand total", "sum"):
        warn(
            f"{name}'s last row is labelled {last!r}, but is taken as a reading. Drop it with .iloc[:-1].",
            DataWarning,
        )
        index = index[:-1]
    is_even = getattr(index, "freq", None) is not None and index.dtype.kind in "mM"
    if (is_even and index.is_monotonic_increasing) or not (readings := times.readings(index)):
        return
    if fault := disorder(index, readings[0]):
        if readings[0].is_typed:
            raise ValueError(f"y's index {fault}")
        point_out_disorder(name, fault)
    elif holes := min((reading.holes() for reading in readings), key=len):
        # Numbers that are uneven throughout are the times of irregular readings, whose steps inputs give.
        is_meant = has_inputs and readings[0].kind == times.NUMBER and len(holes) > max(1, len(index) / 10)
        if not is_meant:
            point_out_hole(name, index[holes[0] - 1], index[holes[0]], has_inputs)


def check_indexes_of_inputs(indexes: dict[str, Any], of_readings: Any, is_in_order: bool) -> None:
    """They must be those of y. Where y has none, a difference may be meant, as for a lagged input."""
    if of_readings is not None:
        for name in (name for name, index in indexes.items() if not is_same_index(index, of_readings)):
            raise ValueError(f"{name} has another index than y. Align them with .reindex(y.index).")
        return
    (first_name, first), *others = indexes.items()
    for name in (name for name, index in others if not is_same_index(index, first)):
        return warn(
            f"{name} has another index than {first_name}, but their rows are paired by position. Align them "
            "with .reindex(...), or pass .to_numpy() if that is meant.",
            DataWarning,
        )
    if is_in_order and (readings := times.readings(first)) and (fault := disorder(first, readings[0])):
        point_out_disorder(first_name, fault)


def rounding(index: Any) -> float:
    """How far rounding may have moved a label: a share of the labels' size, and far less than any step."""
    if index.dtype.kind != "f":
        return 0.0
    values = index.to_numpy(float, na_value=np.nan)
    share = 1e-9 if index.dtype.itemsize == 8 else 1e-6  # Room for a running sum of steps
    steps = np.diff(np.unique(values))
    return float(min(share * np.abs(values).max(initial=0), steps.min(initial=np.inf) / 100))


def is_same_index(first: Any, second: Any) -> bool:
    """Whether two indexes are equal, up to the rounding of floats."""
    if first.equals(second):
        return True
    if len(first) != len(second) or not all(index.dtype.kind in "iuf" for index in (first, second)):
        return False
    slack = max(rounding(first), rounding(second))
    gaps = first.to_numpy(float, na_value=np.nan) - second.to_numpy(float, na_value=np.nan)
    return slack > 0 and bool(np.all(np.abs(gaps) <= slack))
