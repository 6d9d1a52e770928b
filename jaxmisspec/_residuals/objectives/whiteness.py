"""The default objective: a generalised method of moments (GMM). See "The fit" in docs/method.md."""

from typing import ClassVar

import jax.numpy as jnp

from ..._base import arrow
from ..._innovations.residuals import Coverage, Residuals
from ..._innovations.scoring import Scoring
from .. import tails
from ..sensitivity import Sensitivity
from ..sizes import moments_for
from .base import Objective, Precision, Quadratic, Scalar, Surroundings
from .likelihood import Likelihood

# The moments together count for at most this share of the rows: beyond it their slopes are mostly noise.
_MOMENTS_PER_ROW = 0.25


class Whiteness(Objective):
    """Ĵ, the sum of the squared moments. A fit weighs it together with the likelihood's score.

    With both, the estimate has the likelihood's covariance to within a few percent, so it reports that one.
    """

    is_anchored: ClassVar[bool] = True
    takes_compact_slopes: ClassVar[bool] = True

    def __init__(self, scoring: Scoring, coverage: Coverage) -> None:
        super().__init__(scoring, coverage)
        self.moments, self.likelihood = moments_for(scoring, coverage), Likelihood(scoring, coverage)

    def value(self, residuals: Residuals) -> Scalar:
        values = residuals.tested
        return (jnp.sum(self.moments(values) ** 2) + tails.charge(self.moments, values)) / self.rows

    def quadratic(self, run: Sensitivity) -> Quadratic:
        xp = self.moments.xp
        anchor = self.likelihood.quadratic(run)
        total, gradient, curvature = run.directions.sum_of_squares(
            self.moments, run.residuals.standardized, run.slopes.standardized
        )
        size = xp.maximum(self.moments.size, 1).astype(total.dtype)
        share = xp.minimum(size / self.rows, _MOMENTS_PER_ROW)
        # The logarithm gives less weight to moments that no value can bring near zero.
        weight = share / (size + total)
        return Quadratic(
            anchor.value + share * xp.log1p(total / size),
            anchor.gradient + weight * gradient,
            arrow.add(anchor.curvature, curvature, weight),
            anchor.unit,
            anchor,
        )

    def precision(self, run: Sensitivity, around: Surroundings) -> Precision:
        return self.likelihood.precision(run, around)
