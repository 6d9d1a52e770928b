"""What every objective brings."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._base import arrow, linalg
from ..._base.arrow import Curvature
from ..._base.backend import Array
from ..._base.linalg import Covariance
from ..._base.status import Status
from ..._data.pool import Series
from ..._innovations.residuals import Coverage, Residuals, collect, status_of_data
from ..._innovations.scoring import Scoring
from ..directions import Matrix, gram
from ..sensitivity import Sensitivity

Scalar = Float[Array, ""]


class Quadratic(NamedTuple):
    """An objective near one point. A change of `unit` in the value is worth 1 on a χ² scale."""

    value: Scalar
    gradient: Float[Array, " free"]
    curvature: Curvature
    unit: Scalar
    anchor: Any = None  # The likelihood's own `Quadratic`, for an objective that must not stray from it


class Surroundings(NamedTuple):
    """What a covariance may need besides the residuals."""

    prior_precision: Float[Array, " free"] | None
    hessian: Callable[[], Matrix]  # Exact, prior included. It costs a second-order pass of the filter


class Precision(NamedTuple):
    covariance: Covariance  # Of the minimiser
    information: Curvature  # Tells which parameters trade off


class Objective(abc.ABC):
    # Whether its minimum is at the true parameters, in a long series.
    is_consistent: ClassVar[bool] = True
    # Whether its `Quadratic` has an anchor.
    is_anchored: ClassVar[bool] = False
    # Whether it needs rows enough for the lags.
    needs_lags: ClassVar[bool] = True
    # Whether it drops the process noise. Its residuals are then coloured, and cannot be tested.
    runs_free: ClassVar[bool] = False
    # Whether it can work on slopes that many records share, so that its cost is linear in their number.
    takes_compact_slopes: ClassVar[bool] = False
    # Whether missing rows at the end leave its standard errors as they are.
    takes_padding: ClassVar[bool] = True
    # Whether it needs no autodiff, so that a plain call can run it on NumPy.
    runs_on_host: ClassVar[bool] = True

    def __init__(self, scoring: Scoring, coverage: Coverage) -> None:
        self.scoring, self.coverage, self.rows = scoring, coverage, coverage.rows

    @staticmethod
    def needs(scoring: Scoring) -> tuple[str, ...]:
        """The fields of `Residuals` that it reads."""
        return ("standardized", "variance", "deviance", *["quantile"] * bool(scoring.laws))

    @abc.abstractmethod
    def value(self, residuals: Residuals) -> Scalar:
        """The objective, on a scale that does not grow with N."""

    @abc.abstractmethod
    def quadratic(self, run: Sensitivity) -> Quadratic:
        """What `correct` minimises."""

    @abc.abstractmethod
    def precision(self, run: Sensitivity, around: Surroundings) -> Precision: ...

    @classmethod
    def loss(cls, series: Series, scoring: Scoring) -> tuple[Scalar, Status]:
        """What the public `loss` reports."""
        residuals, coverage = collect(series, scoring, cls.needs(scoring))
        return cls(scoring, coverage).value(residuals), status_of_data(coverage, scoring)

    def has_vanished(self, residuals: Residuals) -> Bool[Array, ""]:
        """Whether the residual that it reads is mere rounding, so that it only looks flat."""
        return np.False_

    def _with_prior(self, curvature: Curvature, around: Surroundings) -> Any:
        if around.prior_precision is None:
            return curvature
        return arrow.add_diagonal(curvature, 2 * around.prior_precision / self.rows)

    def _sandwich(self, inverse: Matrix, shares: Float[Array, "free rows"], around: Surroundings) -> Matrix:
        """The covariance that each row's share of the gradient implies, given the inverse curvature."""
        # Each row is mapped before it is squared, or rounding would grow twice along a flat direction.
        sandwich = gram(linalg.matmul(inverse, shares))
        if around.prior_precision is None:
            return sandwich
        return sandwich + linalg.congruence(inverse, 4 * around.prior_precision / self.rows**2)
