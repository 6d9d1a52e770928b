"""Which residuals are scored, and whether there are enough of them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._base.status import Status, StatusCode, first_of, status_if
from .._data.labels import Labels
from .._data.pool import Pool, Series, is_past, over_records, skips_rows, timeline_of
from .._data.problem import Problem
from .._filtering import passes, recursion
from .._kalman.step import Step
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
    outliers: float  # The share of bad readings that the filter allows for
    needs_lags: bool
    runs_free: bool

    @property
    def fewest_values(self) -> int:
        return LEAST_COUNT if self.needs_lags else 1

    @property
    def fewest_to_vary(self) -> int:
        """A channel with this many values, all equal, has no noise to score."""
        return 2 if self.needs_lags else LEAST_COUNT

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


def check_channels(series: Series, labels: Labels, scoring: Scoring) -> None:
    """Refuse a channel that has nothing to test. Traced data cannot be seen, and pass."""
    if isinstance(series.y, jax.core.Tracer):
        return
    y = series.y[is_past(series, scoring.burn_in)]
    if not len(y):
        raise ValueError(f"burn_in={scoring.burn_in} leaves no row of any record. Lower it.")
    counts, lowest, highest = (~np.isnan(y)).sum(axis=0), np.fmin.reduce(y), np.fmax.reduce(y)
    is_constant = (counts >= scoring.fewest_to_vary) & (lowest == highest)
    for channel in np.flatnonzero(((counts == 0) & scoring.needs_lags) | is_constant):
        fault = "all missing" if counts[channel] == 0 else f"constant at {lowest[channel]:g}"
        raise ValueError(
            f"Channel {labels.channels(y.shape[1])[channel]!r} (column {channel} of y) is {fault}, so its "
            "residuals cannot be tested. Drop it from y and from the model's observation."
        )
    if counts.max() < scoring.fewest_values:
        raise ValueError(
            f"No channel of y has more than {counts.max()} values: "
            f"at least {scoring.fewest_values} are needed."
        )


class Residuals(NamedTuple):
    """Arrays of shape (rows, channels), 0 where not scored; None where not asked for."""

    standardized: Any = None
    variance: Any = None  # Of each channel's prediction error given the earlier channels; 1 if missing
    innovation: Any = None
    interpolation: Any = None
    scaled_interpolation: Any = None  # Over its standard deviation


class Coverage(NamedTuple):
    """The part of a filter run that has no derivative."""

    y: Float[Array, "rows channels"]  # NaN in the burn-in too
    scored: Bool[Array, "rows channels"]
    instruments: Float[Array, "rows instruments"] | None
    timeline: Any  # A `Timeline`, or None for one series
    status: Status

    @property
    def rows(self) -> Float[Array, ""]:
        """N: the rows that hold a scored value."""
        return jnp.maximum(self.scored.any(axis=1).sum(), 1).astype(self.y.dtype)


def _noise_variances(step: Step) -> Float[Array, " channels"]:
    """Of each channel's noise, given the earlier channels'."""
    noise, observed = step.noise, step.observed
    if noise.ndim == 1:
        return jnp.where(observed, noise, 1)
    noise = jnp.where(observed[:, None] & observed[None], noise, np.eye(len(noise), dtype=noise.dtype))
    return linalg.eliminate(noise, noise[:, :0])[0]


def collect(
    series: Series,
    scoring: Scoring,
    wanted: tuple[str, ...],
    params: PyTree = None,
    noise_factors: Float[Array, " 2"] | None = None,
    directions: int = 0,
) -> tuple[Residuals, Coverage]:
    """Run the filter, at the given values or at `params`, and keep the named fields of `Residuals`."""

    def keep(step: Step) -> tuple[Residuals, Any]:
        fields = {name: getattr(step, name) for name in wanted if name != "variance"}
        if step.surprise.is_diffuse is not None:
            fields = {name: jnp.where(step.scored, value, 0) for name, value in fields.items()}
        if "variance" in wanted:
            fields["variance"] = _noise_variances(step) if scoring.runs_free else step.surprise.variance
        return Residuals(**fields), step.surprise.is_diffuse

    def run(problem: Problem, params: PyTree) -> tuple[Any, Status]:
        system = problem.system(params)
        system.noise_factors = noise_factors
        if scoring.runs_free:
            system = without_process_noise(system, problem.system())
        # Under the records' `vmap`, both sides of a faster pass's branches would run.
        if not directions or isinstance(series, Pool):
            return recursion.scan(system, problem, keep)
        return passes.scan_with_slopes(system, problem, keep, directions)

    (residuals, is_diffuse), status = over_records(series, run, params)
    y = series.y
    if skips_rows(series, scoring.burn_in):
        is_kept = is_past(series, scoring.burn_in)[:, None]
        y, blanks = jnp.where(is_kept, y, jnp.nan), Residuals(0, 1, 0, 0, 0)
        pairs = zip(residuals, blanks, strict=True)
        residuals = Residuals(
            *(None if rows is None else jnp.where(is_kept, rows, blank) for rows, blank in pairs)
        )
    scored = ~jnp.isnan(y) if is_diffuse is None else ~jnp.isnan(y) & ~is_diffuse
    return residuals, Coverage(y, scored, instruments_of(series), timeline_of(series), status)


def without_process_noise(system: System, given: System) -> System:
    """The start is as uncertain as at the given values, or a fit would gain by widening it."""
    system.noise_factors = jnp.array([0, 1], system.dtype)
    system.initial_cov = given.initial_cov  # type: ignore[method-assign]
    return system


def status_of_precision(residuals: Residuals, coverage: Coverage, scoring: Scoring) -> Status:
    believed = recursion.believed(coverage.y, residuals.standardized, scoring.outliers)
    return recursion.status_of_precision(believed, residuals.variance)


def status_of_data(series: Series, coverage: Coverage, scoring: Scoring) -> Status:
    """All faults of a run whose residuals are to be scored."""
    y, counts = coverage.y, coverage.scored.sum(axis=0)
    is_constant = (counts >= scoring.fewest_to_vary) & (jnp.nanmin(y, axis=0) == jnp.nanmax(y, axis=0))
    is_poor = (counts.max() < scoring.fewest_values) | is_constant.any()
    return first_of(series.status(), coverage.status, status_if(is_poor, StatusCode.TOO_LITTLE_DATA))
