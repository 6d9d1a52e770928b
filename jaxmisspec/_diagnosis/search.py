"""The search: fit, add the term that helps most, and repeat."""

import dataclasses
from typing import Any

import numpy as np

from .._terms.term import Term
from . import bad_readings, views
from .catalogue import Catalogue
from .fitter import FINE, Fit, Fitter, cost, minimized
from .guards import Guards
from .progress import Progress
from .rounds import Finding, Refusal, Round, Rules
from .surveying import Surveyor, estimate_of
from .trial import Trial

# The search's share of the level. The views have the rest.
_SEARCH_SHARE = 0.65
# A fit with more than this much deviance still to gain has not converged.
_FAR = 2.0
_LEAST_VALUES, _VALUES_A_PARAMETER = 20, 3
_MOST_SWAPS = 2


@dataclasses.dataclass
class Outcome:
    given: Fit  # At the values as given
    unrepaired: Fit  # The structure as given, by the filter's likelihood
    plain: Fit  # The structure as given, fitted for the purpose
    filtering: Fit  # The repaired structure by the filter's likelihood, where its residuals can be tested
    final: Fit
    doubt: str | None = None  # Why nothing can be concluded
    findings: list[Finding] = dataclasses.field(default_factory=list)
    refusals: list[Refusal] = dataclasses.field(default_factory=list)
    last_round: Round | None = None  # Of `filtering`
    unused: list[Refusal] = dataclasses.field(default_factory=list)  # What still passes its test at the end
    first_seen: list[views.Seen] = dataclasses.field(default_factory=list)  # Before the repairs
    seen: list[views.Seen] = dataclasses.field(default_factory=list)
    guards: Guards | None = None


def _polished(fit: Fit) -> Fit:
    later = minimized(fit, fit.program.effort.refit_steps, FINE)
    return later if np.isfinite(later.deviance) else fit


def _safely_polished(fit: Fit, rules: Rules) -> Fit:
    """The guards judged a rough fit, and the last steps can go far along a ridge."""
    later = _polished(fit)
    return later if not fit.terms or rules.guards.harm(later) is None else fit


def _too_few(count: int, free: int) -> str | None:
    if count >= max(_LEAST_VALUES, _VALUES_A_PARAMETER * free):
        return None
    return f"{count} readings are too few to judge a model with {free} free parameter(s). Give more rows."


def _doubt(fit: Fit, given: Fit) -> str | None:
    if not np.isfinite(fit.deviance):
        status = given.run.coverage.status
        return "The filter failed from every start." + (
            "" if status.ok else f" At the given values: {status}"
        )
    return _too_few(int(fit.run.coverage.scored.sum()), len(fit.program.free))


def _price(finding: Finding, rules: Rules) -> float:
    trial = finding.trial
    if trial.fit.runs_free:
        return 2 * trial.term._degrees * trial.inflation
    return trial.entry.threshold(rules.level, trial.term)


def _pruned(fit: Fit, findings: list[Finding], rules: Rules) -> tuple[Fit, list[Finding]]:
    """Without the earlier terms that only stood in for the last."""
    kept = list(findings)
    for index in reversed(range(len(fit.terms) - 1)):
        price = _price(kept[index], rules)
        if _may_be_idle(fit, index, kept[index], rules):
            other = minimized(
                rules.fitter.dropping(fit, index),
                fit.program.effort.pruning_steps,
                to_beat=cost(fit) + price,
            )
            if other.deviance < fit.deviance + price and rules.guards.harm(other) is None:
                fit = other
                del kept[index]
    return fit, kept


def _may_be_idle(fit: Fit, index: int, finding: Finding, rules: Rules) -> bool:
    return _wald(fit, index) < 10 * _price(finding, rules)


def _wald(fit: Fit, index: int) -> float:
    """Roughly what dropping a term would lose, by its size. 0 if that cannot be told."""
    estimate = estimate_of(fit, index)
    return (
        0.0 if fit.terms[index]._is_noise or not estimate.stderr else (estimate.size / estimate.stderr) ** 2
    )


def _swapped(fit: Fit, findings: list[Finding], rules: Rules) -> tuple[Fit, list[Finding]]:
    """Greedy steps can take several small terms for one lag or curve, which lost to each of them alone."""
    broad = [t for one in findings[:-1] for t in one.runners_up if t.term._stands_for(fit.terms[-1])]
    stories = {term._story for term in fit.terms}
    leaders = {
        trial.term.kind: trial
        for trial in sorted(broad, key=lambda trial: trial.gain)
        if trial.term._story not in stories
    }
    for trial in (
        sorted(leaders.values(), key=lambda trial: -trial.gain)[:_MOST_SWAPS] if len(findings) > 1 else ()
    ):
        alone = trial.fit.deviance + sum(_price(one, rules) for one in findings[: len(trial.fit.terms) - 1])
        total = fit.deviance + sum(_price(one, rules) for one in findings)
        # It must come near to the several with none of the later ones' help.
        if alone - total > (findings[0].trial.gain + findings[0].trial.fit.deviance - fit.deviance) / 4:
            continue
        wide = minimized(rules.fitter.adding(fit, trial.term), 12)
        if (
            not np.isfinite(wide.deviance)
            or sum(_may_be_idle(wide, *pair, rules) for pair in enumerate(findings)) < 2
        ):
            continue
        other, kept = _pruned(wide, [*findings, Finding(trial, [], [])], rules)
        if len(kept) < len(findings) and other.deviance + sum(_price(one, rules) for one in kept) < total:
            before = minimized(rules.fitter.dropping(other, len(kept) - 1), 30)
            if rules.guards.objection(other, before) is None:
                return other, [*kept[:-1], Finding(Trial.of(trial.entry, other, before), [], [])]
    return fit, findings


