"""`detect`: is the model wrong, and which parameter?"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .._base.backend import namespace
from .._base.results import on_device, replaced
from .._base.status import StatusCode, first_of, status_if
from .._data.padding import padded, trimmed
from .._data.pool import Series, read_series
from .._data.problem import deliver
from .._innovations.jacobians import FilterPass
from .._innovations.residuals import status_of_data, status_of_precision
from .._innovations.scoring import Scoring, check_channels
from .._kalman.interface import Filter
from .._model import parameters, tangent
from .._model.model import StateSpaceModel
from .._model.parameters import Entries
from .._residuals import moments, objectives, statistics
from .._residuals.directions import moves_of, sharing_of
from .._residuals.findings import Findings, Verdict
from .._residuals.outliers import Flags
from .._residuals.sensitivity import Sensitivity, check_room
from .._xla.compiling import compiled, is_plain_call
from .._xla.takeover import Takeover
from . import classical
from .detection import Detection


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
    method: Filter | None = None,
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
        method: The filter. None takes the model's own.
    """
    problem, labels = read_series(model, params, y, inputs, method)
    scoring = objectives.read_scoring(problem.y.shape, problem.method, "whiteness", residual, lags, burn_in)
    check_channels(problem, labels, scoring)
    entries = parameters.select_free(model, problem.layout, free)
    level, fitted = checks.probability("level", level), checks.whole_number("fitted", fitted, 0)
    if not is_plain_call():
        return deliver(
            _compiled_detection(problem, scoring, entries, jnp.asarray(level, problem.y.dtype), fitted),
            labels,
        )
    options = (scoring, entries, np.asarray(level, problem.y.dtype), fitted)

    def again(_: Findings, hidden: Flags) -> Findings | None:
        later = _plain_detection(problem._replace(y=tangent.without(model, problem.y, hidden)), *options)
        return None if later.status.failed else later._verdict.whole

    result = _plain_detection(problem, *options)
    if result.misspecified:
        y = tangent.by_channel(model, problem.y)
        result = replaced(result, _verdict=result._verdict.with_outliers_set_aside(y, again, level))
    return deliver(result, labels)


def _plain_detection(problem: Series, *options: Any) -> Detection:
    rows, longer = len(problem.y), padded(problem)
    if not _takeover.is_due(longer, *options):
        with np.errstate(all="ignore"):
            return on_device(run_detection(problem, *options), problem.y.dtype)
    result = _compiled_detection(longer, *options)
    nis, verdict = trimmed(result.nis, ("values", "counts"), rows), result._verdict.trimmed(rows)
    return trimmed(replaced(result, nis=nis, _verdict=verdict), ("residuals",), rows)


def run_detection(
    problem: Series, scoring: Scoring, free: Entries, level: Float[Array, ""], fitted: int
) -> Detection:
    """In traced code, or on NumPy data around one compiled pass of the filter."""
    xp, layout, sharing = namespace(problem.y), problem.layout, sharing_of(problem.layout, free)
    shown = "scaled_interpolation" if scoring.residual == "interpolation" else "standardized"
    moves = moves_of(sharing, len(free), problem.y.dtype)
    check_room(problem, scoring, len(moves))
    # With one channel the two residuals are the same, and a fit of the model then shares this pass.
    shown = shown if problem.y.shape[1] > 1 else "standardized"
    wanted = tuple(dict.fromkeys((*objectives.Objective.needs(scoring), shown)))
    differentiate = FilterPass(problem, scoring, free, wanted, with_noise=True)
    run = Sensitivity.of(differentiate(problem.values[np.array(free, int)], moves), sharing)
    evidence = statistics.gather_evidence(run, moments.Moments(scoring, run.coverage))
    test = statistics.Test.of(evidence.moments, evidence, evidence.size - fitted)
    statistic, degrees = test.statistic, test.degrees_of_freedom
    standardized, scored = run.residuals.standardized, run.coverage.scored
    trusted = moments.trusted(standardized, standardized, scoring.outliers)
    # The moments are sums over all records, which one record's own parameter hardly moves.
    direct, shared = (
        statistics.regression_scores(run, trusted),
        statistics.scores(evidence.moments, evidence.slopes),
    )
    scores = run.directions.with_shared(direct, shared)
    noise_scores = statistics.scores(evidence.moments, evidence.noise_slopes)
    status = first_of(
        status_of_data(run.coverage, scoring),
        status_if(degrees == 0, StatusCode.TOO_LITTLE_DATA),
        status_if(~xp.isfinite(statistic + scores.sum() + noise_scores.sum()), StatusCode.NOT_FINITE),
        status_of_precision(run.residuals, run.coverage, scoring),
    )
    p_value = statistics.chi_square_tail(xp.where(status.failed, xp.nan, statistic), degrees)
    values = moments.trusted(getattr(run.residuals, shown), standardized, scoring.outliers)
    correlations, sds = classical.autocorrelations(values, run.coverage, scoring.lags)
    explained_shares = direct * xp.abs(direct) / xp.sum(trusted**2)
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
