"""The one assessment of a minimum: standard errors, identifiability, the structure test and the status."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from .._base import arrow
from .._base.backend import Array
from .._base.linalg import Covariance
from .._base.status import Status, StatusCode, first_of, status_if
from .._innovations.residuals import status_of_data, status_of_precision
from .._model.coordinates import Vector
from .._optimization.landscape import Landscape
from .._optimization.minimize import Minimum
from .._residuals.objectives import Surroundings
from .._residuals.sensitivity import Sensitivity
from . import uncertainty
from .uncertainty import Structure

# A residual can be rounding error at the given values too. It has vanished only after this many e-folds.
_LONG_WAY = 2


class Assessment(NamedTuple):
    estimate: Vector  # As given, where the data say nothing
    stderr: Vector  # Before any is set aside as unidentified
    covariance: Covariance  # Of the coordinates
    information: Any
    is_held: Bool[Array, " free"]  # Whether a free run does not depend on it
    is_unidentified: Bool[Array, " free"]
    structure: Structure
    status: Status


def assess(landscape: Landscape, minimum: Minimum, run: Sensitivity) -> Assessment:
    xp, scoring, coordinates, point = landscape.xp, landscape.scoring, landscape.coordinates, minimum.point
    objective, prior = landscape.objective_of(run), landscape.prior_at(point)
    around = Surroundings(
        None if prior is None else prior.slopes**2,
        lambda: (
            uncertainty.hessian_by_differences(
                landscape, point, objective.quadratic(landscape.as_fitted(run))
            )
            if scoring.laws
            else jax.jacfwd(lambda at: landscape.evaluate(at).gradient)(point)
        ),
    )
    covariance, information = objective.precision(landscape.as_fitted(run), around)
    stderr = coordinates.errors(point, covariance)
    moments = getattr(objective, "moments", None)
    structure = uncertainty.structure_test(run, scoring, prior, minimum.at_bound, moments)

    fault = first_of(
        status_if(~xp.isfinite(coordinates.start).all(), StatusCode.BAD_PARAMETERS),
        status_of_data(run.coverage, scoring),
    )
    is_held = scoring.runs_free & (arrow.diagonal(information) == 0)
    has_moved = xp.isfinite(minimum.value) & fault.ok
    is_unidentified = (
        has_moved & ~is_held & uncertainty.find_unidentified(information, stderr, coordinates, point)
    )
    has_vanished = objective.has_vanished(run.residuals) & (
        coordinates.distance(point).max(initial=0) > _LONG_WAY
    )
    status = first_of(
        fault,
        status_if(has_vanished, StatusCode.NO_MINIMUM),
        minimum.status,
        status_of_precision(run.residuals, run.coverage, scoring),
        status_if(minimum.at_bound.any(), StatusCode.AT_BOUND),
        status_if(is_unidentified.any(), StatusCode.UNIDENTIFIED),
    )
    estimate = xp.where(has_moved & ~is_held, coordinates.natural(point), coordinates.given)
    is_tested = has_moved & (structure.test.degrees_of_freedom > 0)
    test = structure.test._replace(statistic=xp.where(is_tested, structure.test.statistic, np.nan))
    return Assessment(
        estimate,
        stderr,
        covariance,
        information,
        is_held,
        is_unidentified,
        structure._replace(test=test),
        status,
    )
