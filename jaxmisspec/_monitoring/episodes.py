"""Groups alarms into episodes, by the quiet rows between one alarm and the next one's onset.

A quiet stretch is taken as exponential. Its mean is the run between false alarms while the model is right,
and one of a ladder of shorter paces while a fault lasts. The likeliest sequence of those is found by
Viterbi's algorithm, so the stretch that ends a strong fault can be shorter than those within a weak one.
"""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .evidence import LONGEST_COUNTED_GAP

# A fault's pace, in quiet rows, lies between this number and this share of the run between false alarms.
_FASTEST_PACE, _SLOWEST_PACE = 8, 0.25
# In nats. A change of pace costs less, or it would pass for the end of one fault and the start of another.
_COST_OF_FAULT, _COST_OF_NEW_PACE = 6.0, 5.0
# A stretch within both this number of rows and this share of that run never ends an episode.
_BRIEF_ROWS, _BRIEF_SHARE = 50, 0.02
# Nor does one within that run and this many times the longest stretch of the episode beside it.
_CLEARLY_LONGER = 4


class Alarm(NamedTuple):
    """One alarm. Rows count from 0 at the first row that the monitor ever took in.

    Attributes:
        row: The row that raised it.
        onset: The row at which the change is estimated to have begun. It may lie in an earlier batch.
        parameter: The free parameter that explains the change best; None if there is none.
        cause: The likeliest change in words: "gamma fell", say, or "mean of y rose" where a fault in the
            residuals explains it clearly better than any parameter.
    """

    row: int
    onset: int
    parameter: str | None
    cause: str


class Episode(NamedTuple):
    """Alarms that one lasting fault explains, or one alarm alone. Rows count as in `Alarm`.

    Attributes:
        onset: The onset of its first alarm.
        first_alarm: The row of its first alarm.
        last_alarm: The row of its last alarm. The fault may have gone on.
        alarms: How many alarms it holds.
        parameter: The parameter most often named with `cause`; None if none is free.
        cause: The cause that its alarms name most often.
    """

    onset: int
    first_alarm: int
    last_alarm: int
    alarms: int
    parameter: str | None
    cause: str


def _is_healthy(quiet: Int[np.ndarray, " stretches"], mean_run: float) -> Bool[np.ndarray, " stretches"]:
    slowest = _SLOWEST_PACE * mean_run
    paces = slowest / 2.0 ** np.arange(math.floor(math.log2(slowest / _FASTEST_PACE)) + 1)
    means = np.append(mean_run, paces)
    moves = np.full((len(means), len(means)), _COST_OF_NEW_PACE)  # From a row to a column
    moves[0], moves[:, 0] = _COST_OF_FAULT, 0
    np.fill_diagonal(moves, 0)
    costs, origins = np.where(means == mean_run, 0, np.inf), []
    for rows in quiet:
        totals = costs[:, None] + moves
        origins.append(totals.argmin(axis=0))
        costs = totals.min(axis=0) + np.log(means) + rows / means
    is_healthy, level = np.zeros(len(quiet), bool), costs.argmin()
    for stretch in reversed(range(len(quiet))):
        is_healthy[stretch], level = level == 0, origins[stretch][level]
    return is_healthy


def _ends_episode(quiet: Int[np.ndarray, " stretches"], mean_run: float) -> Bool[np.ndarray, " stretches"]:
    ends = _is_healthy(quiet, mean_run) & (quiet > min(_BRIEF_ROWS, _BRIEF_SHARE * mean_run))
    # A weak fault's stretches have a longer tail than the exponential's.
    for order in (range(len(quiet)), reversed(range(len(quiet)))):
        longest = 0
        for stretch in order:
            if not ends[stretch]:
                longest = max(longest, quiet[stretch])
            elif quiet[stretch] <= min(_CLEARLY_LONGER * longest, mean_run):
                ends[stretch] = False
            else:
                longest = 0
    return ends


def _episode(alarms: Sequence[Alarm]) -> Episode:
    cause = collections.Counter(alarm.cause for alarm in alarms).most_common(1)[0][0]
    parameter = collections.Counter(a.parameter for a in alarms if a.cause == cause).most_common(1)[0][0]
    return Episode(alarms[0].onset, alarms[0].row, alarms[-1].row, len(alarms), parameter, cause)


def group(
    alarms: Sequence[Alarm], is_missing: Bool[np.ndarray, " rows"], first_row: int, mean_run: float
) -> list[Episode]:
    """`is_missing` marks the rows with no data, from `first_row` on."""
    if not alarms:
        return []
    # A long gap in the data does not show that the fault has gone.
    positions = np.arange(len(is_missing))
    idle = positions - np.maximum.accumulate(np.where(is_missing, -1, positions))
    clock = np.cumsum(idle <= LONGEST_COUNTED_GAP)
    rows, onsets = np.array([(alarm.row, alarm.onset) for alarm in alarms]).T - first_row
    quiet = clock[onsets[1:]] - clock[rows[:-1]]
    edges = [0, *(1 + np.flatnonzero(_ends_episode(quiet, mean_run))), len(alarms)]
    return [_episode(alarms[first:stop]) for first, stop in itertools.pairwise(edges)]
