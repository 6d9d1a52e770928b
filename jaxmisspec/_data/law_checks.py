"""Checks the readings and the arguments of a model's law, in a plain call, where it can name the fault."""

import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._xla.compiling import compiled
from .labels import Labels
from .padding import padded
from .problem import Problem


@compiled
def _faults(series: Any) -> Any:
    def of_record(problem: Problem, params: PyTree, _: Any = None) -> Any:
        laws = problem.system(params).laws_by_row(problem.inputs, len(problem.y))
        return laws, laws.faults(problem.y)

    if isinstance(series, Problem):
        return of_record(series, None)
    return series.end_to_end(series.map(of_record, series.layout.tree(series.values)))


def check_readings(series: Any, labels: Labels) -> None:
    """Of a `Problem` or a `Pool`."""
    laws, (has_bad_law, is_bad) = jax.tree.map(np.asarray, _faults(padded(series)))
    if not (has_bad_law | is_bad).any():
        return
    row, channel = np.argwhere(has_bad_law | is_bad)[0].tolist()
    places = [(law, i) for law, blank in zip(*laws, strict=True) for i in range(blank.shape[1])]
    law = jax.tree.map(operator.itemgetter((row, places[channel][1])), places[channel][0])
    where = f"at {labels.row(row)}, channel {labels.channels(is_bad.shape[1])[channel]!r}"
    if is_bad[row, channel]:
        others = f", and {is_bad.sum() - 1:,} more reading(s) do not fit their law" * bool(is_bad.sum() > 1)
        raise ValueError(f"y is {series.y[row, channel]!s} {where}{others}. {law._on_readings()}")
    remedy = "Check its function and the inputs, and keep parameters in range with `bounds`."
    for name, value in law._arguments.items():
        if not law._range(name).holds(value):
            raise ValueError(
                f"{law._title(name)} is {value:g} {where}, but must be {law._range(name).words}. {remedy}"
            )
    raise ValueError(f"{law._title('lower limit')} is above its upper {where}. {remedy}")
