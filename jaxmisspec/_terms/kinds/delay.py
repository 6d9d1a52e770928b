"""An input that acts some rows late: a dead time."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base.panels import Panel
from ..._screening.survey import LONGEST_DELAY, Survey
from ..estimate import Estimate
from ..now import Now
from ..static import StaticTerm
from ..term import Candidate, Description, Effect, Term, Values
from ..vocabulary import Vocabulary


@dataclasses.dataclass(frozen=True)
class Delay(StaticTerm):
    """coefficient · (the input as it was − the input now), in one equation or wherever the model reads it."""

    source: int = 0
    column: int = 0
    rows: int = 1
    port: str = "equation"

    kind, _words, _ports = "delay", "a delayed input", ("equation", "input")
    _reads_states = False

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect(*self._target, values["coefficient"] * (now.past - now.variable(self.source)))]

    @property
    def _family(self) -> str:  # type: ignore[override]
        return "plain" if self.rows == 1 else "dynamics"

    @property
    def _target(self) -> tuple[str, int]:
        return self.port, self.column if self.port == "input" else self.equation

    @property
    def _variables(self) -> tuple[int, ...]:
        return (self.source,)

    @property
    def _delay(self) -> tuple[int, int]:
        return self.column, self.rows

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, self.rows

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        longest = max(min(LONGEST_DELAY, survey.longest // 8), 1)
        for place in (place for place in survey.moving if place >= survey.states):
            now, column = survey.values[1, :, place], place - survey.states
            gaps = np.stack([survey.earlier(place, k) - now for k in range(1, longest + 1)], 1)
            signals = survey.batches(survey.held(gaps))
            terms = [cls(equation, place, column) for equation in survey.equations_near(place)]
            if survey.is_real_input(place) and survey.uses[:, place].sum() > 1:
                terms.append(cls(survey.moved_most_by(place), place, column, port="input"))
            for term in terms:
                scores = survey.scores.each(survey.respond(signals, *term._target))[0]
                yield Candidate(term, scores[0])
                if longest > 1:
                    yield Candidate(
                        term._with(rows=2 + int(np.argmax(scores[1:]))), scores[1:].max(), longest / 2
                    )

    def _refinements(self, values: Values, survey: Survey) -> Iterable[Term]:
        near = (self.rows - 1, self.rows + 1) if self.rows > 1 else ()
        return [self._with(rows=rows) for rows in near if rows <= LONGEST_DELAY]

    def _expression(self, values: Values, words: Vocabulary) -> tuple[str, str]:
        name, late = words.variables[self.source], "" if self.rows == 1 else f", {self.rows}"
        earlier = name._replace(code=name.code.replace("u", "previous_u", 1))
        return f"(previous({name.operand}{late}) - {name.operand})", f"({earlier.as_float} - {name.as_float})"

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        plain, name = super()._describe(estimate, words), words.variables[self.source].text
        late = "one row" if self.rows == 1 else f"{self.rows} rows"
        sentence = plain.sentence.replace("a delayed input", f"a delayed input, {late} late", 1)
        if self.port == "input":
            sentence = f"A share of {estimate.text()} of the input {name} acts {late} late."
        pasted = f"{words.adding(*self._target, plain.code or '')}  # previous_u: the inputs, {late} late"
        return plain._replace(sentence=sentence, pasted=pasted, values={"rows": self.rows})

    def _picture(self, estimate: Estimate, words: Vocabulary) -> Panel:
        x, label = (
            np.arange(-2, 2 * self.rows + 3),
            f"rows after {words.variables[self.source].text} rises by 1",
        )
        return estimate.panel(
            words, label, "term", x, lambda v: -v["coefficient"] * ((x >= 0) & (x < self.rows))
        )
