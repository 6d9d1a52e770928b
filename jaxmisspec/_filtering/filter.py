"""`filter`: the states, residuals and likelihood of a series."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import checks, linalg, mixture, tables
from .._base.results import replaced
from .._base.status import Status, StatusCode, first_of, status_if
from .._data import arrays, bookmark, named
from .._data.bookmark import NO_BOOKMARK
from .._data.labels import NO_LABELS, Labels
from .._data.pool import Pool, is_past, read_series
from .._data.problem import Problem, deliver
from .._data.records import RecordLabels
from .._kalman.interface import BayesFilter
from .._kalman.square_root import Factored
from .._kalman.step import Step, observation_cov, state_cov
from .._kalman.update import Belief
from .._model.model import StateSpaceModel
from .._model.tangent import by_channel
from .._particles.particles import Particles, split_method, without_derivatives
from .._xla.compiling import is_plain_call
from ..laws._predictive import Predictive
from ..laws._quantiles import FIRST_SEED
from . import by_particles, passes, readings, recursion
from .filter_state import FilterState, after, begin, check_type, is_of_model, moved_on, with_random
from .front_end import FrontEnd


def state_columns(
    means: Array, covs: Array, labels: Labels, title: str = "state"
) -> dict[str, tuple[Any, list[str]]]:
    """The blocks of a frame that show a Gaussian's means and standard deviations."""
    names = labels.state_names(means.shape[-1])
    return {title: (means, names), f"{title}_sd": (jnp.sqrt(jnp.diagonal(covs, axis1=-2, axis2=-1)), names)}


def state_summary(
    verb: str, which: str, means: Array, covs: Array, row: int, status: Status, labels: Labels
) -> str:
    heading = f"{verb} {means.shape[-2]} rows."
    if status.code.ndim:
        return f"A batch of shape {status.code.shape}: {status}"
    rows = zip(labels.state_names(means.shape[-1]), means[row], jnp.sqrt(jnp.diag(covs[row])), strict=True)
    return (
        f"{heading}\n\n{tables.table([which, 'mean', 'sd'], rows)}\n\n{tables.paragraph(f'Status: {status}')}"
    )


class Filtered(eqx.Module):
    """What the filter saw at each row. The three residuals are NaN where `y` is missing.

    During a diffuse start, a variance that nothing limits yet is infinite, and `standardized` is 0. Under a
    law, the prediction and the estimate are the reading's own means. There, and with `Particles`,
    `standardized` is the quantile residual.

    Attributes:
        means: The state's mean given the rows up to and including this one.
        covs: Its covariance.
        predicted_means: The state's mean given the earlier rows only.
        predicted_covs: Its covariance.
        innovations: y minus its prediction, v.
        interpolations: The paper's residual ζ = R S⁻¹ v: y minus its estimate after the update.
        standardized: L⁻¹ v, where L is the Cholesky factor of S over the observed channels.
        log_likelihood: The log-likelihood of all rows after `burn_in`; -inf if the filter failed.
        status: Names the first bad row, if any.
        state: Pass it as `state=` with the next rows, to go on from the last of these.
        effective_sample_size: With `Particles`, how many of them each row's weights are worth. Else None.
        log_likelihood_error: With `Particles`, the Monte Carlo standard error of `log_likelihood`. Else None.
    """

    means: Float[Array, "rows states"]
    covs: Float[Array, "rows states states"]
    predicted_means: Float[Array, "rows states"]
    innovations: Float[Array, "rows channels"]
    interpolations: Float[Array, "rows channels"]
    standardized: Float[Array, "rows channels"]
    log_likelihood: Float[Array, ""]
    status: Status
    state: FilterState
    _prior: Belief | Factored
    _slopes: Float[Array, "rows channels states"]
    _noise: Float[Array, "rows channels"] | Float[Array, "rows channels channels"]
    _outliers: float = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=NO_LABELS)
    _predictive: Predictive | None = None  # Under a law. `_slopes` and `_noise` are then the signal's
    effective_sample_size: Float[Array, " rows"] | None = None
    log_likelihood_error: Float[Array, ""] | None = None

    @property
    def outlier_probabilities(self) -> Float[Array, "rows channels"]:
        """The probability that each reading is bad. It is 0 at a gap, and for a Gaussian filter."""
        if not self._outliers:
            return jnp.zeros_like(self.standardized)
        is_missing = jnp.isnan(self.innovations)
        square = jnp.where(is_missing, 0, self.standardized) ** 2
        return jnp.where(is_missing, 0, 1 - mixture.trust(square, self._outliers))

    @property
    def predicted_covs(self) -> Float[Array, "rows states states"]:
        """The covariance of the state given the earlier rows only."""
        if self._prior.unknown is None:
            return self._prior.cov
        return _over_rows(state_cov, self._prior)

    @property
    def innovation_covs(self) -> Float[Array, "rows channels channels"]:
        """S, the covariance of the innovation, missing channels included. It is built when asked for."""
        size = self.innovations.size * self.innovations.shape[-1]
        checks.fits_in_memory("innovation_covs", size, self.means.dtype, "Use `standardized`, or fewer rows.")
        if self._predictive is not None:
            return _over_rows(readings.reading_cov, self._prior, self._slopes, self._noise, self._predictive)
        return _over_rows(observation_cov, self._prior, self._slopes, self._noise)

    def nees(self, true_states: Any) -> Float[Array, " rows"]:
        """The normalised estimation error squared, eᵀ P⁻¹ e, at each row.

        Under a right model its mean is the number of states, less those known exactly or still diffuse, which
        are left out. Give an angle on the same side of its seam as `means`.
        """
        truth = jnp.asarray(arrays.read_numbers("true_states", true_states)[0], self.means.dtype)
        if truth.shape == self.means.shape[:-1] and self.means.shape[-1] == 1:
            truth = truth[..., None]
        if truth.shape != self.means.shape:
            raise ValueError(
                f"true_states has shape {truth.shape}, but the states have {self.means.shape}. Give one row "
                "for each row of y, and one column for each state."
            )
        return _nees(truth - self.means, self.covs)

    def to_frame(self) -> Any:
        """The states, their standard deviations and the residuals, as a pandas frame on the index of `y`."""
        channels = self.labels.channels(self.innovations.shape[-1])
        return self.labels.frame(
            {
                **state_columns(self.means, self.covs, self.labels),
                "innovation": (self.innovations, channels),
                "interpolation": (self.interpolations, channels),
                "standardized": (self.standardized, channels),
                **({"outlier_probability": (self.outlier_probabilities, channels)} if self._outliers else {}),
            }
        )

    def __str__(self) -> str:
        summary = state_summary("Filtered", "last state", self.means, self.covs, -1, self.status, self.labels)
        if self.log_likelihood.ndim:
            return summary
        count = (
            f"\nOutliers: {int((self.outlier_probabilities > 0.5).sum())} reading(s)."
            if self._outliers
            else ""
        )
        if (sizes := self.effective_sample_size) is not None:
            count = (
                f" ± {self.log_likelihood_error:.2g}\nEffective sample size: {np.median(sizes):,.0f} at the "
                f"median, and {np.min(sizes):,.0f} at the least, in "
                f"{self.labels.row(int(np.argmin(sizes)))}."
            )
        return f"{summary}\nLog-likelihood: {self.log_likelihood:.8g}{tables.printable(count)}"


