"""A parameter that steps at a row: a structural break."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from ..._residuals.patterns import BREAK_TRIES
from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Term, Values
from ..vocabulary import Vocabulary, literal, rounded


@dataclasses.dataclass(frozen=True)
class Change(Term):
    entry: int = 0
    at: int = 0
    port: str = "parameter"

    kind, _family, _ports = "change", "parameter", ("parameter",)
    counts_rows = _is_tied = _may_touch_exact = True
    _reads_states = False

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect("parameter", self.entry, values["coefficient"] * (now.row - self.at > -0.5))]

    @property
    def _target(self) -> tuple[str, int]:
        return "parameter", self.entry

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, self.at

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        for parameter in (parameter for parameter in survey.parameters if parameter.may_move):
            found = survey.scores.break_in(parameter.effect)
            yield Candidate(cls(parameter.equation, parameter.entry, found.row), found.statistic, BREAK_TRIES)

    def _refinements(self, values: Values, survey: Survey) -> Iterable[Term]:
        return (self._with(at=row) for row in survey.rows_around(self.at))

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        name, before, term = (
            words.parameters[self.entry],
            estimate.now.parameters[self.entry],
            f"(row >= {self.at})",
        )
        code, error = f"{literal(estimate.size)} * {term}", estimate.stderr
        return Description(
            f"a change in {name.text}",
            f"a change of {estimate.short} in {name.text} at row {self.at}",
            f"The parameter {name.text} changes at {words.row(self.at)}, from {rounded(before, error)} to "
            f"{rounded(before + estimate.size, error)}: by {estimate.text()}.",
            code,
            f"{name.code} += {code}",
            {"before": before, "after": before + estimate.size},
            self.at,
            name.text,
            lambda: estimate.against_rows(words, name.text, lambda step: before + step)._replace(
                shows_zero=False
            ),
        )
