"""Tests built on the whiteness moments and their derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import linalg
from . import moments
from .objectives import gram, linearize_terms
from .scoring import Scoring
from .sensitivity import Sensitivity


def chi_square_tail(statistic: Any, degrees_of_freedom: Any) -> Array:
    """P(χ² > statistic); 1 where there is nothing to test."""
    half = jnp.maximum(degrees_of_freedom, 1).astype(statistic.dtype) / 2
    # A NaN would keep the series inside gammaincc from ending early.
    tail = jax.scipy.special.gammaincc(half, jnp.nan_to_num(statistic) / 2)
    return jnp.where(jnp.isnan(statistic), jnp.nan, jnp.where(degrees_of_freedom > 0, tail, 1))


class Evidence(NamedTuple):
    """Moments that are independent N(0, 1) under a right model, and their derivatives."""

    moments: Float[Array, " moments"]
    slopes: Float[Array, "free moments"]
    noise_slopes: Float[Array, "noises moments"]
    size: Array


def gather_evidence(run: Sensitivity, scoring: Scoring) -> Evidence:
    values, free = run.residuals.standardized, len(run.slopes.standardized)
    whiteness = moments.Whiteness(run.coverage.scored, scoring, values.dtype, run.coverage.instruments)
    along = jnp.concatenate([run.slopes.standardized, run.noise_slopes.standardized])
    terms, slopes = linearize_terms(whiteness, values, along)
    return Evidence(terms, slopes[:free], slopes[free:], whiteness.size)


def scores(moments: Float[Array, " moments"], slopes: Float[Array, "k moments"]) -> Float[Array, " k"]:
    """A N(0, 1) statistic for each direction alone, positive where its value is too high."""
    largest = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
    slopes = linalg.divide(slopes, largest, largest != 0)  # Squares must not overflow in any units.
    return linalg.matvec(slopes, moments) * jax.lax.rsqrt(jnp.maximum(jnp.sum(slopes**2, axis=1), 1))


def remainder(
    vectors: Float[Array, "k moments"], slopes: Float[Array, "free moments"]
) -> tuple[Float[Array, "k moments"], Array]:
    """What no change of the free parameters can take out of each vector, and the rank of the slopes."""
    inner = gram(slopes)
    inverse = linalg.regular_inverse(inner)
    fitted = linalg.matmul(linalg.matmul(linalg.matmul(vectors, slopes.T), inverse), slopes)
    return vectors - fitted, jnp.round(jnp.sum(inverse * inner)).astype(jnp.int32)
