"""Reading a table of option quotes, and giving each unusable row its reason."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .cells import distinct_cells, plain
from .dates import read_dates
from .decimals import read_numbers
from .headers import find_column, find_columns
from .plausibility import LONGEST_YEARS, check_maturities, check_units

if TYPE_CHECKING:
    import pandas as pd

USED = "used"
_CALL_LABELS = dict.fromkeys(("c", "call", "calls", "ce"), True) | dict.fromkeys(
    ("p", "put", "puts", "pe"), False
)
# A strike this many times the spot is in another unit, yet a call there would have an implied volatility.
_FARTHEST_STRIKE = 50


def read_quotes(
    quotes: pd.DataFrame,
    columns: Mapping[str, str],
    rate: float | str | None,
    dividend: float | str | None,
    date_order: str | Mapping[str, str] | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """One typed row for each quote, with a `status` that is USED until a reason rules it out."""
    import pandas as pd

    rates = {name: given for name, given in (("rate", rate), ("dividend", dividend)) if given is not None}
    source = find_columns(quotes, columns) | {name: _rates(quotes, name, rates[name]) for name in rates}
    source = _without_remarks(source)
    for column in (column for column in source.values() if len(column) and all(map(_is_empty, column))):
        raise ValueError(
            f"quotes has no usable row: its column {column.name!r} is empty, so every quote has a missing "
            "value. Fill it in, or name another column."
        )
    numeric = {name: source[name] for name in ("strike", "bid", "ask", "spot", *rates)}
    table = pd.DataFrame({**read_dates(source, date_order), **read_numbers(numeric, decimal)})
    for name in rates:
        if (largest := table[name].abs().max()) > 1:
            raise ValueError(f"{name} reaches {largest:g}. Give it as a fraction: 0.05 for 5%.")
    table["call"], typed = _calls(source["type"])
    incomplete = table.isna().any(axis=1) | ~typed
    table["maturity"] = (table["expiry"] - table["date"]).dt.days / 365
    table["mid"] = (table["bid"] + table["ask"]) / 2
    table["spread"] = table["ask"] - table["bid"]
    table["status"] = USED

    exclude(table, incomplete, "missing value")
    impossible = (table[["strike", "spot"]] <= 0).any(axis=1) | (table[["bid", "ask"]] < 0).any(axis=1)
    check_maturities(table, source)
    exclude(table, impossible | (table["maturity"] > LONGEST_YEARS), "impossible value")
    exclude(table, table["maturity"] <= 0, "expired")
    exclude(table, table["spread"] < 0, "crossed")
    # A zero bid only bounds the price from above, so its mid means nothing.
    exclude(table, table["bid"] == 0, "zero bid")
    check_units(usable(table), source)
    exclude(table, table["strike"] > _FARTHEST_STRIKE * table["spot"], "far from the spot")
    repeated = usable(table).duplicated(["date", "expiry", "strike", "call"], keep="last")
    exclude(table, repeated.reindex(table.index, fill_value=False), "duplicate")
    # A locked quote would have no noise at all, so it counts as the tightest spread in the table.
    spreads = usable(table)["spread"]
    table["spread"] = table["spread"].clip(lower=spreads[spreads > 0].min())
    return table


def usable(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["status"] == USED]


def exclude(table: pd.DataFrame, rows: Any, reason: str) -> None:
    """Rule rows out. Each keeps its first reason, so that the counts add up to the table's length."""
    table.loc[rows & (table["status"] == USED), "status"] = reason


def _is_empty(cell: Any) -> bool:
    import pandas as pd

    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def _without_remarks(source: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Empty the rows that are no quotes at all: totals, units, footnotes and repeated headers."""

    def holds(name: str, pattern: str) -> np.ndarray:
        places, cells = distinct_cells(source[name])
        return np.array([*(bool(re.search(pattern, plain(str(cell)))) for cell in cells), False])[places]

    typed = holds("type", f"^({'|'.join(_CALL_LABELS)})$")
    if typed.all() or not typed.any():
        return source
    remarks = ~typed & (
        holds("date", r"\d").astype(int) + holds("expiry", r"\d") + holds("strike", r"\d") < 2
    )
    return {name: column.mask(remarks) for name, column in source.items()}


def _calls(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are calls, and which have a type at all."""
    places, cells = distinct_cells(column)
    calls = [_CALL_LABELS.get(plain(str(cell))) for cell in cells]
    if None in calls:
        raise ValueError(
            f"Column {column.name!r} must hold 'C', 'P', 'call' or 'put', "
            f"but holds {cells[calls.index(None)]!r}."
        )
    return np.array([*calls, False])[places], places >= 0


def _rates(quotes: pd.DataFrame, name: str, given: float | str) -> pd.Series:
    import pandas as pd

    if isinstance(given, str):
        column = find_column(quotes, given)
        if column is None:
            raise ValueError(f"quotes has no column {given!r} for {name}; it has {list(quotes.columns)}.")
        return column
    if np.ndim(given) == 0 and np.isfinite(given):
        return pd.Series(np.full(len(quotes), float(given)))
    raise ValueError(f"{name} must be one finite number or the name of a column of quotes.")
