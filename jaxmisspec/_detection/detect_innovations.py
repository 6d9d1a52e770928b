"""`detect_innovations`: `detect`'s tests on the log of a filter in any language."""

from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float, PyTree

from .._base import checks
from .._base.results import on_device
from .._base.status import StatusCode, status_if
from .._data.arrays import default_dtype
from .._innovations.residuals import _MOST_INSTRUMENTS, Coverage, input_columns
from .._innovations.scoring import LEAST_COUNT, Scoring, default_lags
from .._residuals import moments, statistics, tails
from .._residuals.findings import Findings, Verdict
from .._xla.compiling import is_plain_call
from . import classical
from .filter_log import FilterLog, read_log
from .innovation_detection import InnovationDetection

# In standard deviations. Sums of larger squares would overflow in float32.
_LARGEST = 1e15
_OK = status_if(False, StatusCode.OK)


def detect_innovations(
    innovations: Any, covs: Any, inputs: PyTree = None, *, lags: int | None = None, level: float = 0.05
) -> InnovationDetection:
    """Test whether another filter's innovations are white noise of the size that it claims.

    Args:
        innovations: Each reading less its prediction, taken before the update: (N,) or (N, m), as an array
            or a frame. NaN means no reading, channel by channel.
        covs: Their covariances S = H P Hᵀ + R: (N, m, m), or flattened to (N, m²), or only the variances,
            (N,) or (N, m). One number, diagonal or matrix serves all rows. A row with an infinite variance
            is passed over.
        inputs: Any signals that were known before each row's reading, with one row for each.
        lags: The last lag tested. None takes the default of `loss`.
        level: The rate at which a right filter is rejected.

    Returns:
        The verdict, with the tests of each channel, of shape (m,).

    Raises:
        ValueError: The shapes or indexes disagree, a covariance is not positive definite, or a channel is
            constant or too short to test.
        TypeError: It is called under `jit`, `vmap` or `grad`.
    """
    if not is_plain_call():
        raise TypeError("detect_innovations checks its log on the host: call it outside jit, vmap and grad.")
    level, log = checks.probability("level", level), read_log(innovations, covs, inputs)
    rows, channels = log.scaled.shape
    count = default_lags(rows, channels) if lags is None else checks.whole_number("lags", lags, 1)
    _check_channels(log, count)
    scoring = Scoring("whiteness", "innovation", count, lags is None, 0, 0.0, True, False)
    columns = input_columns(log.inputs, float)
    instruments = None if columns is None or columns.shape[1] > _MOST_INSTRUMENTS else columns
    with np.errstate(all="ignore"):
        if log.standardized is None:
            test = _worst_of([_test(column[:, None], instruments, scoring) for column in log.scaled.T])
        else:
            test = _test(log.standardized, instruments, scoring)
        return on_device(_result(log, test, scoring, np.float64(level)), default_dtype())


def _check_channels(log: FilterLog, lags: int) -> None:
    names, is_seen = log.labels.channels(log.scaled.shape[1]), ~np.isnan(log.scaled)
    if len(log.scaled) < lags + LEAST_COUNT:
        raise ValueError(
            f"innovations has {len(log.scaled)} rows, too short for lags={lags}: that needs at least "
            f"{lags + LEAST_COUNT}. Give more rows or fewer lags."
        )
    for name, column, seen in zip(names, log.scaled.T, is_seen.T, strict=True):
        if seen.sum() < LEAST_COUNT or not np.ptp(column[seen]):
            fault = "is constant" if seen.sum() >= LEAST_COUNT else f"has only {seen.sum()} value(s)"
            raise ValueError(
                f"Channel {name!r} of innovations {fault}, so it cannot be tested. Drop it from innovations "
                "and covs."
            )
    for row, channel in np.argwhere(np.abs(log.scaled) > _LARGEST):
        raise ValueError(
            f"The innovation of {names[channel]!r} is {abs(log.scaled[row, channel]):.1g} standard "
            f"deviations at {log.labels.row(row)}. If that is a code for no reading, mark it with NaN. If "
            "the filter has diverged, test the rows before it."
        )


