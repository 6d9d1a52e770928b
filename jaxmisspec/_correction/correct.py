"""`correct`: what should the parameters be?"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.backend import on_host
from .._base.results import on_device, replaced
from .._data.labels import Labels
from .._data.padding import padded
from .._data.pool import Series, read_series
from .._data.problem import deliver
from .._innovations.scoring import Scoring, check_channels
from .._kalman.interface import Filter
from .._model import parameters, tangent
from .._model.model import StateSpaceModel
from .._optimization.implicit import differentiable_search
from .._optimization.landscape import Landscape, is_compact
from .._optimization.multistart import search
from .._optimization.options import FitOptions, read_fit_options
from .._residuals import objectives, statistics
from .._residuals.directions import sharing_of
from .._residuals.findings import Findings, Verdict
from .._residuals.hints import with_doubts
from .._residuals.outliers import Flags, on_codes
from .._xla.compiling import compiled, is_plain_call, is_under_transform
from .._xla.takeover import Takeover
from .assessment import assess
from .correction import Correction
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
    minimum of `loss`, not at it. Under an `observation_law` the default is the likelihood alone.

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

    Returns:
        A `Correction`. Its `params`, `stderr` and intervals are shaped as `params`. A fit that fails warns,
        and says why in its `status`.

    Raises:
        ValueError: The shapes of `y`, `inputs` and the model disagree, a parameter is out of its bounds, or
            the work would not fit in memory.
        ValueError: An option or a name in `free` is unknown, or a channel is constant or too short to test.

    Examples:
        >>> import jax, jaxmisspec as jm
        >>> model, truth = jm.models.ar1(), {"gamma": 0.9, "alpha": 3.0}
        >>> y = jm.simulate(model, truth, 500, key=jax.random.key(0)).observations
        >>> fit = jm.correct(model, {"gamma": 0.6, "alpha": 2.8}, y)
        >>> round(float(fit.params["gamma"]), 1), bool(fit.converged)
        (0.9, True)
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
    result = _plain_fit(series, options, start)
    verdict = _with_outliers_set_aside(result, series, options)
    return result if verdict is result._verdict else replaced(result, _verdict=verdict)


def runs_on_host(series: Series, options: FitOptions) -> bool:
    """Whether the fit needs no autodiff and no optimiser of the caller's."""
    kind, sharing = objectives.BY_NAME[options.scoring.objective], sharing_of(series.layout, options.free)
    needs_reverse_mode = kind.is_anchored and is_compact(sharing, options.scoring, False)
    return kind.runs_on_host and options.optimizer is None and not needs_reverse_mode


def _plain_fit(series: Series, options: FitOptions, start: Float[Any, " entries"]) -> Correction:
    longer = padded(series) if objectives.BY_NAME[options.scoring.objective].takes_padding else series
    if runs_on_host(series, options) and not _takeover.is_due(longer, options):
        with np.errstate(all="ignore"):
            return on_device(fit(series, options, start), series.y.dtype)
    result = compiled_fit(longer, options, start)
    return replaced(result, _verdict=result._verdict.trimmed(len(series.y)))


def _filter_log_likelihood(series: Series, scoring: Scoring) -> Float[Array, ""]:
    value, status = objectives.Likelihood.loss(series, dataclasses.replace(scoring, runs_free=False))
    return jnp.where(status.failed, -jnp.inf, -value)


def fit(
    series: Series, options: FitOptions, start: Float[Any, " entries"], test_noise: bool = True
) -> Correction:
    """Minimise, then assess: in traced code, or on NumPy data around one compiled pass of the filter."""
    landscape, layout, scoring = (
        Landscape.of(series, options, test_noise=test_noise),
        series.layout,
        options.scoring,
    )
    if is_under_transform():
        found = differentiable_search(series, options, start)
    else:
        found = search(landscape, series, options, start)
    xp, minimum, run = landscape.xp, found.minimum, landscape.run(found.minimum.point)
    assessed = assess(landscape, minimum, run)
    status, (test, noise_scores), is_held = assessed.status, assessed.structure, assessed.is_held
    is_unknown = assessed.is_unidentified | status.failed | xp.isnan(assessed.stderr)
    stderr = xp.where(is_held & ~status.failed, 0, xp.where(is_unknown, np.inf, assessed.stderr))
    stderr = layout.replace(0, options.free, stderr)
    values = layout.replace(series.values, options.free, assessed.estimate)
    if scoring.runs_free:
        of_filter = _compiled_log_likelihood if xp is np else _filter_log_likelihood
        log_likelihood = on_host(of_filter(series._replace(values=values), scoring))
    else:
        log_likelihood = xp.where(run.coverage.status.failed, -np.inf, -run.residuals.deviance.sum() / 2)
    return Correction(
        converged=~status.failed,
        status=status,
        p_value=statistics.chi_square_tail(test.statistic, test.degrees_of_freedom),
        statistic=test.statistic,
        degrees_of_freedom=test.degrees_of_freedom,
        noise_scores=noise_scores,
        steps=minimum.steps,
        log_likelihood=log_likelihood,
        aic=2 * ((~is_held).sum().astype(values.dtype) - log_likelihood),
        _given=series.values,
        _values=values,
        _stderr=stderr,
        _point=minimum.point,
        _is_unidentified=assessed.is_unidentified,
        _is_at_bound=minimum.at_bound,
        _fell_back=found.fell_back,
        _ends=found.ends,
        _verdict=Verdict.of(Findings.of(test, noise_scores, run, scoring, values, stderr), scoring),
        _layout=layout,
        _free=options.free,
        objective=scoring.objective,
    )


_compiled_log_likelihood = compiled(_filter_log_likelihood)
compiled_fit, _takeover = compiled(fit), Takeover()


def _with_outliers_set_aside(first: Correction, series: Series, options: FitOptions) -> Verdict:
    """Adds a fit without the outliers, where they could decide the verdict. The estimates stay."""

    def again(last: Findings, hidden: Flags) -> Findings | None:
        values, stderr = map(np.asarray, last.of_parameters)
        # A value on a bound could not leave it, and one that is adrift or bent by codes is a poor start.
        is_firm = np.abs(values - series.layout.limits).min(axis=0) > stderr
        start = np.where(is_firm & (last.outlier_share < 0.9), values, series.values)
        later = _plain_fit(series._replace(y=tangent.without(series.model, series.y, hidden)), options, start)
        return later._verdict.whole if later.converged else None

    test = first._verdict.whole.test
    if not first.converged:  # Codes may be why.
        seen = on_codes(series.y, ~np.isnan(series.y))
        return replaced(first._verdict, on_codes=seen) if seen else first._verdict
    if not (test.has_heavy_tails or np.asarray(first.p_value) < LEVEL):
        return first._verdict
    p_value, y = float(first.p_value), tangent.by_channel(series.model, series.y)
    verdict = first._verdict.with_counts(y, p_value < LEVEL, LEVEL).with_outliers_set_aside(y, again, LEVEL)
    if p_value < LEVEL:
        return replaced(verdict, hints=with_doubts(verdict.hints, series, p_value))
    return verdict
