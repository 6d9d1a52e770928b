"""What the kinds share that add one function of the present variables to one equation."""

import dataclasses
from typing import Any, ClassVar

from .._base.panels import Panel
from .._screening.survey import Survey
from .estimate import Estimate
from .term import Description, Term
from .vocabulary import Vocabulary, literal


@dataclasses.dataclass(frozen=True)
class StaticTerm(Term):
    """Its size is `coefficient`."""

    _family: ClassVar[str] = "plain"
    _ports: ClassVar[tuple[str, ...]] = ("equation",)
    _words: ClassVar[str] = ""

    def _expression(self, values: Any, words: Vocabulary) -> tuple[str, str]:
        """Without the coefficient, as text and as code. Both are empty for a constant."""
        raise NotImplementedError

    def _picture(self, estimate: Estimate, words: Vocabulary) -> Panel:
        return (
            estimate.against_variable(words, self._variables[0])
            if self._variables
            else estimate.against_rows(words)
        )

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        text, code = self._expression(estimate.values, words)
        formula = estimate.short + (f" * {text}" if text else "")
        error = estimate.text().removeprefix(estimate.short)
        return Description(
            text or "1",
            formula,
            f"{words.subject(self.equation)} lacks {self._words or f'a {self.kind} term'}: {formula}{error}.",
            literal(estimate.size) + (f" * {code}" if code else ""),
            picture=lambda: self._picture(estimate, words),
        )


def in_states(survey: Survey) -> Any:
    return lambda term, equation: equation < survey.states


def changes_sign(survey: Survey) -> list[int]:
    """The states that spend a fiftieth of the rows on each side of zero, as a speed does."""
    return [i for i in survey.smooth if i < survey.states and 0.02 < (survey.seen[:, i] > 0).mean() < 0.98]