def _covered(values: Float[np.ndarray, "rows channels"], instruments: Any = None) -> tuple[Any, Coverage]:
    return np.nan_to_num(values), Coverage(values, ~np.isnan(values), instruments, None, _OK)


def _test(standardized: Float[np.ndarray, "rows m"], instruments: Any, scoring: Scoring) -> statistics.Test:
    values, coverage = _covered(standardized, instruments)
    whiteness = moments.Moments(scoring, coverage)
    terms = whiteness(values)
    no_slopes = np.zeros((0, len(terms)))
    evidence = statistics.Evidence(
        terms,
        no_slopes,
        no_slopes,
        whiteness.size,
        whiteness.variances(values),
        tails.charge(whiteness, values),
        statistics.log_ps_of_patterns(whiteness, values),
    )
    return statistics.Test.of(terms, evidence, evidence.size)


def _worst_of(tests: list[statistics.Test]) -> statistics.Test:
    """For channels whose correlation is unknown: the worst, with Šidák's allowance for their number."""
    p_values = [statistics.chi_square_tail(test.statistic, test.degrees_of_freedom) for test in tests]
    worst = int(np.lexsort(([-test.statistic for test in tests], p_values))[0])
    test, p_value = tests[worst], -np.expm1(len(tests) * np.log1p(-p_values[worst]))
    return test._replace(
        statistic=np.minimum(scipy.special.chdtri(test.degrees_of_freedom, p_value), test.statistic),
        of_tails=max(own.of_tails for own in tests),
        log_p_of_variance=min(own.log_p_of_variance for own in tests) + np.log(len(tests)),
        log_p_of_season=min(own.log_p_of_season for own in tests) + np.log(len(tests)),
    )


def _result(log: FilterLog, test: statistics.Test, scoring: Scoring, level: Any) -> InnovationDetection:
    # Each channel is checked by its own innovation, so that a fault in one does not show in later ones.
    values, coverage = _covered(log.scaled)
    none: Any = np.zeros(0)
    joint, scored = values if log.standardized is None else np.nan_to_num(log.standardized), coverage.scored
    counts, p_value = scored.sum(axis=0), statistics.chi_square_tail(test.statistic, test.degrees_of_freedom)
    correlations, sds = classical.autocorrelations(values, coverage, scoring.lags)
    means, squares = values.sum(axis=0) / counts, np.sum(values**2, axis=0)
    smaller_tail = np.minimum(scipy.special.chdtr(counts, squares), scipy.special.chdtrc(counts, squares))
    t_values = means / np.nanstd(log.scaled, axis=0, ddof=1) * np.sqrt(counts)
    return InnovationDetection(
        misspecified=p_value < level,
        p_value=p_value,
        statistic=test.statistic,
        degrees_of_freedom=test.degrees_of_freedom,
        scores=none,
        noise_scores=none,
        autocorrelations=correlations,
        autocorrelation_sds=sds,
        residuals=log.scaled,  # type: ignore[arg-type]
        ljung_box=classical.ljung_box(correlations, sds, scoring.active_lags_by_channel(scored), 0),
        normality=classical.jarque_bera(values, scored),
        nis=classical.innovation_size(joint, scored, level),
        input_correlation=classical.input_correlation(values, coverage, log.inputs, scoring.lags),
        level=level,
        status=_OK,
        _verdict=Verdict.of(Findings(test, none, log.scaled, None, (none, none)), scoring),
        names=(),
        labels=log.labels,
        bias=means,
        bias_p_value=2 * scipy.special.stdtr(counts - 1, -np.abs(t_values)),
        variance_ratio=squares / counts,
        variance_p_value=2 * smaller_tail,
        _standardized=log.standardized,
    )
