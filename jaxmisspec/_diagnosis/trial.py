"""One candidate, fitted and tested."""

import dataclasses
import math

import numpy as np

from .._base import arrow, linalg
from .._screening.score_tests import log_tail, long_run_ratio
from .._terms.term import Term
from .catalogue import Entry
from .fitter import Fit

# Terms within this deviance of each other, or 3 in log-likelihood, fit about as well.
RIVALRY = 6.0
_ROWS_OF_START = 10
_DECISIVE = 100.0  # A gain in deviance
_COLOURED = 1e-3  # The p-value of the structure test, below which the rows' scores are not independent


def _inflation(fit: Fit) -> float:
    """How much the likelihood overstates the evidence for the last term: by heavy tails or colour (HAC)."""
    if fit.runs_free:
        return long_run_ratio(fit.run.residuals.standardized)
    places, assessed = np.concatenate([np.zeros(0, int), *fit.program.places[-1].values()]), fit.assessment
    claimed = 2 * fit.spread[places] / fit.run.coverage.rows
    ratios = (linalg.diagonal(assessed.covariance)[places] / claimed)[
        np.isfinite(np.diag(fit.covariance))[places]
    ]
    # A law sets the tails, so a noise that it lacks is the very thing that is tested.
    is_judged = len(ratios) and not (fit.program.scoring.laws and fit.terms[-1]._is_noise)
    tails = float(np.nan_to_num(ratios, nan=1).mean()) if is_judged else 1.0
    if (
        not len(places)
        or isinstance(assessed.information, arrow.Arrow)
        or assessed.structure.test.p_of_dynamics > _COLOURED
    ):
        return max(tails, 1)
    pulls = linalg.regular_inverse(assessed.information)[places] @ fit.run.in_full().slopes.deviance.sum(
        axis=2
    )
    width = math.ceil(1.5 * pulls.shape[1] ** (1 / 3))
    # Bartlett's weights are those of sums over a moving window.
    sums = np.cumsum(np.pad(pulls, ((0, 0), (width, width))), axis=1)
    colours = (
        np.sum((sums[:, width:] - sums[:, :-width]) ** 2, axis=1)
        / width
        / np.maximum(np.sum(pulls**2, axis=1), 1e-300)
    )
    return max(tails, 1) * max(float(colours.mean()), 1)


def _gain_past_start(fit: Fit, before: Fit) -> float:
    """A lasting term that gains only in the first rows stands in for the start.

    One record has one of those.
    """
    ages = fit.setting.ages
    if fit.runs_free or fit.terms[-1]._is_tied or not ages[1:].all():
        return math.inf
    gains = before.run.residuals.deviance - fit.run.residuals.deviance
    return float(gains[ages >= min(fit.setting.rows_to_start, _ROWS_OF_START)].sum())


def _taken_from_shock(fit: Fit, before: Fit) -> float:
    """The part of a gain that lies in following the largest shock, which may be only a heavy tail."""
    ours, theirs = (
        one.disturbances.jumps[:, : fit.setting.extension.shape.states] ** 2 for one in (fit, before)
    )
    top = np.unravel_index(np.argmax(theirs), theirs.shape)
    is_large = theirs[top] > 2 * math.log(len(theirs))
    return max(float(theirs[top] - ours[top]), 0) if is_large else 0.0


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    entry: Entry
    fit: Fit
    gain: float  # In deviance
    inflation: float
    log_p: float  # Allowing for the number of candidates

    @classmethod
    def of(cls, entry: Entry, fit: Fit, before: Fit) -> "Trial":
        gain, inflation, floor = before.deviance - fit.deviance, _inflation(fit), entry.candidate.least_log_p
        term, credited = fit.terms[-1], min(gain, 2 * _gain_past_start(fit, before))
        if floor is None and not (term._is_noise or fit.runs_free) and RIVALRY < credited < _DECISIVE:
            credited = min(credited, gain - _taken_from_shock(fit, before))
        log_p = log_tail(credited / inflation, term._degrees)
        if floor is not None and not fit.runs_free:
            log_p = max(log_p, floor(gain))
        return cls(entry, fit, gain, inflation, log_p - math.log(entry.share))

    @property
    def term(self) -> Term:
        return self.fit.terms[-1]

    @property
    def p_value(self) -> float:
        return math.nan if self.fit.runs_free else math.exp(min(self.log_p, 0))

    def adjusted_gain(self, scale: float) -> float:
        """A further fitted value, or a row that was searched for, is worth about 2 by chance."""
        return self.gain / scale - 2 * (self.term._degrees - 1) - 2 * (self.entry.candidate.tries > 10)
