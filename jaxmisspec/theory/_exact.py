"""The exact moments of a Kalman filter that runs with wrong parameters."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import checks, tables
from .._base.linalg import matmul
from .._base.status import Status, first_of
from .._data.labels import NO_LABELS, Labels
from .._innovations.scoring import RESIDUALS
from .._model.model import StateSpaceModel
from .._xla.compiling import compiled
from ._expansion import Matrices, expand
from ._mismatch import Mismatch, deliver_if_linear, read_setting
from ._recursion import LinearRow, Terms, propagate

LINEARIZED = (
    "The model is not linear, so this is an approximation: it was linearised along its noise-free path."
)


def _sds(covs: Float[Array, "*rows n n"]) -> Float[Array, "*rows n"]:
    # Rounding can leave a zero variance just below zero.
    return jnp.sqrt(jnp.maximum(jnp.diagonal(covs, axis1=-2, axis2=-1), 0))


class ErrorMoments(eqx.Module):
    """The law of the state error e = x − x̂ and of both residuals, over all series that the true model draws.

    Attributes:
        error_means: The mean of e at each row.
        error_covs: Its covariance.
        filter_covs: The covariance that the filter reports, and believes e to have.
        optimal_covs: The covariance of e under the true parameters.
        innovation_means: The mean of the innovation at each row.
        interpolation_means: The mean of the interpolation residual ζ.
        innovation_autocovariances: Cov(v_t, v_{t−h}) at the last row, for h = 0 to `lags`.
        interpolation_autocovariances: The same for ζ.
        is_linear: Whether the model is linear, and the result therefore exact.
        status: Names the first bad row, if any.
    """

    error_means: Float[Array, "rows states"]
    error_covs: Float[Array, "rows states states"]
    filter_covs: Float[Array, "rows states states"]
    optimal_covs: Float[Array, "rows states states"]
    innovation_means: Float[Array, "rows channels"]
    interpolation_means: Float[Array, "rows channels"]
    innovation_autocovariances: Float[Array, "lags+1 channels channels"]
    interpolation_autocovariances: Float[Array, "lags+1 channels channels"]
    is_linear: Bool[Array, ""]
    status: Status
    labels: Labels = eqx.field(static=True, default=NO_LABELS)

    @property
    def rmse(self) -> Float[Array, "rows states"]:
        """The root mean square of each state's error, its bias included."""
        return jnp.hypot(self.error_means, _sds(self.error_covs))

    def _state_columns(self) -> dict[str, Array]:
        return {
            "bias": self.error_means,
            "rmse": self.rmse,
            "optimal_rmse": _sds(self.optimal_covs),
            "reported_sd": _sds(self.filter_covs),
        }

    def to_frame(self) -> Any:
        """The size of each state's error and the residuals' means at each row, as a pandas frame."""
        states = self.labels.state_names(self.error_means.shape[-1])
        channels = NO_LABELS.channels(self.innovation_means.shape[-1])
        return NO_LABELS.frame(
            {
                **{title: (column, states) for title, column in self._state_columns().items()},
                "innovation_mean": (self.innovation_means, channels),
                "interpolation_mean": (self.interpolation_means, channels),
            }
        )

    def __str__(self) -> str:
        if self.status.code.ndim:
            return f"A batch of shape {self.status.code.shape}: {self.status}"
        if self.status.failed:
            return tables.paragraph(f"No result. {self.status}")
        bias, rmse, optimal, reported = (np.asarray(column[-1]) for column in self._state_columns().values())
        costs = [f"{a / b - 1:+.1%}" if b > 0 else "-" for a, b in zip(rmse, optimal, strict=True)]
        header = ["state", "bias", "RMSE", "with true params", "cost", "filter reports"]
        rows = zip(self.labels.state_names(len(bias)), bias, rmse, optimal, costs, reported, strict=True)
        parts = [f"The state error after {len(self.error_means):,} rows.", tables.table(header, rows)]
        return "\n\n".join(parts if self.is_linear else [*parts, tables.paragraph(LINEARIZED)])


