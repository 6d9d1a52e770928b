"""One round of the search: score all candidates, refit the best few, and choose."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from . import bad_readings, screen
from .candidates import Candidate, Catalogue
from .fitter import Fit
from .holdout import HeldOut, forecasts_clearly_worse
from .performance import free_run_deviance
from .progress import Progress
from .screen import Linearised
from .terms import CURVES, VARIANCES

# Terms within this deviance of each other, or 3 in log-likelihood, fit about as well.
RIVALRY = 6.0
_MOST_REFITS, _MOST_LOOKS = 8, 30
_NOISES_LOOKED_AT, _COLOURS = 4, 2
# A candidate whose score is below this share of a passing one's is not refitted.
_FAR_BEHIND = 0.25
_STEPS = 30


def log_tail(statistic: float, degrees: int) -> float:
    """Of χ² with one or two degrees of freedom."""
    statistic = max(statistic, 0)
    return -statistic / 2 if degrees == 2 else math.log(2) + float(scipy.special.log_ndtr(-(statistic**0.5)))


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
        return self.gain - 2 * (self.candidate.degrees > 1 or self.candidate.term.kind == "jump")

    @property
    def p_value(self) -> float:
        return math.nan if self.fit.fitter.setting.scoring.runs_free else math.exp(min(self.log_p, 0))


def _gain(trial: Trial) -> float:
    return trial.gain


class Finding(NamedTuple):
    trial: Trial
    rivals: list[Trial]


class Round:
    """A free run's round is given the `filtering` one, since only a filter can tell that a jump is real."""

    def __init__(
        self,
        fit: Fit,
        catalogue: Catalogue,
        level: float,
        progress: Progress,
        filtering: "Round | None" = None,
    ) -> None:
        self.fit, self.catalogue, self.level, self.progress = fit, catalogue, level, progress
        self.runs_free = fit.fitter.setting.scoring.runs_free
        # A free run is far from linear in a term, so its scores rank less well.
        self._most_refits = _MOST_REFITS * (2 if self.runs_free else 1)
        self._linear = Linearised.of(fit)
        self.disturbances = screen.disturbances(self._linear)
        self._filtering, self._early = filtering, len(fit.hidden) / 10
        self._free_run = free_run_deviance(fit) if self.runs_free else math.nan
        self.refused: list[Trial] = []

    def _jumps(self) -> list[Candidate]:
        if self._filtering is None:
            return self.catalogue.jumps(self.disturbances)
        found = (trial for trial in self._filtering.trials if self._filtering._passes(trial))
        return [trial.candidate for trial in found if trial.candidate.term.kind == "jump"]

    def _scored(self) -> list[Candidate]:
        """The best start of each story that the model does not have yet, the likeliest story first."""
        every, found = self.catalogue.terms(self.fit, self.disturbances), self.disturbances
        curves = [one for one in every if one.term.form in (*CURVES, "coloured")]
        scores = screen.scores(self.fit, self._linear, [one.term for one in curves])
        scored = [one._replace(score=float(score)) for one, score in zip(curves, scores, strict=True)]
        if self.fit.fitter.setting.ages[1:].all():
            scored += self._jumps()
        squares = np.hstack([found.jumps[:, : self.catalogue.variables.states], found.outliers]) ** 2
        excess = np.sum(np.where(squares > 0, squares - 1, 0), axis=0) ** 2 / (2 * len(squares))
        scored += [one._replace(score=excess[one.term.equation]) for one in every if one.term.kind == "noise"]
        best = {
            (one.term.story, None if one.term.limits else one.term.shape): one
            for one in sorted(scored, key=lambda one: one.score)
        }
        return sorted(best.values(), key=lambda one: log_tail(one.score, one.degrees) - math.log(one.share))

    def _shortlist(self) -> list[Candidate]:
        """At half the threshold, because a score understates a large effect."""
        scored = self._scored()
        listed = [one for one in scored if one.score > one.threshold(self.level) / 2]
        crowding = [one for one in listed if one.term.kind == "saturation"][self._most_refits // 2 :]
        listed = [one for one in listed if one not in crowding][:_MOST_LOOKS]
        # The screen's scores are roughest for the noises.
        forced = [one for one in scored if one.term.form == "factor"][:_NOISES_LOOKED_AT]
        if not self.runs_free and self.fit.assessment.test.p_of_dynamics < self.level / 5:
            forced += [one for one in scored if one.term.form == "coloured"][:_COLOURS]
        return listed + [one for one in forced if one not in listed]

    def _judged(self, candidate: Candidate, fit: Fit, before: Fit) -> Trial:
        gain, term = before.deviance - fit.deviance, candidate.term
        if self.runs_free:
            gain = min(gain, self._free_run - free_run_deviance(fit))
        inflation = float(fit.assessment.inflation[fit.places(-1)[0]])
        log_p = log_tail(gain / inflation, candidate.degrees)
        if term.kind == "jump" and log_p < math.log(self.level * candidate.share):
            found = screen.disturbances(Linearised.of(fit))
            # A shock's statistic blends many rows' noise and hides its tails, so the readings' count too.
            others = [found.jumps[:, term.equation], *(found.outliers.T if term.form == "shock" else ())]
            log_p = max(log_p, *(bad_readings.log_p_of_jump(gain, column) for column in others))
        return Trial(candidate, fit, gain, inflation, log_p - math.log(candidate.share))

    @functools.cached_property
    def trials(self) -> list[Trial]:
        trials: list[Trial] = []
        fitter, refits, top_score = self.fit.fitter, 0, 0.0
        for candidate in sorted(self._shortlist(), key=lambda one: one.term.form in VARIANCES):
            term, least = candidate.term, candidate.threshold(self.level) / 2
            best = None if self.runs_free else max(filter(self._passes, trials), key=_gain, default=None)
            if refits >= self._most_refits and term.form not in VARIANCES:
                continue
            if term.form == "coloured" and not self._is_colour_worth_trying(candidate, best, trials):
                continue
            self.progress.say(f"trying term {len(self.fit.terms) + 1}, candidate {refits + 1}")
            score = None
            if term.starts_at_zero:
                score = screen.exact_score(fitter.adding(self.fit, term, steps=0))
                if score is None or score < max(least / 2, top_score * _FAR_BEHIND if best else 0):
                    continue
            goal = max(least, best.gain - RIVALRY * best.inflation if best else 0)
            # A variance that starts near zero gains far more than its first steps promise.
            to_beat = self.fit.deviance - (goal if term.starts_at_zero else least)
            fit = fitter.adding(self.fit, term, steps=_STEPS, to_beat=to_beat)
            refits += 1
            if self.fit.deviance - fit.deviance > least:
                trials.append(self._judged(candidate, fit, self.fit))
                top_score = max(top_score, min(trials[-1].gain, score or 0))
        return [trial for trial in trials if trial.gain > 0]

    def _is_colour_worth_trying(self, candidate: Candidate, best: Trial | None, trials: list[Trial]) -> bool:
        """It adds a state, and so a compilation. Not if a likelier term has left the residuals white."""
        tried = sum(trial.candidate.term.form == "coloured" for trial in trials)
        if tried or best is None:
            return tried < _COLOURS
        return candidate.score > best.candidate.score or best.fit.assessment.test.p_of_dynamics < self.level

    def _explanation(self, noise: Trial, trials: list[Trial]) -> Trial:
        """Noise can soak up any missing term. A term that does half as well, and still passes beside that
        noise, says more.
        """
        terms = [t for t in trials if t.candidate.term.form not in VARIANCES and t.gain > noise.gain / 2]
        if noise.candidate.term.form not in VARIANCES or not terms:
            return noise
        term = self._simplest(terms)
        both = self.fit.fitter.adding(noise.fit, term.candidate.term, steps=_STEPS)
        return term if self._passes(self._judged(term.candidate, both, noise.fit)) else noise

    def _passes(self, trial: Trial) -> bool:
        return trial.log_p < math.log(self.level)

    def _rivals(self, chosen: Trial, trials: list[Trial]) -> list[Trial]:
        least = chosen.merit - RIVALRY * (1 if self.runs_free else chosen.inflation)
        rivals = [t for t in trials if t is not chosen and t.merit >= least and t not in self.refused]
        # Noise that fits far better was passed over for a reason, and is no rival.
        most = 2 * chosen.merit - least
        rivals = [t for t in rivals if t.merit <= most or t.candidate.term.form not in VARIANCES]
        if chosen.candidate.term.kind == "offset":  # A step in the first rows is the same story.
            rivals = [
                t for t in rivals if t.candidate.term.form != "step" or t.candidate.term.shape > self._early
            ]
        # Saturations can bend to imitate most terms, so the best stands for all.
        ranked = sorted(rivals, key=lambda trial: -trial.gain)
        bent = [trial for trial in ranked if trial.candidate.term.kind == "saturation"]
        return [trial for trial in ranked if trial not in bent[1:]]

    def _simplest(self, trials: list[Trial]) -> Trial:
        """The best fit, allowing for how many like it were tried. Among its rivals, the simplest story."""
        scale = 1 if self.runs_free else max(trials, key=_gain).inflation
        best = max(trials, key=lambda t: t.gain / scale - t.candidate.threshold(self.level))
        near, states = [best, *self._rivals(best, trials)], self.catalogue.variables.states
        near = [t for t in near if self.catalogue.is_likely[t.candidate.term.equation]] or near
        lowest = min(t.candidate.threshold(self.level) for t in near)
        near = [t for t in near if t.candidate.threshold(self.level) < lowest + 2]
        kind = near[0].candidate.term.kind
        in_sensor = (t for t in near if t.candidate.term.kind == kind and t.candidate.term.equation >= states)
        return next(in_sensor, near[0])

    def finding(self) -> Finding | None:
        """The term to add, if there is one that also holds on other rows."""
        trials = self.trials
        left = [t for t in trials if self._passes(t) or (self.runs_free and t.candidate.term.kind != "jump")]
        before = None
        while left and len(self.refused) < self._most_refits:
            chosen = self._explanation(self._simplest(left), left)
            holds = chosen.candidate.term.kind == "jump"
            if not holds:
                self.progress.say(f"checking term {len(self.fit.terms) + 1} on held-out rows")
                before, after = before or HeldOut.of(self.fit), HeldOut.of(chosen.fit)
                holds = (
                    after.free_run_gain(before) > 0
                    if self.runs_free
                    else not (
                        after.is_clearly_worse_than(before) or forecasts_clearly_worse(chosen.fit, self.fit)
                    )
                )
            if holds:
                return Finding(chosen, self._rivals(chosen, trials))
            self.refused.append(chosen)
            left.remove(chosen)
        return None
