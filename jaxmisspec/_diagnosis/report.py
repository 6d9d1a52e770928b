"""The report's content, and its two renderings: plain text, and one self-contained page."""

import html
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base import tables
from . import svg
from .repair import Repair

if TYPE_CHECKING:
    from .diagnosis import Diagnosis

_ROWS_NAMED, _CHANNELS_SHOWN = 8, 6
_HEADLINES = {
    "right": "Nothing needs to change: no term is missing, and the given values fit.",
    "parameters": "No term is missing, but the given values are wrong. The fitted ones mend the model.",
    "repaired": "The model lacks {terms}. With that, the residuals pass their test.",
    "unexplained": "Something is wrong that no term explains.",
    "partly": "The model gains from {terms}, but something is still wrong.",
    "inconclusive": "Nothing can be concluded.",
}
_ROW = "  # row: an input that counts from 0"
_NEEDS = {"drift": _ROW, "jump": _ROW, "delay": "  # previous_u: the inputs, one row late"}
_STYLE = """
.diagnosis { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 980px;
  margin: auto; padding: 8px 20px; overflow-wrap: anywhere }
.diagnosis h1 { font-size: 24px; margin: 12px 0 4px } .diagnosis p { margin: 6px 0 }
.diagnosis h2 { font-size: 17px; margin: 20px 0 6px; border-bottom: 1px solid #ddd }
.diagnosis table { border-collapse: collapse; font-variant-numeric: tabular-nums }
.diagnosis td, .diagnosis th { padding: 2px 12px; text-align: right; border-bottom: 1px solid #eee }
.diagnosis tr > :first-child { text-align: left; padding-left: 0 }
.diagnosis pre { background: #f3f5f7; padding: 6px 10px; white-space: pre-wrap; margin: 6px 0 }
.diagnosis figure { display: inline-block; width: min(100%, 480px); margin: 8px 4px 0 0 }
.diagnosis figcaption { font-size: 13px; font-weight: 600 }
"""


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class Code(NamedTuple):
    text: str


Block = str | Table | Code


def _of_repair(repair: Repair, is_continuous: bool) -> Iterator[Block]:
    evidence = (
        "" if np.isnan(repair.p_value) else f" ({tables.p_text(repair.p_value)}, allowing for the search)"
    )
    text = f"{repair._sentence} It gains {repair.gain:.1f} in log-likelihood{evidence}."
    if repair.rivals:
        text += f" About as good: {'; '.join(f'{r.formula} in {r._place}' for r in repair.rivals)}."
    yield text
    if repair.code is not None:
        is_rate = is_continuous and repair.equation[0] == "x" and repair.kind != "jump"
        note = _NEEDS.get(repair.kind, "")
        yield Code(f"{'d' * is_rate}{repair.equation} += {repair.code}{note}")


def _gain(report: "Diagnosis") -> str:
    """In the channel whose free run gains the most."""
    before, after = report.errors["fitted"], report.errors["repaired"]
    with np.errstate(invalid="ignore", divide="ignore"):
        channel = int(np.argmin(np.nan_to_num(after["free run"] / before["free run"], nan=np.inf)))
    one_step, free_run = (f"from {before[k][channel]:.3g} to {after[k][channel]:.3g}" for k in before)
    name = report._channels[channel]
    if report.purpose == "simulation":
        return f"The error of {name} goes {free_run} in a free run."
    return f"The error of {name} goes {free_run} in a free run, and {one_step} one step ahead."


def _of_outliers(report: "Diagnosis") -> str:
    rows = [report._words.labels.row(int(row)) for row in np.flatnonzero(report.outliers.any(axis=1))]
    named = rows[:_ROWS_NAMED] + [f"{len(rows) - _ROWS_NAMED:,} more"] * (len(rows) > _ROWS_NAMED)
    return (
        f"{report.outliers.sum():,} reading(s) look like outliers, at {tables.listing(named)}. They were set "
        "aside, and the model that is handed back expects outliers."
    )


