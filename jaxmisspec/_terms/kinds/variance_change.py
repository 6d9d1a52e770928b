"""A noise whose variance steps at a row."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from ..._residuals.patterns import BREAK_TRIES
from ..._screening.score_tests import log_tail
from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, Values, at_least
from ..variance import VarianceFactor
from ..vocabulary import Vocabulary, literal

_MOST_STATES = 3


@dataclasses.dataclass(frozen=True)
class VarianceChange(VarianceFactor):
    at: int = 0
    factor: float = 1.0

    kind, counts_rows, _is_tied = "variance_change", True, True
    _reads_states = False

    def parameters(self) -> dict[str, Number]:
        return {"factor": Number(self.factor, 0)}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect(*self._target, (values["factor"] - 1) * (now.row - self.at > -0.5))]

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, self.at

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        noisy, every = list(survey.noisy()), list(range(survey.channels))
        states = [equation for equation in noisy if equation < survey.states]
        terms = [
            (cls(equation), [equation - survey.states]) for equation in noisy if equation >= survey.states
        ]
        terms += [(cls(equation), every) for equation in states if len(states) <= _MOST_STATES]
        terms += [(cls(survey.states, is_everywhere=True), every)] * (len(terms) != 1)
        for term, channels in terms:
            found = survey.scores.break_in_variance(channels)
            row, factor = survey.scores.likeliest_variance_step(channels)
            least = log_tail(found.statistic, 1)
            yield Candidate(term._with(at=row, factor=factor), found.statistic, BREAK_TRIES, at_least(least))

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        code, verb = (
            f"jnp.where(row >= {self.at}, {literal(estimate.size)}, 1)",
            "rises" if estimate.size > 1 else "falls",
        )
        term = "a step in every noise's variance" if self.is_everywhere else "a step in its noise variance"
        return Description(
            term,
            f"{term}, by a factor of {estimate.short} at row {self.at}",
            f"{self._subject(words)} {verb} at {words.row(self.at)}, to {estimate.text()} times what it was.",
            code,
            self._scaling(words, code),
            row=self.at,
            picture=lambda: estimate.against_rows(words, "factor on the variance", lambda amount: 1 + amount),
        )
