"""The filter's own likelihood."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base import arrow, linalg, mixture
from ..._base.arrow import Curvature
from ..._base.status import Status, first_of
from ..._data.pool import Pool, Series, is_past, over_records, skips_rows
from ..._data.problem import Problem, status_of_values
from ..._filtering import passes, recursion
from ..directions import ByRecord
from ..scoring import Residuals, Scoring
from ..sensitivity import Sensitivity
from .base import Objective, Precision, Quadratic, Scalar, Surroundings


class Likelihood(Objective):
    """Twice the negative log-likelihood for each row, with the information matrix as curvature."""

    needs_lags: ClassVar[bool] = False
    takes_compact_slopes: ClassVar[bool] = True

    def _deviances(self, standardized: Array) -> Array:
        if not self.scoring.outliers:
            return standardized**2
        return jnp.where(self.coverage.scored, mixture.deviance(standardized**2, self.scoring.outliers), 0)

    def value(self, residuals: Residuals) -> Scalar:
        return jnp.sum(self._deviances(residuals.standardized) + jnp.log(residuals.variance)) / self.rows

    def log_likelihood(self, residuals: Residuals) -> Scalar:
        count = jnp.sum(~jnp.isnan(self.coverage.y)).astype(self.rows.dtype)
        return -(self.value(residuals) * self.rows + count * math.log(2 * math.pi)) / 2

    @classmethod
    def loss(cls, series: Series, scoring: Scoring) -> tuple[Scalar, Status]:
        if isinstance(series, Problem) and not skips_rows(series, scoring.burn_in):
            summed = passes.total(series.system(), series, lambda step: step.log_likelihood)
            if summed is not None:  # An infinite reading has made it NaN.
                return -summed[0], first_of(status_of_values(series.layout, series.values), summed[1])
        # The faster passes branch, and under the records' `vmap` both sides of a branch would run.
        scan = recursion.scan if isinstance(series, Pool) else passes.scan

        def run(problem: Problem, params: Any) -> tuple[Array, Status]:
            return scan(problem.system(params), problem, lambda step: step.log_likelihood)

        terms, status = over_records(series, run)
        if skips_rows(series, scoring.burn_in):
            terms = jnp.where(is_past(series, scoring.burn_in), terms, 0)
        return -jnp.sum(terms), first_of(series.status(), status)

    def _pulls(self, standardized: Array) -> Array:
        """The derivative of each reading's deviance in its standardised error."""
        return jax.jvp(self._deviances, (standardized,), (jnp.ones_like(standardized),))[1]

    def _shares(self, run: Sensitivity) -> Float[Array, "directions rows"]:
        of_mean = self._pulls(run.residuals.standardized)[None] * run.slopes.standardized
        return jnp.sum(of_mean + run.slopes.variance / run.residuals.variance[None], axis=2) / self.rows

    def information(self, run: Sensitivity, excess: Any = 1) -> Curvature:
        """`excess` multiplies the part that the variances give."""
        of_mean, of_variance = 2 / self.rows, excess / self.rows
        if share := self.scoring.outliers:
            trust, usual = mixture.trust(run.residuals.standardized**2, share), mixture.expectations(share)
            of_mean, of_variance = of_mean * usual.location_information, of_variance * usual.scale_information
            # A floor, so that the root has a derivative.
            trust = (trust + linalg.epsilon(trust) ** 2)[None]
            of_mean, of_variance = of_mean * trust, of_variance * trust
        prediction, log_variance = run.prediction_slopes()
        parts = (prediction * jnp.sqrt(of_mean), log_variance * jnp.sqrt(of_variance))
        return arrow.add(*map(run.directions.gram, parts))

    def quadratic(self, run: Sensitivity) -> Quadratic:
        values = run.residuals.standardized
        # Where the variances are too small, the bend in them is larger than the model expects.
        counts = jnp.maximum(self.coverage.scored.sum(axis=0), 1).astype(values.dtype)
        excess = jnp.maximum(jnp.sum(values * self._pulls(values), axis=0) / (2 * counts), 1)[None, None]
        gradient = run.directions.total(self._shares(run))
        return Quadratic(self.value(run.residuals), gradient, self.information(run, excess), 1 / self.rows)

    def precision(self, run: Sensitivity, around: Surroundings) -> Precision:
        """A sandwich guards against heavy tails, but is noisy in a short series, so it may only widen."""
        information, shares = self._with_prior(self.information(run), around), self._shares(run)
        if isinstance(run.directions, ByRecord):
            claimed = 2 * arrow.inverse_diagonal(information) / self.rows
            return Precision(jnp.maximum(claimed, run.directions.sandwich(information, shares)), information)
        inverse = linalg.regular_inverse(information)
        claimed = 2 * inverse / self.rows
        ratios = linalg.diagonal(self._sandwich(inverse, shares, around)) / linalg.diagonal(claimed)
        widening = jnp.sqrt(jnp.maximum(ratios, 1))
        return Precision(claimed * linalg.outer(widening, widening), information)
