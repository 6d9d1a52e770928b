"""Finding the columns of a quote table, whatever kind of frame holds them and however they are headed."""

from __future__ import annotations

import re
import sys
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from .cells import plain

if TYPE_CHECKING:
    import pandas as pd

# Each column's other usual headings, as `_key` spells them.
_OTHER_HEADINGS = {
    "date": ("quotedate", "tradedate", "datadate"),
    "expiry": ("expiration", "expirationdate", "expirydate", "expiredate", "expdate", "exdate"),
    "strike": ("strikeprice",),
    "type": ("optiontype", "callput", "putcall", "cpflag", "cp", "right"),
    "bid": ("bidprice", "bestbid"),
    "ask": ("askprice", "bestask", "offer", "bestoffer"),
    "spot": ("spotprice", "underlyingprice", "underlyinglast"),
}
COLUMNS = tuple(_OTHER_HEADINGS)
_MOST_TITLE_ROWS = 20


def as_pandas(quotes: Any) -> pd.DataFrame:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("Quote tables need pandas. Install it: pip install pandas.") from None

    if isinstance(quotes, pd.DataFrame):
        return quotes
    polars = sys.modules.get("polars")
    if polars and isinstance(quotes, polars.DataFrame | polars.LazyFrame):
        # to_pandas would need pyarrow, and to_numpy would move times with a zone to UTC.
        series = quotes.lazy().collect()
        return pd.DataFrame({s.name: s.to_numpy() if s.dtype.is_numeric() else s.to_list() for s in series})
    raise TypeError(
        f"quotes must be a pandas or polars DataFrame, not a {type(quotes).__name__}. "
        "Read a file with pandas.read_csv, or convert a table with .to_pandas()."
    )


def below_titles(quotes: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    """The table under its real header, if a title above that was taken for the header."""

    def is_header(labels: Iterable[Hashable]) -> bool:
        labels = list(labels)
        return 2 * sum(bool(_matches(labels, columns.get(name, name))) for name in COLUMNS) > len(COLUMNS)

    if is_header([*quotes.columns, *quotes.index.names]):
        return quotes
    # Under a title with fewer fields than the rows, pandas puts the first fields into the index.
    rows = quotes if quotes.index.dtype.kind == "i" else quotes.reset_index(allow_duplicates=True)
    for place, row in enumerate(rows.head(_MOST_TITLE_ROWS).itertuples(index=False, name=None)):
        if is_header(row):
            return rows.iloc[place + 1 :].set_axis(list(row), axis=1)
    return quotes


def find_columns(quotes: pd.DataFrame, columns: Mapping[str, str]) -> dict[str, pd.Series]:
    unknown = [name for name in columns if name not in COLUMNS]
    if unknown:
        raise ValueError(
            f"columns has the unknown key {unknown[0]!r}. Its keys are {', '.join(COLUMNS)}, "
            "and its values are your table's names for them."
        )
    candidates = {name: find_column(quotes, columns.get(name, name)) for name in COLUMNS}
    found = {name: column for name, column in candidates.items() if column is not None}
    index = quotes.index
    dated = index.name is None and index.inferred_type in (
        "datetime64",
        "datetime",
        "date",
        "period",
        "string",
    )
    if dated and "date" not in found and "date" not in columns:
        found["date"] = index.to_series(name="index").reset_index(drop=True)
    missing = [name for name in COLUMNS if name not in found]
    if missing:
        remedy = f"Add it, or name it, as in columns={{{missing[0]!r}: 'your name'}}."
        raise ValueError(
            f"quotes has no column {', '.join(repr(columns.get(name, name)) for name in missing)}; it has "
            f"{list(quotes.columns)}. {_unsplit(quotes) or remedy}"
        )
    return found


def find_column(quotes: pd.DataFrame, name: Hashable) -> pd.Series | None:
    """The column, or else the level of the index, that has this name."""
    labels, levels = list(quotes.columns), list(quotes.index.names)
    # A guess at another heading must not outrank an index that has the very name.
    places = [] if name in levels and name not in labels else _matches(labels, name)
    if len(places) > 1:
        raise ValueError(
            f"quotes has more than one column named {name!r}: {[labels[place] for place in places]}. "
            "Keep one, or name it exactly with columns=."
        )
    if places:
        return quotes.iloc[:, places[0]].reset_index(drop=True)
    places = _matches(levels, name)
    return quotes.index.get_level_values(places[0]).to_series().reset_index(drop=True) if places else None


def _matches(labels: list[Hashable], name: Hashable) -> list[int]:
    """Where the name stands: exactly, or else in another spelling, or else as another usual heading."""
    places = [place for place, label in enumerate(labels) if isinstance(label, Hashable) and label in {name}]
    if places or not isinstance(name, str):
        return places
    keys = [_key(label) for label in labels]
    for wanted in ([_key(name)], _OTHER_HEADINGS.get(name, ())):
        if places := [place for place, key in enumerate(keys) if key and key in wanted]:
            break
    return places


def _key(label: Hashable) -> str:
    return re.sub(r"\((usd|eur|gbp|jpy|chf)\)|[\W_]", "", plain(label)) if isinstance(label, str) else ""


def _unsplit(quotes: pd.DataFrame) -> str | None:
    """The remedy for a file that was read with the wrong separator, if this looks like one."""
    if quotes.shape[1] == 1:
        for separator in ";\t|,":
            if str(quotes.columns[0]).count(separator) >= len(COLUMNS) - 2:
                return f"Its fields were not split: read the file with sep={separator!r}."
    return None
