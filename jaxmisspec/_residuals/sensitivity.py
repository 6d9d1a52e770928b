"""How the residuals move with each free parameter, and with the level of each noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .._data.pool import Series
from .._model.parameters import Entries
from .directions import ByRecord, Directions, Slopes, sharing_of
from .scoring import Coverage, Residuals, Scoring, collect

NOISES = ("transition_cov", "observation_cov")


class Sensitivity(NamedTuple):
    residuals: Residuals
    slopes: Residuals  # With the directions on a leading axis
    noise_slopes: Residuals  # The same for the logarithms of the two noises' levels, if asked for
    coverage: Coverage
    directions: Directions

    def prediction_slopes(self) -> tuple[Slopes, Slopes]:
        """How each prediction's error moves, in its standard deviations, and how its log variance does."""
        log_variance = self.slopes.variance / self.residuals.variance[None]
        log_variance = jnp.where(self.coverage.scored[None], log_variance, 0)
        return self.slopes.standardized + self.residuals.standardized[None] * log_variance / 2, log_variance

    def in_full(self) -> "Sensitivity":
        """With one direction for each free parameter."""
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


def sensitivity(
    series: Series,
    scoring: Scoring,
    free: Entries,
    params_at: Callable[[Float[Array, " free"]], PyTree],
    point: Float[Array, " free"],
    wanted: tuple[str, ...],
    with_noise: bool = False,
) -> Sensitivity:
    """The residuals at `params_at(point)` and their derivatives, from one forward-mode pass."""
    sharing = sharing_of(series.layout, free)
    count = len(point) if sharing is None else sharing.directions
    check_room(series, scoring, count)

    def run(move: Float[Array, " directions"]) -> tuple[Residuals, Any]:
        params = params_at(point + (move[:count] if sharing is None else move[sharing.direction]))
        residuals, coverage = collect(
            series, scoring, wanted, params, 1 + move[count:] if with_noise else None, count
        )
        return residuals, (residuals, coverage)

    still = jnp.zeros(count + len(NOISES) * with_noise, point.dtype)
    with checks.side_by_side(len(still), "derivatives"):
        slopes, (residuals, coverage) = jax.jacfwd(run, has_aux=True)(still)
    slopes = jax.tree.map(lambda slope: jnp.moveaxis(slope, -1, 0), slopes)
    return Sensitivity(
        residuals,
        jax.tree.map(lambda slope: slope[:count], slopes),
        jax.tree.map(lambda slope: slope[count:], slopes),
        coverage,
        Directions() if sharing is None else ByRecord(sharing, coverage.timeline.record),
    )
