"""`detect`: is the model wrong, and which parameter?"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base import checks
from .._base.backend import namespace, on_host
from .._base.results import on_device, replaced
from .._base.status import StatusCode, first_of, status_if
from .._data.padding import padded, trimmed
from .._data.pool import Series, read_series
from .._data.problem import deliver
from .._innovations.jacobians import FilterPass
from .._innovations.of_particles import particle_residuals
from .._innovations.residuals import status_of_data, status_of_precision
from .._innovations.scoring import Scoring, check_channels
from .._kalman.interface import BayesFilter
from .._model import parameters, tangent
from .._model.model import StateSpaceModel
from .._model.parameters import Entries
from .._particles.particles import Particles, split_method, without_derivatives
from .._residuals import law_scores, moments, objectives, statistics
from .._residuals.directions import moves_of, sharing_of
from .._residuals.findings import Findings, Verdict
from .._residuals.hints import with_doubts
from .._residuals.outliers import Flags
from .._residuals.sensitivity import Sensitivity, check_room
from .._residuals.sizes import moments_for
from .._xla.compiling import compiled, is_plain_call
from .._xla.takeover import Takeover
from . import classical
from .detection import Detection
from .simulated import read_simulations, simulate_test


def detect(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    lags: int | None = None,
    level: float = 0.05,
    free: str | Iterable[str] | None = None,
    residual: str = "interpolation",
    fitted: int = 0,
    burn_in: int = 0,
    method: BayesFilter | None = None,
    simulations: int | None = None,
    key: PRNGKeyArray | None = None,
) -> Detection:
    """Test whether the filter's residuals are white, and rank the parameters that could be to blame.

    Args:
        model: The model.
        params: The values in doubt.
        y: Observations, as for `filter`, or `Records`.
        inputs: Inputs, as for `filter`.
        lags: The last lag tested. None takes the default of `loss`.
        level: The rate at which a right model is rejected.
        free: Names of the parameters to rank. None takes all that the model does not freeze.
        residual: The residual in the checks of each channel: `"interpolation"`, or `"innovation"` for the
            Cholesky-standardised one that statsmodels tests. The verdict does not depend on it.
        fitted: How many parameters were fitted to these same data. Each takes one degree of freedom from
            the verdict and from the Ljung-Box tests.
        burn_in: How many first rows to filter but not score.
        method: The filter. None takes the model's own. With `Particles`, the tests are of their quantile
            residuals, and the model's own filter ranks the suspects.
        simulations: How many series to draw from the model, such as 199, with these inputs and gaps. The
            p-value is then the data's rank among them, which holds for any filter and any length.
        key: Draws those series. None draws the same ones every time for the same data.

    Returns:
        A `Detection`: the verdict, a score for each free parameter, and the checks of each channel.

    Raises:
        ValueError: The data are too short or do not fit the model, or an argument is out of range.
        TypeError: An argument has the wrong form.

    Examples:
        >>> import jax, jaxmisspec as jm
        >>> model, truth = jm.models.ar1(), {"gamma": 0.9, "alpha": 3.0}
        >>> y = jm.simulate(model, truth, 500, key=jax.random.key(0)).observations
        >>> verdict = jm.detect(model, {"gamma": 0.6, "alpha": 3.0}, y)
        >>> bool(verdict.misspecified), verdict.directions["gamma"]
        (True, 'too low')
    """
    gaussian, particles = split_method(method, model)
    problem, labels = read_series(model, params, y, inputs, gaussian)
    law = model.observation_law
    scoring = objectives.read_scoring(
        problem.y.shape, problem.method, "whiteness", residual, lags, burn_in, law
    )
    if particles is not None and scoring.outliers:
        raise ValueError(
            "Particles allows for no outliers, and the model's own method does. Give it EKF() or UKF()."
        )
    check_channels(problem, labels, scoring)
    entries = parameters.select_free(model, problem.layout, free)
    level, fitted = checks.probability("level", level), checks.whole_number("fitted", fitted, 0)
    count, key_data = read_simulations(simulations, key, level)

    def ranked(result: Detection) -> Detection:
        return (
            result
            if count is None
            else _among_simulations(result, problem, scoring, particles, count, key_data)
        )

    if not is_plain_call():
        problem = problem if particles is None else without_derivatives(problem)
        traced = jnp.asarray(level, problem.y.dtype)
        return deliver(
            ranked(_compiled_detection(problem, scoring, entries, traced, fitted, particles)), labels
        )
    options = (scoring, entries, np.asarray(level, problem.y.dtype), fitted, particles)

    def again(_: Findings, hidden: Flags) -> Findings | None:
        later = _plain_detection(problem._replace(y=tangent.without(model, problem.y, hidden)), *options)
        return None if later.status.failed else later._verdict.whole

    result = ranked(_plain_detection(problem, *options))
    verdict, is_rejected, y = result._verdict, bool(result.misspecified), tangent.by_channel(model, problem.y)
    if is_rejected or verdict.whole.test.has_heavy_tails:
        verdict = verdict.with_counts(y, is_rejected, level)
    if is_rejected:
        verdict = verdict.with_outliers_set_aside(y, again, level)
    if is_rejected and count is None and particles is None:
        verdict = replaced(verdict, hints=with_doubts(verdict.hints, problem, float(result.p_value)))
    return deliver(result if verdict is result._verdict else replaced(result, _verdict=verdict), labels)


def _among_simulations(
    result: Detection,
    problem: Series,
    scoring: Scoring,
    particles: Particles | None,
    count: int,
    key_data: Any,
) -> Detection:
    seen = result.statistic, result.degrees_of_freedom, result.level
    simulated, of_draws = simulate_test(problem, scoring, particles, count, key_data, seen)
    status = first_of(result.status._failure, of_draws, result.status)
    p_value = jnp.where(status.failed, jnp.nan, simulated.p_value)
    # A rank's p-value takes few values, and the level is met exactly if the one at the level rejects.
    is_rejected = p_value <= result.level * (1 + 1e-6)
    return replaced(result, p_value=p_value, misspecified=is_rejected, status=status, _simulated=simulated)


def _plain_detection(problem: Series, *options: Any) -> Detection:
    rows, longer = len(problem.y), padded(problem)
    if not _takeover.is_due(longer, *options):
        with np.errstate(all="ignore"):
            return on_device(run_detection(problem, *options), problem.y.dtype)
    result = _compiled_detection(longer, *options)
    nis, verdict = trimmed(result.nis, ("values", "counts"), rows), result._verdict.trimmed(rows)
    return trimmed(replaced(result, nis=nis, _verdict=verdict), ("residuals",), rows)


def _refereed(run: Sensitivity, problem: Series, particles: Particles, burn_in: int) -> Sensitivity:
    """With the particles' residuals and status."""
    values, status = on_host(particle_residuals(padded(problem), particles, burn_in))
    residuals = run.residuals._replace(quantile=values[: len(problem.y)])
    return run._replace(residuals=residuals, coverage=run.coverage._replace(status=status))


