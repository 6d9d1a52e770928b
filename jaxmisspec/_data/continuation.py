"""The labels that come after an evenly spaced index."""

import sys
import warnings
from typing import Any

import numpy as np

from . import alignment, times


def continue_index(index: Any, steps: int) -> Any:
    """The next `steps` labels, or None if the index has no one step."""
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.PeriodIndex):
        return _later_periods(index, steps)
    if isinstance(index, pandas.DatetimeIndex):
        return _later_dates(index, steps)
    if isinstance(index, pandas.TimedeltaIndex) and index.freq is not None:
        return pandas.timedelta_range(index[-1], periods=steps + 1, freq=index.freq, name=index.name)[1:]
    readings = times.readings(index)
    if not readings and index.dtype.kind in "iu" and not index.hasnans:
        return _later_numbers(index, steps)
    found = [later for reading in readings if (later := _later_times(index, reading, steps)) is not None]
    return found[0].rename(index.name) if len(found) == 1 else None


def _later_times(index: Any, reading: times.Times, steps: int) -> Any:
    pandas = sys.modules["pandas"]
    own = pandas.Index(reading.values)
    if reading.kind in (times.NUMBER, times.DURATION):
        return _later_numbers(index if index.dtype.kind == "f" else own, steps)
    if reading.kind == times.DATE:
        return _later_dates(own, steps)
    # Mixed offsets name no zone. Hours go on in the last offset, and days by the clock on the wall.
    zone = getattr(index[-1], "tzinfo", None) or "UTC"
    later = _later_dates(own.tz_localize("UTC").tz_convert(zone), steps)
    return _later_dates(pandas.Index(reading.local), steps) if later is None else later


def _later_numbers(index: Any, steps: int) -> Any:
    if len(index) < 2 or index.hasnans:
        return None
    values = np.asarray(index, {"f": float, "m": None}.get(index.dtype.kind, np.int64))
    gaps = np.diff(values)
    is_real = index.dtype.kind == "f"
    if not (
        np.allclose(gaps, gaps[0], atol=alignment.rounding(index)) if is_real else np.all(gaps == gaps[0])
    ):
        return None
    return sys.modules["pandas"].Index(values[-1] + gaps[0] * np.arange(1, steps + 1), name=index.name)


def _later_periods(index: Any, steps: int) -> Any:
    gaps = np.diff(index.asi8)
    if len(set(gaps)) > 1 and (dates := _later_dates(index.to_timestamp(), steps)) is not None:
        return dates.to_period(index.freq)  # Working days
    step = np.sort(gaps)[(len(gaps) - 1) // 2] if len(gaps) else index.freq.n
    ordinals = index.asi8[-1] + step * np.arange(1, steps + 1)
    return type(index).from_ordinals(ordinals, freq=index.freq, name=index.name)


def _later_dates(dates: Any, steps: int) -> Any:
    pandas = sys.modules["pandas"]
    # pandas warns that the type of the answer will change, and either type serves here.
    with warnings.catch_warnings(action="ignore"):
        frequency = dates.freq or dates.inferred_freq
    if not frequency:
        return None
    offset = pandas.tseries.frequencies.to_offset(frequency)
    is_of_calendar = isinstance(offset, pandas.offsets.Day) or not isinstance(offset, pandas.offsets.Tick)
    if dates.tz is None or not is_of_calendar:
        return pandas.date_range(dates[-1], periods=steps + 1, freq=offset, name=dates.name)[1:]
    # Where the clocks change, a day's hour may come twice or not at all.
    local = pandas.date_range(dates[-1].tz_localize(None), periods=steps + 1, freq=offset, name=dates.name)
    return local[1:].tz_localize(dates.tz, ambiguous=np.ones(steps, bool), nonexistent="shift_forward")
