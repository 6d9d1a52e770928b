"""One round of the search: score all candidates, refit the best few, and choose."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from . import bad_readings, screen
from .candidates import Candidate, Catalogue
from .fitter import Fit
from .holdout import HeldOut
from .progress import Progress
from .screen import Linearised
from .terms import CURVES

# Terms within this deviance of each other, or 3 in log-likelihood, fit about as well.
RIVALRY = 6.0
_MOST_REFITS, _MOST_LOOKS = 8, 30
_NOISES_LOOKED_AT, _COLOURS_FORCED = 4, 2
_STEPS = 30


def log_tail(statistic: float, degrees: int) -> float:
    """Of χ² with one or two degrees of freedom."""
    statistic = max(statistic, 0)
    return -statistic / 2 if degrees == 2 else math.log(2) + float(scipy.special.log_ndtr(-(statistic**0.5)))


def _degrees(candidate: Candidate) -> int:
    return 1 + (candidate.term.limits is not None)


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    candidate: Candidate
    fit: Fit
    gain: float  # In deviance
    inflation: float  # How much the likelihood overstates the evidence
    log_p: float  # Allowing for the number of candidates

    @property
    def merit(self) -> float:
        """A fitted shape or row is worth about 2 by chance."""
        return self.gain - 2 * (_degrees(self.candidate) > 1 or self.candidate.term.kind == "jump")

    @property
    def p_value(self) -> float:
        return math.nan if self.fit.fitter.setting.scoring.runs_free else math.exp(min(self.log_p, 0))


class Finding(NamedTuple):
    trial: Trial
    rivals: list[Trial]


class Round:
    def __init__(self, fit: Fit, catalogue: Catalogue, level: float, progress: Progress) -> None:
        self.fit, self.catalogue, self.level, self.progress = fit, catalogue, level, progress
        self.runs_free = fit.fitter.setting.scoring.runs_free
        # A free run is far from linear in a term, so its scores rank less well.
        self._most_refits = _MOST_REFITS * (2 if self.runs_free else 1)
        self._linear = Linearised.of(fit)
        self.disturbances = screen.disturbances(self._linear)
        self.refused: list[Trial] = []

    def _threshold(self, candidate: Candidate) -> float:
        return float(scipy.special.chdtri(_degrees(candidate), self.level * candidate.share))

    def _scored(self) -> list[Candidate]:
        """The best start of each story that the model does not have yet, the likeliest story first."""
        every, found = self.catalogue.terms(self.fit, self.disturbances), self.disturbances
        curves = [one for one in every if one.term.form in (*CURVES, "coloured")]
        scores = screen.scores(self.fit, self._linear, [one.term for one in curves])
        scored = [one._replace(score=float(score)) for one, score in zip(curves, scores, strict=True)]
        if self.fit.fitter.setting.ages[1:].all():
            scored += self.catalogue.jumps(found)
        squares = np.hstack([found.jumps[:, : self.catalogue.variables.states], found.outliers]) ** 2
        excess = np.sum(np.where(squares > 0, squares - 1, 0), axis=0) ** 2 / (2 * len(squares))
        scored += [one._replace(score=excess[one.term.equation]) for one in every if one.term.kind == "noise"]
        best = {
            (one.term.story, None if one.term.limits else one.term.shape): one
            for one in sorted(scored, key=lambda one: one.score)
        }
        return sorted(best.values(), key=lambda one: log_tail(one.score, _degrees(one)) - math.log(one.share))

    def _shortlist(self) -> list[Candidate]:
        """At half the threshold, because a score understates a large effect."""
        scored = self._scored()
        listed = [one for one in scored if one.score > self._threshold(one) / 2]
        crowding = [one for one in listed if one.term.kind == "saturation"][self._most_refits // 2 :]
        listed = [one for one in listed if one not in crowding][:_MOST_LOOKS]
        # The screen's scores are roughest for the noises.
        forced = [one for one in scored if one.term.form == "factor"][:_NOISES_LOOKED_AT]
        if not self.runs_free and self.fit.assessment.test.p_of_dynamics < self.level / 5:
            forced += [one for one in scored if one.term.form == "coloured"][:_COLOURS_FORCED]
        return listed + [one for one in forced if one not in listed]

    def _judged(self, candidate: Candidate, fit: Fit) -> Trial:
        gain, term = self.fit.deviance - fit.deviance, candidate.term
        inflation = float(fit.assessment.inflation[fit.places(-1)[0]])
        log_p = log_tail(gain / inflation, _degrees(candidate))
        if term.kind == "jump" and log_p < math.log(self.level * candidate.share):
            others = screen.disturbances(Linearised.of(fit)).jumps[:, term.equation]
            log_p = max(log_p, bad_readings.log_p_of_jump(gain, others))
        return Trial(candidate, fit, gain, inflation, log_p - math.log(candidate.share))

    def trials(self) -> list[Trial]:
        trials: list[Trial] = []
        fitter, refits = self.fit.fitter, 0
        for candidate in self._shortlist():
            term, least = candidate.term, self._threshold(candidate) / 2
            best = max(trials, key=lambda trial: trial.gain, default=None)
            if refits >= self._most_refits and term.form != "factor":
                continue
            # Coloured noise adds a state, and so a compilation: it must have a chance.
            if (
                term.form == "coloured"
                and best
                and self._passes(best)
                and candidate.score < self._bar(trials)
            ):
                continue
            self.progress.say(f"trying term {len(self.fit.terms) + 1}, candidate {refits + 1}")
            if term.starts_at_zero:
                score = screen.exact_score(fitter.adding(self.fit, term, steps=0))
                if score is None or score < least / 2:
                    continue
            goal = max(least, best.gain - RIVALRY * best.inflation if best and not self.runs_free else 0)
            fit, refits = (
                fitter.adding(self.fit, term, steps=_STEPS, to_beat=self.fit.deviance - goal),
                refits + 1,
            )
            if self.fit.deviance - fit.deviance > least:
                trials.append(self._judged(candidate, fit))
        return trials

    @staticmethod
    def _bar(trials: list[Trial]) -> float:
        return 0.7 * max(trial.candidate.score for trial in trials)

    def _passes(self, trial: Trial) -> bool:
        return trial.log_p < math.log(self.level)

    def _rivals(self, chosen: Trial, trials: list[Trial]) -> list[Trial]:
        least = chosen.merit - RIVALRY * (1 if self.runs_free else chosen.inflation)
        rivals = (t for t in trials if t is not chosen and t.merit >= least and t not in self.refused)
        # Saturations can bend to imitate most terms, so the best stands for all.
        ranked = sorted(rivals, key=lambda trial: -trial.gain)
        bent = [trial for trial in ranked if trial.candidate.term.kind == "saturation"]
        return [trial for trial in ranked if trial not in bent[1:]]

    def _simplest(self, trials: list[Trial]) -> Trial:
        """The best fit, allowing for how many like it were tried. Among its rivals, the simplest story."""
        scale = 1 if self.runs_free else max(trials, key=lambda trial: trial.gain).inflation
        best = max(trials, key=lambda t: t.gain / scale - self._threshold(t.candidate))
        near, states = [best, *self._rivals(best, trials)], self.catalogue.variables.states
        near = [t for t in near if self.catalogue.is_likely[t.candidate.term.equation]] or near
        lowest = min(self._threshold(t.candidate) for t in near)
        near = [t for t in near if self._threshold(t.candidate) < lowest + 2]
        kind = near[0].candidate.term.kind
        in_sensor = (t for t in near if t.candidate.term.kind == kind and t.candidate.term.equation >= states)
        return next(in_sensor, near[0])

    def finding(self) -> Finding | None:
        """The term to add, if there is one that also holds on other rows."""
        trials = self.trials()
        left = [t for t in trials if self._passes(t) or (self.runs_free and t.candidate.term.kind != "jump")]
        before = None
        while left and len(self.refused) < self._most_refits:
            chosen = self._simplest(left)
            holds = chosen.candidate.term.kind == "jump"
            if not holds:
                self.progress.say(f"checking term {len(self.fit.terms) + 1} on held-out rows")
                before, after = before or HeldOut.of(self.fit), HeldOut.of(chosen.fit)
                holds = (
                    after.free_run_gain(before) > 0
                    if self.runs_free
                    else not after.is_clearly_worse_than(before)
                )
            if holds:
                return Finding(chosen, self._rivals(chosen, trials))
            self.refused.append(chosen)
            left.remove(chosen)
        return None
