"""What the data say at a minimum: identifiability and the structure test."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._model.coordinates import Coordinates, Vector
from .._residuals import statistics
from .._residuals.statistics import Evidence, Test
from .gauss_newton import Matrix
from .prior import Prior

# Variance inflation is about 1 on AR(1), and about 10,000 for the square-root model's two parameters.
_HIGH_INFLATION = 1e3
_LOOSE_SHARE = 0.1
_TRADE_OFF_CORRELATION = 0.5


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
    test: Test
    noise_scores: Float[Array, " noises"]


def structure_test(evidence: Evidence, prior: Prior | None, at_bound: Array) -> Structure:
    """N·Ĵ at its own minimum, which is one linear step from a fit."""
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
    return Structure(Test.of(left[0], evidence, count - rank), noise_scores)
