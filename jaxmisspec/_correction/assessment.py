"""Turns a minimum into a `Correction`: standard errors, the structure test and the status."""

import jax
import jax.numpy as jnp

from .._base import linalg
from .._base.status import StatusCode, first_of, status_if
from .._filtering import ekf
from .._residuals import statistics
from .._residuals.objectives import Surroundings
from .._residuals.scoring import status_of_data
from .._residuals.verdict import Findings, Verdict
from . import uncertainty
from .correction import Correction
from .search import Found, Landscape

# A residual can be rounding error at the given values too. It has vanished only after this many e-folds.
_LONG_WAY = 2


def assess(landscape: Landscape, found: Found, test_noise: bool) -> Correction:
    problem, scoring, coordinates = landscape.problem, landscape.scoring, landscape.coordinates
    minimum = found.minimum
    layout, free, point = problem.layout, coordinates.free, minimum.point
    run = landscape.run(point, "standardized", "variance", with_noise=test_noise)
    objective, prior = landscape.objective(run), landscape.prior_at(point)

    around = Surroundings(
        None if prior is None else prior.slopes**2,
        lambda: jax.jacfwd(lambda at: landscape.evaluate(at).gradient)(point),
    )
    covariance, information = objective.precision(run.residuals, run.slopes, around)
    stderr = jnp.sqrt(linalg.diagonal(covariance)) * jnp.abs(coordinates.slope(point))
    structure = uncertainty.structure_test(statistics.gather_evidence(run, scoring), prior, minimum.at_bound)

    fault = first_of(
        status_if(~jnp.isfinite(coordinates.start).all(), StatusCode.BAD_PARAMETERS),
        status_of_data(problem, run.coverage, scoring.burn_in),
    )
    has_moved = jnp.isfinite(minimum.value) & fault.ok
    is_unidentified = has_moved & uncertainty.find_unidentified(information, stderr, coordinates, point)
    has_vanished = objective.has_vanished(run.residuals) & (coordinates.distance(point).max() > _LONG_WAY)
    status = first_of(
        fault,
        status_if(has_vanished, StatusCode.NO_MINIMUM),
        minimum.status,
        ekf.status_of_precision(problem.y[scoring.burn_in :], run.residuals.variance),
        status_if(minimum.at_bound.any(), StatusCode.AT_BOUND),
        status_if(is_unidentified.any(), StatusCode.UNIDENTIFIED),
    )
    stderr = jnp.where(is_unidentified | status.failed | jnp.isnan(stderr), jnp.inf, stderr)
    stderr = layout.replace(0, free, stderr)
    test = structure.test._replace(statistic=jnp.where(has_moved, structure.test.statistic, jnp.nan))
    estimate = jnp.where(has_moved, coordinates.natural(point), coordinates.given)
    values = layout.replace(problem.values, free, estimate)
    findings = Findings.of(test, structure.noise_scores, run, scoring.burn_in, values, stderr)
    return Correction(
        converged=~status.failed,
        status=status,
        p_value=statistics.chi_square_tail(test.statistic, test.degrees_of_freedom),
        statistic=test.statistic,
        degrees_of_freedom=test.degrees_of_freedom,
        noise_scores=structure.noise_scores,
        steps=minimum.steps,
        _given=problem.values,
        _values=values,
        _stderr=stderr,
        _is_unidentified=is_unidentified,
        _is_at_bound=minimum.at_bound,
        _fell_back=found.fell_back,
        _verdict=Verdict.of(findings),
        _layout=layout,
        _free=free,
        objective=scoring.objective,
    )
