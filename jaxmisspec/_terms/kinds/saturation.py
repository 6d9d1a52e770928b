"""A smooth max(v − knot, 0), or its mirror: an overflow, an end stop, a limit."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base.backend import namespace
from ..._screening.survey import Survey
from ..now import Now
from ..static import StaticTerm
from ..term import Candidate, Effect, Number, Values, screened
from ..vocabulary import Vocabulary, less, literal, rounded

_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
# A knot must leave this share of the rows on each side, or its term would rest on a tail that no row reaches.
_LEAST_BEYOND_KNOT = 0.02
_ROUNDING = 0.05  # In standard deviations of the variable


@dataclasses.dataclass(frozen=True)
class Saturation(StaticTerm):
    source: int = 0
    rounding: float = 1.0  # Negative for the mirror
    knot: float = 0.0
    limits: tuple[float, float] = (-1.0, 1.0)

    kind, _words, _family, _is_flexible = "saturation", "a saturation", "saturation", True

    _may_repeat = True

    def parameters(self) -> dict[str, Number]:
        return {"coefficient": Number(), "knot": Number(self.knot, *self.limits)}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        beyond = (now.variable(self.source) - values["knot"]) / self.rounding
        amount = values["coefficient"] * abs(self.rounding) * namespace(beyond).logaddexp(beyond, 0)
        return [Effect("equation", self.equation, amount)]

    @property
    def _variables(self) -> tuple[int, ...]:
        return (self.source,)

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, self.rounding > 0

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        terms = []
        for place in survey.smooth:
            seen = survey.seen[:, place]
            low, high = np.quantile(seen, [_LEAST_BEYOND_KNOT, 1 - _LEAST_BEYOND_KNOT]).tolist()
            knots = np.unique(
                np.clip(np.quantile(seen, _KNOTS), low + (high - low) / 50, high - (high - low) / 50)
            )
            for knot, side in itertools.product(knots.tolist() if low < high else [], (1, -1)):
                terms.append(cls(0, place, side * _ROUNDING * float(seen.std()), knot, (low, high)))
        near = {place: survey.equations_near(place) for place in survey.smooth}
        return screened(terms, survey, lambda term, equation: equation in near[term.source])

    def _expression(self, values: Values, words: Vocabulary) -> tuple[str, str]:
        name, rounding = words.variables[self.source], abs(self.rounding)
        pairs = (
            (name.operand, rounded(values["knot"], rounding)),
            (name.as_float, literal(values["knot"], rounding)),
        )
        text, code = (less(own, knot) if self.rounding > 0 else f"{knot} - {own}" for own, knot in pairs)
        return f"max({text}, 0)", f"{literal(rounding)} * jax.nn.softplus(({code}) / {literal(rounding)})"
