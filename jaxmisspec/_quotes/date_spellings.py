"""Every way in which one cell can be read as a date.

pandas and dateutil return one guess for a cell, and swap day and month to make it fit. Choosing a format
for a whole column takes all of a cell's readings, and none that is forced.
"""

from __future__ import annotations

import contextlib
import datetime
import numbers
import re
from typing import Any

import numpy as np

from .cells import plain

ORDERS = ("dmy", "mdy", "ymd", "serial")
# The key of a reading that holds in every order.
CERTAIN = "certain"
Readings = dict[str, datetime.date]

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3])
} | {"sept": 9}
_TIME = re.compile(
    r"""( (?<!\d) \d\d?[:h]\d\d? (:\d\d? ([.,]\d+)?)? \s* ([ap]\.?m\b\.?)?
        | (?<=\s) \d\d? \s* [ap]m\b
        | (?<=\dt) \d\d (\d\d){0,2} (\.\d+)?
        | (?<=^\d{8}\s) \d{4} (\d\d)?
        | (?<=^\d{4}-\d\d-\d\d\s) \d\d (\d\d){0,2}$
        ) \s* (z|utc|gmt)? \s* ([+-]\d\d? (:?\d\d)?)? (\s* (\(.*\) | \[.*\] | [a-z]+/[a-z_]+))?""",
    re.VERBOSE,
)
# Weekdays, ordinals, joining words and the names of time zones.
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|at|t|z|utc|gmt|jst|hkt|bst"
    r"|[ecmp][sd]?t|ces?t|[年月日]"
)
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
# From 1980 to 2099. Smaller numbers are more likely days since 1960 or 1970, as in SAS, Stata and R.
_SERIALS = (29221, 73051)
_UNIX_SECONDS = (315_532_800, 4_102_444_800)
_DAY = 86_400


def date_readings(cell: Any) -> Readings:
    """The date that a cell spells in each order of day, month and year. Empty if it spells none."""
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[D]").item()
    if isinstance(cell, datetime.date):
        return {CERTAIN: datetime.date(cell.year, cell.month, cell.day)}
    if isinstance(cell, numbers.Number):
        cell = str(cell)
    if not isinstance(cell, str):
        return {}
    text = plain(cell)
    if number := re.fullmatch(r"(\d{5,})(?:[.,](\d*))?", text):
        return _from_number(number[1], whole=not (number[2] or "").strip("0"))
    words = re.findall(r"\d+|[^\W\d_]+", _TIME.sub(" ", text))
    fields = [word for word in words if not _FILLER.fullmatch(word)]
    if len(fields) == 1 and fields[0].isdecimal():
        return _from_number(fields[0], whole=True)
    return _from_fields(fields) if len(fields) == 3 else {}


def has_month_name(text: str) -> bool:
    return any(word in _MONTHS for word in re.findall("[a-z]+", plain(text)))


def _from_number(digits: str, whole: bool) -> Readings:
    value = int(digits)
    for per_second in (1, 10**3, 10**6, 10**9):
        if _UNIX_SECONDS[0] <= value // per_second < _UNIX_SECONDS[1]:
            days, time = divmod(value, _DAY * per_second)
            # At any other hour the day depends on a time zone that the number does not give.
            return {} if time else {CERTAIN: datetime.date(1970, 1, 1) + datetime.timedelta(days)}
    readings: Readings = {}
    if len(digits) in (12, 14):
        digits = digits[:8]
    if whole and 5 <= len(digits) <= 8:
        # A number has lost its leading zero.
        digits = digits.zfill(6 if len(digits) <= 6 else 8)
        splits = ([digits[:2], digits[2:4], digits[4:]], [digits[:-4], digits[-4:-2], digits[-2:]])
        for fields in splits:
            readings |= {order: day for order, day in _from_fields(fields).items() if 1900 < day.year < 2200}
    if len(digits) <= 6 and _SERIALS[0] <= value < _SERIALS[1]:
        readings["serial"] = _SPREADSHEET_EPOCH + datetime.timedelta(value)
    return readings


def _from_fields(fields: list[str]) -> Readings:
    readings = {}
    for order in ORDERS[:3]:
        day, month, year = (fields[order.index(part)] for part in "dmy")
        if len(day) > 2 or len(year) not in (2, 4) or (len(month) > 2 and month not in _MONTHS):
            continue
        with contextlib.suppress(ValueError):
            century = 0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000
            readings[order] = datetime.date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    named = any(field in _MONTHS for field in fields)
    if len(readings) == 1 and (len(fields[0]) == 4 or (named and ("mdy" in readings or len(fields[2]) == 4))):
        return {CERTAIN: readings.popitem()[1]}
    return readings
