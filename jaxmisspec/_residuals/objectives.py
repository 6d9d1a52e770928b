"""The objectives. Each brings its value, a local quadratic model for optimisers, and its covariance."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import checks, linalg
from .._base.status import Status, first_of
from .._data.problem import Problem
from .._filtering import passes
from . import moments, tails
from .scoring import Coverage, Residuals, Scoring, collect, status_of_data

Scalar = Float[Array, ""]
Terms = Float[Array, " terms"]
Matrix = Float[Array, "free free"]

# The moments together count for at most this share of the rows: beyond it their slopes are mostly noise.
_MOMENTS_PER_ROW = 0.25


class Quadratic(NamedTuple):
    """An objective near one point. A change of `unit` in the value is worth 1 on a χ² scale."""

    value: Scalar
    gradient: Float[Array, " free"]
    curvature: Matrix
    unit: Scalar
    anchor: Any = None  # The likelihood's own `Quadratic`, for an objective that must not stray from it


class Surroundings(NamedTuple):
    """What a covariance may need besides the residuals."""

    prior_precision: Float[Array, " free"] | None
    hessian: Callable[[], Matrix]  # Exact, prior included. It costs a second-order pass of the filter


class Precision(NamedTuple):
    covariance: Matrix  # Of the minimiser
    information: Matrix  # Tells which parameters trade off


def linearize_terms(
    terms: Callable[[Array], Terms], values: moments.Rows, slopes: Float[Array, "free rows channels"]
) -> tuple[Terms, Float[Array, "free terms"]]:
    """A function of the residuals, and its derivative along each parameter."""
    return jax.vmap(lambda slope: jax.jvp(terms, (values,), (slope,)), out_axes=(None, 0))(slopes)


def gram(slopes: Float[Array, "free ..."]) -> Matrix:
    flat = slopes.reshape(len(slopes), math.prod(slopes.shape[1:]))
    return linalg.matmul(flat, flat.T)


def prediction_slopes(
    residuals: Residuals, slopes: Residuals, scored: moments.Mask
) -> tuple[Float[Array, "free rows channels"], Float[Array, "free rows channels"]]:
    """How each prediction's error moves, in its own standard deviations, and how its log variance does."""
    log_variance = jnp.where(scored[None], slopes.variance / residuals.variance[None], 0)
    return slopes.standardized + residuals.standardized[None] * log_variance / 2, log_variance


class Objective(abc.ABC):
    """`slopes` is the derivative of the residuals in each free parameter, on a leading axis."""

    # Whether its minimum is at the true parameters, in a long series.
    is_consistent: ClassVar[bool] = True
    # Whether its `Quadratic` has an anchor.
    is_anchored: ClassVar[bool] = False
    # Whether `loss` needs rows enough for the lags.
    needs_lags: ClassVar[bool] = True

    def __init__(self, scoring: Scoring, coverage: Coverage, dtype: jnp.dtype) -> None:
        self.scoring, self.coverage, self.rows = scoring, coverage, coverage.rows(dtype)

    @staticmethod
    @abc.abstractmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        """The fields of `Residuals` that it reads."""

    @abc.abstractmethod
    def value(self, residuals: Residuals) -> Scalar:
        """The objective, on a scale that does not grow with N."""

    @classmethod
    def loss(cls, problem: Problem, scoring: Scoring) -> tuple[Scalar, Status]:
        """What the public `loss` reports."""
        residuals, coverage = collect(problem.system(), problem, scoring.burn_in, *cls.needs(scoring))
        value = cls(scoring, coverage, problem.y.dtype).value(residuals)
        return value, status_of_data(problem, coverage, scoring.burn_in)

    @abc.abstractmethod
    def quadratic(self, residuals: Residuals, slopes: Residuals) -> Quadratic:
        """What `correct` minimises."""

    @abc.abstractmethod
    def precision(self, residuals: Residuals, slopes: Residuals, around: Surroundings) -> Precision: ...

    def has_vanished(self, residuals: Residuals) -> Bool[Array, ""]:
        """Whether the residual that it reads is mere rounding, so that it only looks flat."""
        return jnp.bool_(False)

    def _with_prior(self, curvature: Matrix, around: Surroundings) -> Matrix:
        if around.prior_precision is None:
            return curvature
        return curvature + linalg.dense(2 * around.prior_precision / self.rows)

    def _sandwich(self, inverse: Matrix, shares: Float[Array, "free rows"], around: Surroundings) -> Matrix:
        """The covariance that each row's share of the gradient implies, given the inverse curvature."""
        # Each row is mapped before it is squared, or rounding would grow twice along a flat direction.
        sandwich = gram(linalg.matmul(inverse, shares))
        if around.prior_precision is None:
            return sandwich
        return sandwich + linalg.congruence(inverse, 4 * around.prior_precision / self.rows**2)


