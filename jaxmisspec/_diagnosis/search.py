"""The search: fit, add the term that helps most, and repeat."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from . import bad_readings
from .candidates import Catalogue, with_free_width
from .fitter import FINE, Fit, Fitter
from .performance import free_run_deviance
from .progress import Progress
from .trials import RIVALRY, Finding, Round, Trial

# A fit with more than this much deviance still to gain has not converged.
_FAR = 2.0
_LEAST_VALUES, _VALUES_A_PARAMETER = 20, 3


@dataclasses.dataclass
class Outcome:
    given: Fit  # At the values as given
    unrepaired: Fit  # The structure as given, by the filter's likelihood
    plain: Fit  # The structure as given, fitted for the purpose
    filtering: Fit  # The repaired structure by the filter's likelihood, where its residuals can be tested
    final: Fit
    findings: list[Finding] = dataclasses.field(default_factory=list)
    last_round: Round | None = None  # Of `filtering`
    unused: Trial | None = None  # A term that passed its test, and was not added
    is_full: bool = False  # Whether no more repairs were allowed
    doubt: str | None = None  # Why nothing can be concluded


def _unless_it_runs_worse(later: Fit, fit: Fit, slack: float = RIVALRY) -> Fit:
    """For a free run, a lower deviance is not proof enough."""
    if not fit.fitter.setting.scoring.runs_free:
        return later
    return fit if free_run_deviance(later) > free_run_deviance(fit) + slack else later


def _polished(fit: Fit) -> Fit:
    return _unless_it_runs_worse(fit.fitter.fit(fit.terms, fit.point, fit.hidden, tolerance=FINE), fit)


def _first_fit(fitter: Fitter) -> Fit:
    at_start = fitter.fit((), fitter.start, fitter.nothing_hidden, steps=0)
    return _polished(
        bad_readings.set_aside(fitter.best_of_starts([fitter.start], bad_readings.find(at_start)))
    )


def _doubt(fit: Fit) -> str | None:
    count, free = int(fit.run.coverage.scored.sum()), len(fit.fitter.setting.free)
    if not np.isfinite(fit.deviance):
        status = fit.run.coverage.status
        return "The filter failed from every start." + (
            "" if status.ok else f" At the given values: {status}"
        )
    if count < max(_LEAST_VALUES, _VALUES_A_PARAMETER * free):
        return f"{count} readings are too few to judge a model with {free} free parameter(s). Give more rows."
    return None


def _with_fitted_shape(fit: Fit) -> Fit:
    """Only for a clear gain: sharp friction makes the likelihood rough, and a fit finds its dents."""
    terms = [with_free_width(term) for term in fit.terms]
    if tuple(terms) == fit.terms:
        return fit
    later = fit.fitter.fit(terms, fit.fitter.moved(fit, terms, range(len(terms))), fit.hidden)
    return _unless_it_runs_worse(later, fit) if later.deviance < fit.deviance - RIVALRY else fit


def _pruned(fit: Fit, findings: list[Finding], level: float) -> Fit:
    """Without the earlier terms that only stood in for a later one."""
    for index in reversed(range(len(fit.terms) - 1)):
        slack = findings[index].trial.candidate.threshold(level)
        limit = fit.deviance + slack
        other = fit.fitter.dropping(fit, index, steps=30, to_beat=limit)
        if other.deviance < limit and _unless_it_runs_worse(other, fit, slack) is other:
            fit = other
            del findings[index]
    return fit


def _for_filtering(
    outcome: Outcome, catalogue: Catalogue, most: int, level: float, progress: Progress
) -> None:
    fit = outcome.filtering
    for _ in range(2 * most + 1):  # A round may only replace a term.
        outcome.last_round = Round(fit, catalogue, level, progress)
        finding = outcome.last_round.finding()
        if finding is None or len(fit.terms) == most:
            outcome.unused = finding and finding.trial
            break
        outcome.findings.append(finding)
        fit = bad_readings.set_aside(_pruned(_with_fitted_shape(finding.trial.fit), outcome.findings, level))
    outcome.filtering = outcome.final = _polished(fit)


def _for_simulation(
    outcome: Outcome, catalogue: Catalogue, most: int, level: float, progress: Progress
) -> None:
    """A free run's errors are coloured and test nothing. So the filter says whether to look for a term."""
    fit, filtering = outcome.plain, outcome.filtering
    for _ in range(2 * most + 1):
        outcome.filtering, outcome.unused = filtering, None
        outcome.last_round = Round(filtering, catalogue, level, progress)
        if filtering.assessment.test.p_of_dynamics >= level / 5:
            evidence = outcome.last_round.finding()
            if evidence is None:
                break
            outcome.unused = evidence.trial
        has_room = len(fit.terms) < most
        finding = Round(fit, catalogue, level, progress, outcome.last_round).finding() if has_room else None
        if finding is None:
            break
        outcome.findings.append(finding)
        fit = _pruned(_with_fitted_shape(finding.trial.fit), outcome.findings, level)
        sources = [filtering.terms.index(term) if term in filtering.terms else None for term in fit.terms]
        start = filtering.fitter.moved(filtering, fit.terms, sources)
        filtering = bad_readings.set_aside(filtering.fitter.fit(fit.terms, start, filtering.hidden))
        evaluated, later = (fit.fitter.fit(fit.terms, fit.point, filtering.hidden, steps=n) for n in (0, 100))
        fit = _unless_it_runs_worse(later, evaluated)
    outcome.final = _polished(fit)


def search(
    fitter: Fitter,
    free_runner: Fitter | None,
    custom: Sequence[Sequence[int]],
    most: int,
    level: float,
    progress: Progress,
) -> Outcome:
    """With a `free_runner`, terms are chosen by the error of a free run."""
    progress.say("fitting the model as given")
    filtering = plain = _first_fit(fitter)
    given = fitter.fit((), fitter.start, filtering.hidden, steps=0)
    if free_runner is not None and not _doubt(filtering):
        progress.say("fitting a free run")
        plain = _polished(free_runner.best_of_starts([fitter.start, filtering.point], filtering.hidden))
    outcome = Outcome(given, filtering, plain, filtering, plain, doubt=_doubt(plain))
    if outcome.doubt is None:
        run = _for_filtering if free_runner is None else _for_simulation
        run(outcome, Catalogue(filtering, custom), most, level, progress)
        outcome.is_full = len(outcome.findings) == most
        if not outcome.findings and outcome.filtering.distance > _FAR:
            outcome.doubt = "The fit did not converge. Try other starting values, or freeze a parameter."
    return outcome
