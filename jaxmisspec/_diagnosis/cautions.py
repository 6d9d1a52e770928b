"""What the repairs did to the states, the parameters and the runs, and what any fit warned of."""

from collections.abc import Iterator

import numpy as np

from .._base import tables
from .._base.status import StatusCode
from .fitter import Fit, in_layout
from .guards import states_moved
from .search import Outcome

_TENFOLD, _MOST_NAMED = 10, 4
# In a state's own standard deviations.
_FAR_MOVE = 0.5


def _names(fit: Fit, flags: np.ndarray) -> list[str]:
    names = fit.program.series.layout.names
    return [names[entry] for entry, flag in zip(fit.program.free, flags, strict=False) if flag]


def _listed(names: list[str]) -> str:
    return tables.listing(
        names[:_MOST_NAMED] + [f"{len(names) - _MOST_NAMED} more"] * (len(names) > _MOST_NAMED)
    )


def _on_states(outcome: Outcome) -> str:
    words, moves = outcome.final.setting.words, states_moved(outcome.filtering, outcome.unrepaired)
    state = int(np.argmax(np.nan_to_num(moves)))
    which = "" if len(moves) == 1 else ", the most of any state"
    advice = " Check that it still means what you take it to mean." if moves[state] > _FAR_MOVE else ""
    return (
        f"The repairs move the smoothed {words.equations[state]} by {moves[state]:.2g} of its standard "
        f"deviation{which}.{advice}"
    )


def _on_parameters(outcome: Outcome) -> Iterator[str]:
    fit, plain = outcome.final, outcome.plain
    free, layout = list(fit.program.free), fit.program.series.layout
    before, after = in_layout(plain.values, plain.program.series.layout, layout)[free], fit.values[free]
    errors = np.zeros(len(plain.values))
    errors[list(plain.program.free)] = np.sqrt(np.diag(plain.covariance))
    was_known = np.abs(before) > 2 * in_layout(errors, plain.program.series.layout, layout)[free]
    ratios = np.abs(after) / np.maximum(np.abs(before), 1e-300)
    moved = np.flatnonzero(was_known & ((ratios > _TENFOLD) | (ratios < 1 / _TENFOLD) | (before * after < 0)))
    if len(moved):
        changes = [f"{layout.names[free[k]]} from {before[k]:.3g} to {after[k]:.3g}" for k in moved]
        yield f"With the repairs, the fit takes {_listed(changes)}."
    lost = set(_names(fit, fit.assessment.is_unidentified & fit.has_effect)) - set(
        _names(plain, plain.assessment.is_unidentified)
    )
    if lost:
        yield f"With the repairs, the data can no longer fix {_listed(sorted(lost))}."


def _warnings(outcome: Outcome) -> Iterator[str]:
    stages = {
        outcome.unrepaired: "The filter's fit of the model as given",
        outcome.plain: "The fit of the model as given",
    }
    stages |= {outcome.final: "The fit with the repairs"} if outcome.findings else {}
    said = set()
    for fit, name in stages.items():
        status = fit.assessment.status
        assert fit.minimum is not None
        if status.failed and fit.minimum.distance > 1:
            yield (
                f"{name} did not converge, so its values are only the best that were found. Try other "
                "starting values."
            )
        elif (
            not status.failed and int(status.code) > StatusCode.UNIDENTIFIED and int(status.code) not in said
        ):
            said.add(int(status.code))
            yield f"{name} warns: {status}"
    plain, final = outcome.plain, outcome.final
    if loose := _names(plain, plain.assessment.is_unidentified & ~(plain.runs_free & ~plain.has_effect)):
        yield f"In the model as given, the data cannot fix {_listed(loose)}. Freeze one with `free=`."
    assert final.minimum is not None
    if bound := _names(final, final.minimum.at_bound & final.has_effect):
        yield f"{_listed(bound)} {'ends' if len(bound) == 1 else 'end'} at a bound."


def cautions(outcome: Outcome) -> list[str]:
    if outcome.doubt is not None:
        return []
    found = [_on_states(outcome), *_on_parameters(outcome)] if outcome.findings else []
    kinds = sorted({term.kind for term in outcome.final.terms if term.counts_rows or term._is_tied})
    if kinds:
        listed, verb = (
            tables.listing([f'"{kind}"' for kind in kinds]),
            "belongs" if len(kinds) == 1 else "belong",
        )
        counts = " A count of rows starts at 0 with any series." * any(
            term.counts_rows for term in outcome.final.terms
        )
        found.append(
            f"The {listed} {verb} to these data.{counts} For other data, use "
            f"model, params = report.without({', '.join(map(repr, kinds))})."
        )
    return found + list(_warnings(outcome))
