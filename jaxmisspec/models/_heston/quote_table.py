"""Reading a table of option quotes, and giving each unusable row its reason."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("date", "expiry", "strike", "type", "bid", "ask", "spot")
USED = "used"
_CALL_LABELS = {"c": True, "call": True, "p": False, "put": False}


def read_quotes(
    quotes: pd.DataFrame, columns: Mapping[str, str], rate: float | str | None, dividend: float | str | None
) -> pd.DataFrame:
    """One typed row for each quote, with a `status` that is USED until a reason rules it out."""
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("Quote tables need pandas: pip install 'jaxmisspec[pandas]'.") from None

    if not isinstance(quotes, pd.DataFrame):
        raise TypeError(
            f"quotes must be a pandas DataFrame, not a {type(quotes).__name__}. "
            "Read a file with pandas.read_csv, or convert a table with .to_pandas()."
        )
    source = _find_columns(quotes, columns)
    table = pd.DataFrame({name: _dates(source[name]) for name in ("date", "expiry")})
    for name in ("strike", "bid", "ask", "spot"):
        table[name] = _numbers(source[name])
    for name, given in (("rate", rate), ("dividend", dividend)):
        if given is not None:
            table[name] = _rates(quotes, name, given)
    incomplete = table.isna().any(axis=1) | source["type"].isna()
    table["call"] = _calls(source["type"])
    table["maturity"] = (table["expiry"] - table["date"]).dt.days / 365
    table["mid"] = (table["bid"] + table["ask"]) / 2
    table["spread"] = table["ask"] - table["bid"]
    table["status"] = USED

    exclude(table, incomplete, "missing value")
    impossible = (table[["strike", "spot"]] <= 0).any(axis=1) | (table[["bid", "ask"]] < 0).any(axis=1)
    exclude(table, impossible, "impossible value")
    exclude(table, table["maturity"] <= 0, "expired")
    exclude(table, table["spread"] < 0, "crossed")
    # A zero bid only bounds the price from above, so its mid means nothing.
    exclude(table, table["bid"] == 0, "zero bid")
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


def _find_columns(quotes: pd.DataFrame, columns: Mapping[str, str]) -> dict[str, pd.Series]:
    unknown = [name for name in columns if name not in COLUMNS]
    if unknown:
        raise ValueError(
            f"columns has the unknown key {unknown[0]!r}. Its keys are {', '.join(COLUMNS)}, "
            "and its values are your table's names for them."
        )
    names = {name: columns.get(name, name) for name in COLUMNS}
    missing = [name for name in COLUMNS if names[name] not in quotes.columns]
    if missing:
        raise ValueError(
            f"quotes has no column {', '.join(repr(names[name]) for name in missing)}; it has "
            f"{list(quotes.columns)}. Add it, or name it, as in columns={{{missing[0]!r}: 'your name'}}."
        )
    for name in names.values():
        if list(quotes.columns).count(name) > 1:
            raise ValueError(f"quotes has more than one column named {name!r}. Keep one.")
    return {name: quotes[names[name]].reset_index(drop=True) for name in COLUMNS}


def _dates(column: pd.Series) -> pd.Series:
    import pandas as pd

    problem = f"Column {column.name!r} must hold dates. Convert it with pandas.to_datetime and its format."
    # pandas would read 20190425 as nanoseconds since 1970.
    if pd.api.types.is_numeric_dtype(column):
        raise ValueError(problem)
    try:
        dates = pd.to_datetime(column.astype(object) if column.dtype == "category" else column)
        return dates.dt.tz_localize(None).dt.normalize()
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(problem) from error


def _numbers(column: pd.Series) -> np.ndarray:
    import pandas as pd

    numbers = pd.to_numeric(column, errors="coerce")
    text = column[numbers.isna() & column.notna()]
    if len(text):
        raise ValueError(
            f"Column {column.name!r} must hold numbers, but holds {text.iloc[0]!r}. "
            "Convert it with pandas.to_numeric, leaving NaN where there is no value."
        )
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _calls(column: pd.Series) -> pd.Series:
    labels = column.dropna().astype(str).str.strip().str.lower()
    unknown = labels.index[~labels.isin(_CALL_LABELS)]
    if len(unknown):
        raise ValueError(
            f"Column {column.name!r} must hold 'C', 'P', 'call' or 'put', but holds {column[unknown[0]]!r}."
        )
    return labels.map(_CALL_LABELS).reindex(column.index, fill_value=False).astype(bool)


def _rates(quotes: pd.DataFrame, name: str, given: float | str) -> np.ndarray:
    if isinstance(given, str):
        if given not in quotes.columns:
            raise ValueError(f"quotes has no column {given!r} for {name}; it has {list(quotes.columns)}.")
        values = _numbers(quotes[given])
    elif np.ndim(given) == 0 and np.isfinite(given):
        values = np.full(len(quotes), float(given))
    else:
        raise ValueError(f"{name} must be one finite number or the name of a column of quotes.")
    if (np.abs(values) > 1).any():
        raise ValueError(f"{name} reaches {np.nanmax(np.abs(values)):g}. Give it as a fraction: 0.05 for 5%.")
    return values