class Likelihood(Objective):
    """Twice the negative log-likelihood for each row, with the information matrix as curvature."""

    needs_lags: ClassVar[bool] = False

    @staticmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        return ("standardized", "variance")

    def value(self, residuals: Residuals) -> Scalar:
        return jnp.sum(residuals.standardized**2 + jnp.log(residuals.variance)) / self.rows

    @classmethod
    def loss(cls, problem: Problem, scoring: Scoring) -> tuple[Scalar, Status]:
        terms, status = passes.scan(problem.system(), problem, lambda step: step.log_likelihood)
        return -jnp.sum(terms[scoring.burn_in :]), first_of(problem.status(), status)

    def _shares(self, residuals: Residuals, slopes: Residuals) -> Float[Array, "free rows"]:
        of_mean = 2 * residuals.standardized[None] * slopes.standardized
        return jnp.sum(of_mean + slopes.variance / residuals.variance[None], axis=2) / self.rows

    def _information(self, residuals: Residuals, slopes: Residuals, excess: Any = 1) -> Matrix:
        prediction, log_variance = prediction_slopes(residuals, slopes, self.coverage.scored)
        return (2 * gram(prediction) + gram(log_variance * excess**0.5)) / self.rows

    def quadratic(self, residuals: Residuals, slopes: Residuals) -> Quadratic:
        value, gradient = self.value(residuals), self._shares(residuals, slopes).sum(axis=1)
        # Where the variances are too small, the bend in them is larger than the model expects.
        counts = jnp.maximum(self.coverage.scored.sum(axis=0), 1).astype(value.dtype)
        excess = jnp.maximum(jnp.sum(residuals.standardized**2, axis=0) / counts, 1)[None, None]
        return Quadratic(value, gradient, self._information(residuals, slopes, excess), 1 / self.rows)

    def precision(self, residuals: Residuals, slopes: Residuals, around: Surroundings) -> Precision:
        information = self._with_prior(self._information(residuals, slopes), around)
        inverse = linalg.regular_inverse(information)
        claimed = 2 * inverse / self.rows
        sandwich = self._sandwich(inverse, self._shares(residuals, slopes), around)
        # The sandwich guards against heavy tails, but is noisy in a short series, so it may only widen.
        widening = jnp.sqrt(jnp.maximum(linalg.diagonal(sandwich) / linalg.diagonal(claimed), 1))
        return Precision(claimed * linalg.outer(widening, widening), information)


class Whiteness(Objective):
    """Ĵ, the sum of the squared moments. A fit weighs it together with the likelihood's score.

    Averages over time miss much that the residuals say: see "The fit" in docs/method.md. With both, the
    estimate has the likelihood's covariance to within a few percent, so that is the one it reports.
    """

    is_anchored: ClassVar[bool] = True

    def __init__(self, scoring: Scoring, coverage: Coverage, dtype: jnp.dtype) -> None:
        super().__init__(scoring, coverage, dtype)
        self.moments = moments.Whiteness(coverage.scored, scoring, dtype, coverage.instruments)
        self.likelihood = Likelihood(scoring, coverage, dtype)

    @staticmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        return Likelihood.needs(scoring)

    def precision(self, residuals: Residuals, slopes: Residuals, around: Surroundings) -> Precision:
        return self.likelihood.precision(residuals, slopes, around)

    def value(self, residuals: Residuals) -> Scalar:
        values = residuals.standardized
        return (jnp.sum(self.moments(values) ** 2) + tails.charge(self.moments, values)) / self.rows

    def quadratic(self, residuals: Residuals, slopes: Residuals) -> Quadratic:
        anchor = self.likelihood.quadratic(residuals, slopes)
        terms, jacobian = linearize_terms(self.moments, residuals.standardized, slopes.standardized)
        total, size = jnp.sum(terms**2), jnp.maximum(self.moments.size, 1).astype(terms.dtype)
        share = jnp.minimum(size / self.rows, _MOMENTS_PER_ROW)
        # The logarithm gives less weight to moments that no value can bring near zero.
        weight = 2 * share / (size + total)
        return Quadratic(
            anchor.value + share * jnp.log1p(total / size),
            anchor.gradient + weight * linalg.matvec(jacobian, terms),
            anchor.curvature + weight * gram(jacobian),
            anchor.unit,
            anchor,
        )


