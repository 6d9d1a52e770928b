"""`diagnose`: what does the model lack?"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._base import checks
from .._base.status import NumericalWarning, warn
from .._data.pool import read_series
from .._innovations.scoring import check_channels
from .._kalman.interface import Filter
from .._model import parameters
from .._model.model import StateSpaceModel
from .._residuals.objectives import read_scoring
from .._residuals.sensitivity import check_room
from .._terms.kinds import MENU
from .._terms.slots import prototype
from .._terms.term import Term
from .._xla.compiling import is_plain_call
from . import arguments
from .catalogue import Catalogue
from .diagnosis import Diagnosis
from .fitter import Fitter
from .handover import without_process_noise
from .progress import Progress
from .search import search
from .setting import Setting

_MOST_REPAIRS = 10_000
_ROOM_FOR_TERMS = 16  # Of their parameters


def diagnose(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    free: str | Iterable[str] | None = None,
    purpose: str = "filtering",
    terms: Mapping[str, Any] | Sequence[Term] | None = None,
    kinds: str | Iterable[str] | None = None,
    exact: str | Iterable[str] | None = None,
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
            or a list of those. A function alone is tried in every equation. Instances of `Term` go in that
            dict, or in a list.
        kinds: The kinds of repair to try, such as `["lag", "curve"]`. None takes all. Yours are `"custom"`.
        exact: The equations that no repair may touch, by name or as `"x[0]"`. None takes the states'
            equations that have no parameter and next to no noise, and `[]` takes none. It does not bar a
            `"bias"`, a repair of a parameter, or a term that you placed there.
        max_repairs: The most terms to add.
        level: The most often that a right structure gets a repair or is called unexplained.
        burn_in: How many first rows to filter but not score.
        method: The filter. None takes the model's own.
        progress: Whether to show progress on standard error. None shows it for long work in a terminal or a
            notebook.

    Returns:
        A `Diagnosis`: the verdict, the repairs, and a model with its parameters for the rest of the library.

    Raises:
        ValueError: An argument is out of range, or names no equation, kind or parameter.
        TypeError: An argument has the wrong form, or a JAX transform is tracing the call.

    Examples:
        >>> import jax, jaxmisspec as jm
        >>> model, truth = jm.models.ar1(), {"gamma": 0.9, "alpha": 3.0}
        >>> y = jm.simulate(model, truth, 500, key=jax.random.key(0)).observations
        >>> report = jm.diagnose(model, truth, y + 5)
        >>> report.verdict, report.repairs[0].kind
        ('repaired', 'offset')
    """
    if not is_plain_call():
        raise TypeError("diagnose cannot run under jit, vmap or grad. Call it plainly, in a loop if need be.")
    purpose = checks.one_of("purpose", purpose, ("filtering", "simulation"))
    most, level = (
        checks.whole_number("max_repairs", max_repairs, 0),
        float(checks.probability("level", level)),
    )
    if most > _MOST_REPAIRS:
        raise ValueError(
            f"max_repairs={most:,} is more terms than any search could weigh. Give a few, such as 5."
        )
    series, labels = read_series(model, params, y, inputs, method)
    if model.observation_law is not None and purpose == "simulation":
        raise ValueError(
            'purpose="simulation" needs Gaussian noise that is added to the readings, and this model has an '
            'observation_law. Use purpose="filtering".'
        )
    options = ("interpolation", None, burn_in, model.observation_law)
    scoring = read_scoring(series.y.shape, series.method, "likelihood", *options)
    check_channels(series, labels, scoring)
    entries = parameters.select_free(model, series.layout, free)
    parameters.check_values(series.layout, series.values, interior=entries)
    check_room(series, scoring, len(entries) + _ROOM_FOR_TERMS)

    setting = Setting.of(series, labels, scoring, entries, getattr(inputs, "name", None))
    custom = arguments.read_terms(terms, setting.words)
    kinds = arguments.read_kinds(kinds, (term for term, _ in custom))
    custom = [pair for pair in custom if pair[0].kind in kinds or Term.kind in kinds]
    arguments.check_terms((term for term, _ in custom), setting)
    barred = None if exact is None else arguments.read_equations("equation in `exact`", exact, setting.words)
    menu = tuple(dict.fromkeys([*MENU, *(prototype(term) for term, _ in custom if term._ports)]))

    def free_runner() -> Fitter:
        of_free_run = read_scoring(series.y.shape, series.method, "simulation", *options)
        return Fitter(
            setting, dataclasses.replace(of_free_run, outliers=0.0), without_process_noise(setting), menu
        )

    shown = Progress(progress)
    try:
        # A trial that diverges is judged by its infinite deviance.
        with np.errstate(all="ignore"):
            fitter, catalogue = Fitter(setting, scoring, setting.extension, menu), Catalogue(kinds, custom)
            outcome = search(
                fitter,
                free_runner if purpose == "simulation" else None,
                catalogue,
                barred,
                most,
                level,
                shown,
            )
            report = Diagnosis(outcome, model, purpose, level)
    finally:
        shown.clear()
    if (
        outcome.doubt is not None
        and outcome.plain.minimum is not None
        and not np.isfinite(outcome.plain.deviance)
    ):
        warn(outcome.doubt, NumericalWarning)
    return report
