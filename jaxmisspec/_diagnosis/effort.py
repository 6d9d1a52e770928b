"""How much work the search spends, by what a pass of the filter costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._xla import threads

# From this many rows times directions on, for two states, a pass takes tens of milliseconds.
_COSTLY = 40_000


class Effort(NamedTuple):
    """Where passes are costly, rows are many. Scores then foretell gains well, and fewer fits are needed."""

    is_sparing: bool
    each: Callable[..., Any]  # `map`
    # The most steps of the optimiser.
    trial_steps: int
    refit_steps: int  # From a fit, to other hidden readings or to its end
    pruning_steps: int
    further_start_steps: int
    refits_for_outliers: int
    looser: float  # A factor on each tolerance
    little: float  # The share of its gain that a trial may leave
    least_score: float  # The share of its threshold from which a candidate is fitted
    refined_from: float  # The share of the best gain from which a kind is tried in its other forms


THOROUGH = Effort(False, map, 30, 100, 30, 40, 3, 1, 4e-3, 0.5, 0.5)
SPARING = Effort(True, threads.on_all_cores, 9, 15, 6, 8, 1, 30, 0.02, 0.75, 0.7)


def effort_for(rows: int, directions: int, states: int) -> Effort:
    return SPARING if rows * directions * max(states / 2, 1) ** 2 >= _COSTLY else THOROUGH
