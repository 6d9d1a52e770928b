"""Turns a minimum into a `Correction`: standard errors, the structure test and the status."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import arrow
from .._base.status import StatusCode, first_of, status_if
from .._residuals import statistics
from .._residuals.objectives import Likelihood, Surroundings
from .._residuals.scoring import status_of_data, status_of_precision
from .._residuals.sensitivity import Sensitivity
from .._residuals.verdict import Findings, Verdict
from . import uncertainty
from .correction import Correction
from .landscape import Landscape
from .search import Found

# A residual can be rounding error at the given values too. It has vanished only after this many e-folds.
_LONG_WAY = 2


def _log_likelihood(
    landscape: Landscape, run: Sensitivity, values: Float[Array, " entries"]
) -> Float[Array, ""]:
    if not landscape.scoring.runs_free:
        value, status = (
            Likelihood(landscape.scoring, run.coverage).log_likelihood(run.residuals),
            run.coverage.status,
        )
        return jnp.where(status.failed, -jnp.inf, value)
    scoring = dataclasses.replace(landscape.scoring, runs_free=False)
    value, status = Likelihood.loss(landscape.series._replace(values=values), scoring)
    return jnp.where(status.failed, -jnp.inf, -value)


def assess(landscape: Landscape, found: Found, test_noise: bool) -> Correction:
    series, scoring, coordinates = landscape.series, landscape.scoring, landscape.coordinates
    layout, free, minimum, point = series.layout, coordinates.free, found.minimum, found.minimum.point
    run = landscape.run(point, "standardized", "variance", with_noise=test_noise and not scoring.runs_free)
    objective, prior = landscape.kind(scoring, run.coverage), landscape.prior_at(point)

    around = Surroundings(
        None if prior is None else prior.slopes**2,
        lambda: jax.jacfwd(lambda at: landscape.evaluate(at).gradient)(point),
    )
    covariance, information = objective.precision(landscape.as_fitted(run), around)
    stderr = coordinates.errors(point, covariance)
    structure = uncertainty.structure_test(run, scoring, prior, minimum.at_bound)

    fault = first_of(
        status_if(~jnp.isfinite(coordinates.start).all(), StatusCode.BAD_PARAMETERS),
        status_of_data(series, run.coverage, scoring),
    )
    is_held = scoring.runs_free & (arrow.diagonal(information) == 0)
    has_moved = jnp.isfinite(minimum.value) & fault.ok
    is_unidentified = (
        has_moved & ~is_held & uncertainty.find_unidentified(information, stderr, coordinates, point)
    )
    has_vanished = objective.has_vanished(run.residuals) & (coordinates.distance(point).max() > _LONG_WAY)
    status = first_of(
        fault,
        status_if(has_vanished, StatusCode.NO_MINIMUM),
        minimum.status,
        status_of_precision(run.residuals, run.coverage, scoring),
        status_if(minimum.at_bound.any(), StatusCode.AT_BOUND),
        status_if(is_unidentified.any(), StatusCode.UNIDENTIFIED),
    )
    stderr = jnp.where(is_unidentified | status.failed | jnp.isnan(stderr), jnp.inf, stderr)
    stderr = layout.replace(0, free, jnp.where(is_held & ~status.failed, 0, stderr))
    estimate = jnp.where(has_moved & ~is_held, coordinates.natural(point), coordinates.given)
    values = layout.replace(series.values, free, estimate)
    is_tested = has_moved & (structure.test.degrees_of_freedom > 0)
    test = structure.test._replace(statistic=jnp.where(is_tested, structure.test.statistic, jnp.nan))
    log_likelihood = _log_likelihood(landscape, run, values)
    return Correction(
        converged=~status.failed,
        status=status,
        p_value=statistics.chi_square_tail(test.statistic, test.degrees_of_freedom),
        statistic=test.statistic,
        degrees_of_freedom=test.degrees_of_freedom,
        noise_scores=structure.noise_scores,
        steps=minimum.steps,
        log_likelihood=log_likelihood,
        aic=2 * (jnp.sum(~is_held).astype(values.dtype) - log_likelihood),
        _given=series.values,
        _values=values,
        _stderr=stderr,
        _point=point,
        _is_unidentified=is_unidentified,
        _is_at_bound=minimum.at_bound,
        _fell_back=found.fell_back,
        _ends=found.ends,
        _verdict=Verdict.of(Findings.of(test, structure.noise_scores, run, scoring, values, stderr), scoring),
        _layout=layout,
        _free=free,
        objective=scoring.objective,
    )
