"""Reading the numbers of a quote table, each column with one decimal mark."""

from __future__ import annotations

import itertools
import numbers
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from .cells import distinct_cells, plain
from .plausibility import makes_sense

if TYPE_CHECKING:
    import pandas as pd

_MARKS = (".", ",")
_RATES = ("rate", "dividend")
_CURRENCY = r"(?:(?:us|hk|[acr])?\$|[€£¥₹₩]|usd|eur|gbp|jpy|chf|cad|aud|hkd|inr)"
_AMOUNT = re.compile(rf"([+-]?)\s*(?:{_CURRENCY}\s*)?([+-]?)(.+?)\s*(?:{_CURRENCY}|(%))?")
# Thousands come in threes, or in twos before the last three as in India, and never follow a zero.
_DIGITS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}([{other} '’])(?:(?:\d{{3}}\2)*|(?:\d\d\2)+)\d{{3}})"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:e(?P<power>[+-]?\d+))?"
    )
    for mark, other in (_MARKS, _MARKS[::-1])
}


def read_numbers(source: Mapping[str, pd.Series], decimal: str | None) -> dict[str, np.ndarray]:
    """Floats for each column, with NaN where there is no finite value."""
    if decimal not in (None, *_MARKS):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    readings = {name: _read_column(column, decimal, name in _RATES) for name, column in source.items()}
    tables = [dict(zip(readings, marks, strict=True)) for marks in itertools.product(*readings.values())]

    def values(marks: Mapping[str, str]) -> dict[str, np.ndarray]:
        return {name: readings[name][mark] for name, mark in marks.items()}

    if len(tables) == 1:
        return values(tables[0])
    tables = [marks for marks in tables if makes_sense(values(marks))] or tables
    undecided = [name for name in readings if len({marks[name] for marks in tables}) > 1]
    shown = {mark for name, mark in tables[0].items() if mark and name not in undecided}
    # Where no column shows a mark, 1.250 is what it is to Python. 1,250 has no such default.
    if not shown and not any(source[name].astype(str).str.contains(",").any() for name in undecided):
        shown = {"."}
    if len(shown) == 1:
        tables = [marks for marks in tables if {marks[name] for name in undecided} <= shown] or tables
    if len(tables) > 1:
        name = undecided[0]
        point, comma = readings[name].values()
        row = np.flatnonzero((point != comma) & ~np.isnan(point))[0]
        raise ValueError(
            f"Column {source[name].name!r} is ambiguous: {source[name].iloc[row]!r} is {point[row]:g} with a "
            f"decimal point, and {comma[row]:g} with a decimal comma. The rest of the table does not settle "
            'it. Give decimal="." or decimal=",".'
        )
    return values(tables[0])


def _read_column(column: pd.Series, decimal: str | None, percent: bool) -> dict[str, np.ndarray]:
    """The whole column with each decimal mark that reads all of it, or under "" if the mark is immaterial."""
    if column.dtype.kind in "iuf":
        return {"": _finite(column.to_numpy(dtype=float, na_value=np.nan))}
    places, cells = distinct_cells(column)
    if not cells and column.notna().any():
        raise _not_a_number(column, column.dropna().iloc[0])
    read = {mark: [_number(cell, mark, percent) for cell in cells] for mark in _MARKS}
    for cell, point, comma in zip(cells, *read.values(), strict=True):
        if point is None and comma is None:
            raise _not_a_number(column, cell)
    tried = (decimal,) if decimal else _MARKS
    fitting = [mark for mark in tried if None not in read[mark]]
    if not fitting:
        reasons = ", and ".join(
            f"{cells[read[mark].index(None)]!r} is no number with decimal={mark!r}" for mark in tried
        )
        raise ValueError(f"Column {column.name!r} must keep to one decimal mark, but {reasons}.")
    values = {mark: _finite(np.array([*read[mark], np.nan], float))[places] for mark in fitting}
    if len(values) == 2 and np.array_equal(values["."], values[","], equal_nan=True):
        return {"": values["."]}
    return values


def _number(cell: Any, mark: str, percent: bool) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, numbers.Real | Decimal) else None
    # Accountants put a negative number in brackets, and whole francs end in a dash.
    text = re.sub(r"^\((.*)\)$", r"-\1", plain(cell).replace("−", "-"))
    text = re.sub(r"(?<=\d[.,])[-–]", "", text)
    if text.lstrip("+-") in ("inf", "infinity", "∞"):
        return np.nan
    amount = _AMOUNT.fullmatch(text)
    if not amount or (amount[1] and amount[2]) or (amount[4] and not percent):
        return None
    digits = _DIGITS[mark].fullmatch(amount[3])
    if not digits or not (digits["whole"] or digits["fraction"]):
        return None
    whole, power = re.sub(r"\D", "", digits["whole"]), int(digits["power"] or 0) - (2 if amount[4] else 0)
    return float(f"{amount[1]}{amount[2]}{whole}.{digits['fraction'] or ''}e{power}")


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _not_a_number(column: pd.Series, cell: Any) -> ValueError:
    return ValueError(
        f"Column {column.name!r} must hold numbers, but holds {cell!r}. "
        "Correct that cell, or leave it empty if it has no value."
    )
