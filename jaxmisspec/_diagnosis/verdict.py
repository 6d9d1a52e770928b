"""The verdict on a search, and what stands against it."""

import math

import numpy as np
import scipy.special

from .._base import linalg
from .fitter import Fit, minimized
from .repair import Repair, describe
from .rounds import Refusal
from .search import Outcome

_MOST_OUTLIERS = 0.2
# Readings that raise the residuals' mean square beyond this are no part of the noise.
_MOST_SQUARE_WITH_TAILS = 1.5
_NEAR_MISSES, _NEAR = 4, 10  # A term is near its threshold if this many times the level would pass it


def _deviance_of_given_values(outcome: Outcome) -> float:
    """Setting the tails of a noise aside lowers its variance. That much of a difference is no fault."""
    fit, given = outcome.unrepaired, outcome.given
    if not fit.hidden.any():
        return given.deviance
    whole = Fit(fit.program.on(np.zeros_like(fit.hidden)), fit.point)
    if not np.mean(whole.run.residuals.tested[whole.run.coverage.scored] ** 2) < _MOST_SQUARE_WITH_TAILS:
        return given.deviance
    ends = np.sort([fit.point, minimized(whole).point], axis=0)
    return min(
        given.deviance, Fit(fit.program, fit.point + given.point - np.clip(given.point, *ends)).deviance
    )


def p_of_given_values(outcome: Outcome) -> float:
    """By the likelihood ratio, deflated by what heavy tails add to it."""
    fit = outcome.unrepaired
    if not len(fit.point):
        return 1.0
    ratios = linalg.diagonal(fit.assessment.covariance) * fit.run.coverage.rows / (2 * fit.spread)
    inflation = np.where(np.isfinite(np.diag(fit.covariance) + ratios), np.maximum(ratios, 1), 1).mean()
    return float(
        scipy.special.chdtrc(
            len(fit.point), max(_deviance_of_given_values(outcome) - fit.deviance, 0) / inflation
        )
    )


def _is_swamped(fit: Fit) -> bool:
    """Codes aside."""
    return bool(
        np.sum(fit.outliers & ~fit.setting.codes) > _MOST_OUTLIERS * np.sum(~np.isnan(fit.setting.series.y))
    )


def judge(outcome: Outcome, level: float) -> str:
    if outcome.doubt is not None:
        return "inconclusive"
    if outcome.unused or outcome.seen or _is_swamped(outcome.filtering):
        return "unexplained"
    if outcome.findings:
        return "repaired"
    return "parameters" if p_of_given_values(outcome) < level / 2 else "right"


def near_misses(outcome: Outcome) -> list[Repair]:
    """Every story that passed its test and was not added, and a few that came near."""
    last, stories = outcome.last_round, {term._story for term in outcome.final.terms}
    refusals = sorted([*outcome.refusals, *outcome.unused], key=lambda refusal: refusal.trial.gain)
    misses = list(
        {one.trial.term._story: one for one in refusals if one.trial.term._story not in stories}.values()
    )
    if last is not None and "trials" in vars(last):
        near = [t for t in last.trials if 0 <= t.log_p - math.log(last.level) < math.log(_NEAR)]
        near = sorted(near, key=lambda trial: trial.log_p)[: max(_NEAR_MISSES - len(misses), 0)]
        misses += [Refusal(trial, "it falls just short of its threshold") for trial in near]
    return [
        describe(one.trial, one.trial.fit, -1, why=one.why)
        for one in sorted(misses, key=lambda one: -one.trial.gain)
    ]


def where(repair: Repair) -> str:
    return (
        "an offset of " * (repair.kind == "offset")
        + repair.formula
        + (f" in {repair._place}" if repair._place else "")
    )


def misfit(outcome: Outcome) -> list[str]:
    """Sentences on what is still wrong."""
    fit, words = outcome.filtering, outcome.filtering.setting.words
    sentences = [seen.sentence for seen in outcome.seen]
    if _is_swamped(fit):
        sentences.append(
            f"{fit.outliers.sum():,} readings look like outliers, which is too many to be chance."
        )
    if not fit.setting.ages[1:].all():
        sizes = np.abs(fit.disturbances.jumps)
        row, equation = np.unravel_index(np.argmax(sizes), sizes.shape)
        if scipy.special.ndtr(-sizes[row, equation]) * sizes.size < 0.01:
            sentences.append(
                f"{words.equations[equation]} may jump at {words.labels.row(int(row))}. A jump belongs to "
                "one record, so diagnose that record alone."
            )
    for trial, why in outcome.unused[:1]:
        sentences.append(
            f"One more term passes its test, but {why}: {where(describe(trial, trial.fit, -1))}."
        )
    return sentences
