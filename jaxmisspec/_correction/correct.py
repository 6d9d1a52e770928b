"""`correct`: what should the parameters be?"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import optax
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._base.results import replaced
from .._data.labels import Labels
from .._data.padding import padded
from .._data.pool import Series, read_series
from .._data.problem import deliver
from .._kalman.interface import Filter
from .._model import parameters
from .._model.model import StateSpaceModel
from .._residuals import objectives
from .._residuals.outliers import Flags
from .._residuals.scoring import check_channels
from .._residuals.verdict import Findings, Verdict
from .._xla.compiling import compiled, is_plain_call, is_under_transform
from .assessment import assess
from .correction import Correction
from .implicit import differentiable
from .landscape import Landscape
from .options import FitOptions, read_fit_options
from .search import search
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
    method: Filter | None = None,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
) -> Correction:
    """Find the parameters that take the structure out of the filter's residuals.

    The default fit weighs the whiteness moments together with the likelihood's score, so it is near the
    minimum of `loss`, not at it.

    The paper's own recipe is `objective="paper", lags=2, optimizer=optax.sgd(0.1)`.

    Args:
        model: The model.
        params: The values in doubt, where the search starts.
        y: Observations, as for `filter`, or `Records`.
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
        starts: How many starts to fit from, keeping the best. The first is `params`. The others are spread
            between a parameter's two bounds, within a factor of 20 of its distance from one bound, or within
            twice its size.
        key: Draws those starts. None draws the same ones every time.
    """
    series, labels = read_series(model, params, y, inputs, method)
    options = read_fit_options(
        series.layout,
        series.y,
        model,
        series.method,
        free=free,
        objective=objective,
        residual=residual,
        lags=lags,
        optimizer=optimizer,
        prior_sd=prior_sd,
        max_steps=max_steps,
        burn_in=burn_in,
        starts=starts,
        key=key,
    )
    return deliver(checked_fit(series, labels, options, series.values), labels)


def checked_fit(
    series: Series, labels: Labels, options: FitOptions, start: Float[Any, " entries"]
) -> Correction:
    """`correct` on arguments that have been read, with no warning and no labels."""
    check_channels(series, labels, options.scoring)
    if not is_plain_call():
        return compiled_fit(series, options, start)
    parameters.check_values(series.layout, series.values, interior=options.free)
    rows = len(series.y)
    series = padded(series) if objectives.BY_NAME[options.scoring.objective].takes_padding else series
    result = compiled_fit(series, options, start)
    verdict = _with_outliers_set_aside(result, series, options).trimmed(rows)
    return result if verdict is result._verdict else replaced(result, _verdict=verdict)


def fit(
    series: Series, options: FitOptions, start: Float[Any, " entries"], test_noise: bool = True
) -> Correction:
    """`correct` for traced code: minimise, then assess."""
    landscape = Landscape(series, options)
    found = (
        differentiable(search, series, options, start) if is_under_transform() else search(landscape, start)
    )
    return assess(landscape, found, test_noise)


compiled_fit = compiled(fit)


def _with_outliers_set_aside(first: Correction, series: Series, options: FitOptions) -> Verdict:
    """Adds a fit without the outliers, where they could decide the verdict. The estimates stay."""

    def again(hidden: Flags, last: Findings) -> Findings | None:
        values, stderr = map(np.asarray, last.of_parameters)
        # A value on a bound could not leave it, and one that is adrift is a poor start.
        is_firm = np.abs(values - series.layout.limits).min(axis=0) > stderr
        start = np.where(is_firm, values, series.values)
        later = compiled_fit(series._replace(y=np.where(hidden, np.nan, series.y)), options, start)
        return later._verdict.whole if later.converged else None

    if not (first._verdict.whole.test.has_heavy_tails and first.converged):
        return first._verdict
    return first._verdict.with_outliers_set_aside(again, LEVEL)
