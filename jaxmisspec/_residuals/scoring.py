"""Which residuals are scored, and whether there are enough of them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import checks
from .._base.status import Status, StatusCode, first_of, status_if
from .._data.labels import Labels
from .._data.problem import Problem
from .._filtering import ekf
from .._model.system import System
from .instruments import instruments_of

RESIDUALS = ("interpolation", "innovation")

# A moment of fewer values is far from normal, so it is left out.
LEAST_COUNT = 5


def default_lags(rows: Any, channels: int) -> Any:
    """One lag for every five rows, and at most 10: fewer with many channels, where lags dilute a test."""
    most = min(10, max(2, 40 // channels))
    return jnp.clip(rows // 5, 1, most) if isinstance(rows, jax.Array) else min(max(rows // 5, 1), most)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Scoring:
    objective: str
    residual: str
    lags: int
    lags_are_default: bool
    burn_in: int

    def active_lags(self, scored: Bool[Array, "rows channels"]) -> Bool[Any, " lags"]:
        """The default follows the rows that hold data, so that padding a series changes nothing."""
        if not self.lags_are_default:
            return np.ones(self.lags, bool)
        return np.arange(self.lags) < default_lags(scored.any(axis=1).sum(), scored.shape[1])

    def active_lags_by_channel(self, scored: Bool[Array, "rows channels"]) -> Bool[Any, "lags channels"]:
        """The same for lags that are counted in each channel's own readings."""
        if not self.lags_are_default:
            return np.ones((self.lags, scored.shape[1]), bool)
        return np.arange(self.lags)[:, None] < default_lags(scored.sum(axis=0), scored.shape[1])[None]


def read_scoring(
    shape: tuple[int, ...],
    objective: str,
    residual: str,
    lags: int | None,
    burn_in: int,
    needs_lags: bool = True,
) -> Scoring:
    rows, channels = shape
    burn_in = checks.burn_in(burn_in, rows)
    count = default_lags(rows - burn_in, channels) if lags is None else checks.whole_number("lags", lags, 1)
    least = burn_in + count + LEAST_COUNT
    if needs_lags and rows < least:
        raise ValueError(
            f"y has {rows} rows, too short for lags={count} and burn_in={burn_in}: that needs N of at least "
            f"{least}. Give more rows or fewer lags."
            + (f" Or is y, with shape {shape}, transposed?" if channels > rows else "")
        )
    return Scoring(objective, checks.one_of("residual", residual, RESIDUALS), count, lags is None, burn_in)


def check_channels(y: Any, labels: Labels, burn_in: int) -> None:
    """Refuse a channel that has nothing to test. Traced data cannot be seen, and pass."""
    if isinstance(y, jax.core.Tracer):
        return
    y = y[burn_in:]
    counts, lowest, highest = (~np.isnan(y)).sum(axis=0), np.fmin.reduce(y), np.fmax.reduce(y)
    for channel in np.flatnonzero((counts == 0) | ((counts > 1) & (lowest == highest))):
        fault = "all missing" if counts[channel] == 0 else f"constant at {lowest[channel]:g}"
        raise ValueError(
            f"Channel {labels.channels(y.shape[1])[channel]!r} (column {channel} of y) is {fault}, so its "
            "residuals cannot be tested. Drop it from y and from the model's observation."
        )
    if counts.max() < LEAST_COUNT:
        raise ValueError(
            f"No channel of y has more than {counts.max()} values: at least {LEAST_COUNT} are needed."
        )


class Residuals(NamedTuple):
    """Arrays of shape (rows, channels) after the burn-in, 0 where not scored; None where not asked for."""

    standardized: Any = None
    variance: Any = None  # Of each channel's prediction error given the earlier channels; 1 if missing
    innovation: Any = None
    interpolation: Any = None
    scaled_interpolation: Any = None  # Over its standard deviation


class Coverage(NamedTuple):
    """The part of a filter run that has no derivative."""

    scored: Bool[Array, "rows channels"]
    instruments: Float[Array, "rows instruments"] | None
    status: Status

    def rows(self, dtype: Any) -> Float[Array, ""]:
        """N: the rows that hold a scored value."""
        return jnp.maximum(self.scored.any(axis=1).sum(), 1).astype(dtype)


def collect(system: System, problem: Problem, burn_in: int, *wanted: str) -> tuple[Residuals, Coverage]:
    """Run the filter, and keep the fields of `Residuals` that are named."""

    def keep(step: ekf.Step) -> tuple[Residuals, Any]:
        fields = {
            name: step.surprise.variance if name == "variance" else getattr(step, name) for name in wanted
        }
        if step.surprise.is_diffuse is not None:
            fields |= {name: jnp.where(step.scored, fields[name], 0) for name in wanted if name != "variance"}
        return Residuals(**fields), step.surprise.is_diffuse

    kept, status = ekf.scan(system, problem, keep)
    (residuals, is_diffuse), instruments = jax.tree.map(
        lambda rows: rows[burn_in:], (kept, instruments_of(problem))
    )
    observed = ~jnp.isnan(problem.y[burn_in:])
    scored = observed if is_diffuse is None else observed & ~is_diffuse
    return residuals, Coverage(scored, instruments, status)


def status_of_data(problem: Problem, coverage: Coverage, burn_in: int) -> Status:
    """All faults of a run whose residuals are to be tested."""
    y, counts = problem.y[burn_in:], coverage.scored.sum(axis=0)
    is_constant = (counts > 1) & (jnp.nanmin(y, axis=0) == jnp.nanmax(y, axis=0))
    is_poor = (counts.max() < LEAST_COUNT) | is_constant.any()
    return first_of(problem.status(), coverage.status, status_if(is_poor, StatusCode.TOO_LITTLE_DATA))
