"""`diagnose`: what does the model lack?"""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base import checks
from .._base.status import NumericalWarning, warn
from .._data.pool import Series, read_series, timeline_of
from .._innovations.scoring import check_channels
from .._kalman.interface import Filter
from .._model import parameters
from .._model.model import StateSpaceModel
from .._residuals.objectives import read_scoring
from .._residuals.sensitivity import check_room
from .._xla.compiling import is_plain_call
from .diagnosis import Diagnosis
from .fitter import Fitter
from .handover import first_system
from .passes import Setting
from .progress import Progress
from .search import search
from .slots import Slots
from .terms import Variables
from .vocabulary import Vocabulary, check_custom, input_columns

_LEAST_SLOTS = 7


def diagnose(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    free: str | Iterable[str] | None = None,
    purpose: str = "filtering",
    terms: Mapping[str, Any] | None = None,
    max_repairs: int = 5,
    level: float = 0.05,
    burn_in: int = 0,
    method: Filter | None = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Find out what is wrong with a model, name the terms that it lacks, and hand back one that works.

    It tests the given values, sets outliers aside, fits by likelihood from several starts, searches for
    missing terms, and checks each on rows that it was not fitted on. It does not run under a JAX transform.

    Args:
        model: The model.
        params: The values in doubt.
        y: Observations, as for `filter`, or `Records`.
        inputs: Inputs, as for `filter`.
        free: Names of the parameters to fit. None takes all that the model does not freeze.
        purpose: `"filtering"` chooses terms by the filter's likelihood. `"simulation"` chooses them by the
            error of a free run, and hands back a model with no process noise.
        terms: Your own candidates, as `{name: (equation, function)}`. The function maps `(p, x, u)` to the
            term without its coefficient. The equation is `"x[1]"`, `"y[0]"`, the name of a state or channel,
            or a list of those. A function alone is tried in every equation.
        max_repairs: The most terms to add.
        level: The most often that a right structure gets a repair.
        burn_in: How many first rows to filter but not score.
        method: The filter. None takes the model's own.
        progress: Whether to show progress on standard error. None shows it for long work in a terminal or a
            notebook.
    """
    if not is_plain_call():
        raise TypeError("diagnose cannot run under jit, vmap or grad. Call it plainly, in a loop if need be.")
    purpose = checks.one_of("purpose", purpose, ("filtering", "simulation"))
    most, level = (
        checks.whole_number("max_repairs", max_repairs, 0),
        float(checks.probability("level", level)),
    )
    series, labels = read_series(model, params, y, inputs, method)
    scoring, of_free_run = (
        read_scoring(series.y.shape, series.method, objective, "interpolation", None, burn_in)
        for objective in ("likelihood", "simulation")
    )
    check_channels(series, labels, scoring)
    entries = parameters.select_free(model, series.layout, free)
    parameters.check_values(series.layout, series.values, interior=entries)
    # Two more than the repairs, to learn whether a further term would pass, also beside a further noise.
    slots = Slots.of((), max(most + 2, _LEAST_SLOTS), series.y.dtype)
    check_room(series, scoring, len(entries) + 2 * len(slots.form))

    columns = input_columns(series.inputs, getattr(inputs, "name", None))
    states, channels = _traced(series, lambda system: system.initial_mean).shape[0], series.y.shape[1]
    words = Vocabulary(labels, states, channels, list(columns.values()))
    custom, equations = words.read_terms(terms)
    variables = Variables(states, channels, tuple(columns), custom)
    if custom:
        _traced(series, lambda s: check_custom(variables, words, s.p, s.initial_mean, s.first_input))
    setting = Setting(
        series, scoring, entries, variables, *_past(series, variables), slots, np.zeros(0, np.int32)
    )

    shown = Progress(progress)
    try:
        # A trial that diverges is judged by its infinite deviance.
        with np.errstate(over="ignore", invalid="ignore"):
            free_runner = Fitter(setting._replace(scoring=of_free_run)) if purpose == "simulation" else None
            outcome = search(Fitter(setting), free_runner, equations, most, level, shown)
    finally:
        shown.clear()
    if outcome.doubt is not None and not outcome.plain.distance < np.inf:
        warn(outcome.doubt, NumericalWarning)
    return Diagnosis(outcome, words, purpose, level)


def _traced(series: Series, function: Any) -> Any:
    """The shape of `function(system)`. A fault in the model is raised here, in the model's own terms."""

    def run(values: Any, inputs: PyTree) -> Any:
        system = first_system(series._replace(values=values, inputs=inputs))
        system.transition(system.initial_mean, system.first_input)
        system.status_of_noises()
        return function(system)

    return jax.eval_shape(run, series.values, series.inputs)


def _past(
    series: Series, variables: Variables
) -> tuple[Float[np.ndarray, "rows inputs"], Float[np.ndarray, " rows"]]:
    """Each input's last value less this one, and the row's number in its record."""
    rows, dtype, timeline = len(series.y), series.y.dtype, timeline_of(series)
    ages, leaves = np.arange(rows) if timeline is None else timeline.age, jax.tree.leaves(series.inputs)
    columns = np.array(
        [np.asarray(leaves[leaf]).reshape(rows, -1)[:, i] for leaf, i in variables.columns], dtype
    )
    columns = columns.reshape(-1, rows).T
    return np.where(ages[:, None] > 0, np.roll(columns, 1, axis=0) - columns, 0), ages.astype(dtype)
