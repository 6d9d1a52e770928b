"""What one run of the filter leaves to be scored."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._base import linalg
from .._base.backend import Array, namespace, on_host
from .._base.status import Status, StatusCode, first_of, status_if
from .._data.pool import Pool, Series, is_past, over_records, skips_rows, timeline_of
from .._data.problem import Problem
from .._filtering import passes, recursion
from .._kalman.step import Step
from .._model.system import System
from .._model.tangent import by_channel
from ..laws._quantiles import Ranks
from .scoring import Scoring

Mask = Bool[Array, "rows channels"]

# Wider inputs describe the observations, as an option chain does, and would drown the other moments.
_MOST_INSTRUMENTS = 8


class Residuals(NamedTuple):
    """Arrays of shape (rows, channels), 0 where not scored; None where not asked for."""

    standardized: Any = None
    variance: Any = None  # Of each channel's prediction error given the earlier channels; 1 if missing
    deviance: Any = None  # −2 log density. A reading that a diffuse start takes has one too
    innovation: Any = None
    interpolation: Any = None
    scaled_interpolation: Any = None  # Over its standard deviation
    quantile: Any = None  # Under a law, where `standardized` is a pseudo-reading's

    @property
    def tested(self) -> Any:
        """What a right model leaves as N(0, 1) white noise."""
        return self.standardized if self.quantile is None else self.quantile


def input_columns(inputs: PyTree, dtype: Any) -> Float[Array, "rows columns"] | None:
    """All inputs side by side, less their first row, so that a constant one is exactly zero."""
    leaves = [leaf.reshape(len(leaf), -1).astype(dtype) for leaf in on_host(jax.tree.leaves(inputs))]
    if not any(leaf.size for leaf in leaves):
        return None
    columns = namespace(*leaves).concatenate(leaves, axis=1)
    return columns - columns[:1]


def _instruments(series: Series) -> Float[Array, "rows instruments"] | None:
    """The input columns. A model that draws its own inputs may tie them to its noise, and has none."""
    columns = input_columns(series.inputs, series.y.dtype)
    if columns is None or columns.shape[1] > _MOST_INSTRUMENTS or series.model.simulator is not None:
        return None
    largest = abs(columns).max(axis=0, keepdims=True)
    return linalg.divide(columns, largest, largest > 0)


class Coverage(NamedTuple):
    """The part of a filter run that has no derivative."""

    y: Float[Array, "rows channels"]  # NaN in the burn-in too
    scored: Mask
    instruments: Float[Array, "rows instruments"] | None
    timeline: Any  # A `Timeline`, or None for one series
    status: Status

    @classmethod
    def of(
        cls, series: Series, scoring: Scoring, is_spent: Mask | None, status: Status, y: Any = None
    ) -> "Coverage":
        xp, y = namespace(series.y), by_channel(series.model, series.y) if y is None else y
        if skips_rows(series, scoring.burn_in):
            y = xp.where(is_past(series, scoring.burn_in)[:, None], y, np.nan)
        scored = ~xp.isnan(y) if is_spent is None else ~xp.isnan(y) & ~is_spent
        return cls(y, scored, _instruments(series), timeline_of(series), status)

    @property
    def rows(self) -> Float[Array, ""]:
        """N: the rows that hold a scored value."""
        return namespace(self.scored).maximum(self.scored.any(axis=1).sum(), 1).astype(self.y.dtype)


def _noise_variances(step: Step) -> Float[Array, " channels"]:
    """Of each channel's noise, given the earlier channels'."""
    noise, observed = step.noise, step.observed
    if noise.ndim == 1:
        return jnp.where(observed, noise, 1)
    noise = jnp.where(observed[:, None] & observed[None], noise, np.eye(len(noise), dtype=noise.dtype))
    return linalg.eliminate(noise, noise[:, :0])[0]


def without_process_noise(system: System, given: System) -> System:
    """The start is as uncertain as at the given values, or a fit would gain by widening it."""
    system.noise_factors = jnp.array([0, 1], system.dtype)
    system.initial_cov = given.initial_cov  # type: ignore[method-assign]
    return system


def run_filter(
    series: Series,
    scoring: Scoring,
    wanted: tuple[str, ...],
    params: PyTree = None,
    noise_factors: Float[Array, " 2"] | None = None,
    directions: int = 0,
    also: Any = None,
    checks_start: bool = True,
) -> tuple[Residuals, Mask | None, Status, Any]:
    """The named `Residuals`, the readings that a diffuse start takes, the status, and each `also(step)`."""

    def keep(step: Step) -> tuple[Any, ...]:
        fields = {name: getattr(step, name) for name in wanted if name in Residuals._fields[3:-1]}
        if scoring.runs_free:
            fields["variance"] = _noise_variances(step)
        return step.scores_only(), Residuals(**fields), also and also(step)

    has_quantiles = "quantile" in wanted

    def run(problem: Problem, params: PyTree) -> tuple[Any, Status]:
        system = problem.system(params)
        system.noise_factors = noise_factors
        system.checks_noises = checks_start
        if scoring.runs_free:
            system = without_process_noise(system, problem.system())
        # Under the records' `vmap`, both sides of a faster pass's branches would run.
        if not directions or isinstance(series, Pool):
            kept, status = recursion.scan(system, problem, keep)
        else:
            kept, status = passes.scan_with_slopes(system, problem, keep, directions)
        laws = system.laws_by_row(problem.inputs, len(problem.y)) if has_quantiles else None
        return (*kept, laws and Ranks.of(laws, problem.y, kept[0].signal)), status

    (steps, residuals, more, ranks), status = over_records(series, run, params)
    # Roots and logarithms cost less here, on all rows at once, than in the loop.
    deviance, variance = -2 * steps.log_densities, steps.surprise.variance
    if scoring.runs_free:  # The start's uncertainty is no part of an output error.
        deviance, variance = deviance + jnp.log(residuals.variance / variance), residuals.variance
    is_kept = is_past(series, scoring.burn_in)[:, None] if skips_rows(series, scoring.burn_in) else True
    every = residuals._replace(standardized=steps.standardized, variance=variance, deviance=deviance)
    if has_quantiles:
        every = every._replace(quantile=ranks.residuals()[0])

    def masked(name: str) -> Array:
        is_counted = is_kept if name in ("variance", "deviance") else is_kept & steps.scored
        return jnp.where(is_counted, getattr(every, name), int(name == "variance"))

    kept = Residuals(**{name: masked(name) for name in wanted})
    return kept, steps.surprise.is_diffuse, first_of(series.status(), status), more


def collect(
    series: Series, scoring: Scoring, wanted: tuple[str, ...], params: PyTree = None
) -> tuple[Residuals, Coverage]:
    """For traced code: run the filter, at the given values or at `params`."""
    residuals, is_spent, status, _ = run_filter(series, scoring, wanted, params)
    return residuals, Coverage.of(series, scoring, is_spent, status)


def status_of_precision(residuals: Residuals, coverage: Coverage, scoring: Scoring) -> Status:
    if scoring.laws:  # The variances are the signal's, in other units than y.
        return status_if(False, StatusCode.OK)
    believed = recursion.believed(coverage.y, residuals.standardized, scoring.outliers)
    return recursion.status_of_precision(believed, residuals.variance)


def status_of_data(coverage: Coverage, scoring: Scoring) -> Status:
    """All faults of a run whose residuals are to be scored."""
    xp, y, counts = namespace(coverage.y), coverage.y, coverage.scored.sum(axis=0)
    lowest, highest = (xp.where(xp.isnan(y), np.inf, side).min(axis=0) for side in (y, -y))
    is_constant = (
        (counts >= scoring.fewest_to_vary) & (lowest == -highest) & ~scoring.may_be_constant(len(counts))
    )
    is_poor = (counts.max() < scoring.fewest_values) | is_constant.any()
    return first_of(coverage.status, status_if(is_poor, StatusCode.TOO_LITTLE_DATA))