@jax.jit
@functools.partial(jnp.vectorize, signature="(n),(n,n)->()")
def _nees(error: Float[Array, " states"], cov: Float[Array, "states states"]) -> Float[Array, ""]:
    is_known = ~jnp.isinf(linalg.diagonal(cov))
    variances, errors = linalg.eliminate(
        jnp.where(is_known[:, None] & is_known[None], cov, 0), error[:, None]
    )
    return jnp.sum(linalg.divide(errors[:, 0] ** 2, variances, ~(variances <= 0)))


def _over_rows(function: Any, prior: Belief | Factored, *rest: Any) -> Array:
    for _ in prior.mean.shape[:-1]:
        function = jax.vmap(function)
    return function(prior, *rest)


def filter(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    method: BayesFilter | None = None,
    burn_in: int = 0,
    state: FilterState | None = None,
) -> Filtered:
    """Estimate the state at each row from the rows up to it.

    Args:
        model: The model.
        params: Its parameters: a dict of floats and arrays, or any pytree of them.
        y: Observations of shape (N,) or (N, m). NaN is missing, channel by channel. `Records` give a
            list or a dict of results.
        inputs: Any pytree of arrays or frames with N rows. The model's functions get one row as `u`.
        method: The filter. None takes the model's own.
        burn_in: How many first rows of this call to leave out of the log-likelihood.
        state: The `state` of an earlier result, to go on from its last row. The model and `method` must be
            the same, while the parameters' values may change. One row of m channels has shape (1, m).
            Columns are matched by name, and dates that do not follow the earlier ones are pointed out.

    Returns:
        A `Filtered`, with `means` of shape (N, n), `covs` of shape (N, n, n), residuals of shape (N, m), and
        the log-likelihood. A filter that fails warns, and says why in its `status`.

    Raises:
        ValueError: The shapes of `y`, `inputs` and the model disagree, a parameter is out of its bounds, or
            the work would not fit in memory.
        ValueError: `state` was made with another model or method.

    Examples:
        >>> import jaxmisspec as jm
        >>> model, params = jm.models.local_level(), {"level_var": 1.0, "observation_var": 1.0}
        >>> jm.filter(model, params, [1.0, 4.0]).means.round(3).tolist()
        [[1.0], [3.0]]
    """
    gaussian, particles = split_method(method, model)
    problem, labels = read_series(model, params, y, inputs, gaussian)
    front_end, option = _FILTER, checks.burn_in(burn_in, len(problem.y))
    if particles is not None:
        front_end, option, problem = _BY_PARTICLES, (particles, option), without_derivatives(problem)  # type: ignore[assignment]
    if isinstance(problem, Pool):
        if state is not None:
            raise ValueError("Each of the Records starts afresh. To go on from a state, pass one series.")
        results, has_inputs = front_end.of_records(problem, labels, option), problem.inputs is not None
        assert isinstance(labels, RecordLabels)
        pairs = zip(results.values() if labels.is_dict else results, labels.each, strict=True)
        return labels.gather(_bookmarked(result, None, own, has_inputs) for result, own in pairs)
    bare = None
    if state is not None:
        check_type(state)
        problem, labels = bookmark.in_earlier_order(state._bookmark, problem, labels)
        problem = after(state, problem._replace(inputs=named.like(problem.inputs, state._first_input)))
        bare = replaced(state, _bookmark=NO_BOOKMARK)  # Labels stay out of compiled code.
    return deliver(
        _bookmarked(front_end.of_one(problem, option, bare), state, labels, inputs is not None), labels
    )


