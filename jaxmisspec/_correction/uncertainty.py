"""What the data say at a minimum: identifiability and the structure test."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base import arrow, linalg
from .._base.arrow import Arrow, Curvature
from .._base.backend import Array, each, namespace
from .._innovations.jacobians import NOISES
from .._innovations.scoring import Scoring
from .._model.coordinates import Coordinates, Vector
from .._optimization.landscape import Landscape
from .._optimization.prior import Prior
from .._residuals import law_scores, statistics
from .._residuals.moments import Moments
from .._residuals.objectives import Likelihood, Quadratic
from .._residuals.sensitivity import Sensitivity
from .._residuals.sizes import moments_for
from .._residuals.statistics import Test

# Variance inflation is about 1 on AR(1), and about 10,000 for the square-root model's two parameters.
_HIGH_INFLATION = 1e3
_LOOSE_SHARE = 0.1
_TRADE_OFF_CORRELATION = 0.5


def find_unidentified(
    curvature: Curvature, stderr: Vector, coordinates: Coordinates, point: Vector
) -> Bool[Array, " free"]:
    """Parameters that have no effect, or whose effects mimic each other so well that one is left loose.

    Inflation alone is not enough: an intercept and a slope trade off, and are still well known.
    """
    xp = namespace(point)
    own, inverse = arrow.diagonal(curvature), None
    if isinstance(curvature, Arrow):
        spread = arrow.inverse_diagonal(curvature)
    else:
        inverse = linalg.regular_inverse(curvature)
        spread = linalg.diagonal(inverse)
    inflation = own * spread
    size = xp.minimum(xp.abs(coordinates.given), xp.abs(coordinates.natural(point)))
    is_singular = inflation > 1e-3 / linalg.ridge(own)
    is_loose = (inflation > _HIGH_INFLATION) & (is_singular | ~(stderr < _LOOSE_SHARE * size))
    if inverse is None:
        return (own == 0) | is_loose
    trades_off = xp.abs(inverse) > _TRADE_OFF_CORRELATION * linalg.outer(xp.sqrt(spread), xp.sqrt(spread))
    return (own == 0) | ((inflation > _HIGH_INFLATION) & xp.any(trades_off & is_loose[None], axis=1))


def hessian_by_differences(
    landscape: Landscape, point: Vector, local: Quadratic
) -> Float[Array, "free free"]:
    """Of the exact gradient, a small share of a standard error on. It needs no second program on the host."""
    xp, own = landscape.xp, arrow.diagonal(local.curvature)
    errors = xp.sqrt(linalg.divide(2 * local.unit, own, own > 0))
    errors = xp.where(landscape.coordinates.is_unbounded, errors, xp.minimum(errors, 1))
    steps = (point + linalg.epsilon(point) ** 0.25 * xp.where(own > 0, errors, 1)) - point

    def gradient(move: Vector) -> Vector:
        return landscape.evaluate(point + move).gradient

    moves = xp.concatenate([0 * steps[None], linalg.dense(steps)])
    gradients = each(gradient, moves) if xp is np else jax.lax.map(gradient, moves)
    return linalg.symmetrize((gradients[1:] - gradients[:1]) / steps[:, None])


class Structure(NamedTuple):
    test: Test
    noise_scores: Float[Array, " noises"]


def structure_test(
    run: Sensitivity, scoring: Scoring, prior: Prior | None, at_bound: Array, moments: Moments | None = None
) -> Structure:
    """N·Ĵ at its own minimum, which is one linear step from a fit."""
    xp, fitted, run = namespace(run.residuals.standardized), run, run.as_tested()
    values = run.residuals.standardized
    if scoring.runs_free:
        zero = xp.zeros((), values.dtype)
        return Structure(Test(zero, np.int32(0), *[zero] * 5), xp.zeros(len(NOISES), values.dtype))

    def precision() -> Curvature:
        information = Likelihood(scoring, run.coverage).information(fitted)
        information = arrow.add(information, information, run.coverage.rows / 2 - 1)
        return information if prior is None else arrow.add_diagonal(information, prior.slopes**2)

    values, shared = (
        run.directions.undo_own_fits(values, run.slopes.standardized, precision),
        run.directions.shared_places,
    )
    evidence = statistics.gather_evidence(
        run._replace(residuals=run.residuals._replace(standardized=values)),
        moments or moments_for(scoring, run.coverage),
    )
    at_bound, prior = jax.tree.map(lambda of_free: of_free[shared], (at_bound, prior))
    vectors, slopes = xp.concatenate([evidence.moments[None], evidence.noise_slopes]), evidence.slopes
    count = evidence.size
    if prior is not None:
        vectors = xp.concatenate(
            [vectors, xp.pad(prior.terms[None], ((0, len(vectors) - 1), (0, 0)))], axis=1
        )
        slopes = xp.concatenate([slopes, linalg.dense(prior.slopes)], axis=1)
        count = count + xp.sum(prior.slopes != 0)
    left, rank = statistics.remainder(vectors, xp.where(at_bound[:, None], 0, slopes))
    # A noise level that the free parameters already cover has no test of its own.
    unreached, _ = statistics.remainder(vectors[1:], slopes)
    is_distinct = xp.sum(unreached**2, axis=1) > 1e-3 * xp.sum(vectors[1:] ** 2, axis=1)
    noise_scores = xp.where(is_distinct, statistics.scores(left[0], left[1:]), 0)
    test = Test.of(left[0], evidence, xp.where(evidence.size > 0, count - rank, 0))
    if scoring.laws and len(noise_scores):
        on_moments, noise_scores = noise_scores, law_scores.noise_scores(fitted, is_fitted=True)
        test = test._replace(of_suspect=law_scores.of_main_suspect(noise_scores, on_moments))
    return Structure(test, noise_scores)
