"""Finds the readings that stand out, and sets them aside. All of it runs on the host."""

from collections.abc import Callable
from typing import Any, TypeVar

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
# A stretch of this many readings has a scale of its own, if that is clearly above the rest's.
_STRETCH, _CLEARLY = 41, 2.5
# A code lies this many typical steps from every other reading.
_CODE_GAP, _MOST_CODES = 10, 4

Run = TypeVar("Run")


def set_aside(
    first: Run,
    hidden: Flags,
    suspects: Callable[[Run, Flags], Flags],
    again: Callable[[Run, Flags], Run | None],
    rounds: int,
) -> tuple[Run, Flags]:
    """An outlier pulls the filter and the fit, so that other rows look wrong too. So the suspects are hidden
    and the run is made `again`, until they stay the same or a run fails.
    """
    run = first
    for _ in range(rounds):
        more = suspects(run, hidden)
        if (more == hidden).all() or (later := again(run, more)) is None:
            break
        run, hidden = later, more
    return run, hidden


def codes(y: Float[np.ndarray, "rows channels"], standardized: Standardized) -> Flags:
    """The readings that repeat one value, far from all others, as a logger's −999 does.

    In a run or in numbers they hide each other from a filter. A real step has noise on it, and is not found.
    """
    flags = np.zeros(y.shape, bool)
    for channel, column in enumerate(y.T):
        seen = column[~np.isnan(column)]
        values, counts = np.unique(seen, return_counts=True)
        if len(values) < 10 or counts.max() < 2:
            continue
        gaps = np.minimum(np.diff(values, prepend=-np.inf), np.diff(values, append=np.inf))
        apart = values[np.argsort(-gaps * (counts > 1))[:_MOST_CODES]]
        is_plain = ~np.isin(seen, apart)
        steps = np.abs(np.diff(seen[is_plain]))
        errors = np.abs(np.nan_to_num(np.asarray(standardized)[:, channel]))
        for value in apart if is_plain.sum() > len(seen) / 3 and len(steps) and np.median(steps) else ():
            is_code, place = column == value, np.searchsorted(values, value)
            at_edge = np.diff(is_code, prepend=False) | np.diff(is_code, append=False)
            # The model may explain them, as it does a pulse that an input causes.
            is_surprise = (
                not errors.any() or errors[at_edge].max() > 3 * np.quantile(errors[errors > 0], 0.25) / 0.32
            )
            if counts[place] > 1 and gaps[place] > _CODE_GAP * np.quantile(steps, 0.75) and is_surprise:
                flags[:, channel] |= is_code
    return flags


def on_codes(y: Float[np.ndarray, "rows channels"], flags: Flags) -> str:
    """Points out the values that several of the flagged readings hold. Empty if there is none."""
    values, counts = np.unique(y[flags & codes(y, np.zeros(y.shape))], return_counts=True)
    if not len(values):
        return ""
    which = "They all" if counts.sum() == flags.sum() else f"{counts.sum():,} of them"
    held = " or ".join(f"{value:.10g}" for value in values)
    return (
        f"{which} hold the value {held}, which may be a code for a missing reading. If so, replace it "
        "with NaN."
    )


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
            # A variance that changes is no run of outliers.
            local = scipy.ndimage.median_filter(seen, _STRETCH, mode="reflect") / _MEDIAN_SQUARE / _CLEARLY
            flags[~np.isnan(column), channel] = seen > limit * np.maximum(usual.mean(), local)
    return flags


def first_of_each_run(standardized: Standardized, may_be_bad: Any = True) -> Flags:
    """The residuals that stand out, less those that may be echoes of an earlier row or channel."""
    flags = standing_out(standardized) & may_be_bad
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
