"""Tests built on the whiteness moments and their derivatives."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Float, Int

from .._base import linalg
from .._base.backend import Array, namespace, rsqrt
from . import moments, patterns, tails
from .directions import gram
from .sensitivity import Sensitivity

_LITTLE_SHARE, _LITTLE_LEVEL = 0.2, 1e-3


def chi_square_tail(statistic: Any, degrees_of_freedom: Any) -> Array:
    """P(χ² > statistic); NaN where there is nothing to test."""
    xp = namespace(statistic, degrees_of_freedom)
    half = xp.maximum(degrees_of_freedom, 1).astype(statistic.dtype) / 2
    # A NaN would keep the series inside gammaincc from ending early.
    tail = (scipy if xp is np else jax.scipy).special.gammaincc(half, xp.nan_to_num(statistic) / 2)
    return xp.where(xp.isnan(statistic) | (degrees_of_freedom <= 0), np.nan, tail)


class Evidence(NamedTuple):
    """Moments that are independent N(0, 1) under a right model, and their derivatives."""

    moments: Float[Array, " moments"]
    slopes: Float[Array, "free moments"]
    noise_slopes: Float[Array, "noises moments"]
    size: Array
    variances: Float[Array, " moments"]  # As the data show them
    charge: Float[Array, ""]  # For heavy tails
    log_ps: tuple[Float[Array, ""], Float[Array, ""]]  # Of a changing variance, and of a season


def log_ps_of_patterns(whiteness: moments.Moments, values: moments.Rows) -> tuple[Array, Array]:
    """Each allows for its share of the level."""
    tests = (patterns.log_p_of_variance, patterns.log_p_of_season)
    variance, season = (test(whiteness, values) - math.log(patterns.SHARE) for test in tests)
    return variance, season


def with_patterns(statistic: Array, log_ps: tuple[Array, Array], degrees: Array) -> Array:
    """The statistic, raised to the one that has a pattern's p-value if that is smaller."""
    xp = namespace(statistic)
    return xp.maximum(statistic, patterns.as_chi_square(xp.minimum(*log_ps), degrees))


def verdict_statistic(whiteness: moments.Moments, values: moments.Rows) -> Array:
    """That of `detect`, without the derivatives that rank its suspects."""
    total = whiteness.xp.sum(whiteness(values) ** 2) + tails.charge(whiteness, values)
    return with_patterns(total, log_ps_of_patterns(whiteness, values), whiteness.size)


def gather_evidence(run: Sensitivity, whiteness: moments.Moments) -> Evidence:
    """The slopes are the shared parameters'."""
    values, shared = run.residuals.standardized, run.slopes.standardized[run.directions.shared]
    terms, slopes = whiteness.with_slopes(
        values, whiteness.xp.concatenate([shared, run.noise_slopes.standardized])
    )
    variances, charge = whiteness.variances(values), tails.charge(whiteness, values)
    return Evidence(
        terms,
        slopes[: len(shared)],
        slopes[len(shared) :],
        whiteness.size,
        variances,
        charge,
        log_ps_of_patterns(whiteness, values),
    )


class Test(NamedTuple):
    """The test of the residuals, in the parts that tell heavy tails from wrong dynamics."""

    statistic: Float[Any, "*batch"]
    degrees_of_freedom: Int[Any, "*batch"]
    of_tails: Float[Any, "*batch"]  # The part of the statistic that is charged for heavy tails
    of_dynamics: Float[Any, "*batch"]  # The rest, with each moment over the variance that the data show
    of_moments: Float[Any, "*batch"]  # N·Ĵ, which is the statistic unless a pattern says more
    log_p_of_variance: Float[Any, "*batch"]
    log_p_of_season: Float[Any, "*batch"]
    # Under a law the scores are the likelihood's. This is the main suspect's score on these moments.
    of_suspect: Float[Any, "*batch"] | None = None

    @classmethod
    def of(cls, moments: Float[Array, " moments"], evidence: Evidence, degrees: Array) -> "Test":
        """`moments` is the evidence's, or what a fit leaves of them. A prior's terms may follow."""
        xp = namespace(moments)
        variances = xp.concatenate([evidence.variances, xp.zeros_like(moments[len(evidence.variances) :])])
        robust = xp.sum(moments**2 / xp.maximum(variances, 1))
        total, degrees = xp.sum(moments**2) + evidence.charge, xp.maximum(degrees, 0)
        statistic = with_patterns(total, evidence.log_ps, degrees)
        return cls(statistic, degrees, evidence.charge, robust, total, *evidence.log_ps)

    def _tail(self, statistic: Any) -> float:
        degrees = int(self.degrees_of_freedom)
        return float(scipy.special.chdtrc(degrees, float(statistic))) if degrees else 1.0

    def is_explained_by(self, score: Any) -> bool:
        """Whether mending what has this score would leave little. Far from a fit, no score does."""
        total = float(self.of_moments - self.of_tails)
        score = score if self.of_suspect is None else max(abs(score), abs(self.of_suspect))
        left = max(total - float(score) ** 2, 0)
        return left < _LITTLE_SHARE * total or self._tail(left) > _LITTLE_LEVEL

    @property
    def has_heavy_tails(self) -> bool:
        return float(self.of_tails) > 0

    @property
    def p_of_dynamics(self) -> float:
        """On the host: the p-value without the tails, which keeps its level if they are heavy."""
        return self._tail(self.of_dynamics if self.has_heavy_tails else self.of_moments)


def scores(moments: Float[Array, " moments"], slopes: Float[Array, "k moments"]) -> Float[Array, " k"]:
    """A N(0, 1) statistic for each direction alone, positive where its value is too high."""
    xp = namespace(moments)
    largest = xp.max(xp.abs(slopes), axis=1, keepdims=True)
    slopes = linalg.divide(slopes, largest, largest != 0)  # Squares must not overflow in any units.
    return linalg.matvec(slopes, moments) * rsqrt(xp.maximum(xp.sum(slopes**2, axis=1), 1))


def regression_scores(run: Sensitivity, values: Float[Array, "rows channels"]) -> Float[Array, " free"]:
    """A N(0, 1) statistic for each parameter's effect on the predictions, positive where it is too high."""
    xp = namespace(values)
    along = run.prediction_slopes()[0]
    largest = xp.max(xp.abs(along), axis=(1, 2), keepdims=True)
    along = linalg.divide(along, largest, largest != 0)
    products, squares = (
        run.directions.total(xp.sum(along * other, axis=2)) for other in (values[None], along)
    )
    return linalg.divide(products, linalg.safe_sqrt(squares), squares > 0)


def remainder(
    vectors: Float[Array, "k moments"], slopes: Float[Array, "free moments"]
) -> tuple[Float[Array, "k moments"], Array]:
    """What no change of the free parameters can take out of each vector, and the rank of the slopes."""
    xp = namespace(vectors)
    if not len(slopes):
        return vectors, np.int32(0)
    inner = gram(slopes)
    inverse = linalg.regular_inverse(inner)
    fitted = linalg.matmul(linalg.matmul(linalg.matmul(vectors, slopes.T), inverse), slopes)
    return vectors - fitted, xp.round(xp.sum(inverse * inner)).astype(xp.int32)
