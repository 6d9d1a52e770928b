"""What the report of a diagnosis says. Each sentence claims only what the search has shown."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base import tables
from .._report.blocks import Block, Code, Sections, Table
from .._residuals.outliers import on_codes
from . import figures
from .account import Account
from .fitter import in_layout
from .repair import Repair
from .verdict import where

_ROWS_NAMED, _CHANNELS_SHOWN, _RIVALS_SHOWN = 8, 6, 4
_WORSE = 1.05  # A ratio of root mean squares
_SHORT = 300  # Readings
_HEADLINES = {
    "right": "No fault was found: no term is missing, and the given values fit.",
    "parameters": "No term is missing, but the given values are wrong. The fitted ones mend the model.",
    "repaired": "The model lacks {terms}. With that, the residuals pass every test.",
    "unexplained": "Something is wrong that no added term mends.",
    "partly": "The model gains from {terms}, but something is still wrong.",
    "inconclusive": "Nothing can be concluded.",
}
_WAYS = {"one step": "one step ahead", "free run": "in a free run"}


def _figure(value: float) -> str:
    return f"{value:.3g}" if np.isfinite(value) else "without bound"


def _in_sentence(text: str) -> str:
    """A user's name keeps its capital."""
    return text[0].lower() + text[1:] if text.startswith(("The ", "One ")) else text


def _ways(report: Account) -> list[str]:
    return ["free run"] if report.purpose == "simulation" else list(_WAYS)


def _what_got_worse(report: Account) -> str | None:
    """The worst case, beside any earlier stage. A fit that is only noisier than right values is no news."""
    whole = {stage: own for stage, own in report.errors.items() if stage != "given"}
    cases = []
    for rows, stages, ways in (
        ("held-out rows", report.held_out, _ways(report)),
        ("the whole record", whole, ["free run"]),
    ):
        *earlier, (stage, last) = stages.items()
        cases += [
            (last[way][c] / errors[way][c], rows, way, c, last[way][c], name, errors[way][c])
            for name, errors in earlier
            for way in ways
            for c in range(len(last[way]))
            if last[way][c] > _WORSE * errors[way][c]
        ]
    if not cases or report.verdict == "right":
        return None
    _, rows, way, channel, after, name, before = max(cases)
    return (
        f"Something got worse: on {rows}, the error of {report._words.channels[channel]} {_WAYS[way]} is "
        f"{_figure(after)} as {stage}, and was {_figure(before)} as {name}."
    )


def _on_errors(report: Account) -> str:
    """For the channel that the fitted model predicts worst, beside how much it varies."""
    errors, y = report.held_out, report._outcome.final.setting.series.y
    sds = np.ma.masked_invalid(np.where(report.outliers, np.nan, y)).std(axis=0).filled(0)
    channel = int(np.argmax(np.nan_to_num(errors["fitted"]["free run"] / sds)))
    parts = [
        f"{tables.listing([_figure(own[way][channel]) for own in errors.values()])} {_WAYS[way]}"
        for way in _ways(report)[::-1]
    ]
    return (
        f"On held-out rows, the error of {report._words.channels[channel]} as {tables.listing(list(errors))} "
        f"is {', and '.join(parts)}."
    )


def _on_what_was_sought(report: Account) -> str:
    count = int(report._outcome.filtering.run.coverage.scored.sum())
    record = (
        f"A short record passes most models, and this one has {'only ' * (count < _SHORT)}{count:,} readings."
    )
    return (
        "The residuals were searched for short and long memory, seasons, a variance that changes with time "
        f"or with a variable, parameters that change, and bends. {record}"
    )


def _headline(report: Account) -> str:
    count = len(report.repairs)
    key = "partly" if count and report.verdict == "unexplained" else report.verdict
    opening = _HEADLINES[key].format(terms="one term" if count == 1 else f"{count} terms")
    if key == "inconclusive":
        return f"{opening} {report.misfit}"
    sought = _on_what_was_sought(report) if key in ("right", "parameters") else None
    return " ".join(filter(None, [_what_got_worse(report), opening, _on_errors(report), sought]))


def _of_repair(repair: Repair) -> Iterator[Block]:
    evidence = (
        "" if np.isnan(repair.p_value) else f" ({tables.p_text(repair.p_value)}, allowing for the search)"
    )
    text = f"{repair._sentence} It gains {repair.gain:.1f} in log-likelihood{evidence}."
    if spans := [f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in repair.span.items()]:
        text += f" The data cover {tables.listing(spans)}."
    if repair.rivals:
        more = len(repair.rivals) - _RIVALS_SHOWN
        rivals = [*map(where, repair.rivals[:_RIVALS_SHOWN]), *[f"and {more} more"] * (more > 0)]
        text += f" About as good: {'; '.join(rivals)}."
    yield text
    if repair.statements is not None:
        yield Code(repair.statements)


