"""Offsets, powers and products: one formula, and so one piece of compiled code."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..._base.backend import namespace
from ..._base.panels import Panel
from ..._screening.survey import Survey
from ..estimate import POINTS, Estimate
from ..now import ONE, Now
from ..static import StaticTerm
from ..term import Candidate, Description, Effect, Number, Term, Values, screened
from ..vocabulary import Vocabulary, less, literal, rounded

_MOST_PRODUCTS = 2000


@dataclasses.dataclass(frozen=True)
class Monomial(StaticTerm):
    """coefficient · (first − centre)^power · second."""

    first: int = ONE
    second: int = ONE
    power: int = 1
    centre: float = 0.0
    reach: float = 0.0  # How far the centre may be fitted from there

    def parameters(self) -> dict[str, Number]:
        limits = (self.centre - self.reach, self.centre + self.reach)
        return {"coefficient": Number(), "centre": Number(self.centre, *limits, is_fixed=not self.reach)}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        base = now.variable(self.first) - values["centre"]
        where = namespace(base, self.power).where
        raised = base * where(self.power > 1, base, 1) * where(self.power > 2, base, 1)
        return [Effect("equation", self.equation, values["coefficient"] * raised * now.variable(self.second))]

    @property
    def _variables(self) -> tuple[int, ...]:
        return tuple(place for place in (self.first, self.second) if place != ONE)

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, bool(self.centre)

    def _expression(self, values: Values, words: Vocabulary) -> tuple[str, str]:
        names = [words.variables[place] for place in self._variables]
        text, code = " * ".join(name.operand for name in names), " * ".join(name.as_float for name in names)
        if centre := float(values["centre"]):
            scale = self.reach or abs(centre) * 1e-6
            text, code = (
                f"({less(text, rounded(centre, self.reach / 10 or abs(centre) / 100))})",
                f"({less(code, literal(centre, scale))})",
            )
        return (f"{text}**{self.power}", f"{code}**{self.power}") if self.power > 1 else (text, code)

    @classmethod
    def _powers(cls, survey: Survey, power: int) -> Iterator[Candidate]:
        terms = []
        for place in survey.smooth:
            mean, sd = survey.seen[:, place].mean(), survey.seen[:, place].std()
            # Far from zero a power is nearly a straight line, so it is tried about the mean too.
            centres = [0.0, float(mean)][: 1 + int(abs(mean) > 2 * sd)]
            terms += [cls(first=place, power=power, centre=centre) for centre in centres]
        return screened(terms, survey)


class Offset(Monomial):
    kind, _words, _weight, _head_start = "offset", "an offset", 2.0, 6.0
    is_slope = False  # In a state that keeps its value

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        for candidate in screened([cls()], survey):
            own = candidate.term.equation
            keeps = own < survey.states and np.allclose(
                survey.equations.slopes[:, own, own], not survey.clock.is_continuous
            )
            yield candidate._replace(term=candidate.term._with(is_slope=keeps))

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        plain = super()._describe(estimate, words)
        slope = f" That is a steady slope in {words.equations[self.equation]}."
        return plain._replace(sentence=plain.sentence + slope * self.is_slope)


class Linear(Monomial):
    kind, _head_start = "linear", 2.0

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        return screened([cls(first=place) for place in survey.moving], survey)


class Square(Monomial):
    kind = "square"

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        return cls._powers(survey, 2)


class Cubic(Monomial):
    kind = "cubic"

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        return cls._powers(survey, 3)

    def _refinements(self, values: Values, survey: Survey) -> Iterable[Term]:
        """A spring need not rest at zero, or at the mean."""
        seen = survey.seen[:, self.first]
        if not self.reach and abs(self.centre - seen.mean()) <= 2 * seen.std():
            yield self._with(reach=float(3 * seen.std()))


class Product(Monomial):
    kind, _words, _weight = "product", "a product", 0.5

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        pairs = [pair for pair in itertools.combinations(survey.moving, 2) if pair[0] < survey.states]
        is_few = len(pairs) * len(survey.every_equation) <= _MOST_PRODUCTS
        terms = [cls(first=first, second=second) for first, second in pairs]
        return screened(terms, survey, lambda term, equation: is_few or equation in term._variables)

    def _picture(self, estimate: Estimate, words: Vocabulary) -> Panel:
        seen = estimate.now.variables[self.first] * estimate.now.variables[self.second]
        x, label = np.linspace(seen.min(), seen.max(), POINTS), self._expression(estimate.values, words)[0]
        panel = estimate.panel(words, label, "term", x, lambda values: values["coefficient"] * x)
        return panel._replace(rug=np.quantile(seen, np.linspace(0, 1, POINTS // 2)))