def _taking(finding: Finding, outcome: Outcome, rules: Rules) -> Fit:
    fit, outcome.findings = _swapped(*_pruned(finding.trial.fit, [*outcome.findings, finding], rules), rules)
    return fit


def _for_filtering(outcome: Outcome, rules: Rules, most: int) -> None:
    fit = outcome.filtering
    for _ in range(2 * most + 1):  # A round may only replace a term.
        outcome.last_round = last = Round(fit, rules)
        if len(fit.terms) == most:
            trial = last.first_to_pass if most else last.choice
            outcome.unused = [] if trial is None else [Refusal(trial, "max_repairs was reached")]
            break
        finding = last.finding()
        outcome.refusals += last.refused
        if finding is None:
            outcome.unused = last.refused
            break
        fit = _taking(finding, outcome, rules)
        cleaned = bad_readings.set_aside(rules.fitter, fit)
        fit = cleaned if cleaned is fit or rules.guards.harm(cleaned) is None else fit
    outcome.filtering = outcome.final = _safely_polished(fit, rules)


def _for_simulation(outcome: Outcome, of_filter: Rules, rules: Rules, most: int) -> None:
    """A free run's errors are coloured and test nothing. So the filter says whether to look for a term."""
    fit, filtering = outcome.plain, outcome.filtering
    for _ in range(2 * most + 1):
        outcome.filtering, outcome.last_round, outcome.unused = filtering, Round(filtering, of_filter), []
        if filtering.assessment.structure.test.p_of_dynamics >= rules.level / 5:
            if outcome.last_round.choice is None:
                break
            why = "max_repairs was reached" if len(fit.terms) == most else "it does not help a free run"
            outcome.unused = [Refusal(outcome.last_round.choice, why)]
        last = Round(fit, rules, outcome.last_round)
        finding = last.finding() if len(fit.terms) < most else None
        outcome.refusals += last.refused
        if finding is None:
            break
        fit = _taking(finding, outcome, rules)
        start = of_filter.fitter.start(filtering, fit.terms, [_place(term, filtering) for term in fit.terms])
        later = minimized(start)
        if not np.isfinite(later.deviance):
            later = minimized(of_filter.fitter.again(fit))
        filtering = (
            bad_readings.set_aside(of_filter.fitter, later) if np.isfinite(later.deviance) else filtering
        )
    outcome.final = _safely_polished(fit, rules)


def _place(term: Term, fit: Fit) -> int | None:
    return fit.terms.index(term) if term in fit.terms else None


def search(
    fitter: Fitter,
    free_runner: Any,
    catalogue: Catalogue,
    exact: list[int] | None,
    most: int,
    level: float,
    progress: Progress,
) -> Outcome:
    """With a `free_runner`, which makes a `Fitter`, terms are chosen by the error of a free run."""
    setting = fitter.setting
    given = fitter.as_given(np.zeros(setting.series.y.shape, bool))
    if doubt := _too_few(
        int(np.sum(~np.isnan(setting.series.y[setting.ages >= setting.scoring.burn_in]))), len(setting.free)
    ):
        return Outcome(given, given, given, given, given, doubt)
    progress.say("fitting the model as given")
    given.program.compile()
    start = fitter.as_given(bad_readings.find(fitter, given))
    plain = filtering = fitter.best_of_starts([start])
    if np.isfinite(filtering.deviance):
        plain = filtering = _polished(bad_readings.set_aside(fitter, filtering))
    given, runner = fitter.as_given(filtering.hidden), fitter
    if free_runner is not None and not _doubt(filtering, given):
        progress.say("fitting a free run")
        runner = free_runner()
        plain = _polished(
            runner.best_of_starts(
                [runner.as_given(filtering.outliers), runner.again(filtering, filtering.outliers)]
            )
        )
    outcome = Outcome(given, filtering, plain, filtering, plain, _doubt(plain, given))
    if outcome.doubt is not None:
        return outcome

    surveyor = Surveyor(filtering, exact)
    rules = Rules(fitter, catalogue, surveyor, Guards(filtering, surveyor), _SEARCH_SHARE * level, progress)
    outcome.guards = rules.guards if runner is fitter else Guards(plain, surveyor)
    if runner is fitter:
        _for_filtering(outcome, rules, most)
    else:
        _for_simulation(
            outcome, rules, dataclasses.replace(rules, fitter=runner, guards=outcome.guards), most
        )
    progress.say("looking at the residuals")
    outcome.seen, outcome.first_seen = (
        views.look(fit, surveyor(fit), setting.words, (1 - _SEARCH_SHARE) * level) if is_wanted else []
        for fit, is_wanted in ((outcome.filtering, True), (filtering, bool(outcome.findings)))
    )
    assert outcome.filtering.minimum is not None
    if not outcome.findings and outcome.filtering.minimum.distance > _FAR and not outcome.seen:
        outcome.doubt = "The fit did not converge. Try other starting values, or freeze a parameter."
    return outcome