def _exact_law(z: Terms, data: tuple[Matrices, Matrices, Array]) -> LinearRow:
    # Differences of the two models come first, so that a large state cancels exactly where they agree.
    true, given, gain = data
    state = matmul(true.A, z.state) + z.transition_noise
    drift = z.constant(true.transition - given.transition) + matmul(true.A - given.A, z.state)
    prior_error = matmul(given.A, z.error) + drift + z.transition_noise
    misreading = z.constant(true.observation - given.observation) + matmul(true.C - given.C, state)
    innovation = matmul(given.C, prior_error) + misreading + z.observation_noise
    correction = matmul(gain, innovation)
    residuals = jnp.concatenate([innovation, innovation - matmul(given.C, correction)])
    return LinearRow(state, prior_error - correction, residuals, (true.Q, true.R))


@compiled
def _moments(setting: Mismatch) -> ErrorMoments:
    expansion = expand(setting)
    found = propagate(setting, expansion, _exact_law, (expansion.true, expansion.given, expansion.gains))
    m = expansion.gains.shape[2]
    return ErrorMoments(
        error_means=found.error_means,
        error_covs=found.error_covs,
        filter_covs=expansion.filter_covs,
        optimal_covs=found.error_covs,  # `moments` replaces it, by a second run of this same program.
        innovation_means=found.residual_means[:, :m],
        interpolation_means=found.residual_means[:, m:],
        innovation_autocovariances=found.autocovariances[:, :m, :m],
        interpolation_autocovariances=found.autocovariances[:, m:, m:],
        is_linear=found.is_linear,
        status=found.status,
        labels=Labels(states=setting.model.state_names),
    )


def moments(
    model: StateSpaceModel,
    true_params: PyTree,
    params: PyTree,
    *,
    steps: int,
    lags: int = 0,
    inputs: PyTree = None,
    linearize: bool = False,
) -> ErrorMoments:
    """What it costs to filter with `params` when the data come from `true_params`.

    The result is exact for a linear model, however wrong the parameters, and takes time linear in `steps`.
    Every row is taken as observed. Under a diffuse start the true state begins at `initial_mean`, as in
    `simulate`.

    Args:
        model: The model.
        true_params: The parameters that draw the data.
        params: The parameters that the filter uses.
        steps: The number of rows.
        lags: The last lag of the residuals' autocovariances.
        inputs: Inputs with `steps` rows, as for `filter`.
        linearize: Whether to approximate a nonlinear model along its noise-free path, and not refuse it.

    Returns:
        An `ErrorMoments`, with a leading axis of `steps`.

    Raises:
        ValueError: The two sets of parameters differ in form, or the model is one that the theory does not
            cover.
    """
    setting = read_setting(model, true_params, params, steps, lags, inputs)
    result, best = _moments(setting), _moments(setting._replace(values=setting.true_values))
    status = first_of(result.status, best.status)
    return deliver_if_linear(
        dataclasses.replace(result, optimal_covs=best.error_covs, status=status), linearize
    )


def autocovariance(
    model: StateSpaceModel,
    true_params: PyTree,
    params: PyTree,
    *,
    steps: int,
    lags: int,
    inputs: PyTree = None,
    residual: str = "interpolation",
    linearize: bool = False,
) -> Float[Array, "lags+1 channels channels"]:
    """Cov(ζ_t, ζ_{t−h}) at t = `steps`, for h = 0 to `lags`. The arguments are those of `moments`.

    `residual` is `"interpolation"` or `"innovation"`. If the filter fails, this warns and gives NaN. Under a
    transform it cannot warn: `moments` has the status.

    Returns:
        An array of shape (lags + 1, m, m).

    Raises:
        ValueError: As for `moments`, or `residual` is unknown.
    """
    residual = checks.one_of("residual", residual, RESIDUALS)
    setting = read_setting(model, true_params, params, steps, lags, inputs)
    result = deliver_if_linear(_moments(setting), linearize)
    return jnp.where(result.status.failed, jnp.nan, getattr(result, f"{residual}_autocovariances"))