def run_detection(
    problem: Series,
    scoring: Scoring,
    free: Entries,
    level: Float[Array, ""],
    fitted: int,
    particles: Particles | None = None,
) -> Detection:
    """In traced code, or on NumPy data around one compiled pass of the filter."""
    xp, layout, sharing = namespace(problem.y), problem.layout, sharing_of(problem.layout, free)
    shown = "scaled_interpolation" if scoring.residual == "interpolation" else "standardized"
    moves = moves_of(sharing, len(free), problem.y.dtype)
    check_room(problem, scoring, len(moves))
    # With one channel the two residuals are the same, and a fit of the model then shares this pass.
    shown = shown if problem.y.shape[1] > 1 and not scoring.laws and particles is None else "standardized"
    wanted = tuple(dict.fromkeys((*objectives.Objective.needs(scoring), shown)))
    differentiate = FilterPass(problem, scoring, free, wanted, with_noise=True)
    run = Sensitivity.of(differentiate(problem.values[np.array(free, int)], moves), sharing)
    whiteness = moments_for(scoring, run.coverage)
    evidence = statistics.gather_evidence(run.as_tested(), whiteness)
    standardized, scored = run.residuals.standardized, run.coverage.scored
    trusted = moments.trusted(standardized, standardized, scoring.outliers)
    # The moments are sums over all records, which one record's own parameter hardly moves.
    direct, shared = (
        statistics.regression_scores(run, trusted),
        statistics.scores(evidence.moments, evidence.slopes),
    )
    scores = run.directions.with_shared(direct, shared)
    noise_scores = statistics.scores(evidence.moments, evidence.noise_slopes)
    explained_shares = direct * xp.abs(direct) / xp.sum(trusted**2)
    of_suspect, on_moments = None, (scores, noise_scores)
    if scoring.laws:
        scores, noise_scores = law_scores.parameter_scores(run), law_scores.noise_scores(run, is_fitted=False)
        of_suspect = law_scores.of_main_suspect(*map(xp.concatenate, ((scores, noise_scores), on_moments)))
    if particles is not None:
        scores, noise_scores, explained_shares = (
            xp.where(run.coverage.status.failed, 0, own) for own in (scores, noise_scores, explained_shares)
        )
        run = _refereed(run, problem, particles, scoring.burn_in)
        evidence = statistics.gather_evidence(run.as_tested(), whiteness)
    if run.residuals.quantile is not None:
        shown, standardized, trusted = "quantile", run.residuals.quantile, run.residuals.quantile
    test = statistics.Test.of(evidence.moments, evidence, evidence.size - fitted)._replace(
        of_suspect=of_suspect
    )
    statistic, degrees = test.statistic, test.degrees_of_freedom
    status = first_of(
        status_of_data(run.coverage._replace(status=run.coverage.status._failure), scoring),
        status_if(degrees == 0, StatusCode.TOO_LITTLE_DATA),
        status_if(~xp.isfinite(statistic + scores.sum() + noise_scores.sum()), StatusCode.NOT_FINITE),
        run.coverage.status,
        status_of_precision(run.residuals, run.coverage, scoring),
    )
    p_value = statistics.chi_square_tail(xp.where(status.failed, xp.nan, statistic), degrees)
    values = moments.trusted(getattr(run.residuals, shown), standardized, scoring.outliers)
    correlations, sds = classical.autocorrelations(values, run.coverage, scoring.lags)
    findings = Findings.of(test, noise_scores, run, scoring, scores, explained_shares)
    return Detection(
        misspecified=p_value < level,
        p_value=p_value,
        statistic=statistic,
        degrees_of_freedom=degrees,
        scores=scores,
        noise_scores=noise_scores,
        autocorrelations=correlations,
        autocorrelation_sds=sds,
        residuals=xp.where(scored, values, xp.nan),
        ljung_box=classical.ljung_box(correlations, sds, scoring.active_lags_by_channel(scored), fitted),
        normality=classical.jarque_bera(values, scored),
        nis=classical.innovation_size(trusted, scored, level),
        input_correlation=classical.input_correlation(values, run.coverage, problem.inputs, scoring.lags),
        level=level,
        status=status,
        _verdict=Verdict.of(findings, scoring),
        names=tuple(layout.names[entry] for entry in free),
    )


_compiled_detection, _takeover = compiled(run_detection), Takeover()
