"""The verdict on a search, and where a misfit lies."""

import numpy as np
import scipy.special

from .._base import mixture, tables
from .fitter import Fit, Flags
from .repair import describe
from .search import Outcome
from .vocabulary import Vocabulary

_LAGS, _STRETCHES = 10, 20
_MOST_OUTLIERS = 0.2
# Readings that raise the residuals' mean square beyond this are no part of the noise.
_MOST_SQUARE_WITH_TAILS = 1.5
_CLEAR = 3.5  # Standard deviations


def outliers_of(fit: Fit) -> Flags:
    share = fit.fitter.setting.scoring.outliers
    return mixture.trust(fit.run.residuals.standardized**2, share) < 0.5 if share else fit.hidden


def standardized(fit: Fit) -> np.ndarray:
    return np.where(fit.run.coverage.scored & ~outliers_of(fit), fit.run.residuals.standardized, np.nan)


def _deviance_of_given_values(outcome: Outcome) -> float:
    """Setting the tails of a noise aside lowers its variance. That much of a difference is no fault."""
    fit, given = outcome.unrepaired, outcome.given
    fitter = fit.fitter
    if not fit.hidden.any():
        return given.deviance
    run = fitter.fit((), fit.point, fitter.nothing_hidden, steps=0).run
    if not np.mean(run.residuals.standardized[run.coverage.scored] ** 2) < _MOST_SQUARE_WITH_TAILS:
        return given.deviance
    ends = np.sort([fit.point, fitter.fit((), fit.point, fitter.nothing_hidden).point], axis=0)
    rest = given.point - np.clip(given.point, *ends)
    return min(given.deviance, fitter.fit((), fit.point + rest, fit.hidden, steps=0).deviance)


def p_of_given_values(outcome: Outcome) -> float:
    """By the likelihood ratio, deflated by what heavy tails add to it."""
    fit = outcome.unrepaired
    count = len(fit.fitter.setting.free)
    if not count:
        return 1.0
    ratio = (
        max(_deviance_of_given_values(outcome) - fit.deviance, 0) / fit.assessment.inflation[:count].mean()
    )
    return float(scipy.special.chdtrc(count, ratio))


def judge(outcome: Outcome, level: float) -> str:
    """The tests of the residuals and of the given values each take half of the level."""
    if outcome.doubt is not None:
        return "inconclusive"
    fit = outcome.filtering
    is_swamped = outliers_of(fit).sum() > _MOST_OUTLIERS * np.sum(~np.isnan(fit.fitter.setting.series.y))
    if outcome.unused or is_swamped or not fit.assessment.test.p_of_dynamics >= level / 2:
        return "unexplained"
    if outcome.findings:
        return "repaired"
    return "parameters" if p_of_given_values(outcome) < level / 2 else "right"


def _in_channel(errors: np.ndarray, inputs: np.ndarray, words: Vocabulary) -> list[tuple[float, str]]:
    """Faults of one channel's residuals, each with its size in standard deviations."""
    rows = np.flatnonzero(~np.isnan(errors))
    values, count = errors[rows], len(rows)
    if count <= _LAGS or not values.any():
        return []
    square, root = np.mean(values**2), count**0.5
    faults = [
        (abs(values.mean()) * root / square**0.5, f"have a mean of {values.mean():.2g} standard deviations"),
        (abs(square - 1) * root / 2**0.5, f"have {square:.3g} times the variance that the model expects"),
    ]
    correlations = [values[lag:] @ values[:-lag] / (count * square) for lag in range(1, _LAGS + 1)]
    lag = int(np.argmax(np.abs(correlations)))
    faults.append(
        (
            abs(correlations[lag]) * root,
            f"have an autocorrelation of {correlations[lag]:.2f} at lag {lag + 1}",
        )
    )
    for place, column in enumerate(inputs[rows].T, words.states):
        if np.ptp(column) > 0 and np.ptp(values) > 0:
            value = np.corrcoef(column, values)[0, 1]
            faults.append(
                (abs(value) * root, f"have a correlation of {value:.2f} with {words.variable(place).text}")
            )
    width = max(count // _STRETCHES, _LAGS)
    local = np.convolve(values**2 / square, np.ones(width) / width, "valid")
    first = int(np.argmax(local))
    where = f"from {words.labels.row(int(rows[first]))} to {words.labels.row(int(rows[first + width - 1]))}"
    size = (local[first] ** (1 / 3) - 1) * (4.5 * width) ** 0.5
    return [*faults, (size, f"have {local[first]:.2g} times their usual variance {where}")]


def misfit(outcome: Outcome, words: Vocabulary) -> list[str]:
    """Sentences on what is still wrong."""
    fit, last = outcome.filtering, outcome.last_round
    errors, inputs = standardized(fit), fit.trace.after[:, fit.fitter.setting.variables.of_inputs]
    faults = [
        (size, f"The residuals of {name} {text}.")
        for name, column in zip(words.equations[words.states :], errors.T, strict=True)
        for size, text in _in_channel(column, inputs, words)
    ]
    faults.sort(reverse=True)
    sentences = [text for rank, (size, text) in enumerate(faults[:3]) if size > _CLEAR or not rank]
    sentences.append(f"Their test gives {tables.p_text(fit.assessment.test.p_of_dynamics)}.")
    if last is not None and not fit.fitter.setting.ages[1:].all():
        sizes = np.abs(last.disturbances.jumps)
        row, equation = np.unravel_index(np.argmax(sizes), sizes.shape)
        if scipy.special.ndtr(-sizes[row, equation]) * sizes.size < 0.01:
            sentences.append(
                f"{words.equations[equation]} may jump at {words.labels.row(int(row))}. A jump belongs to "
                "one record, so diagnose that record alone."
            )
    if outcome.unused is not None:
        why = "max_repairs was reached" if outcome.is_full else "it does not help a free run"
        term = describe(outcome.unused, outcome.unused.fit, -1, words)
        sentences.append(f"One more term passes its test, but {why}: {term.formula} in {term._place}.")
    elif last is not None and last.refused:
        term = describe(last.refused[0], last.refused[0].fit, -1, words)
        sentences.append(f"{term.formula} in {term._place} fits better, but predicts other rows worse.")
    return sentences
