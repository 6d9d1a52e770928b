"""How much work the search spends, by what a pass of the filter costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._xla import threads

# From this many rows times directions on, for two states, a pass takes tens of milliseconds.
_COSTLY = 40_000
# A search that began thorough stays so until its terms have made a pass this much dearer than that.
_GROWTH = 4


class Effort(NamedTuple):
    """Where passes are costly, rows are many. Scores then foretell gains well, and fewer fits are needed."""

    is_sparing: bool
    each: Callable[..., Any]  # `map`
    # The most steps of the optimiser.
    trial_steps: int
    refit_steps: int  # From a fit, to other hidden readings or to its end
    pruning_steps: int
    further_start_steps: int
    held_out_steps: int
    refits_for_outliers: int
    looser: float  # A factor on each tolerance
    little: float  # The share of its gain that a trial may leave
    saturated: float  # The share of the rows from which a score says little of a gain
    least_score: float  # The share of its threshold from which a candidate is fitted
    refined_from: float  # The share of the best gain from which a kind is tried in its other forms


THOROUGH = Effort(
    is_sparing=False,
    each=map,
    trial_steps=30,
    refit_steps=100,
    pruning_steps=30,
    further_start_steps=40,
    held_out_steps=4,
    refits_for_outliers=3,
    looser=1,
    little=4e-3,
    saturated=0.05,
    least_score=0.5,
    refined_from=0.5,
)
SPARING = Effort(
    is_sparing=True,
    each=threads.on_all_cores,
    trial_steps=9,
    refit_steps=10,
    pruning_steps=6,
    further_start_steps=8,
    held_out_steps=2,
    refits_for_outliers=1,
    looser=30,
    little=0.02,
    saturated=0.2,
    least_score=0.75,
    refined_from=0.7,
)


def is_costly(rows: int, directions: int, states: int, has_grown: bool = False) -> bool:
    return rows * directions * max(states / 2, 1) ** 2 >= _COSTLY * (_GROWTH if has_grown else 1)
