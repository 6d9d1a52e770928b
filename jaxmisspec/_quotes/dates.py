"""Reading the dates and expiries of a quote table, each column in one order of day, month and year."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .cells import distinct_cells
from .date_spellings import CERTAIN, ORDERS, Readings, date_readings, has_month_name

if TYPE_CHECKING:
    import pandas as pd

_NAMES = ("date", "expiry")
_LONGEST_MATURITY = np.timedelta64(3653, "D")
_IN_WORDS = {
    "dmy": "with the day first",
    "mdy": "with the month first",
    "ymd": "with the year first",
    "serial": "as a spreadsheet's serial number",
}


@dataclasses.dataclass(frozen=True)
class _Column:
    source: pd.Series
    days: dict[str, np.ndarray]
    """The whole column, in each order that reads all of it."""
    style: str = ""
    """The separator of the cells whose reading depends on the order, or "named" if they name the month."""


class _Reading(NamedTuple):
    """One order for each of the two columns, and how much sense the table then makes."""

    orders: tuple[str, ...]
    impossible_share: float
    weekends: bool
    span: int
    regular_expiries: bool


def read_dates(
    source: Mapping[str, pd.Series], date_order: str | Mapping[str, str] | None
) -> dict[str, pd.Series]:
    import pandas as pd

    given = dict(date_order) if isinstance(date_order, Mapping) else dict.fromkeys(_NAMES, date_order)
    if any(name not in _NAMES or order not in (None, *ORDERS) for name, order in given.items()):
        raise ValueError(
            f"date_order must be one of {ORDERS}, or give one for each column, as in "
            f"{{'date': 'dmy', 'expiry': 'mdy'}}, but is {date_order!r}."
        )
    columns = [_read_column(source[name], given.get(name)) for name in _NAMES]
    dates = {}
    for name, column, order in zip(_NAMES, columns, _choose_orders(*columns), strict=True):
        # Columns of real dates keep their resolution, and others get the one that pandas gives to text.
        like = column.source if isinstance(column.source.array, pd.arrays.DatetimeArray) else None
        unit = pd.to_datetime(["2000-01-01"]).unit if like is None else like.dt.unit
        dates[name] = pd.Series(column.days[order]).dt.as_unit(unit)
    return dates


def _read_column(column: pd.Series, given: str | None) -> _Column:
    import pandas as pd

    if str(column.dtype) in ("period[D]", "period[B]"):
        column = column.dt.to_timestamp()
    if isinstance(column.array, pd.arrays.DatetimeArray):
        return _Column(column, {CERTAIN: column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")})

    places, cells = distinct_cells(column)
    readings = [date_readings(cell) for cell in cells]
    if not all(readings):
        raise ValueError(
            f"Column {column.name!r} must hold dates, but holds {cells[readings.index({})]!r}. Correct that "
            "cell, or convert the column with pandas.to_datetime and its format, or its unit and time zone."
        )
    if not given:
        _refuse_day_counts(column, cells, readings)
    # One sure serial number settles the others, and they say nothing about the order of dates beside them.
    if any(list(found) == ["serial"] for found in readings):
        readings = [{CERTAIN: found["serial"]} if "serial" in found else found for found in readings]
    open_cells = {cell: found for cell, found in zip(cells, readings, strict=True) if CERTAIN not in found}
    days = {
        order: np.array([*(found.get(order) or found[CERTAIN] for found in readings), None], "datetime64[D]")
        for order in (_fitting_orders(column, open_cells, given) if open_cells else [CERTAIN])
    }
    if len(days) == 1:
        _refuse_half_converted(column, readings, *days)
    style = _style(str(next(iter(open_cells), "")))
    return _Column(column, {order: values[places] for order, values in days.items()}, style)


def _style(cell: str) -> str:
    if has_month_name(cell):
        return "named"
    separator = re.search(r"\d([-/. ])\d+\1", cell)
    return separator[1] if separator else ""


def _fitting_orders(column: pd.Series, cells: Mapping[Any, Readings], given: str | None) -> list[str]:
    tried = [given] if given else [o for o in ORDERS if any(o in found for found in cells.values())]
    misfits = {order: [cell for cell, found in cells.items() if order not in found] for order in tried}
    if fitting := [order for order in tried if not misfits[order]]:
        return fitting
    reasons = ", and ".join(f"{misfits[order][0]!r} is no date in the order {order!r}" for order in tried)
    if given:
        raise ValueError(
            f"Column {column.name!r} does not follow date_order: {reasons}. If the two columns differ, give "
            "one for each, as in date_order={'date': 'dmy', 'expiry': 'mdy'}."
        )
    raise ValueError(f"Column {column.name!r} mixes ways of writing dates: {reasons}. Write them in one way.")


def _refuse_day_counts(column: pd.Series, cells: list[Any], readings: list[Readings]) -> None:
    """Days since 1960 or 1970 can look like packed dates: 21721 is 21 June 2019, or 02/17/21."""
    if not all(re.fullmatch(r"\s*\d{5}(\.0*)?\s*", str(cell)) for cell in cells):
        return
    for cell, found in zip(cells, readings, strict=True):
        if "serial" not in found:
            order, day = next(iter(found.items()))
            raise ValueError(
                f"Column {column.name!r} is ambiguous: {cell!r} is {day} {_IN_WORDS[order]}, or a count of "
                f"days, as in SAS, Stata and R. Give date_order={order!r}, or convert the column with "
                "pandas.to_datetime, unit='D' and its origin."
            )


def _refuse_half_converted(column: pd.Series, readings: list[Readings], order: str) -> None:
    """A spreadsheet set to the other order swaps the dates that it can, and leaves the rest as text."""
    real = [found[CERTAIN] for found in readings if CERTAIN in found]
    text = [found[order] for found in readings if CERTAIN not in found]
    if not (real and text) or max(day.day for day in real) > 12 or min(day.day for day in text) <= 12:
        return
    swapped = [day.replace(month=day.day, day=day.month) for day in real]
    if max(swapped + text) - min(swapped + text) < max(real + text) - min(real + text):
        seen, meant = next(pair for pair in zip(real, swapped, strict=True) if pair[0] != pair[1])
        raise ValueError(
            f"Column {column.name!r} holds text for every day after the 12th and real dates for the others, "
            f"so a spreadsheet may have swapped day and month: {seen} may be {meant}. Import the column as "
            "text, or, if those dates are right, convert all of it with pandas.to_datetime."
        )


def _choose_orders(date: _Column, expiry: _Column) -> tuple[str, ...]:
    pairs = list(itertools.product(date.days, expiry.days))
    if len(pairs) == 1:
        return pairs[0]
    readings = [_weigh(pair, date.days[pair[0]], expiry.days[pair[1]]) for pair in pairs]

    def unbeaten(among: list[_Reading]) -> list[_Reading]:
        return [reading for reading in among if not any(_beats(other, reading) for other in among)] or among

    def is_usual(orders: tuple[str, ...]) -> bool:
        """Columns that look alike share an order, and 03-Jun-19 starts with its day."""
        columns = zip((date, expiry), orders, strict=True)
        if any(column.style == "named" and order == "ymd" for column, order in columns):
            return False
        return date.style != expiry.style or CERTAIN in orders or orders[0] == orders[1]

    left = unbeaten([reading for reading in readings if is_usual(reading.orders)] or readings)
    # An unusual reading is never taken over a usual one, but it casts doubt if it makes more sense.
    left += [other for other in unbeaten(readings) if all(_beats(other, reading) for reading in left)]
    for other in left[1:]:
        for name, column, *orders in zip(_NAMES, (date, expiry), left[0].orders, other.orders, strict=True):
            _refuse_if_different(name, column, *orders)
    return left[0].orders


def _weigh(orders: tuple[str, ...], dates: np.ndarray, expiries: np.ndarray) -> _Reading:
    maturity = expiries - dates
    impossible = (expiries < dates) | (maturity > _LONGEST_MATURITY)
    days = np.unique(dates[~np.isnat(dates)])
    span = int(np.ptp(days.astype(int))) if len(days) else 0
    # Exchanges list expiries on one day of the week, but for holidays.
    weekdays = np.unique(expiries[~np.isnat(expiries)]).astype(int) % 7
    regular = len(weekdays) >= 4 and bool(np.bincount(weekdays).max() >= 0.75 * len(weekdays))
    return _Reading(orders, float(impossible.mean()), not np.is_busday(days).all(), span, regular)


def _beats(one: _Reading, other: _Reading) -> bool:
    """Whether one reading rules the other out.

    Real tables have stale contracts, weekend trading or monthly rows, so no single sign is enough, short of
    many impossible maturities. Two signs must agree, with none against.
    """
    excess = other.impossible_share - one.impossible_share
    tighter = (other.span > 5 * one.span) - (one.span > 5 * other.span)
    regular = one.regular_expiries - other.regular_expiries
    signs = (int(np.sign(excess)), other.weekends - one.weekends, tighter, regular)
    return excess > 0.5 or (min(signs) >= 0 and sum(signs) >= 2)


def _refuse_if_different(name: str, column: _Column, one: str, other: str) -> None:
    first, second = column.days[one], column.days[other]
    for row in np.flatnonzero((first != second) & ~np.isnat(first))[:1]:
        raise ValueError(
            f"Column {column.source.name!r} is ambiguous: {str(column.source.iloc[row])!r} is {first[row]} "
            f"{_IN_WORDS[one]}, and {second[row]} {_IN_WORDS[other]}. The rest of the table does not settle "
            f"it. Give date_order={{{name!r}: {one!r}}} or date_order={{{name!r}: {other!r}}}."
        )
