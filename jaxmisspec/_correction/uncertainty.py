"""What the data say at a minimum: standard errors, identifiability and the structure test."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core import linalg
from .._core.coordinates import Coordinates, Vector
from .._residuals import statistics
from .._residuals.objectives import Likelihood, Objective, Whiteness, gram
from .._residuals.sensitivity import Sensitivity
from .._residuals.statistics import Evidence
from .gauss_newton import Matrix
from .prior import Prior

# Variance inflation is about 1 on AR(1), and about 10,000 for the square-root model's two parameters.
_HIGH_INFLATION = 1e3
_LOOSE_SHARE = 0.1
_TRADE_OFF_CORRELATION = 0.5
_NEAR_BOUND_LOGIT = 4.0


def variances(
    objective: Objective, run: Sensitivity, curvature: Matrix, hessian: Matrix, prior: Prior | None
) -> Vector:
    """Of the minimiser. `curvature` is the information that the model claims, and `hessian` the true bend."""
    inverse = linalg.regular_inverse(hessian)
    # Each row is mapped before it is squared, or rounding would be magnified twice along a flat direction.
    sandwich = gram(linalg.matmul(inverse, objective.influence(run.residuals, run.slopes)))
    if prior is not None:
        sandwich += linalg.congruence(inverse, (2 * prior.slopes / objective.rows) ** 2)
    if not isinstance(objective, (Whiteness, Likelihood)):
        return linalg.diagonal(sandwich)
    claimed = linalg.diagonal(inverse if hessian is curvature else linalg.regular_inverse(curvature))
    if hessian is not curvature:
        claimed = jnp.maximum(claimed, linalg.diagonal(linalg.congruence(inverse, curvature)))
    # The sandwich guards against heavy tails, but is noisy in a short series, so it may only widen.
    return jnp.maximum(linalg.diagonal(sandwich), 2 * claimed / objective.rows)


def without_singular_start(run: Sensitivity, coordinates: Coordinates, point: Vector) -> Sensitivity:
    """Drops the first row's slope in each parameter that is near an end of its interval.

    At a unit root a stationary start gives that one row an endless slope, and so a standard error of zero.
    """
    is_first = jnp.cumsum(run.coverage.scored.any(axis=1)) == 1
    is_near = coordinates.is_boxed & (jnp.abs(point) > _NEAR_BOUND_LOGIT)
    kept = jnp.where((is_near[:, None] & is_first[None])[:, :, None], 0, run.slopes.standardized)
    return run._replace(slopes=run.slopes._replace(standardized=kept))


def find_unidentified(
    curvature: Matrix, stderr: Vector, coordinates: Coordinates, point: Vector
) -> Bool[Array, " free"]:
    """Parameters that have no effect, or whose effects mimic each other so well that one is left loose.

    Inflation alone is not enough: an intercept and a slope trade off, and are still well known.
    """
    inverse, own = linalg.regular_inverse(curvature), linalg.diagonal(curvature)
    spread = linalg.diagonal(inverse)
    inflation = own * spread
    size = jnp.minimum(jnp.abs(coordinates.given), jnp.abs(coordinates.natural(point)))
    is_singular = inflation > 1e-3 / linalg.ridge(own)
    is_loose = (inflation > _HIGH_INFLATION) & (is_singular | ~(stderr < _LOOSE_SHARE * size))
    trades_off = jnp.abs(inverse) > _TRADE_OFF_CORRELATION * linalg.outer(jnp.sqrt(spread), jnp.sqrt(spread))
    return (own == 0) | ((inflation > _HIGH_INFLATION) & jnp.any(trades_off & is_loose[None], axis=1))


class Structure(NamedTuple):
    statistic: Float[Array, ""]
    degrees_of_freedom: Array
    noise_scores: Float[Array, " noises"]


def structure_test(evidence: Evidence, prior: Prior | None, at_bound: Array, is_minimum: bool) -> Structure:
    """N·Ĵ at its minimum. From another objective's estimate, one linear step reaches that minimum."""
    vectors, slopes = jnp.concatenate([evidence.moments[None], evidence.noise_slopes]), evidence.slopes
    count = evidence.size
    if prior is not None:
        vectors = jnp.concatenate(
            [vectors, jnp.pad(prior.terms[None], ((0, len(vectors) - 1), (0, 0)))], axis=1
        )
        slopes = jnp.concatenate([slopes, linalg.dense(prior.slopes)], axis=1)
        count += jnp.sum(prior.slopes != 0)
    left, rank = statistics.remainder(vectors, jnp.where(at_bound[:, None], 0, slopes))
    # A noise level that the free parameters already cover has no test of its own.
    unreached, _ = statistics.remainder(vectors[1:], slopes)
    is_distinct = jnp.sum(unreached**2, axis=1) > 1e-3 * jnp.sum(vectors[1:] ** 2, axis=1)
    noise_scores = jnp.where(is_distinct, statistics.scores(left[0], left[1:]), 0)
    statistic = jnp.sum((vectors if is_minimum else left)[0] ** 2)
    return Structure(statistic, jnp.maximum(count - rank, 0), noise_scores)
