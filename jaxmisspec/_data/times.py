"""Reads a pandas index as time, whatever its type. What cannot be read as time is left alone."""

import contextlib
import re
import sys
import warnings
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# Saved states hold these words. A zoned date has an offset from UTC.
DATE, ZONED, DURATION, NUMBER = "date", "zoned", "duration", "number"

# Integers are most often row numbers, which a rightly sorted table has in any order. So they are time only
# under such a name, or within one of these ranges: years, and Unix time in s, ms, µs and ns.
_TIME_NAME = re.compile(r"^(t|ts|steps?|days?|weeks?|periods?)$|time|year|epoch|second|(\b|_)date")
_TIME_RANGES = ((1000, 3000), *((10**power // 2, 3 * 10**power) for power in (9, 12, 15, 18)))
_PACKED_DATES = {"%Y%m": (180001, 220000), "%Y%m%d": (18000101, 22000000)}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_TEXT = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d\d|\d{{4}}[-/.]\d\d?\b|\d\d?[-/.]\d{{4}}\b|\d{{4}}-?q[1-4]|\d{{8}}t\d"
    rf"|([a-z]+,? )?(\d\d?[-/. ]*)?{_MONTH}[-/., ]*\d\d?",
    re.IGNORECASE,
)
_CLOCK_TEXT = re.compile(r"(\d+ days?,? )?\d+:\d\d(:\d\d(\.\d+)?)?")
_OFFSET = r"(?<=:\d\d)(\.\d+)?\s?(?:Z|[+-]\d\d:?\d\d)$"


class Times(NamedTuple):
    kind: str
    values: np.ndarray  # Zoned dates are in UTC
    local: np.ndarray  # As a clock on the wall shows them
    is_typed: bool = False  # By the index's own type, and so beyond doubt

    def part(self, rows: slice) -> "Times":
        return Times(self.kind, self.values[rows], self.local[rows], self.is_typed)

    def followed_by(self, later: "Times") -> "Times | None":
        """Both end to end, or None if they do not measure time alike."""
        local = (self.local, later.local)
        if self.kind == later.kind:
            return Times(self.kind, np.concatenate([self.values, later.values]), np.concatenate(local))
        if {self.kind, later.kind} == {DATE, ZONED}:
            return Times(DATE, np.concatenate(local), np.concatenate(local))
        return None

    def disorder(self) -> int | None:
        """The first row that is not later than the one before it."""
        is_later = self.values[1:] > self.values[:-1]
        return None if is_later.all() else int(is_later.argmin()) + 1

    def holes(self) -> list[int]:
        """The rows that come after a step of unusual length."""
        if len(self.values) < 3:
            return []
        steps: Any = self.values[1:] - self.values[:-1]
        if steps.max() - (least := steps.min()) <= least / 5:
            return []
        steps = steps if self.kind == NUMBER else steps / np.timedelta64(1, "D")
        usual = np.partition(steps, middle := (len(steps) - 1) // 2)[middle]
        if self.kind in (DATE, ZONED) and round(usual) == 1:
            days = self.local.astype("datetime64[D]")
            if np.is_busday(days).all():  # A weekend is no hole in working days.
                steps, usual = np.busday_count(days[:-1], days[1:]), 1
        # Months and clock changes vary the step by less than this.
        return (np.flatnonzero(np.abs(steps - usual) > 0.2 * usual) + 1).tolist()


_latest: tuple[Any, Any, list[Times]] = (lambda: None, None, [])


def readings(index: Any) -> list[Times]:
    """Each way to read the index as time: none, one, or two for text such as 01/02/2024."""
    global _latest
    if index is None or not len(index):
        return []
    # Text is slow to parse, and a loop passes the same index again and again.
    watch, names, found = _latest
    if watch() is not index or names != list(index.names):
        found = list(_read(index))
        if len(found) > 1:
            found = [times for times in found if times.disorder() is None] or found
        if index.dtype.kind in "OU":
            _latest = weakref.ref(index), list(index.names), found
    return found


def _read(index: Any) -> Iterator[Times]:
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.MultiIndex):
        # The levels above may name the record. If they vary, they may as well count the years or the days.
        is_alone = all(len(index.unique(level)) == 1 for level in range(index.nlevels - 1))
        inner = _read(index.get_level_values(-1))
        yield from (t._replace(is_typed=False) for t in inner if is_alone or t.kind in (DATE, ZONED))
    elif isinstance(index, pandas.CategoricalIndex):
        inner = _read(pandas.Index(np.asarray(index), name=index.name))
        yield from (times._replace(is_typed=False) for times in inner)
    elif isinstance(index, pandas.IntervalIndex):
        yield from (times._replace(is_typed=False) for times in _read(index.left) if times.kind != NUMBER)
    elif index.dtype.kind in "iuf":
        yield from _of_numbers(index)
    else:
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            yield from _of_objects(index)


def _of_objects(index: Any) -> Iterator[Times]:
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.DatetimeIndex):
        yield _of_dates(index, is_typed=True)
    elif index.inferred_type == "period":
        yield _of_dates(pandas.PeriodIndex(index).to_timestamp(), isinstance(index, pandas.PeriodIndex))
    elif index.dtype.kind == "m" or index.inferred_type == "timedelta":
        values = pandas.TimedeltaIndex(index).to_numpy()
        yield Times(DURATION, values, values, is_typed=index.dtype.kind == "m")
    elif index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
        try:
            yield _of_dates(pandas.DatetimeIndex(index), is_typed=True)
        except (ValueError, TypeError):  # Mixed offsets, as across a clock change
            local = pandas.DatetimeIndex([moment.replace(tzinfo=None) for moment in index]).to_numpy()
            yield Times(ZONED, pandas.to_datetime(index, utc=True).tz_localize(None).to_numpy(), local, True)
    elif index.inferred_type in ("integer", "floating", "mixed-integer-float", "decimal"):
        yield from _of_numbers(pandas.to_numeric(index))
    elif pandas.api.types.infer_dtype(index, skipna=True) in ("string", "time"):
        yield from _of_text(index.astype(str))


def _of_dates(dates: Any, is_typed: bool = False) -> Times:
    if dates.tz is None:
        return Times(DATE, dates.values, dates.values, is_typed)
    return Times(ZONED, dates.tz_convert(None).to_numpy(), dates.tz_localize(None).to_numpy(), is_typed)


def _of_numbers(index: Any) -> Iterator[Times]:
    pandas = sys.modules["pandas"]
    is_named = bool(_TIME_NAME.search(str(index.name).lower()))
    if index.dtype.kind == "f":
        values = np.asarray(index, float) if not index.hasnans else index.to_numpy(float, na_value=np.nan)
        yield Times(NUMBER, values, values)
    elif (is_named or index.name is None) and not index.hasnans:
        least, most = index.min(), index.max()
        for spelling, (low, high) in _PACKED_DATES.items():
            if low <= least and most < high:
                with contextlib.suppress(ValueError):
                    yield _of_dates(pandas.to_datetime(index.astype(str), format=spelling))
                    return
        if is_named or any(low <= least and most < high for low, high in _TIME_RANGES):
            values = index.to_numpy(np.int64)
            yield Times(NUMBER, values, values)


def _of_text(index: Any) -> Iterator[Times]:
    pandas, first = sys.modules["pandas"], str(index[0]).strip()
    if re.fullmatch(r"-?\d+(\.\d+)?", first):
        yield from _of_numbers(pandas.to_numeric(index))
    elif _CLOCK_TEXT.fullmatch(first):
        values = pandas.to_timedelta(index + ":00" if first.count(":") == 1 else index).to_numpy()
        yield Times(DURATION, values, values)
    elif _DATE_TEXT.match(first):
        text, is_zoned = index.str.strip(), re.search(_OFFSET, first)
        with warnings.catch_warnings(action="ignore"):  # pandas remarks on each order that is tried
            parsed = _parsed(text)
        for moments, spelling in parsed:
            if is_zoned:
                local = pandas.to_datetime(text.str.replace(_OFFSET, r"\1", regex=True), **spelling)
                yield Times(ZONED, moments, local.to_numpy())
            else:
                yield Times(DATE, moments, moments)


def _parsed(text: Any) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """The distinct sets of dates that the text may stand for, each with the options that read it."""
    pandas = sys.modules["pandas"]
    orders = (False,) if text[0][:4].isdigit() else (False, True)
    guesses = filter(None, (pandas.tseries.api.guess_datetime_format(text[0], order) for order in orders))
    quick: list[dict[str, Any]] = [{"format": guess} for guess in ("ISO8601", *guesses)]
    for spellings in (quick, [{"format": "mixed", "dayfirst": order} for order in orders]):
        found: list[tuple[np.ndarray, dict[str, Any]]] = []
        for spelling in spellings:
            with contextlib.suppress(ValueError):
                moments = pandas.to_datetime(text, utc=True, **spelling).tz_localize(None).to_numpy()
                if not any(np.array_equal(moments, known, equal_nan=True) for known, _ in found):
                    found.append((moments, spelling))
        # Text with no year, such as "Jan 05", is read as of the year 1.
        if found := [pair for pair in found if not pair[0][0].astype("M8[Y]") < np.datetime64("1000")]:
            return found
    return []
