"""The rows of a quote panel, and the time that passes between them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .dynamics import TRADING_DAY

if TYPE_CHECKING:
    import pandas as pd


def schedule(quoted: pd.Series) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Each row's date and the years since the row before. Daily data get a row for each missing day too."""
    import pandas as pd

    days = np.unique(quoted.to_numpy().astype("datetime64[D]"))
    # A market that closes at weekends runs on trading time.
    week, step = ("1111100", TRADING_DAY) if np.is_busday(days).all() else ("1111111", 1 / 365)
    gaps = np.busday_count(days[:-1], days[1:], week)
    if 2 * np.sum(gaps == 1) >= len(gaps):
        days = np.busday_offset(days[0], np.arange(gaps.sum() + 1), weekmask=week)
        gaps = np.ones(len(days) - 1, int)
    # The variance starts from its stationary law, so the first step's length does not matter.
    return pd.DatetimeIndex(days.astype(quoted.dtype), name="date"), step * np.r_[1, gaps]
