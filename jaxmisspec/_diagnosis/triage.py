"""Which candidates are worth a fit, and in what order."""

import collections
import math

from .._screening.survey import Survey
from .._terms.term import Term
from .catalogue import Entry
from .fitter import Fit
from .trial import RIVALRY, Trial

_MOST_PLAIN, _MOST_OF_A_KIND, _MOST_BARRED, _MOST_UNDERRATED = 8, 3, 1, 2
# The share of its threshold from which a candidate with states is fitted, which costs a compilation.
_LEAST_SCORE_WITH_STATES = 0.75
# Beside a term that has passed: the share of its score below which another is not fitted.
_FAR_BEHIND, _BEHIND_WITH_STATES, _CLOSE_BEHIND = 0.25, 0.35, 0.8
# The same for a sparing search, of the gain that is expected beyond the threshold.
_BEHIND, _NEAR, _NEARER, _AHEAD, _FAR_AHEAD = 0.5, 0.8, 0.95, 1.05, 2.0
# A lasting term says more than noise or a break, if it gains this share as much and still passes beside it.
SHARE_OF_WEAK_STORY = 0.2


def is_weak(term: Term) -> bool:
    return term._is_noise or (term._is_tied and term.counts_rows)


def is_named_form(term: Term, of: Term) -> bool:
    """Whether it acts where the flexible term does, and on the same variables."""
    return of._is_flexible and not term._is_flexible and term._story[1:3] == of._story[1:3]


class Triage:
    def __init__(self, fit: Fit, survey: Survey, level: float) -> None:
        self.fit, self.level, self._survey, self._effort = fit, level, survey, fit.program.effort

    def shortlist(self, entries: list[Entry]) -> list[Entry]:
        """The first few of each kind, in the order in which they are fitted."""
        counts, listed = collections.Counter[str](), []
        for entry in entries:
            is_plain = entry.term._family == "plain"
            group = "barred" if entry.is_barred else "plain" if is_plain else entry.term.kind
            most = _MOST_BARRED if entry.is_barred else _MOST_PLAIN if is_plain else _MOST_OF_A_KIND
            is_underrated = entry.candidate.is_underrated and not entry.is_barred
            if is_underrated and counts["underrated"] < _MOST_UNDERRATED:
                counts["underrated"] += 1
                listed.append(entry)
            elif math.isnan(entry.score) or (entry.score > self._bar(entry) and counts[group] < most):
                counts[group] += not math.isnan(entry.score)
                listed.append(entry)
        if self._effort.is_sparing:
            return sorted(listed, key=self._turn)
        return sorted(listed, key=lambda entry: bool(entry.term.states or entry.term._owns))

    def passes(self, trial: Trial) -> bool:
        """A free run has no test. Its terms are judged on held-out rows."""
        return trial.log_p < math.log(self.level) or (
            self.fit.runs_free and trial.adjusted_gain(trial.inflation) > 0
        )

    def _bar(self, entry: Entry) -> float:
        """The score from which it is fitted."""
        least = (
            _LEAST_SCORE_WITH_STATES if entry.term.states or entry.term._owns else self._effort.least_score
        )
        return entry.term._degrees if self.fit.runs_free else least * entry.threshold(self.level)

    def expected_gain(self, entry: Entry) -> float:
        if math.isnan(entry.score):
            return math.inf
        if self.fit.runs_free:
            return entry.score
        # A score is the share of the squares that a term explains, and the likelihood takes its logarithm.
        count = self.fit.scores.scored.sum()
        return max(entry.score, -count * math.log1p(-min(entry.score / count, 0.99)))

    def _surplus(self, entry: Entry, gain: float = math.inf) -> float:
        """What it is expected to gain beyond its threshold, or has gained if that is less."""
        price = 2 * entry.term._degrees if self.fit.runs_free else entry.threshold(self.level)
        return min(self.expected_gain(entry), gain) - price

    def _is_dear(self, term: Term) -> bool:
        """A noise with states seldom wins. A larger block is compiled anew, and slows every later pass."""
        return (term._is_noise and bool(term.states)) or self.fit.program.is_outgrown_by(term)

    def _turn(self, entry: Entry) -> tuple[bool, float]:
        """A sparing search first fits what is cheap and says most, since that may spare it the rest."""
        term = entry.term
        lead = _FAR_AHEAD if term._is_noise else _AHEAD**2 if term._is_flexible or term.states else 1
        return self._is_dear(term), -self._surplus(entry) / lead

    def _may_win(self, entry: Entry, other: Trial) -> bool:
        """For a sparing search: beside a term that has passed."""
        term, gain = entry.term, other.gain / (other.inflation if self.fit.runs_free else 1)
        top, share = self._surplus(other.entry, gain / _NEAR), _NEAR
        if is_weak(other.term):
            share = share if is_weak(term) else SHARE_OF_WEAK_STORY
        elif self._is_dear(term) and not other.term.states:
            top, share = gain, _FAR_AHEAD
        elif entry.is_barred or (is_named_form(other.term, term) and not term.states):
            share = _AHEAD
        elif term.states:  # Its score is rough.
            share = (
                _BEHIND if term.kind == other.term.kind else _NEARER if self.is_white(other.fit) else _NEAR**2
            )
        return self._surplus(entry) > share * top - RIVALRY

    def is_white(self, fit: Fit) -> bool:
        return not self.fit.runs_free and fit.assessment.structure.test.p_of_dynamics > self.level

    def lacks_state(self, passed: list[Trial], kind: str) -> bool:
        """Whether a term of this kind helps, and no lasting term is enough."""
        lasting = [trial for trial in passed if not is_weak(trial.term)]
        least = _BEHIND * max((trial.gain for trial in lasting), default=0) * self._effort.is_sparing
        helps = any(trial.term.kind == kind and trial.gain >= least for trial in lasting)
        return helps and not any(self.is_white(trial.fit) for trial in lasting)

    def is_worth_trying(self, entry: Entry, trials: list[Trial]) -> bool:
        term, passed = entry.term, [t for t in trials if self.passes(t) and not t.entry.is_barred]
        if math.isnan(entry.score):
            return True
        if entry.candidate.is_underrated and self.lacks_state(passed, term.kind):
            return True
        # A noise of the wrong size, which has no score, says nothing of what else is wrong.
        passed = [
            t for t in passed if not (math.isnan(t.entry.score) or term._precedes(t.term, self._survey))
        ]
        if self._effort.is_sparing:
            return entry.score > self._bar(entry) and all(self._may_win(entry, other) for other in passed)

        def least_score(other: Trial) -> float:
            top = min(other.gain / (other.inflation if self.fit.runs_free else 1), other.entry.score)
            if is_weak(other.term) and not is_weak(term):
                return SHARE_OF_WEAK_STORY * top
            if entry.is_barred or (other.term.kind == term.kind and term._is_noise):
                return _CLOSE_BEHIND * top
            if not term.states or other.term.kind == term.kind:
                return _FAR_BEHIND * top
            if self.is_white(other.fit):  # A χ² of this size varies by twice its root.
                return max(_CLOSE_BEHIND * top, top - 3 * math.sqrt(top))
            return _BEHIND_WITH_STATES * top

        return entry.score > max([self._bar(entry), *map(least_score, passed)])
