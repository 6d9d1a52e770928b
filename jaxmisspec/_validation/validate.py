"""`validate`: how well does the model predict, some rows ahead or in a free run?"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, PyTree

from .._base import checks, tables
from .._base.status import Status, StatusCode, first_of, status_if, status_of_rows
from .._data.labels import NO_LABELS, Labels
from .._data.pool import Series, is_past, over_records, read_series
from .._data.problem import Problem, deliver
from .._data.records import failure
from .._filtering import readings, recursion
from .._kalman.interface import Filter
from .._model.model import StateSpaceModel
from .._model.tangent import by_channel, tangent_of
from .._xla.compiling import compiled, is_plain_call
from ..laws._predictive import Predictive

_BAND = float(scipy.special.ndtri(0.975))


class Validation(eqx.Module):
    """Predictions beside the data.

    If the model's `residual` has fewer entries than a row of `y`, all but `predictions` and `y` are by entry.

    Attributes:
        predictions: Of each row, from the data up to `horizon` rows before it. Under a law, the reading's
            mean.
        sds: Their standard deviations, noise included. Infinite until a diffuse start is pinned down.
        y: The data.
        errors: The data less the predictions. NaN where not scored: at a gap, in the burn-in, or where `sds`
            is infinite.
        rmse: The root mean square of each channel's errors. NaN if it has none, or the filter failed.
        coverage: The share of each channel's errors that lie within the 95% band. A band of whole
            numbers holds more than 95%.
        status: Names the first bad row, if any.
        horizon: How many rows ahead; None for a free run.
    """

    predictions: Float[Array, "rows channels"]
    sds: Float[Array, "rows channels"]
    y: Float[Array, "rows channels"]
    errors: Float[Array, "rows channels"]
    rmse: Float[Array, " channels"]
    coverage: Float[Array, " channels"]
    status: Status
    horizon: int | None = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=NO_LABELS)
    _predictive: Predictive | None = None

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "rows channels"], Float[Array, "rows channels"]]:
        """The central band of each prediction. Under a law it is the law's, so a count's is whole numbers.

        Args:
            level: The least share of the readings that it holds.

        Returns:
            The lower and the upper limits, each of shape (N, m).

        Raises:
            ValueError: `level` is not between 0 and 1.
        """
        return readings.interval(self.predictions, self.sds, self._predictive, level)

    def to_frame(self) -> Any:
        """The data, the predictions, their standard deviations and the errors, on the index of `y`.

        Under a law it has the 95% band too.
        """
        blocks = {"y": self.y, "prediction": self.predictions, "sd": self.sds, "error": self.errors}
        if self._predictive is not None:
            blocks |= dict(zip(("lower", "upper"), self.interval(), strict=True))
        return self.labels.frame(
            {title: (rows, self.labels.channels(rows.shape[-1])) for title, rows in blocks.items()}
        )

    def __str__(self) -> str:
        if self.status.code.ndim:
            return f"A batch of shape {self.status.code.shape}: {self.status}"
        if self.status.failed:
            return tables.paragraph(f"No validation. {failure(self.status, self.labels)}")
        rows, y, is_scored = [], np.asarray(self.y), ~np.isnan(self.errors)
        for i, name in enumerate(self.labels.channels(is_scored.shape[1])):
            column = i if self.labels.residuals is None else self.labels.residuals[i]
            seen = y[is_scored[:, i], column or 0]
            figures = (
                [
                    self.rmse[i],
                    "-" if column is None or not len(seen) else seen.std(),
                    f"{float(self.coverage[i]):.1%}",
                ]
                if len(seen)
                else ["-"] * 3
            )
            rows.append([name, len(seen), *figures])
        heading = "A free run." if self.horizon is None else f"Predictions {self.horizon} row(s) ahead."
        table = tables.table(["channel", "readings", "RMSE", "the data's sd", "within the 95% band"], rows)
        if self._predictive is not None and any(law.is_discrete for law in self._predictive.laws.groups):
            table += "\n\nA band of whole numbers holds more than 95% of a right model's readings."
        return f"{heading}\n\n{table}"


def validate(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    horizon: int | None = 1,
    burn_in: int = 0,
    method: Filter | None = None,
) -> Validation:
    """Predict each row from the data some rows before it, and compare. Use data that the fit has not seen.

    Args:
        model: The model.
        params: Its parameters.
        y: Observations, as for `filter`, or `Records`.
        inputs: Inputs, as for `filter`. They are known for every row.
        horizon: How many rows ahead, at a cost in proportion. None runs free after the first `burn_in` rows.
        burn_in: How many first rows of each record to filter but not score.
        method: The filter. None takes the model's own.

    Returns:
        A `Validation`, with `predictions` and `errors` of shape (N, m), and each channel's `rmse` and
        `coverage`.

    Raises:
        ValueError: The shapes of `y`, `inputs` and the model disagree, a parameter is out of its bounds, or
            the work would not fit in memory.
        ValueError: No reading is left to score.

    Examples:
        >>> import jaxmisspec as jm
        >>> model, params = jm.models.local_level(), {"level_var": 1.0, "observation_var": 1.0}
        >>> jm.validate(model, params, [1.0, 4.0, 6.0]).rmse.round(3).tolist()
        [3.0]
    """
    series, labels = read_series(model, params, y, inputs, method)
    horizon = None if horizon is None else checks.whole_number("horizon", horizon, 1)
    result = _validate(series, horizon, checks.burn_in(burn_in, len(series.y)))
    if is_plain_call() and result.status.code == StatusCode.TOO_LITTLE_DATA:
        raise ValueError(
            "No reading can be scored: each is missing, in the burn-in, or predicted before a diffuse start "
            "is pinned down. For a free run, set burn_in to enough rows to fix the state."
        )
    return deliver(result, labels)


def _predict(problem: Problem, params: PyTree, horizon: int) -> tuple[tuple[Any, ...], Status]:
    """Each row's mean and variance (under a law, the signal's), given the data `horizon` rows before."""
    system, method, rows = problem.system(params), problem.method, len(problem.y)
    size = 6 * rows * system.states * (system.states + system.channels)
    checks.fits_in_memory(f"Predictions of {rows:,} rows", size, system.dtype, "Pass fewer rows.")
    beliefs, status = recursion.scan(system, problem, lambda step: step.prior)

    def further(belief: Any, u: PyTree) -> Any:
        return method.predict(system, belief, u, False)[0]

    def look_one_row_further(_: Any, beliefs: Any) -> Any:
        later = jax.tree.map(lambda leaf: leaf[1:], system.inputs)
        moved = jax.vmap(further)(jax.tree.map(lambda leaf: leaf[:-1], beliefs), later)
        return jax.tree.map(lambda old, new: jnp.concatenate([old[:1], new]), beliefs, moved)

    def observe(belief: Any, u: PyTree) -> tuple[Any, ...]:
        value, slope, noise = method.linear_observation(system, belief, u)
        return (
            value,
            readings.signal_variances(belief, slope, noise),
            system.laws(u) if system.has_law else None,
        )

    if min(horizon, rows) > 1:
        beliefs = jax.lax.fori_loop(1, min(horizon, rows), look_one_row_further, beliefs)
    return jax.vmap(observe)(beliefs, system.inputs), status


def _mean(values: Array, is_scored: Bool[Array, "rows channels"]) -> Float[Array, " channels"]:
    return jnp.sum(jnp.where(is_scored, values, 0), axis=0) / is_scored.sum(axis=0).astype(values.dtype)


@compiled
def _validate(series: Series, horizon: int | None, burn_in: int) -> Validation:
    y, is_judged = jnp.asarray(series.y), is_past(series, burn_in)[:, None]
    seen = series if horizon else series._replace(y=jnp.where(is_judged, jnp.nan, y))
    (predictions, variances, laws), status = over_records(
        seen, functools.partial(_predict, horizon=horizon or 1)
    )
    is_scored, predictive = is_judged & ~jnp.isnan(by_channel(series.model, y)) & (variances != jnp.inf), None
    if laws is not None:
        predictive = Predictive(laws, predictions, variances)
        predictions, variances = predictive.moments()
    residual, sds = series.model.residual or jnp.subtract, jnp.sqrt(variances)
    if (tangent := tangent_of(series.model, y.shape[1])) is not None:
        errors = jax.vmap(tangent.innovation)(y, predictions)
    else:
        errors = jax.vmap(residual)(jnp.where(is_scored, y, predictions), predictions).reshape(y.shape)
    status = first_of(
        series.status(),
        status,
        status_of_rows(
            (is_scored & (~jnp.isfinite(errors) | jnp.isnan(sds))).any(axis=1), StatusCode.NOT_FINITE
        ),
        status_if(~is_scored.any(), StatusCode.TOO_LITTLE_DATA),
    )
    is_inside = jnp.abs(errors) <= _BAND * sds if predictive is None else predictive.holds(y, 0.95)
    figures = jnp.sqrt(_mean(errors**2, is_scored)), _mean(is_inside.astype(y.dtype), is_scored)
    rmse, coverage = (jnp.where(status.failed, jnp.nan, figure) for figure in figures)
    return Validation(
        predictions,
        sds,
        y,
        jnp.where(is_scored, errors, jnp.nan),
        rmse,
        coverage,
        status,
        horizon,
        _predictive=predictive,
    )
