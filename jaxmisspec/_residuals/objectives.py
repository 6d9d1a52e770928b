"""The four objectives, each with the local quadratic model that optimisers and standard errors use."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import linalg
from . import moments
from .scoring import Coverage, Residuals, Scoring

Scalar = Float[Array, ""]
Terms = Float[Array, " terms"]


class Quadratic(NamedTuple):
    """An objective near one point. A change of `unit` in the value is worth 1 on a χ² scale."""

    value: Scalar
    gradient: Float[Array, " free"]
    curvature: Float[Array, "free free"]
    unit: Scalar


def linearize_terms(
    terms: Callable[[Array], Terms], values: moments.Rows, slopes: Float[Array, "free rows channels"]
) -> tuple[Terms, Float[Array, "free terms"]]:
    """A function of the residuals, and its derivative along each parameter."""
    return jax.vmap(lambda slope: jax.jvp(terms, (values,), (slope,)), out_axes=(None, 0))(slopes)


def gram(slopes: Float[Array, "free ..."]) -> Float[Array, "free free"]:
    flat = slopes.reshape(len(slopes), math.prod(slopes.shape[1:]))
    return linalg.matmul(flat, flat.T)


class Objective(abc.ABC):
    """`slopes` is the derivative of the residuals in each free parameter, on a leading axis."""

    def __init__(self, scoring: Scoring, coverage: Coverage, dtype: jnp.dtype) -> None:
        self.scoring, self.coverage, self.rows = scoring, coverage, coverage.rows(dtype)

    @staticmethod
    @abc.abstractmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        """The fields of `Residuals` that it reads."""

    @abc.abstractmethod
    def value(self, residuals: Residuals) -> Scalar:
        """The objective, on a scale that does not grow with N."""

    @abc.abstractmethod
    def quadratic(self, residuals: Residuals, slopes: Residuals) -> Quadratic: ...

    @abc.abstractmethod
    def influence(self, residuals: Residuals, slopes: Residuals) -> Float[Array, "free rows"]:
        """Each row's share of the gradient, for sandwich standard errors."""


class _SumOfSquares(Objective):
    @abc.abstractmethod
    def terms(self, values: moments.Rows, weights: Float[Array, " rows"] | None = None) -> Terms: ...

    @abc.abstractmethod
    def unit(self, values: moments.Rows) -> Scalar: ...

    def _read(self, residuals: Residuals) -> Array:
        return getattr(residuals, self.needs(self.scoring)[0])

    def value(self, residuals: Residuals) -> Scalar:
        return jnp.sum(self.terms(self._read(residuals)) ** 2)

    def quadratic(self, residuals: Residuals, slopes: Residuals) -> Quadratic:
        values = self._read(residuals)
        terms, jacobian = linearize_terms(self.terms, values, self._read(slopes))
        return Quadratic(
            jnp.sum(terms**2), 2 * linalg.matvec(jacobian, terms), 2 * gram(jacobian), self.unit(values)
        )

    def influence(self, residuals: Residuals, slopes: Residuals) -> Float[Array, "free rows"]:
        values = self._read(residuals)
        _, jacobian = linearize_terms(self.terms, values, self._read(slopes))
        _, pull_back = jax.vjp(lambda weights: self.terms(values, weights), jnp.ones_like(values[:, 0]))
        return jax.vmap(pull_back)(2 * jacobian)[0]


class Whiteness(_SumOfSquares):
    def __init__(self, scoring: Scoring, coverage: Coverage, dtype: jnp.dtype) -> None:
        super().__init__(scoring, coverage, dtype)
        self.moments = moments.Whiteness(coverage.scored, scoring, dtype, coverage.instruments)

    @staticmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        return ("standardized",)

    def terms(self, values: moments.Rows, weights: Float[Array, " rows"] | None = None) -> Terms:
        return self.moments(values, weights) * jax.lax.rsqrt(self.rows)

    def unit(self, values: moments.Rows) -> Scalar:
        return 1 / self.rows

    def hessian(self, residuals: Residuals, slopes: Residuals) -> Float[Array, "free free"]:
        """With the moments' own bend, which Gauss-Newton leaves out. The residuals are taken as linear."""
        gradient = jax.grad(lambda values: jnp.sum(self.terms(values) ** 2))
        along = slopes.standardized
        _, changes = linearize_terms(lambda values: gradient(values).ravel(), residuals.standardized, along)
        return linalg.symmetrize(linalg.matmul(changes, along.reshape(len(along), -1).T))


