"""Whether a quote table makes sense as a whole: one unit for its prices, and one calendar for its dates.

The bounds are wide: they are to catch a factor of 100 or 1,000, and to pass any real market.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

LONGEST_YEARS = 30
_DATES = ("date", "expiry")
_READ_AS_TEXT = "If the file has points between thousands, read it with dtype=str."


def makes_sense(numbers: Mapping[str, np.ndarray]) -> bool:
    """Whether this reading of a table's numbers could be a market."""
    strike, bid, ask, spot = (numbers[name] for name in ("strike", "bid", "ask", "spot"))
    quoted = (bid > 0) & (ask > 0)
    return not (
        _far_apart(strike, spot, 10)
        or _too_dear(bid, strike, spot)
        or _far_apart(bid[quoted], ask[quoted], 100)
        or any((np.abs(numbers[name]) > 1).any() for name in ("rate", "dividend") if name in numbers)
    )


def check_units(rows: pd.DataFrame, source: Mapping[str, pd.Series]) -> None:
    """Refuse a table whose usable rows are not in one unit."""
    strike, bid, spot = (rows[name].to_numpy() for name in ("strike", "bid", "spot"))
    strikes, bids, spots = (repr(source[name].name) for name in ("strike", "bid", "spot"))
    # Put-call parity finds the forward without the spot, which then need only be roughly right.
    if _far_apart(strike, spot, 4 if "dividend" in rows else 10):
        ratio = np.median(strike / spot)
        factor = f"{10.0 ** abs(round(np.log10(ratio))):,.0f}"
        remedy = f"divide the strikes by {factor}" if ratio > 1 else f"multiply the strikes by {factor}"
        raise ValueError(
            f"The strikes are far from the spot: column {strikes} has a median of {np.median(strike):,.8g}, "
            f"and column {spots} of {np.median(spot):,.8g}. Give both in one unit: if the spot is right, "
            f"{remedy}. {'OptionMetrics gives strikes in thousandths.' if ratio > 1 else _READ_AS_TEXT}"
        )
    # pandas reads the strikes 975 and 1.025 as two numbers. A put is never worth more than its strike.
    shrunk = ~rows["call"].to_numpy() & (bid > 2 * strike) & (np.abs(np.log(1000 * strike / spot)) < 0.5)
    if len(np.unique(strike[shrunk])) > 1:
        raise ValueError(
            f"Column {strikes} holds {strike[shrunk][0]:g} for a put bid at {bid[shrunk][0]:g}, where the "
            f"spot is {spot[shrunk][0]:g}. {_READ_AS_TEXT}"
        )
    if _too_dear(bid, strike, spot):
        raise ValueError(
            f"Many bids are above both the spot and their strike: column {bids} has a median of "
            f"{np.median(bid):,.8g}, and column {spots} of {np.median(spot):,.8g}. Give prices in the unit "
            "of the spot, not in cents or for a whole contract."
        )


def check_maturities(table: pd.DataFrame, source: Mapping[str, pd.Series]) -> None:
    distant = table[table["maturity"].abs() > LONGEST_YEARS]
    if 2 * len(distant) > len(table):
        date, expiry = (f"{source[name].name!r} holds {distant[name].iloc[0].date()}" for name in _DATES)
        raise ValueError(
            f"Most expiries are decades from their dates: column {date} where {expiry}. pandas.to_datetime "
            "reads a number such as 20190603 as a time in 1970, so pass such a column as it was saved."
        )


def _far_apart(one: np.ndarray, other: np.ndarray, factor: float) -> bool:
    known = (one > 0) & (other > 0)
    near = (one < factor * other) & (other < factor * one)
    return bool(near.sum() < known.sum() / 10)


def _too_dear(bid: np.ndarray, strike: np.ndarray, spot: np.ndarray) -> bool:
    return bool((bid > np.maximum(strike, spot)).sum() > (bid > 0).sum() / 4)
