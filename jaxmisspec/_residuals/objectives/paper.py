"""The paper's objective as printed, and the same with each term squared."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ..._base import linalg
from ..._base.backend import Array
from ..._innovations.residuals import Residuals
from ..._innovations.scoring import Scoring
from .. import moments
from ..directions import Terms, gram, least_squares, linearize_terms
from ..sensitivity import Sensitivity
from .base import Objective, Precision, Quadratic, Scalar, Surroundings


class _OfAutocovariances(Objective):
    """Reads one of the paper's two residuals, in the data's own units."""

    is_consistent: ClassVar[bool] = False
    runs_on_host: ClassVar[bool] = False

    @staticmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        return (scoring.residual,)

    def _read(self, residuals: Residuals) -> Array:
        return getattr(residuals, self.scoring.residual)

    def _terms(self, values: moments.Rows, weights: Float[Array, " rows"] | None = None) -> Terms:
        """Their derivative in the row `weights`, at 1, is each row's influence."""
        return moments.autocovariances(values, self.coverage, self.scoring, weights).ravel()

    def _typical_variance(self, values: moments.Rows) -> Scalar:
        variance = jnp.sum(moments.centered(values, self.coverage.scored) ** 2) / self.rows
        return jnp.where(variance > 0, variance / values.shape[1], 1)

    def has_vanished(self, residuals: Residuals) -> Bool[Array, ""]:
        share = jnp.max(self._read(residuals) ** 2 / residuals.variance)
        return share < linalg.epsilon(share) ** 1.5


class Squared(_OfAutocovariances):
    def value(self, residuals: Residuals) -> Scalar:
        return jnp.sum(self._terms(self._read(residuals)) ** 2)

    def quadratic(self, run: Sensitivity) -> Quadratic:
        values = self._read(run.residuals)
        local = least_squares(*linearize_terms(self._terms, values, self._read(run.slopes)))
        return Quadratic(*local, self._typical_variance(values) ** 2 / self.rows)

    def precision(self, run: Sensitivity, around: Surroundings) -> Precision:
        values = self._read(run.residuals)
        _, jacobian = linearize_terms(self._terms, values, self._read(run.slopes))
        _, pull_back = jax.vjp(lambda weights: self._terms(values, weights), jnp.ones_like(values[:, 0]))
        curvature, shares = self._with_prior(2 * gram(jacobian), around), jax.vmap(pull_back)(2 * jacobian)[0]
        return Precision(self._sandwich(linalg.regular_inverse(curvature), shares, around), curvature)


class Paper(_OfAutocovariances):
    takes_padding: ClassVar[bool] = False

    def _sum(self, values: moments.Rows, weights: Float[Array, " rows"] | None = None) -> Scalar:
        return self._terms(values, weights).sum()

    def value(self, residuals: Residuals) -> Scalar:
        return self._sum(self._read(residuals))

    def quadratic(self, run: Sensitivity) -> Quadratic:
        values, along = self._read(run.residuals), self._read(run.slopes)
        value, gradient = linearize_terms(self._sum, values, along)
        # A signed sum has no Gauss-Newton form. This stand-in only has the right size; secants refine it.
        along = jax.vmap(moments.centered, (0, None))(along, self.coverage.scored)
        return Quadratic(
            value, gradient, 2 * gram(along) / self.rows, self._typical_variance(values) / self.rows
        )

    def precision(self, run: Sensitivity, around: Surroundings) -> Precision:
        values, along = self._read(run.residuals), self._read(run.slopes)
        ones = jnp.ones_like(values[:, 0])
        _, shares = linearize_terms(lambda rows: jax.grad(self._sum, 1)(rows, ones), values, along)
        # The residuals are not white at this minimum, so neighbouring rows move together: sum them in blocks.
        block = math.isqrt(len(values))
        shares = jnp.pad(shares - shares.mean(axis=1, keepdims=True), ((0, 0), (0, -len(values) % block)))
        shares = shares.reshape(len(shares), -1, block).sum(axis=2)
        covariance = self._sandwich(linalg.regular_inverse(around.hessian()), shares, around)
        return Precision(covariance, self._with_prior(self.quadratic(run).curvature, around))
