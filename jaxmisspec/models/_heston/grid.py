"""Following a fixed grid of tenors and deltas through contracts that change from day to day.

The tests compare each channel with its own past, so a channel must keep its meaning. No price is
interpolated: each cell takes the nearest real contract, and the model prices that very contract.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._quotes.quote_table import exclude, usable

if TYPE_CHECKING:
    import pandas as pd

OFF_GRID = "off the grid"
# Past this delta, on either side, a quote holds almost nothing but its tick size.
_LEAST_DELTA = 0.01
# A channel with fewer quotes than this has no autocorrelation worth testing.
_LEAST_QUOTES = 10


def check_grid(tenors: Sequence[float], deltas: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Tenors from short to long, and deltas from low strikes to high."""
    days, call_deltas = np.unique(np.asarray(tenors, float)), np.unique(np.asarray(deltas, float))[::-1]
    if not (days.size and np.all((days >= 1) & np.isfinite(days))):
        raise ValueError(f"tenors must be calendar days, at least 1, such as (30, 90), but is {tenors}.")
    if not (call_deltas.size and np.all((call_deltas > 0) & (call_deltas < 1))):
        raise ValueError(
            f"deltas must be call deltas between 0 and 1, but is {deltas}. The 25-delta put is 0.75."
        )
    return days, call_deltas


def assign_channels(table: pd.DataFrame, tenors: np.ndarray, deltas: np.ndarray) -> list[str]:
    """Fill the `channel` column, rule out the quotes that no cell takes, and name the channels in order."""
    rows = usable(table)
    # A call and a put at one strike say the same thing, and the one out of the money says it more tightly.
    rows = rows.assign(in_the_money=rows["call"] == (rows["strike"] < rows["forward"]))
    rows = rows.sort_values("in_the_money", kind="stable").drop_duplicates(["date", "expiry", "strike"])
    least = min(_LEAST_DELTA, deltas.min() / 2, (1 - deltas.max()) / 2)
    rows = rows[rows["delta"].between(least, 1 - least)]

    tenor, tenor_gap = _nearest(np.log(365 * rows["maturity"].to_numpy()), np.log(tenors))
    delta, delta_gap = _nearest(rows["delta"].to_numpy(), deltas)
    rows = rows.assign(cell=tenor * len(deltas) + delta, tenor_gap=tenor_gap, delta_gap=delta_gap)
    rows = rows.sort_values(["tenor_gap", "delta_gap", "expiry", "strike"]).drop_duplicates(["date", "cell"])
    enough = min(_LEAST_QUOTES, rows["date"].nunique() / 2)
    rows = rows[rows.groupby("cell")["cell"].transform("size") >= enough]

    names = [f"{days:g}d {_delta_name(call_delta)}" for days in tenors for call_delta in deltas]
    table["channel"] = rows["cell"].map(dict(enumerate(names)))
    exclude(table, table["channel"].isna(), OFF_GRID)
    return [names[cell] for cell in np.unique(rows["cell"])]


def _nearest(values: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gaps = np.abs(values[:, None] - targets)
    return gaps.argmin(axis=1), gaps.min(axis=1)


def _delta_name(call_delta: float) -> str:
    if call_delta == 0.5:
        return "ATM"
    return f"{100 * call_delta:g}C" if call_delta < 0.5 else f"{100 * (1 - call_delta):g}P"
