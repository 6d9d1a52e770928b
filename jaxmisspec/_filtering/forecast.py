"""`forecast`: states and observations beyond the last row."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base import checks, linalg, tables
from .._base.status import Clue, Status, StatusCode, first_of, status_if, status_of_rows, with_clue
from .._data.future import read_future
from .._data.labels import NO_LABELS, Labels
from .._data.pool import Pool, read_series
from .._data.problem import Problem, deliver
from .._kalman.interface import BayesFilter
from .._kalman.step import Carried, observation_cov, state_cov
from .._model import clues
from .._model.model import StateSpaceModel
from .._particles.particles import Particles, split_method, without_derivatives
from ..laws._predictive import Predictive
from . import by_particles, readings, recursion
from .filter import state_columns
from .front_end import FrontEnd

_ROWS_SHOWN = 10


class Forecast(eqx.Module):
    """Predictions 1 to `steps` rows beyond the data.

    Attributes:
        means: The state's mean.
        covs: Its covariance.
        observation_means: The observation's mean. Under a law it is the reading's own, not the signal's.
        observation_covs: Its covariance, noise included.
        status: Names the first bad row, counted from the start of `y`.
    """

    means: Float[Array, "steps states"]
    covs: Float[Array, "steps states states"]
    observation_means: Float[Array, "steps channels"]
    observation_covs: Float[Array, "steps channels channels"]
    status: Status
    labels: Labels = eqx.field(static=True, default=NO_LABELS)
    _predictive: Predictive | by_particles.Draws | None = None

    def _observation_sds(self) -> Float[Array, "steps channels"]:
        return jnp.sqrt(jnp.diagonal(self.observation_covs, axis1=-2, axis2=-1))

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "steps channels"], Float[Array, "steps channels"]]:
        """The central band of each reading. Under a law it is the law's own, so a count's is whole numbers.

        Args:
            level: The least share of the readings that it holds.

        Returns:
            The lower and the upper limits, each of shape (steps, m).

        Raises:
            ValueError: `level` is not between 0 and 1.
        """
        return readings.interval(self.observation_means, self._observation_sds(), self._predictive, level)

    def _band(self) -> dict[str, Any]:
        """Only where the mean and the standard deviation do not give it."""
        return {} if self._predictive is None else dict(zip(("lower", "upper"), self.interval(), strict=True))

    def to_frame(self) -> Any:
        """Means and standard deviations as a pandas frame. An evenly spaced index of `y` is continued.

        Under a law, or from particles, it has the 95% band too.
        """
        channels = self.labels.channels(self.observation_means.shape[-1])
        return self.labels.frame(
            {
                **state_columns(self.means, self.covs, self.labels),
                "observation": (self.observation_means, channels),
                "observation_sd": (self._observation_sds(), channels),
                **{f"observation_{side}": (limits, channels) for side, limits in self._band().items()},
            }
        )

    def __str__(self) -> str:
        if self.status.code.ndim:
            return f"A batch of shape {self.status.code.shape}: {self.status}"
        steps, channels = self.observation_means.shape
        band = self._band().values()
        pairs = jnp.stack([self.observation_means, self._observation_sds(), *band], axis=2).reshape(steps, -1)
        shown = sorted({*range(min(steps, _ROWS_SHOWN - 1)), steps - 1})
        titles = ("2.5%", "97.5%") if band else ()
        header = [
            "steps ahead",
            *(title for name in self.labels.channels(channels) for title in (name, "sd", *titles)),
        ]
        table = tables.table(header, ([row + 1, *pairs[row]] for row in shown))
        return f"{table}\n\n{tables.paragraph(f'Status: {self.status}')}"


def forecast(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    steps: int,
    future_inputs: PyTree = None,
    method: BayesFilter | None = None,
) -> Forecast:
    """Filter `y`, then predict `steps` rows on. A model with `inputs` needs those rows' `future_inputs`.

    Returns:
        A `Forecast`, with the states' `means` (steps, n) and `covs` (steps, n, n), and the same for the m
        readings.

    Raises:
        ValueError: The shapes of `y`, `inputs` and the model disagree, a parameter is out of its bounds, or
            the work would not fit in memory.
        ValueError: `future_inputs` is missing, or is not like `inputs` with `steps` rows.

    Examples:
        >>> import jaxmisspec as jm
        >>> model, params = jm.models.local_level(), {"level_var": 1.0, "observation_var": 1.0}
        >>> jm.forecast(model, params, [1.0, 4.0], steps=2).observation_means.round(3).tolist()
        [[3.0], [3.0]]
    """
    steps = checks.whole_number("steps", steps, 1)
    gaussian, particles = split_method(method, model)
    problem, labels = read_series(model, params, y, inputs, gaussian)

    _check_room(steps, 1, 1, problem.y.dtype)  # Before the labels are continued
    future, labels = read_future(problem, labels, steps, future_inputs)
    front_end, option = (_FORECAST, steps) if particles is None else (_BY_PARTICLES, (particles, steps))
    if particles is not None:
        problem, future = without_derivatives((problem, future))
    if isinstance(problem, Pool):
        return front_end.of_records(problem, labels, option, future)
    return deliver(front_end.of_one(problem, option, future), labels)


def _check_room(steps: int, states: int, channels: int, dtype: Any) -> None:
    size = steps * (states**2 + channels**2 + states + channels)
    checks.fits_in_memory(f"A forecast of {steps:,} steps", size, dtype, "Ask for fewer steps.")


def _forecast(problem: Problem, steps: int, future_inputs: PyTree) -> Forecast:
    system = problem.system()
    recursion.defer_checks(system, problem)
    _check_room(steps, system.states, system.channels, system.dtype)
    last, _, status = recursion.scan_to_end(system, problem, lambda step: None)
    future_inputs = system.inputs_after(future_inputs)

    def advance(belief: Carried, u: PyTree) -> tuple[Carried, tuple[Any, ...]]:
        belief, is_valid = problem.method.predict(system, belief, u, False)
        linear = problem.method.linear_observation(system, belief, u)
        value, slope, noise = linear if system.tangent is None else system.tangent.in_readings(linear)
        cov, predictive = observation_cov(belief, slope, noise), None
        if system.has_law:
            predictive, value, cov = readings.predict(system.laws(u), value, cov)
            is_valid &= ~predictive.laws.faults(value)[0].any()
        is_valid &= (
            jnp.isfinite(value.sum() + belief.mean.sum() + belief.cov.sum()) & (jnp.diag(cov) >= 0).all()
        )
        return belief, (belief.mean, state_cov(belief), value, cov, is_valid, predictive)

    means, covs, y_means, y_covs, is_valid, predictive = jax.lax.scan(
        advance, last, future_inputs, length=steps
    )[1]
    ahead = status_of_rows(~is_valid, StatusCode.NOT_FINITE)
    rows = len(problem.y) if problem.length is None else problem.length
    ahead = status_if(~ahead.ok, StatusCode.NOT_FINITE, ahead.step + rows)
    covs = linalg.symmetrize(covs)
    system.defers_stability = False  # The rows ahead may have longer steps, and no reading holds them back.
    if clues.may_step_too_far(system):
        row, dt = clues.long_step(
            system, jnp.concatenate([last.mean[None], means[:-1]]), means, future_inputs
        )
        ahead = with_clue(ahead, StatusCode.STEP_TOO_LONG, Clue(jnp.where(row < 0, row, row + rows), dt))
    status = first_of(problem.status(), status, system.status_of_steps(future_inputs, rows), ahead)
    return Forecast(means, covs, y_means, y_covs, status, _predictive=predictive)


def _forecast_by_particles(
    problem: Problem, option: tuple[Particles, int], future_inputs: PyTree, record: Any = 0
) -> Forecast:
    return Forecast(**by_particles.fields_of_forecast(problem, *option, future_inputs, record))


_FORECAST, _BY_PARTICLES = FrontEnd(_forecast), FrontEnd(_forecast_by_particles, numbers=True)