def _typical_variance(values: moments.Rows, objective: Objective) -> Scalar:
    variance = jnp.sum(moments.centered(values, objective.coverage.scored) ** 2) / objective.rows
    return jnp.where(variance > 0, variance / values.shape[1], 1)


class Squared(_SumOfSquares):
    @staticmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        return (scoring.residual,)

    def terms(self, values: moments.Rows, weights: Float[Array, " rows"] | None = None) -> Terms:
        return moments.autocovariances(values, self.coverage.scored, self.scoring, weights).ravel()

    def unit(self, values: moments.Rows) -> Scalar:
        return _typical_variance(values, self) ** 2 / self.rows


class Paper(Objective):
    @staticmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        return (scoring.residual,)

    def _sum(self, values: moments.Rows, weights: Float[Array, " rows"] | None = None) -> Scalar:
        return moments.autocovariances(values, self.coverage.scored, self.scoring, weights).sum()

    def value(self, residuals: Residuals) -> Scalar:
        return self._sum(getattr(residuals, self.scoring.residual))

    def quadratic(self, residuals: Residuals, slopes: Residuals) -> Quadratic:
        values, along = (getattr(tree, self.scoring.residual) for tree in (residuals, slopes))
        value, gradient = linearize_terms(self._sum, values, along)
        # A signed sum has no Gauss-Newton form. This stand-in only has the right size; secants refine it.
        along = jax.vmap(moments.centered, (0, None))(along, self.coverage.scored)
        return Quadratic(
            value, gradient, 2 * gram(along) / self.rows, _typical_variance(values, self) / self.rows
        )

    def influence(self, residuals: Residuals, slopes: Residuals) -> Float[Array, "free rows"]:
        values, along = (getattr(tree, self.scoring.residual) for tree in (residuals, slopes))
        ones = jnp.ones_like(values[:, 0])
        _, shares = linearize_terms(lambda rows: jax.grad(self._sum, 1)(rows, ones), values, along)
        # The residuals are not white at this minimum, so neighbouring rows move together: sum them in blocks.
        block = math.isqrt(len(values))
        shares = jnp.pad(shares - shares.mean(axis=1, keepdims=True), ((0, 0), (0, -len(values) % block)))
        return shares.reshape(len(shares), -1, block).sum(axis=2)


class Likelihood(Objective):
    """Twice the negative log-likelihood for each row, with the information matrix as curvature."""

    @staticmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        return ("standardized", "variance")

    def value(self, residuals: Residuals) -> Scalar:
        return jnp.sum(residuals.standardized**2 + jnp.log(residuals.variance)) / self.rows

    def influence(self, residuals: Residuals, slopes: Residuals) -> Float[Array, "free rows"]:
        shares = 2 * residuals.standardized * slopes.standardized + slopes.variance / residuals.variance
        return shares.sum(axis=2) / self.rows

    def quadratic(self, residuals: Residuals, slopes: Residuals) -> Quadratic:
        log_variance = jnp.where(self.coverage.scored, slopes.variance / residuals.variance, 0)
        prediction = slopes.standardized + residuals.standardized * log_variance / 2
        curvature = (2 * gram(prediction) + gram(log_variance)) / self.rows
        gradient = self.influence(residuals, slopes).sum(axis=1)
        return Quadratic(self.value(residuals), gradient, curvature, 1 / self.rows)


BY_NAME: dict[str, type[Objective]] = {
    "whiteness": Whiteness,
    "paper": Paper,
    "squared": Squared,
    "likelihood": Likelihood,
}
