"""Maximum likelihood, by Fisher scoring on the filter's own log densities."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Float

from ..._base import arrow, linalg, mixture
from ..._base.arrow import Curvature
from ..._base.backend import Array, namespace
from ..._base.status import Status, first_of
from ..._data.pool import Pool, Series, is_past, over_records, skips_rows
from ..._data.problem import Problem, status_of_values
from ..._filtering import passes, recursion
from ..._innovations.residuals import Residuals
from ..._innovations.scoring import Scoring
from ..directions import ByRecord, Matrix
from ..law_scores import tempered_scores
from ..sensitivity import Sensitivity
from .base import Objective, Precision, Quadratic, Scalar, Surroundings


def _observed_inverse(hessian: Matrix, rough: Matrix) -> Matrix:
    """The Hessian's inverse. At a bound or along a ridge that means nothing, and the rough one stands."""
    xp = namespace(hessian)
    is_finite = xp.isfinite(hessian).all()
    inverse = linalg.regular_inverse(xp.where(is_finite, hessian, 0))
    ratios = linalg.diagonal(inverse) / linalg.diagonal(rough)
    return xp.where(is_finite & xp.all((ratios > 0.1) & (ratios < 100)), inverse, rough)


class Likelihood(Objective):
    """Twice the negative log-likelihood for each row, with the information matrix as curvature."""

    needs_lags: ClassVar[bool] = False
    takes_compact_slopes: ClassVar[bool] = True

    def value(self, residuals: Residuals) -> Scalar:
        return residuals.deviance.sum() / self.rows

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
        return 2 * mixture.pull(standardized, self.scoring.outliers)

    def _shares(self, run: Sensitivity) -> Float[Array, "directions rows"]:
        return run.slopes.deviance.sum(axis=2) / self.rows

    def information(self, run: Sensitivity, excess: Any = 1) -> Curvature:
        """Fisher's information. `excess` multiplies the part that the variances give."""
        of_mean, of_variance = 2 / self.rows, excess / self.rows
        if share := self.scoring.outliers:
            trust, usual = mixture.trust(run.residuals.standardized**2, share), mixture.expectations(share)
            of_mean, of_variance = of_mean * usual.location_information, of_variance * usual.scale_information
            # A floor, so that the root has a derivative.
            trust = (trust + linalg.epsilon(trust) ** 2)[None]
            of_mean, of_variance = of_mean * trust, of_variance * trust
        prediction, log_variance = run.prediction_slopes()
        parts = [prediction * of_mean**0.5, log_variance * of_variance**0.5]
        if not self.scoring.laws:
            return arrow.add(*map(run.directions.gram, parts))
        # The mean of the pseudo-readings' information, which holds far from a fit, and of the scores'.
        parts.append(tempered_scores(run) * (2 / self.rows) ** 0.5)
        return functools.reduce(arrow.add, (run.directions.gram(part * 0.5**0.5) for part in parts))

    def quadratic(self, run: Sensitivity) -> Quadratic:
        xp = namespace(run.residuals.standardized)
        values = run.residuals.standardized
        # Where the variances are too small, the bend in them is larger than the model expects.
        counts = xp.maximum(self.coverage.scored.sum(axis=0), 1).astype(values.dtype)
        excess = xp.maximum(xp.sum(values * self._pulls(values), axis=0) / (2 * counts), 1)[None, None]
        gradient = run.directions.total(self._shares(run))
        return Quadratic(self.value(run.residuals), gradient, self.information(run, excess), 1 / self.rows)

    def _bias_of_share(self, run: Sensitivity, information: Curvature) -> Float[Array, " free"]:
        """How far the estimate would move if the filter expected the outliers that the data show."""
        values = run.residuals.standardized
        shown = mixture.fitted_pull(values, self.coverage.scored, self.scoring.outliers)
        change = (2 * shown - self._pulls(values))[None] * run.slopes.standardized
        return arrow.solve(information, run.directions.total(change.sum(axis=2) / self.rows))

    def precision(self, run: Sensitivity, around: Surroundings) -> Precision:
        covariance, information = self._sampling_precision(run, around)
        if self.scoring.outliers:
            bias = self._bias_of_share(run, information)
            covariance = covariance + (bias**2 if covariance.ndim == 1 else linalg.outer(bias, bias))
        return Precision(covariance, information)

    def _sampling_precision(self, run: Sensitivity, around: Surroundings) -> Precision:
        """A sandwich guards against heavy tails, but is noisy in a short series, so it may only widen."""
        xp = namespace(run.residuals.standardized)
        information, shares = self._with_prior(self.information(run), around), self._shares(run)
        if isinstance(run.directions, ByRecord):
            claimed = 2 * arrow.inverse_diagonal(information) / self.rows
            return Precision(xp.maximum(claimed, run.directions.sandwich(information, shares)), information)
        inverse = linalg.regular_inverse(information)
        if self.scoring.laws:
            inverse = _observed_inverse(around.hessian(), inverse)
        claimed = 2 * inverse / self.rows
        ratios = linalg.diagonal(self._sandwich(inverse, shares, around)) / linalg.diagonal(claimed)
        widening = xp.sqrt(xp.maximum(ratios, 1))
        return Precision(claimed * linalg.outer(widening, widening), information)
