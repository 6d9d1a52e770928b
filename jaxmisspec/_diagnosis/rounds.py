"""One round of the search: score all candidates, fit the best few, and choose."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._terms.kinds import NAMES
from .._terms.term import Term
from .catalogue import Catalogue, Entry
from .fitter import Fit, Fitter, cost, minimized
from .guards import Guards, runs_worse, states_moved, touches_exact
from .progress import Progress
from .surveying import Surveyor
from .triage import SHARE_OF_WEAK_STORY, Triage, is_named_form, is_weak
from .trial import RIVALRY, Trial

_MOST_REFUSED = 6
_MINOR = 0.05  # Of what the repairs have gained
_NEAR = 0.8  # The share of the best gain from which a trial may still win
_LEAST_OF_PROMISE = 0.15  # The share of its score that a sparing search asks of a trial
_MOST_REFINEMENTS, _MOST_REFINED = 4, 3
_LEAST_REFINEMENT = 0.01  # Of the term's gain
_VAST_GAIN, _MOST_OF_THE_WORK = 1e4, 0.7


class Finding(NamedTuple):
    trial: Trial
    rivals: list[Trial]
    runners_up: list[Trial]


class Refusal(NamedTuple):
    trial: Trial
    why: str


@dataclasses.dataclass(frozen=True)
class Rules:
    fitter: Fitter
    catalogue: Catalogue
    surveyor: Surveyor
    guards: Guards
    level: float  # The search's part
    progress: Progress
    refused: set[Any] = dataclasses.field(default_factory=set, init=False)  # The stories, in any round


def _named(chosen: Trial, trials: list[Trial]) -> Trial:
    """On enough rows a curve beats any named term. One that does most of its work comes first."""
    if chosen.gain < _VAST_GAIN:
        return chosen
    like = (t for t in trials if is_named_form(t.term, chosen.term))
    return max(
        (t for t in like if t.gain > _MOST_OF_THE_WORK * chosen.gain), key=lambda t: t.gain, default=chosen
    )


class Round:
    """A free run's round is given the `filtering` one, since only a filter can tell that a break is real."""

    def __init__(self, fit: Fit, rules: Rules, filtering: "Round | None" = None) -> None:
        self.fit, self.rules, self.level, self._filtering = fit, rules, rules.level, filtering
        self.refused: list[Refusal] = []
        self._fitted: set[Term] = set()
        self._effort, self._survey = fit.program.effort, rules.surveyor(fit)
        self._steps, self._triage = self._effort.trial_steps, Triage(fit, self._survey, rules.level)
        self.passes = self._triage.passes

    @functools.cached_property
    def _shortlist(self) -> list[Entry]:
        entries = self.rules.catalogue.entries(self._survey, self.fit.terms, self._effort.each)
        return [
            entry
            for entry in self._triage.shortlist(entries)
            if self._filtering is None
            or not (is_weak(entry.term) and entry.candidate.tries > 1)
            or self._is_real(entry)
        ]

    def _is_real(self, entry: Entry) -> bool:
        """Whether the filter, too, would choose a break of this kind."""
        assert self._filtering is not None
        finding = self._filtering.choice
        return finding is not None and finding.term.kind == entry.term.kind

    def _tried(self, entry: Entry, trials: list[Trial]) -> Trial | None:
        term, least = entry.term, 0 if self.fit.runs_free else entry.threshold(self.level) / 2
        # A variance or a time constant that starts far off gains far more than its first steps promise.
        is_linear = not (term.states or term._is_noise or term._owns)
        passed = [
            trial.gain - RIVALRY * trial.inflation
            for trial in trials
            if self.passes(trial) and not is_weak(trial.term)
        ]
        goal = max([least, *(passed if is_linear and not self.fit.runs_free else [])])
        if self._effort.is_sparing and is_linear and not self.fit.runs_free:
            # The first pass gives the exact score. Ours is far too high for what a parameter can nearly do.
            goal = max(_NEAR * goal, least, _LEAST_OF_PROMISE * np.nan_to_num(entry.score))
        fit = minimized(
            self.rules.fitter.adding(self.fit, term),
            self._steps // (3 if entry.is_barred else 1),
            to_beat=cost(self.fit) - goal,
            baseline=cost(self.fit),
            patience=0 if is_linear or not term.states else 4,
        )
        return (
            Trial.of(entry, fit, self.fit)
            if self.fit.deviance - fit.deviance > least * (not entry.candidate.is_underrated)
            else None
        )

    def refined(self, trial: Trial) -> Trial:
        """A further parameter must gain as much as tells two rivals apart. One may go for less."""
        seen = {trial.term}
        for _ in range(_MOST_REFINEMENTS):
            best, price = trial.fit, max(RIVALRY * trial.inflation, _LEAST_REFINEMENT * trial.gain)
            for term in trial.term._refinements(trial.fit.numbers(-1), self._survey):
                if term in seen:
                    continue
                seen.add(term)
                # Several values that come together, as a harmonic's do, are charged less each.
                more = term._count - best.terms[-1]._count
                charge = price * math.copysign(abs(more) ** 0.6, more) + 0.01
                start = self.rules.fitter.replacing(trial.fit, term)
                fit = minimized(
                    start,
                    self._steps,
                    to_beat=cost(best) - charge,
                    patience=4 if term.states else 1,
                    baseline=cost(self.fit if self._effort.is_sparing else best),
                )
                best = fit if fit.deviance + charge < best.deviance else best
            if best is trial.fit:
                break
            trial = Trial.of(trial.entry, best, self.fit)
        return trial

    def _twins(self, trial: Trial) -> Iterator[Trial]:
        """Each starts from the values that the trial has fitted."""
        terms = self.fit.terms
        for term in trial.term._twins(trial.fit.numbers(-1), self._survey):
            if not touches_exact(term, self._survey):
                start = self.rules.fitter.start(trial.fit, (*terms, term), [*range(len(terms)), None])
                fit = minimized(start, self._steps, baseline=cost(self.fit))
                if fit.deviance < self.fit.deviance:
                    entry = trial.entry._replace(candidate=trial.entry.candidate._replace(term=term))
                    yield Trial.of(entry, fit, self.fit)

    def _each_tried(self, entries: list[Entry]) -> Iterator[Trial]:
        trials: list[Trial] = []
        for place, entry in enumerate(entries):
            if self._triage.is_worth_trying(entry, trials):
                self.rules.progress.say(
                    f"trying term {len(self.fit.terms) + 1}, candidate {place + 1} of {len(entries)}"
                )
                self._fitted.add(entry.term)
                if trial := self._tried(entry, trials):
                    trials.append(trial)
                    yield trial

    def _finished(self, trials: list[Trial]) -> list[Trial]:
        """Those that may win are fitted to the end, and each kind is judged in its best form."""
        top = {
            weak: max(
                (t.gain for t in trials if not t.entry.is_barred and is_weak(t.term) == weak), default=0
            )
            for weak in (False, True)
        }
        if self._effort.is_sparing:
            top[True] = max(top.values())
        for trial in list(trials):
            if self.passes(trial) and not trial.entry.is_barred and trial.gain > _NEAR * top[False]:
                for twin in self._twins(trial):  # It may have been a candidate too, and is not its own rival.
                    same = [t for t in trials if t.term._story[:3] == twin.term._story[:3]]
                    trials = [t for t in trials if t not in same] + [max([twin, *same], key=lambda t: t.gain)]

        def finished(trial: Trial) -> Trial:
            assert trial.fit.minimum is not None
            is_near = trial.gain + 3 * trial.fit.minimum.distance > _NEAR * top[is_weak(trial.term)]
            if (
                trial.entry.is_barred
                or not is_near
                or trial.fit.minimum.distance
                < max(1, self._effort.is_sparing * _LEAST_REFINEMENT * trial.gain)
            ):
                return trial
            fit = minimized(trial.fit, self._steps // 2, 0.3)
            return Trial.of(trial.entry, fit, self.fit) if fit.deviance < trial.fit.deviance else trial

        trials = list(map(finished, trials))
        leaders = {
            t.term.kind: t for t in sorted(trials, key=lambda trial: trial.gain) if not t.entry.is_barred
        }
        ranked = sorted(leaders.values(), key=lambda trial: -trial.gain)
        lasting = [trial for trial in ranked if not is_weak(trial.term)]
        chosen = [
            t
            for group in (ranked, lasting)
            for t in group[:_MOST_REFINED]
            if t.gain > group[0].gain * self._effort.refined_from
        ]
        # A hidden state may gain little until it is grown in full.
        passed = list(filter(self.passes, trials))
        chosen += [
            t
            for t in trials
            if t.entry.candidate.is_underrated and self._triage.lacks_state(passed, t.term.kind)
        ]
        return [self.refined(t) if t in chosen else t for t in trials]

    @functools.cached_property
    def _slight(self) -> float:
        """The gain below which a term is minor. On a long real record dozens pass, each dearer to fit."""
        fit = self.fit
        if not (self._effort.is_sparing and fit.terms) or fit.runs_free or self._triage.is_white(fit):
            return -math.inf
        return _MINOR * (self.rules.guards.unrepaired.deviance - fit.deviance)

    @functools.cached_property
    def _major(self) -> list[Entry]:
        return [entry for entry in self._shortlist if self._triage.expected_gain(entry) >= self._slight]

    def _is_put_off(self, entry: Entry) -> bool:
        """What has been refused once is tried again only when nothing else is left."""
        return entry.term._story in self.rules.refused or (entry.is_barred and bool(self.fit.terms))

    @functools.cached_property
    def trials(self) -> list[Trial]:
        return self._finished(list(self._each_tried([e for e in self._major if not self._is_put_off(e)])))

    def _first_to_pass(self, entries: list[Entry]) -> Trial | None:
        entries = sorted(
            (entry for entry in entries if not entry.is_barred),
            key=lambda entry: (self.fit.program.is_outgrown_by(entry.term), is_weak(entry.term)),
        )
        return next(filter(self.passes, self._each_tried(entries)), None)

    @property
    def first_to_pass(self) -> Trial | None:
        """Whether any term is left to add, at the least cost."""
        return self._first_to_pass(self._shortlist)

    def _rivals(self, chosen: Trial, trials: list[Trial]) -> list[Trial]:
        scale, refused = chosen.inflation, [refusal.trial for refusal in self.refused]
        gaps = {trial: trial.adjusted_gain(scale) - chosen.adjusted_gain(scale) for trial in trials}
        # What fits far better was passed over for a reason, and is no rival.
        rivals = [
            t
            for t in trials
            if t is not chosen and t not in refused and gaps[t] >= -RIVALRY and not t.entry.is_barred
        ]
        rivals = [t for t in rivals if gaps[t] <= RIVALRY or not is_weak(t.term)]
        ranked = sorted(rivals, key=lambda trial: -trial.gain)
        best_of_kind = {trial.term.kind: trial for trial in reversed(ranked)}
        return [t for t in ranked if not t.term._is_flexible or t is best_of_kind[t.term.kind]]

    def _simplest(self, trials: list[Trial]) -> Trial:
        """The best fit, allowing for how many like it were tried. Among its rivals that run free as well, the
        simplest story, and among those the one that moves the states least.
        """
        scale = max(trials, key=lambda trial: trial.gain).inflation

        def threshold(trial: Trial) -> float:
            return trial.entry.threshold(self.level, trial.term)

        best = max(trials, key=lambda trial: trial.gain / scale - threshold(trial))
        # A barer form of the same kind is no simpler a story, and its fewer values have been allowed for.
        near = [
            best,
            *(
                t
                for t in self._rivals(best, trials)
                if t.term.kind != best.term.kind or t.term._count >= best.term._count
            ),
        ]
        if len(near) > 1 and not is_weak(best.term):
            near = [
                t for t, is_worse in zip(near, runs_worse([t.fit for t in near]), strict=True) if not is_worse
            ]
        near = [trial for trial in near if threshold(trial) < min(map(threshold, near)) + 2]
        if len(near) == 1:
            return near[0]
        moves = {trial: states_moved(trial.fit, self.fit).max() for trial in near}
        calm = [trial for trial in near if not moves[trial] > min(moves.values()) + 0.05]
        merits = {trial: trial.gain / scale + trial.term._head_start for trial in calm}
        tied = [trial for trial in calm if merits[trial] > max(merits.values()) - 0.1]
        return min(
            tied, key=lambda trial: NAMES.index(trial.term.kind) if trial.term._family != "custom" else -1
        )

    def _passes_beside(self, lasting: Trial, weak: Trial) -> bool:
        earlier = range(len(self.fit.terms))
        terms, sources = (*weak.fit.terms, lasting.term), [*earlier, None, len(earlier)]
        start = self.rules.fitter.start(lasting.fit, terms, sources)
        both = minimized(start, self._steps, baseline=cost(weak.fit))
        return bool(np.isfinite(both.deviance)) and Trial.of(lasting.entry, both, weak.fit).log_p < math.log(
            self.level
        )

    def _explanation(self, weak: Trial, trials: list[Trial]) -> Trial:
        """Noise can soak up any missing term, and a break any slow one."""
        lasting = [t for t in trials if not is_weak(t.term) and t.gain > SHARE_OF_WEAK_STORY * weak.gain]
        # A hidden state's start can imitate a break as well as the other way round.
        lasting = [trial for trial in lasting if weak.term._is_noise or not trial.term.states]
        for _ in range(2 if is_weak(weak.term) else 0):
            if lasting:
                other = self._simplest(lasting)
                if self._passes_beside(other, weak):
                    return other
                lasting.remove(other)
        return weak

    def _stands_in(self, chosen: Trial) -> str | None:
        """A noise that the guards refused is still in the data, and the test of a term must allow for it."""
        noises = [t for t, _ in self.refused if t.term._is_noise and not t.entry.is_barred]
        noise = max(noises, key=lambda trial: trial.gain, default=None)
        if (
            noise is None
            or noise.gain < chosen.gain
            or chosen.term._is_noise
            or self._passes_beside(chosen, noise)
        ):
            return None
        return "it fails its test beside a noise that fits better, so it may only stand in for that"

    def _best(self, left: list[Trial]) -> Trial | None:
        left = [t for t in left if not any(other.term._precedes(t.term, self._survey) for other in left)]
        lasting = [trial for trial in left if not is_weak(trial.term)]
        top = max(lasting, key=lambda trial: trial.adjusted_gain(trial.inflation), default=None)
        # Records that differ make every term's rows dependent, so they are told apart first.
        if top is not None and top.term._owns and top.gain >= max(trial.gain for trial in left):
            return top
        return _named(self._explanation(self._simplest(left), left), left) if left else None

    @functools.cached_property
    def choice(self) -> Trial | None:
        """The term that the tests alone would add."""
        return self._best(
            [trial for trial in self.trials if self.passes(trial) and not trial.entry.is_barred]
        )

    def _guarded(self, trials: list[Trial], chosen: Trial | None) -> Finding | None:
        passed, guards = list(filter(self.passes, trials)), self.rules.guards
        left = [trial for trial in passed if not trial.entry.is_barred]
        for trial in (trial for trial in passed if trial.entry.is_barred):
            if (
                chosen is None
                or trial.adjusted_gain(chosen.inflation) > chosen.adjusted_gain(chosen.inflation) + RIVALRY
            ):
                self.refused.append(Refusal(trial, guards.objection(trial.fit, self.fit) or ""))
        while chosen is not None and len(self.refused) < _MOST_REFUSED:
            self.rules.progress.say(f"checking term {len(self.fit.terms) + 1} on held-out rows")
            why = guards.objection(chosen.fit, self.fit, chosen.entry.is_placed) or self._stands_in(chosen)
            left.remove(chosen)
            if why is None:
                return Finding(chosen, self._rivals(chosen, trials), left)
            self.refused.append(Refusal(chosen, why))
            chosen = self._best(left)
        return None

    def _found_among(self, entries: list[Entry], *known: Trial) -> Finding | None:
        entries = sorted((e for e in entries if e.term not in self._fitted), key=self._is_put_off)
        trials = self._finished([*known, *self._each_tried(entries)])
        return self._guarded(
            trials, self._best([t for t in trials if self.passes(t) and not t.entry.is_barred])
        )

    def _ends_search(self, trial: Trial) -> bool:
        if trial.gain >= self._slight or self._triage.is_white(trial.fit):
            return False
        why = "it is slight beside the repairs and leaves a misfit, so this costly search stopped there"
        self.refused.append(Refusal(trial, why))
        return True

    def _among_minor(self) -> Finding | None:
        """They are weighed only if the first to pass gains more than it promised, or is enough."""
        minor = [entry for entry in self._shortlist if self._triage.expected_gain(entry) < self._slight]
        trial = self._first_to_pass(minor)
        return None if trial is None or self._ends_search(trial) else self._found_among(minor, trial)

    def finding(self) -> Finding | None:
        """The term to add, if one passes its test and the guards."""
        found = self._guarded(self.trials, self.choice)
        # Then what only looked poor beside a term that has now been refused, and what was put off.
        sooner = [e for e in self._major if not (self._effort.is_sparing and self._is_put_off(e))]
        for entries in (sooner, self._major):
            if found is None and len(self.refused) < _MOST_REFUSED:
                found = self._found_among(entries)
        found = found or self._among_minor()
        self.rules.refused.update(refusal.trial.entry.term._story for refusal in self.refused)
        return None if found is None or self._ends_search(found.trial) else found