def _bookmarked(result: Filtered, earlier: FilterState | None, labels: Labels, has_inputs: bool) -> Filtered:
    mark, recent = NO_BOOKMARK if earlier is None else earlier._bookmark, None
    if mark is NO_BOOKMARK and labels.columns is None and labels.clock is None:
        return result
    if is_plain_call():
        recent = bookmark.check_follows(mark, _signs(earlier), labels, has_inputs)
    elif earlier is not None:
        labels = NO_LABELS  # The carry of a scan must keep its structure.
    mark = bookmark.moved_to(mark, _signs(result.state), labels, recent)
    return replaced(result, state=replaced(result.state, _bookmark=mark))


def _signs(state: FilterState | None) -> tuple[Any, ...]:
    """What tells a state from the others of its stream."""
    return () if state is None else (state._belief.mean, state._belief.cov)


def check_room_for_states(problem: Problem, states: int) -> None:
    rows, channels = problem.y.shape
    size = rows * (3 * states * (states + 1) + channels * (states + 4))
    remedy = "Pass fewer rows, or use `loss`, which keeps no covariances."
    checks.fits_in_memory(f"The output for {rows:,} rows and {states} states", size, problem.y.dtype, remedy)


def _filter(problem: Problem, burn_in: int, state: FilterState | None) -> Filtered:
    system = problem.system()
    check_room_for_states(problem, system.states)
    is_foreign = state is not None and ~is_of_model(state, problem, system)

    def keep(step: Step) -> tuple[Any, ...]:
        residuals = (step.innovation, step.interpolation, step.standardized)
        return (
            step.updated.mean,
            state_cov(step.posterior),
            step.prior._replace(doubt=None),
            readings.keep_signals(step)
            if system.has_law
            else [jnp.where(step.observed, residual, jnp.nan) for residual in residuals],
            step.log_likelihood,
            step.slope,
            step.noise,
            step.surprise.variance,
            step.is_imprecise,
        )

    last, kept, status = passes.scan_to_end(system, problem, keep, None if state is None else state._belief)
    means, covs, prior, residuals, terms, slopes, noise, variances, is_imprecise = kept
    levels, predictive, random = by_channel(problem.model, problem.y), None, None
    if system.has_law:
        seed = FIRST_SEED if state is None or state._random is None else state._random["seed"]
        residuals, noise, predictive, seed = readings.residuals_of(system, problem.y, residuals, seed)
        levels, random = jnp.where(jnp.isnan(levels), 0, predictive.mean), {"seed": seed}
    v, zeta, standardized = residuals
    status = first_of(
        problem.status(),
        status_if(is_foreign, StatusCode.OTHER_MODEL),
        status,
        recursion.status_of_precision(
            recursion.believed(levels, standardized, problem.method.outliers), variances
        ),
        status_if(is_imprecise.any(), StatusCode.LOW_PRECISION),
    )
    log_likelihood = jnp.where(
        status.failed, -jnp.inf, jnp.sum(jnp.where(is_past(problem, burn_in), terms, 0))
    )
    covs, prior = linalg.symmetrize(covs), prior._replace(cov=linalg.symmetrize(prior.cov))
    state = begin(problem, system, last) if state is None else moved_on(state, system, last)
    return Filtered(
        means,
        covs,
        prior.mean,
        v,
        zeta,
        standardized,
        log_likelihood,
        status,
        state if random is None else with_random(state, random),
        prior,
        slopes,
        noise,
        problem.method.outliers,
        _predictive=predictive,
    )


def _filter_by_particles(
    problem: Problem, option: tuple[Particles, int], state: FilterState | None, record: Any = 0
) -> Filtered:
    return Filtered(**by_particles.fields_of_filtered(problem, *option, state, record))


_BY_ROW = (
    "means",
    "covs",
    "predicted_means",
    "innovations",
    "interpolations",
    "standardized",
    "_prior",
    "_slopes",
    "_noise",
    "_predictive",
    "effective_sample_size",
)
_FILTER, _BY_PARTICLES = FrontEnd(_filter, _BY_ROW), FrontEnd(_filter_by_particles, _BY_ROW, numbers=True)