class _OfAutocovariances(Objective):
    """The paper's objectives, which read one of its two residuals in the data's own units."""

    is_consistent: ClassVar[bool] = False

    @staticmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        return (scoring.residual,)

    def _read(self, residuals: Residuals) -> Array:
        return getattr(residuals, self.scoring.residual)

    def _terms(self, values: moments.Rows, weights: Float[Array, " rows"] | None = None) -> Terms:
        """Their derivative in the row `weights`, at 1, is each row's influence."""
        return moments.autocovariances(values, self.coverage.scored, self.scoring, weights).ravel()

    def _typical_variance(self, values: moments.Rows) -> Scalar:
        variance = jnp.sum(moments.centered(values, self.coverage.scored) ** 2) / self.rows
        return jnp.where(variance > 0, variance / values.shape[1], 1)

    def has_vanished(self, residuals: Residuals) -> Bool[Array, ""]:
        share = jnp.max(self._read(residuals) ** 2 / residuals.variance)
        return share < linalg.epsilon(share) ** 1.5


class Squared(_OfAutocovariances):
    def value(self, residuals: Residuals) -> Scalar:
        return jnp.sum(self._terms(self._read(residuals)) ** 2)

    def quadratic(self, residuals: Residuals, slopes: Residuals) -> Quadratic:
        values = self._read(residuals)
        terms, jacobian = linearize_terms(self._terms, values, self._read(slopes))
        unit = self._typical_variance(values) ** 2 / self.rows
        return Quadratic(jnp.sum(terms**2), 2 * linalg.matvec(jacobian, terms), 2 * gram(jacobian), unit)

    def precision(self, residuals: Residuals, slopes: Residuals, around: Surroundings) -> Precision:
        values = self._read(residuals)
        _, jacobian = linearize_terms(self._terms, values, self._read(slopes))
        _, pull_back = jax.vjp(lambda weights: self._terms(values, weights), jnp.ones_like(values[:, 0]))
        curvature, shares = self._with_prior(2 * gram(jacobian), around), jax.vmap(pull_back)(2 * jacobian)[0]
        return Precision(self._sandwich(linalg.regular_inverse(curvature), shares, around), curvature)


class Paper(_OfAutocovariances):
    def _sum(self, values: moments.Rows, weights: Float[Array, " rows"] | None = None) -> Scalar:
        return self._terms(values, weights).sum()

    def value(self, residuals: Residuals) -> Scalar:
        return self._sum(self._read(residuals))

    def quadratic(self, residuals: Residuals, slopes: Residuals) -> Quadratic:
        values, along = self._read(residuals), self._read(slopes)
        value, gradient = linearize_terms(self._sum, values, along)
        # A signed sum has no Gauss-Newton form. This stand-in only has the right size; secants refine it.
        along = jax.vmap(moments.centered, (0, None))(along, self.coverage.scored)
        return Quadratic(
            value, gradient, 2 * gram(along) / self.rows, self._typical_variance(values) / self.rows
        )

    def precision(self, residuals: Residuals, slopes: Residuals, around: Surroundings) -> Precision:
        values, along = self._read(residuals), self._read(slopes)
        ones = jnp.ones_like(values[:, 0])
        _, shares = linearize_terms(lambda rows: jax.grad(self._sum, 1)(rows, ones), values, along)
        # The residuals are not white at this minimum, so neighbouring rows move together: sum them in blocks.
        block = math.isqrt(len(values))
        shares = jnp.pad(shares - shares.mean(axis=1, keepdims=True), ((0, 0), (0, -len(values) % block)))
        shares = shares.reshape(len(shares), -1, block).sum(axis=2)
        covariance = self._sandwich(linalg.regular_inverse(around.hessian()), shares, around)
        return Precision(covariance, self._with_prior(self.quadratic(residuals, slopes).curvature, around))


BY_NAME: dict[str, type[Objective]] = {
    "whiteness": Whiteness,
    "paper": Paper,
    "squared": Squared,
    "likelihood": Likelihood,
}


def named(objective: Any) -> type[Objective]:
    return BY_NAME[checks.one_of("objective", objective, list(BY_NAME))]
