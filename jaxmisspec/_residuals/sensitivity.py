"""How the residuals move with each free parameter, and with the level of each noise."""

from typing import Any, NamedTuple

import jax

from .._base import checks
from .._base.backend import namespace
from .._data.pool import Series
from .._innovations.jacobians import Jacobians
from .._innovations.residuals import Coverage, Residuals
from .._innovations.scoring import Scoring
from .directions import ByRecord, Directions, Sharing, Slopes


class Sensitivity(NamedTuple):
    residuals: Residuals
    slopes: Residuals  # With the directions on a leading axis
    noise_slopes: Residuals  # The same for the logarithms of the two noises' levels, if asked for
    coverage: Coverage
    trace: Any
    directions: Directions

    @classmethod
    def of(cls, jacobians: Jacobians, sharing: Sharing | None) -> "Sensitivity":
        timeline = jacobians.coverage.timeline
        return cls(*jacobians, Directions() if sharing is None else ByRecord(sharing, timeline.record))

    def prediction_slopes(self) -> tuple[Slopes, Slopes]:
        """How each prediction's error moves, in its standard deviations, and how its log variance does."""
        log_variance = self.slopes.variance / self.residuals.variance[None]
        log_variance = namespace(log_variance).where(self.coverage.scored[None], log_variance, 0)
        return self.slopes.standardized + self.residuals.standardized[None] * log_variance / 2, log_variance

    def as_tested(self) -> "Sensitivity":
        """With the quantile residuals, if there are any, in place of `standardized`."""
        if self.residuals.quantile is None:
            return self
        tested: list[Any] = [own._replace(standardized=own.tested) for own in self[:3]]
        return Sensitivity._make([*tested, *self[3:]])

    def in_full(self) -> "Sensitivity":
        """With one direction for each free parameter."""
        if not isinstance(self.directions, ByRecord):
            return self
        return self._replace(
            slopes=jax.tree.map(self.directions.in_full, self.slopes), directions=Directions()
        )


def check_room(series: Series, scoring: Scoring, directions: int) -> None:
    # Measured: the products at each lag, and those with other channels.
    products = 3 * (scoring.lags + 6) // 2 + 3 * min(series.y.shape[1] - 1, 16)
    checks.fits_in_memory(
        f"The derivatives of {series.y.size:,} residuals at {scoring.lags} lags in {directions:,} parameters",
        (directions + 1) * (series.y.size * products + 4 * directions),
        series.y.dtype,
        "Free fewer parameters, use fewer lags, or minimise `loss` with jax.grad.",
    )
