"""`correct`: what should the parameters be?"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import optax
from jaxtyping import Float, PyTree

from .._data.problem import Problem, deliver, read_problem
from .._model import parameters
from .._model.model import EKF, StateSpaceModel
from .._residuals.outliers import Flags
from .._residuals.scoring import check_channels
from .._residuals.verdict import Findings
from .._xla.compiling import compiled, is_plain_call
from .assessment import assess
from .correction import Correction
from .options import FitOptions, read_fit_options
from .search import Landscape, search
from .summary import LEVEL


def correct(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    free: str | Iterable[str] | None = None,
    objective: str = "whiteness",
    residual: str = "interpolation",
    lags: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    prior_sd: Mapping[str, Any] | None = None,
    max_steps: int | None = None,
    burn_in: int = 0,
    method: EKF | None = None,
) -> Correction:
    """Find the parameters that take the structure out of the filter's residuals.

    The default fit weighs the whiteness moments together with the likelihood's score, so it is near the
    minimum of `loss`, not at it.

    The paper's own recipe is `objective="paper", lags=2, optimizer=optax.sgd(0.1)`.

    Args:
        model: The model.
        params: The values in doubt, where the search starts.
        y: Observations, as for `filter`.
        inputs: Inputs, as for `filter`.
        free: Names of the parameters to correct. None takes all that the model does not freeze.
        objective: As for `loss`.
        residual: As for `loss`.
        lags: As for `loss`.
        optimizer: Any optax optimiser. It works in rescaled, unconstrained coordinates, where rates of 0.01
            to 0.3 suit most models. Reuse the object to avoid compiling again. None takes damped
            Gauss-Newton.
        prior_sd: `{name: sd}`: how far each given value can be trusted, in its own units.
        max_steps: The most steps to take. None allows 200, or 10,000 with an `optimizer`.
        burn_in: How many first rows to filter but not score.
        method: The filter. None takes the model's own.
    """
    problem, labels = read_problem(model, params, y, inputs, method)
    options = read_fit_options(
        model,
        problem.layout,
        problem.y,
        free,
        objective,
        residual,
        lags,
        optimizer,
        prior_sd,
        max_steps,
        burn_in,
    )
    check_channels(problem.y, labels, options.scoring.burn_in)
    if not is_plain_call():
        return deliver(_fit(problem, options, problem.values), labels)
    parameters.check_values(problem.layout, problem.values, interior=options.free)
    return deliver(_with_outliers_set_aside(_fit(problem, options, problem.values), problem, options), labels)


def fit(
    problem: Problem, options: FitOptions, start: Float[Any, " entries"], test_noise: bool = True
) -> Correction:
    """`correct` for traced code, on checked arguments."""
    landscape = Landscape(problem, options)
    return assess(landscape, search(landscape, start), test_noise)


_fit = compiled(fit)


def _with_outliers_set_aside(first: Correction, problem: Problem, options: FitOptions) -> Correction:
    """Adds a fit without the outliers, where they could decide the verdict. The estimates stay."""

    def again(hidden: Flags, last: Findings) -> Findings | None:
        values, stderr = map(np.asarray, last.of_parameters)
        # A value on a bound could not leave it, and one that is adrift is a poor start.
        is_firm = np.abs(values - problem.layout.limits).min(axis=0) > stderr
        start = np.where(is_firm, values, problem.values)
        later = _fit(problem._replace(y=np.where(hidden, np.nan, problem.y)), options, start)
        return later._verdict.whole if later.converged else None

    if not (first._verdict.whole.test.has_heavy_tails and first.converged):
        return first
    return dataclasses.replace(first, _verdict=first._verdict.with_outliers_set_aside(again, LEVEL))
