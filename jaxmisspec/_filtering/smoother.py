"""`smooth`: the states given all rows."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .._base.status import Status
from .._data.labels import NO_LABELS, Labels
from .._data.pool import Pool, read_series
from .._data.problem import Problem, deliver
from .._kalman import diffuse
from .._kalman.interface import Filter
from .._model.model import StateSpaceModel
from .backward import sweep
from .disturbances import of_row, readings_of
from .filter import state_columns, state_summary
from .front_end import FrontEnd

_OF_DISTURBANCES = (
    "state_disturbances",
    "state_disturbance_covs",
    "observation_disturbances",
    "observation_disturbance_covs",
    "lag_one_covs",
)


class Smoothed(eqx.Module):
    """The state at each row, given the whole series. The fields after `status` need `disturbances=True`.

    Attributes:
        means: The state's mean.
        covs: Its covariance.
        status: Names the first bad row, if any.
        state_disturbances: The mean of the noise that led to this row's state.
        state_disturbance_covs: Its covariance.
        observation_disturbances: The mean of the noise in this row's readings, missing ones included.
            None under a law, which adds no noise to a signal.
        observation_disturbance_covs: Its covariance.
        lag_one_covs: The covariance of this row's state with the one before, Cov(x[t], x[t−1]).
    """

    means: Float[Array, "rows states"]
    covs: Float[Array, "rows states states"]
    status: Status
    labels: Labels = eqx.field(static=True, default=NO_LABELS)
    state_disturbances: Float[Array, "rows states"] | None = None
    state_disturbance_covs: Float[Array, "rows states states"] | None = None
    observation_disturbances: Float[Array, "rows channels"] | None = None
    observation_disturbance_covs: Float[Array, "rows channels channels"] | None = None
    lag_one_covs: Float[Array, "rows states states"] | None = None

    def to_frame(self) -> Any:
        """The states, any disturbances, and their standard deviations, as a frame on the index of `y`."""
        blocks = state_columns(self.means, self.covs, self.labels)
        fields = [getattr(self, name) for name in _OF_DISTURBANCES]
        if self.state_disturbances is not None:
            blocks |= state_columns(fields[0], fields[1], self.labels, "state_disturbance")
        if self.observation_disturbances is not None:
            channels = Labels(states=tuple(self.labels.channels(self.observation_disturbances.shape[-1])))
            blocks |= state_columns(fields[2], fields[3], channels, "observation_disturbance")
        return self.labels.frame(blocks)

    def __str__(self) -> str:
        return state_summary("Smoothed", "first state", self.means, self.covs, 0, self.status, self.labels)


def smooth(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    method: Filter | None = None,
    disturbances: bool = False,
) -> Smoothed:
    """Run the filter and then its Rauch-Tung-Striebel (RTS) smoother.

    Args:
        model: The model.
        params: Its parameters.
        y: Observations, as for `filter`. `Records` give a list or a dict of results.
        inputs: Inputs, as for `filter`.
        method: The filter. None takes the model's own.
        disturbances: Whether to estimate each row's two noises too, and the lag-one covariances.

    Returns:
        A `Smoothed`, with means of shape (N, n) and covariances of shape (N, n, n).

    Raises:
        ValueError: The data or the parameters do not suit the model, or the result would not fit in memory.

    Examples:
        >>> import jaxmisspec as jm
        >>> model, params = jm.models.local_level(), {"level_var": 1.0, "observation_var": 1.0}
        >>> jm.smooth(model, params, [1.0, 4.0]).means.round(3).tolist()
        [[2.0], [3.0]]
    """
    problem, labels = read_series(model, params, y, inputs, method)
    if isinstance(problem, Pool):
        return _SMOOTH.of_records(problem, labels, bool(disturbances))
    return deliver(_SMOOTH.of_one(problem, bool(disturbances)), labels)


def _smooth(problem: Problem, disturbances: bool, _: None) -> Smoothed:
    system = problem.system()
    if disturbances:
        size = len(problem.y) * (10 * system.states**2 + 3 * system.channels**2)
        checks.fits_in_memory("Smoothing the disturbances", size, system.dtype, "Pass fewer rows.")
    smoothed, links, readings, status = sweep(system, problem, readings_of if disturbances else None)
    more = jax.vmap(of_row)(smoothed, links, readings) if disturbances else ()
    if disturbances and system.has_law:  # Its steps hold the noise of a pseudo-reading.
        more = (*more[:2], None, None, more[4])
    covs = jax.vmap(diffuse.total_cov)(smoothed.cov, smoothed.unknown)
    return Smoothed(smoothed.mean, covs, status, NO_LABELS, *more)


_SMOOTH = FrontEnd(_smooth, ("means", "covs", *_OF_DISTURBANCES))
