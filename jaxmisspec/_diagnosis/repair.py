"""One term that `diagnose` offers, in numbers and in words."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base import tables
from .._base.panels import Panel
from .fitter import Fit
from .surveying import estimate_of
from .trial import Trial


@dataclasses.dataclass(frozen=True)
class Repair:
    """A term that the model lacks.

    Attributes:
        kind: One of [the kinds of repair](repairs.md), or `"custom"`.
        equation: Where it is added, as `"x[1]"` or `"y[0]"`. With `discretize`, a state's equation is its
            derivative, except for a jump and for noise. For a term that spans equations: the one that it
            moves most.
        term: The term without its coefficient, in the model's names.
        coefficient: Its fitted size: a gain, an amplitude, or a curve's root mean square over the data. For
            noise: a factor on the variance, or a variance.
        stderr: The coefficient's standard error. It ignores the search, and so is optimistic.
        p_value: Of the term's test, allowing for all that were tried. NaN with `purpose="simulation"`.
        row: The first row that a jump or a change affects, counted from 0. Otherwise None.
        rivals: Other terms that fit about as well, the best first.
        gain: The log-likelihood that it gained when it was added.
        shape: Its fitted `"width"`, `"knot"` or `"memory"`, if it has one.
        name: Its first parameter's key in `Diagnosis.params`. A rival or a near miss has none.
        formula: The term with its coefficient.
        code: The same as Python, for a model's function of `(p, x, u)`. A term with hidden states has several
            statements. `"noise"` and `"coloured"` have none.
        statements: The lines that the report prints, which also say where the term goes.
        values: All of the term's own numbers, such as `"time_constant"` (in the model's time), `"rows"` and
            `"period"` (in rows).
        parameter: The parameter's name, for a `"change"`, a `"wander"` or a `"differs"`. Otherwise None.
        span: For each variable of the term, the range that the data covered. Beyond it the term is a guess.
        why: For a near miss, why it was not added. Otherwise None.
    """

    kind: str
    equation: str
    term: str
    coefficient: float
    stderr: float
    p_value: float
    row: int | None
    rivals: list["Repair"]
    gain: float
    shape: dict[str, float]
    name: str | None
    formula: str
    code: str | None
    _place: str = dataclasses.field(repr=False)
    _sentence: str = dataclasses.field(repr=False)
    values: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False)
    parameter: str | None = None
    span: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    why: str | None = None
    statements: str | None = dataclasses.field(default=None, repr=False)
    _picture: Callable[[], Panel] | None = dataclasses.field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return tables.paragraph(self._sentence + (f" It was not added: {self.why}." if self.why else ""))


def describe(
    trial: Trial,
    fit: Fit,
    index: int,
    name: str | None = None,
    rivals: Sequence[Trial] = (),
    why: str | None = None,
) -> Repair:
    """The term that `trial` found, as it stands at that place in `fit`."""
    estimate, words = estimate_of(fit, index), fit.setting.words
    term, told = estimate.term, estimate.term._describe(estimate, words)
    numbers = term.parameters()
    values = {
        key: value
        for key, value in estimate.values.items()
        if key in estimate.fitted or np.any(numbers[key].start)
    }
    values = {
        key: value if np.ndim(value) or isinstance(value, int) else float(value)
        for key, value in (values | (told.values or {})).items()
    }
    spans = {words.variables[place].text: estimate.now.variables[place] for place in term._variables}
    pasted = told.pasted or (told.code and words.adding(*term._target, told.code))
    if pasted and term.counts_rows and "#" not in pasted:
        pasted += (
            "  # row: an input that counts from 0"
            if " row" in pasted or "(row" in pasted
            else "  # time: in typical steps"
        )
    return Repair(
        kind=term.kind,
        equation=words.codes[term.equation],
        term=told.term,
        coefficient=estimate.size,
        stderr=estimate.stderr,
        p_value=trial.p_value,
        row=told.row,
        rivals=[describe(rival, rival.fit, -1) for rival in rivals],
        gain=trial.gain / 2,
        shape={key: values[key] for key in ("width", "knot", "memory") if key in estimate.fitted},
        name=name,
        formula=told.formula,
        code=told.code,
        _place=""
        if term._target[0] in ("parameter", "input") or term._owns or term._target[1] < 0
        else words.place(term.equation),
        _sentence=told.sentence,
        values=values,
        parameter=told.parameter,
        span={name: (float(seen.min()), float(seen.max())) for name, seen in spans.items()},
        why=why,
        statements=pasted,
        _picture=told.picture,
    )
