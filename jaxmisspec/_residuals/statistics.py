"""Tests built on the whiteness moments and their derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Float, Int

from .._base import linalg
from . import moments, tails
from .objectives import gram, linearize_terms, prediction_slopes
from .scoring import Scoring
from .sensitivity import Sensitivity

_LITTLE_SHARE, _LITTLE_LEVEL = 0.2, 1e-3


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
    variances: Float[Array, " moments"]  # As the data show them
    charge: Float[Array, ""]  # For heavy tails


def gather_evidence(run: Sensitivity, scoring: Scoring) -> Evidence:
    values, free = run.residuals.standardized, len(run.slopes.standardized)
    whiteness = moments.Whiteness(run.coverage.scored, scoring, values.dtype, run.coverage.instruments)
    along = jnp.concatenate([run.slopes.standardized, run.noise_slopes.standardized])
    terms, slopes = linearize_terms(whiteness, values, along)
    variances, charge = whiteness.variances(values), tails.charge(whiteness, values)
    return Evidence(terms, slopes[:free], slopes[free:], whiteness.size, variances, charge)


class Test(NamedTuple):
    """The test of the residuals, in the parts that tell heavy tails from wrong dynamics."""

    statistic: Float[Any, "*batch"]
    degrees_of_freedom: Int[Any, "*batch"]
    of_tails: Float[Any, "*batch"]  # The part of the statistic that is charged for heavy tails
    of_dynamics: Float[Any, "*batch"]  # The rest, with each moment over the variance that the data show

    @classmethod
    def of(cls, moments: Float[Array, " moments"], evidence: Evidence, degrees: Array) -> "Test":
        """`moments` is the evidence's, or what a fit leaves of them. A prior's terms may follow."""
        variances = jnp.pad(evidence.variances, (0, len(moments) - len(evidence.variances)))
        robust = jnp.sum(moments**2 / jnp.maximum(variances, 1))
        return cls(jnp.sum(moments**2) + evidence.charge, jnp.maximum(degrees, 0), evidence.charge, robust)

    def _tail(self, statistic: Any) -> float:
        degrees = int(self.degrees_of_freedom)
        return float(scipy.special.chdtrc(degrees, float(statistic))) if degrees else 1.0

    def is_explained_by(self, score: Any) -> bool:
        """Whether mending what has this score would leave little. Far from a fit, no score does."""
        total = float(self.statistic - self.of_tails)
        left = max(total - float(score) ** 2, 0)
        return left < _LITTLE_SHARE * total or self._tail(left) > _LITTLE_LEVEL

    @property
    def has_heavy_tails(self) -> bool:
        return bool(self.of_tails > 0)

    @property
    def p_of_dynamics(self) -> float:
        """On the host: the p-value of all but the tails, which keeps its level if they are heavy."""
        return self._tail(self.of_dynamics if self.has_heavy_tails else self.statistic)


def scores(moments: Float[Array, " moments"], slopes: Float[Array, "k moments"]) -> Float[Array, " k"]:
    """A N(0, 1) statistic for each direction alone, positive where its value is too high."""
    largest = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
    slopes = linalg.divide(slopes, largest, largest != 0)  # Squares must not overflow in any units.
    return linalg.matvec(slopes, moments) * jax.lax.rsqrt(jnp.maximum(jnp.sum(slopes**2, axis=1), 1))


def explained_shares(run: Sensitivity) -> Float[Array, " free"]:
    """For each parameter alone, the share of the residuals' squares that it can take out of the predictions.

    It is positive where the value is too high.
    """
    values = run.residuals.standardized
    along = prediction_slopes(run.residuals, run.slopes, run.coverage.scored)[0]
    fitted = scores(values.ravel(), along.reshape(len(along), values.size))
    return fitted * jnp.abs(fitted) / jnp.sum(values**2)


def remainder(
    vectors: Float[Array, "k moments"], slopes: Float[Array, "free moments"]
) -> tuple[Float[Array, "k moments"], Array]:
    """What no change of the free parameters can take out of each vector, and the rank of the slopes."""
    inner = gram(slopes)
    inverse = linalg.regular_inverse(inner)
    fitted = linalg.matmul(linalg.matmul(linalg.matmul(vectors, slopes.T), inverse), slopes)
    return vectors - fitted, jnp.round(jnp.sum(inverse * inner)).astype(jnp.int32)
