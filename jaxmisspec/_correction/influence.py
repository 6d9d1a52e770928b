"""`influence`: which readings move an estimate most?"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import checks, tables
from .._base.status import Status
from .._data.pool import Series, read_series, states_of
from .._data.problem import deliver
from .._innovations.residuals import collect
from .._kalman.interface import Filter
from .._model.coordinates import Coordinates, Vector
from .._model.model import StateSpaceModel
from .._model.tangent import tangent_of
from .._optimization.implicit import follow
from .._optimization.options import FitOptions, read_fit_options
from .._xla import fusion
from .._xla.compiling import compiled, is_plain_call
from .correct import checked_fit
from .correction import Correction

_ROWS_SHOWN = 3
# In standard errors.
_NOTABLE_SHIFT = 1.0


class Influence(eqx.Module):
    """How each reading moves each estimate. The last axis follows `names`.

    Attributes:
        fit: The fit.
        slopes: The derivative of each estimate in each reading; 0 where that is missing.
        shifts: How far each reading has moved each estimate by not being what the filter predicted, in
            standard errors and to first order.
    """

    fit: Correction
    slopes: Float[Array, "rows channels free"]
    shifts: Float[Array, "rows channels free"]

    @property
    def names(self) -> list[str]:
        """The free parameters."""
        return self.fit.names

    @property
    def status(self) -> Status:
        """The fit's. If it failed, there is no minimum to move, and `slopes` and `shifts` are NaN."""
        return self.fit.status

    def rows(self, name: str, count: int = 5) -> list[int]:
        """The rows that move this estimate most, the strongest first."""
        column = self.names.index(checks.one_of("parameter", name, self.names))
        sizes = np.abs(np.asarray(self.shifts)[:, :, column]).max(axis=1)
        return np.argsort(-sizes, kind="stable")[: checks.whole_number("count", count, 1)].tolist()

    def to_frame(self) -> Any:
        """The shifts by parameter and channel, as a pandas frame on the index of `y`."""
        channels = self.fit.labels.channels(self.shifts.shape[1])
        return self.fit.labels.frame(
            {name: (self.shifts[:, :, i], channels) for i, name in enumerate(self.names)}
        )

    def __str__(self) -> str:
        if self.status.failed:
            return tables.paragraph(f"The fit did not converge. {self.status}")
        shifts, lines = np.asarray(self.shifts), []
        for column, name in enumerate(self.names):
            for row in self.rows(name, _ROWS_SHOWN):
                shift = max(shifts[row, :, column], key=abs)
                lines += [[name, self.fit.labels.row(row), f"{shift:+.2f}"]] if shift else []
        verdict = "No single reading moves an estimate by a standard error."
        if np.abs(shifts).max() > _NOTABLE_SHIFT:
            verdict = "An estimate rests on single readings by more than its standard error: check them."
        return f"{tables.table(['parameter', 'reading', 'shift in std. errors'], lines)}\n\n{verdict}"


def influence(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    method: Filter | None = None,
    **options: Any,
) -> Influence:
    """Fit, and differentiate the estimates in the data. The arguments are those of `correct`."""
    if not is_plain_call():
        raise TypeError("Call influence outside jit, vmap and grad. Under them, differentiate `correct`.")
    series, labels = read_series(model, params, y, inputs, method)
    if model.observation_law is not None:
        raise ValueError(
            "influence follows a reading along a straight line, which does not hold under an "
            "observation_law. `correct` names the outliers. To see what one does, mark it with NaN and fit "
            "again."
        )
    read = read_fit_options(series.layout, series.y, model, series.method, **options)
    # Reverse mode keeps every row's covariances, with their derivatives.
    covariances = 3 * len(series.y) * states_of(series) ** 2 * (len(read.free) + 1)
    size = 16 * series.y.size * len(read.free) + covariances
    checks.fits_in_memory(
        "The influence of every reading", size, series.y.dtype, "Pass fewer rows, or free fewer parameters."
    )
    fit = checked_fit(series, labels, read, series.values)
    return deliver(Influence(dataclasses.replace(fit, labels=labels), *_slopes_and_shifts(series, read, fit)))


@compiled
def _slopes_and_shifts(series: Series, options: FitOptions, fit: Correction) -> tuple[Array, Array]:
    fusion.decline()  # Reverse mode cannot see into a fused kernel.
    coordinates, stderr = (
        Coordinates.of(series.layout, series.values, options.free),
        fit._stderr[np.array(options.free)],
    )

    def estimates(y: Array) -> Vector:
        return coordinates.natural(
            follow((series._replace(y=y), options), fit._point, fit._fell_back, fit._is_at_bound)
        )

    slopes = jnp.moveaxis(jax.jacrev(estimates)(series.y), 0, -1)
    errors = collect(series, options.scoring, ("innovation",), fit.params)[0].innovation
    along = slopes
    if (tangent := tangent_of(series.model, series.y.shape[1])) is not None:
        bases = jax.vmap(tangent.basis)(jnp.where(jnp.isnan(series.y), 0.5, series.y))
        along = jnp.where(errors[:, :, None] == 0, 0, bases.mT @ slopes)
    shifts = jnp.where(stderr[None, None] > 0, along * errors[:, :, None] / stderr[None, None], 0)
    return jnp.where(fit.converged, slopes, jnp.nan), jnp.where(fit.converged, shifts, jnp.nan)