def _cautions(report: "Diagnosis") -> Iterator[str]:
    kinds = {repair.kind for repair in report.repairs}
    if kinds:
        yield "The standard errors ignore the search, so they are optimistic. Confirm a repair on new data."
    if kinds and report.purpose == "simulation":
        yield "A free run gives no p-values: each term but a jump was kept for its gain on held-out rows."
    if report.purpose == "simulation":
        yield "The fitted models have no process noise, so one step ahead is a free run too."
    if kinds & {"jump", "drift"}:
        yield (
            "A jump or a drift belongs to this record, and counts rows from the start of any series. For "
            'other data, leave it out: model, params = report.without("jump", "drift").'
        )


def sections(report: "Diagnosis") -> dict[str, list[Block]]:
    count = len(report.repairs)
    key = "partly" if count and report.verdict == "unexplained" else report.verdict
    opening = _HEADLINES[key].format(terms="one term" if count == 1 else f"{count} terms")
    found: dict[str, list[Block]] = {"Verdict": [" ".join([opening, *([_gain(report)] if count else [])])]}
    if report.verdict == "inconclusive":
        return {"Verdict": [f"{opening} {report.misfit}"]}
    found["Repairs"] = [block for r in report.repairs for block in _of_repair(r, report._is_continuous)]
    found["What is still wrong"] = [report.misfit] if report.misfit else []
    found["Outliers"] = [_of_outliers(report)] if report.outliers.any() else []
    columns = report._columns()
    rows = [
        [name, *("" if np.isnan(v) else v for v in row)] for name, *row in zip(*columns.values(), strict=True)
    ]
    found["Parameters"] = [Table(list(columns), rows)] if rows else []
    errors = [
        [f"{name}, {way}", *(stage[way][channel] for stage in report.errors.values())]
        for channel, name in enumerate(report._channels[:_CHANNELS_SHOWN])
        for way in ("one step", "free run")
    ]
    found["Validation"] = [
        Table(["root mean square error", *report.errors], errors),
        f"These are the rows that were fitted, after the first {report._rows_to_start}, which start the free "
        "run. For new rows, use validate().",
    ]
    found["Cautions"] = [" ".join(cautions)] if (cautions := list(_cautions(report))) else []
    return {title: blocks for title, blocks in found.items() if blocks}


def as_text(report: "Diagnosis") -> str:
    def show(block: Block) -> str:
        if isinstance(block, Table):
            return tables.table(*block)
        return f"    {tables._cell(block.text)}" if isinstance(block, Code) else tables.paragraph(block)

    first, *rest = (block for blocks in sections(report).values() for block in blocks)
    return "\n\n".join(map(show, [f"Verdict: {report.verdict}. {first}", *rest]))


def _element(tag: str, value: Any) -> str:
    return f"<{tag}>{html.escape(tables._cell(value))}</{tag}>"


def as_fragment(report: "Diagnosis") -> str:
    def show(block: Block) -> str:
        if isinstance(block, Table):
            rows = [("th", block.header), *(("td", row) for row in block.rows)]
            cells = ("".join(_element(tag, value) for value in row) for tag, row in rows)
            return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
        return _element("pre", block.text) if isinstance(block, Code) else _element("p", block)

    parts, (of_repairs, of_channels) = [], report._panels
    figures = {"Repairs": of_repairs, "Validation": of_channels}
    for title, blocks in sections(report).items():
        parts.append(
            _element("h1", f"Diagnosis: {report.verdict}") if title == "Verdict" else _element("h2", title)
        )
        parts += [*map(show, blocks), *map(svg.figure, figures.get(title, []))]
    return f'<style>{_STYLE}</style>\n<div class="diagnosis">\n' + "\n".join(parts) + "\n</div>"


def as_page(report: "Diagnosis") -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<head><meta charset="utf-8">\n<meta name="viewport" '
        f'content="width=device-width, initial-scale=1">\n<title>Diagnosis: {report.verdict}</title></head>\n'
        f"<body>\n{as_fragment(report)}\n</body>\n</html>\n"
    )
