"""What else may be behind a rejection: counts taken as Gaussian, an approximate filter, or few rows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.status import Status, StatusCode, status_if
from .._data.padding import padded
from .._data.pool import Series, over_records
from .._data.problem import Problem
from .._kalman.linear import linearize
from .._model import structure
from .._xla import jax_settings, switch

# A count with a larger median than this is near enough to Gaussian.
_LARGEST_MEDIAN = 20
_FEW_ROWS, _DECISIVE = 50, 1e-3
_SIMULATE = "`detect` with simulations=199"


class Hints(NamedTuple):
    """Only a plain call sets these."""

    counts: Bool[Any, "rows channels"]  # The readings that pass for small counts, and so are no outliers
    suggests_law: Bool[Any, ""] = np.False_
    is_approximate: Bool[Any, ""] = np.False_
    is_short: Bool[Any, ""] = np.False_

    def remarks(self) -> list[str]:
        remarks = []
        if self.suggests_law:
            which = "The readings" if np.all(np.any(self.counts, axis=0)) else "Some channels' readings"
            remarks.append(
                f"{which} are small whole numbers, which Gaussian noise describes poorly. If they are "
                "counts, give the model an observation_law, such as laws.Poisson()."
            )
        if self.is_approximate:
            remarks.append(
                "The filter is only approximate on this model, and its own error can make the test reject: "
                f"{_SIMULATE} tells the two apart."
            )
        elif self.is_short:
            remarks.append(f"On so few rows the p-value is rough: {_SIMULATE} gives an exact one.")
        return remarks


def small_counts(y: Float[np.ndarray, "rows channels"]) -> Bool[np.ndarray, "rows channels"]:
    """In the channels that hold small whole numbers, all but a code such as −1 or 999."""
    flags = np.zeros(y.shape, bool)
    for channel in np.flatnonzero(~(y > np.floor(y)).any(axis=0)):
        seen = y[~np.isnan(y[:, channel]), channel]
        if len(seen) and np.mean(seen < 0) < 0.05 and np.median(seen) <= _LARGEST_MEDIAN:
            flags[:, channel] = (y[:, channel] >= 0) & (y[:, channel] <= 10 * (np.quantile(seen, 0.9) + 2))
    return flags


@eqx.filter_jit
def _bend_marks(series: Series) -> Bool[Array, " marks"]:
    """One if the model bends, else none.

    The answer is in the shape, so it is traced once and never compiled.
    """
    found = []

    def of_record(problem: Problem, params: PyTree, _: Any = None) -> tuple[None, Status]:
        system = problem.system(params)

        def matrices(x: Array) -> list[Array]:
            u = system.first_input
            slopes = [linearize(own, x, u)[1] for own in (system.transition, system.observation)]
            return [*slopes, system.transition_cov(x, u), system.observation_cov(x, u)]

        found.append(switch.is_tuned() and structure.may_vary(matrices, system.initial_mean))
        return None, status_if(jnp.zeros((), bool), StatusCode.OK)

    over_records(series, of_record)
    return jnp.zeros(int(any(found)), bool)


@jax_settings.own_settings()
def _bends(series: Series) -> bool:
    return bool(eqx.filter_eval_shape(_bend_marks, series).size)


def with_doubts(hints: Hints, series: Series, p_value: float) -> Hints:
    """For a test that has rejected by its χ² law, through a Gaussian filter."""
    rows = np.sum(~np.isnan(series.y).all(axis=1))
    return hints._replace(
        is_approximate=np.bool_(_bends(padded(series))),
        is_short=np.bool_(rows < _FEW_ROWS and p_value > _DECISIVE),
    )
