"""Finds the readings that stand out, on the host."""

from typing import Any

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from .._base import tables
from .._data.labels import Labels
from .tails import largest_usual_square

Flags = Bool[np.ndarray, "rows channels"]
Standardized = Float[Any, "rows channels"]  # NaN where not scored

_MEDIAN_SQUARE = 0.455  # Of a standard normal value
# A large residual this few readings after another may be only its echo.
_ECHO = 5
_ROWS_NAMED = 10


def standing_out(standardized: Standardized) -> Flags:
    """The residuals that are far larger than the rest of their channel."""
    squares = np.asarray(standardized, float) ** 2
    limit = largest_usual_square(np.sum(~np.isnan(squares)))
    flags = np.zeros(squares.shape, bool)
    for channel, column in enumerate(squares.T):
        seen = column[~np.isnan(column)]
        # The median is safe from the outliers but noisy, so it only chooses what to average.
        usual = seen[seen <= limit * np.median(seen) / _MEDIAN_SQUARE] if len(seen) else seen
        if usual.any():
            flags[:, channel] = column > limit * usual.mean()
    return flags


def first_of_each_run(standardized: Standardized) -> Flags:
    """The residuals that stand out, less those that may be echoes of an earlier row or channel."""
    flags = standing_out(standardized)
    used = np.flatnonzero(~np.isnan(standardized).all(axis=1))
    in_row = np.pad(flags[used].any(axis=1), (1, 0))[:-1]
    is_echo = scipy.ndimage.maximum_filter1d(in_row, _ECHO, mode="constant", origin=_ECHO // 2)
    flags[used[is_echo]] = False
    return flags & (np.cumsum(flags, axis=1) == 1)


def share_of_variance(standardized: Standardized) -> float:
    """The largest share of a channel's squares that lies in the residuals that stand out."""
    squares = np.nan_to_num(np.asarray(standardized, float)) ** 2
    total = np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    return float(np.max(np.sum(squares * standing_out(standardized), axis=0) / total))


def has_run(flags: Flags, standardized: Standardized) -> bool:
    """Whether most of the flagged rows follow straight on another."""
    in_row = flags[~np.isnan(standardized).all(axis=1)].any(axis=1)
    return bool(2 * np.sum(in_row[1:] & in_row[:-1]) > np.sum(in_row))


def name_rows(flags: Flags, standardized: Standardized, labels: Labels) -> str:
    """The rows in words: the largest of them, if they are many."""
    rows = np.flatnonzero(flags.any(axis=1))
    sizes = np.where(flags, np.nan_to_num(np.abs(standardized)), 0)[rows]
    shown = np.sort(np.argsort(-sizes.max(axis=1), kind="stable")[:_ROWS_NAMED])
    channels = labels.channels(flags.shape[1])
    names = [
        labels.row(rows[i]) + (f" in {channels[np.argmax(sizes[i])]}" if len(channels) > 1 else "")
        for i in shown
    ]
    return tables.listing(names + [f"{len(rows) - len(shown):,} more rows"] * (len(rows) > len(shown)))
