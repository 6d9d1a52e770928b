"""An offset in an input, such as a gyroscope's bias. It acts through the model, so it spans equations."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Term, Values
from ..vocabulary import Vocabulary, literal


@dataclasses.dataclass(frozen=True)
class Bias(Term):
    column: int = 0
    source: int = 0
    port: str = "input"

    kind, _family, _ports, _may_touch_exact = "bias", "plain", ("input",), True
    _reads_states, _head_start = False, 6.0

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect("input", self.column, values["coefficient"])]

    @property
    def _target(self) -> tuple[str, int]:
        return "input", self.column

    @property
    def _variables(self) -> tuple[int, ...]:
        return (self.source,)

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        for place in filter(survey.is_real_input, range(survey.uses.shape[1])):
            column = place - survey.states
            score = survey.scores.each(survey.respond(np.ones((2, survey.rows)), "input", column))[0][0]
            yield Candidate(cls(survey.moved_most_by(place), column, place), score)

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        name, way = words.variables[self.source], "more" if estimate.size > 0 else "less"
        return Description(
            f"a bias in {name.text}",
            f"{estimate.short} added to {name.text}",
            f"The input {name.text} has a bias: it acts as if it were {estimate.text().removeprefix('-')} "
            f"{way} than it reads.",
            literal(estimate.size),
            picture=lambda: estimate.against_rows(words, f"added to {name.text}"),
        )