def _of_outliers(report: Account) -> str:
    rows = np.flatnonzero(report.outliers.any(axis=1))
    named = [report._words.labels.row(int(row)) for row in rows[:_ROWS_NAMED]]
    named += [f"{len(rows) - _ROWS_NAMED:,} more"] * (len(rows) > _ROWS_NAMED)
    text = (
        f"{report.outliers.sum():,} reading(s) look like outliers, at {tables.listing(named)}. They were "
        "set aside"
    )
    if report._words.laws:
        return (
            f"{text}. Mark them with NaN before you filter: the model that is handed back believes every "
            "reading."
        )
    text += ", and the model that is handed back expects outliers."
    return f"{text} {on_codes(report._outcome.final.setting.series.y, report.outliers)}".strip()


def _of_near_misses(report: Account) -> Iterator[Block]:
    for miss in report.near_misses:
        yield f"Not added: {where(miss)}. It gains {miss.gain:.1f} in log-likelihood, but {miss.why}."


def parameter_table(report: Account) -> Table:
    final = report._outcome.final
    layout, free = final.program.series.layout, list(final.program.free)
    columns: dict[str, list[Any]] = {"parameter": [layout.names[entry] for entry in free]}
    for name, fit in report._stages.items():
        columns[name] = list(in_layout(fit.values, fit.program.series.layout, layout)[free])
    errors = np.sqrt(np.diag(final.covariance))[: len(free)]
    columns["stderr"] = [
        "" if final.runs_free and not used else e if np.isfinite(e) else "-"
        for e, used in zip(errors, final.has_effect, strict=False)
    ]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _of_errors(report: Account) -> list[Block]:
    rows = [
        [f"{name}, {way}", *(_figure(stage[way][channel]) for stage in report.held_out.values())]
        for channel, name in enumerate(report._words.channels[:_CHANNELS_SHOWN])
        for way in _ways(report)
    ]
    run = "" if report.purpose == "simulation" else " A free run spans that tenth."
    notes = [f"Each tenth of the rows is predicted by a fit that left it out.{run}"]
    if report.repairs:
        notes.append(
            "The terms were chosen on all rows, so these figures and the standard errors are optimistic. "
            "Confirm a repair on new data."
        )
    if report.repairs and report.purpose == "simulation":
        notes.append("A free run gives no p-values: each term was kept for its gain on held-out rows.")
    if report.purpose == "simulation":
        notes.append("The fitted models have no process noise.")
    return [Table(["root mean square error", *report.held_out], rows), " ".join(notes)]


@np.errstate(all="ignore")
def sections(report: Account, with_figures: bool) -> Sections:
    title, headline = f"Diagnosis: {report.verdict}", _headline(report)
    found: Sections = {title: [headline if with_figures else f"Verdict: {report.verdict}. {headline}"]}
    if report.verdict == "inconclusive":
        return found
    found[title] += [" ".join(report.cautions)] * bool(report.cautions)
    pictures = figures.of_repairs(report) if with_figures else [None] * len(report.repairs)
    before, after = figures.of_views(report) if with_figures else ([], [])
    found["Repairs"] = [
        block
        for repair, picture in zip(report.repairs, pictures, strict=True)
        for block in (*_of_repair(repair), picture)
        if block
    ]
    first = " ".join(seen.sentence for seen in report._outcome.first_seen)
    found["Before the repairs"] = [f"Before the repairs: {_in_sentence(first)}", *before] if first else []
    opening = "Still wrong" if report.repairs else "What is wrong"
    found["What is still wrong"] = (
        [f"{opening}: {_in_sentence(report.misfit)}", *after] if report.misfit else []
    )
    found["Near misses"] = list(_of_near_misses(report))
    found["Outliers"] = [_of_outliers(report)] if report.outliers.any() else []
    found["Parameters"] = [table] if (table := parameter_table(report)).rows else []
    found["States"] = [*figures.of_states(report)] if with_figures else []
    found["Validation"] = [*_of_errors(report), *(figures.of_channels(report) if with_figures else [])]
    return {name: blocks for name, blocks in found.items() if blocks}
