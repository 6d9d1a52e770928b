"""One term that `diagnose` offers, in numbers and in words."""

import dataclasses
import math

from .._base import tables
from .fitter import Fit
from .repaired import SHAPE_NAMES, Fitted
from .terms import VARIANCES
from .trials import Trial
from .vocabulary import Vocabulary

_WORDS = {
    "offset": "an offset",
    "drift": "a drift",
    "product": "a product",
    "friction": "dry friction",
    "drag": "a drag-like term",
    "saturation": "a saturation",
    "delay": "a delayed input",
    "custom": "your term",
}


@dataclasses.dataclass(frozen=True)
class Repair:
    """A term that the model lacks.

    Attributes:
        kind: `"offset"`, `"drift"`, `"linear"`, `"square"`, `"cubic"`, `"product"`, `"friction"`, `"drag"`,
            `"saturation"`, `"delay"`, `"jump"`, `"coloured"`, `"noise"` or `"custom"`.
        equation: Where it is added, as `"x[1]"` or `"y[0]"`. With `discretize`, a state's equation is its
            derivative, except for a jump and for noise.
        term: The term without its coefficient, in the model's names.
        coefficient: Its fitted size. For noise: a factor on the variance, or a variance where there was none.
        stderr: The coefficient's standard error. It ignores the search, and so is optimistic.
        p_value: Of the term's test, allowing for all that were tried. NaN with `purpose="simulation"`.
        row: The first row that a jump affects, counted from 0. Otherwise None.
        rivals: Other terms that fit about as well, the best first.
        gain: The log-likelihood that it gained when it was added.
        shape: Its fitted `"width"`, `"knot"` or `"memory"`, if it has one.
        name: Its coefficient's key in `Diagnosis.params`. A rival has none.
        formula: The term with its coefficient.
        code: The same as Python, for a model's function of `(p, x, u)`. Noise has none.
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

    def __str__(self) -> str:
        return tables.paragraph(self._sentence)


def fitted(fit: Fit, index: int) -> Fitted:
    return Fitted(fit.terms[index], *map(float, fit.assessment.values[fit.places(index)]))


def _rounded(value: float, error: float) -> str:
    """With the digits that its error supports, and at least three."""
    digits = 2 + math.floor(math.log10(abs(value) / error)) if 0 < error < abs(value) else 3
    return f"{value:.{min(max(digits, 3), 8)}g}"


def describe(
    trial: Trial,
    fit: Fit,
    index: int,
    words: Vocabulary,
    name: str | None = None,
    rivals: tuple[Trial, ...] = (),
) -> Repair:
    """The term that `trial` found, as it stands at that place in `fit`."""
    term, coefficient, shape = fitted(fit, index)
    stderr = float(fit.assessment.stderr[fit.places(index)[0]])
    text, size = words.expression(term, shape), _rounded(coefficient, stderr)
    place = "the equation for " if term.equation < words.states else "the reading of "
    place += words.equations[term.equation]
    error, row = f"(± {stderr:.2g})", round(shape) if term.kind == "jump" else None
    formula, code = size, f"{coefficient:.10g}"
    if term.kind != "offset":
        is_sum = term.kind == "custom" and any(sign in text for sign in "+-")
        formula += f" * ({text})" if is_sum else f" * {text}"
        code += f" * {words.expression(term, shape, as_code=True)}"
    fault = f"lacks {_WORDS.get(term.kind, f'a {term.kind} term')}: {formula} {error}"
    if row is not None:
        fault = f"{'steps' if term.form == 'step' else 'jumps'} by {size} {error} at {words.labels.row(row)}"
    elif term.form == "factor":
        fault = f"has {size} {error} times the noise variance that the model gives it"
    elif term.form in VARIANCES:
        noise = "noise" if term.form == "added" else f"AR(1) noise with coefficient {shape:.3g}"
        fault, formula = f"lacks {noise}, of variance {size} {error}", f"{noise} of variance {size}"
    return Repair(
        kind=term.kind,
        equation=words.codes[term.equation],
        term=text,
        coefficient=coefficient,
        stderr=stderr,
        p_value=trial.p_value,
        row=row,
        rivals=[describe(rival, rival.fit, -1, words) for rival in rivals],
        gain=trial.gain / 2,
        shape={SHAPE_NAMES[term.kind]: shape} if term.limits else {},
        name=name,
        formula=formula,
        code=None if term.form in VARIANCES else code,
        _place=place,
        _sentence=f"T{place[1:]} {fault}.",
    )
