"""Under a law, fits and rankings rest on the likelihood's score, which needs no random draw."""

from jaxtyping import Float

from .._base import linalg
from .._base.backend import Array, namespace
from .directions import Slopes
from .sensitivity import Sensitivity
from .statistics import remainder


def tempered_scores(run: Sensitivity) -> Slopes:
    """Each reading's score, whose outer products are the information, in a law's own shape too.

    Far from a fit they grow as the square of the true curvature. The weight undoes that, and about keeps
    their mean under a right model.
    """
    return run.slopes.deviance / 2 * ((3 / (1 + run.residuals.standardized**2)) ** 0.5)[None]


def _unit(slopes: Slopes) -> Slopes:
    """Squares must not overflow in any units."""
    largest = abs(slopes).max(axis=(1, 2), keepdims=True)
    return linalg.divide(slopes, largest, largest != 0)


def _ratio(sums: Array, squares: Array) -> Array:
    return linalg.divide(sums, linalg.safe_sqrt(squares), squares > 0)


def of_main_suspect(scores: Float[Array, " suspects"], on_moments: Float[Array, " suspects"]) -> Array:
    return on_moments[namespace(scores).argmax(abs(scores))]


def parameter_scores(run: Sensitivity) -> Float[Array, " free"]:
    """A N(0, 1) statistic for each parameter alone, positive where it is too high."""
    slopes = _unit(run.slopes.deviance)
    return _ratio(*(run.directions.total(part.sum(axis=2)) for part in (slopes, slopes**2)))


def noise_scores(run: Sensitivity, is_fitted: bool) -> Float[Array, " noises"]:
    """The same for the level of the process noise, and for white noise on the signal (overdispersion)."""
    xp, size = namespace(run.residuals.deviance), run.residuals.deviance.size
    left = whole = _unit(run.noise_slopes.deviance).reshape(-1, size)
    if is_fitted:
        left = remainder(whole, _unit(run.slopes.deviance)[run.directions.shared].reshape(-1, size))[0]
    squares = xp.sum(left**2, axis=1)
    # A noise level that the free parameters already cover has no test of its own.
    return _ratio(left.sum(axis=1), xp.where(squares > 1e-3 * xp.sum(whole**2, axis=1), squares, 0))
