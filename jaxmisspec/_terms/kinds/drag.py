"""Quadratic drag."""

import dataclasses
from collections.abc import Iterable

from ..._screening.survey import Survey
from ..now import Now
from ..static import StaticTerm, changes_sign, in_states
from ..term import Candidate, Effect, Values, screened
from ..vocabulary import Vocabulary


@dataclasses.dataclass(frozen=True)
class Drag(StaticTerm):
    speed: int = 0

    kind, _words = "drag", "a drag-like term"

    def effects(self, values: Values, now: Now) -> list[Effect]:
        speed = now.variable(self.speed)
        return [Effect("equation", self.equation, values["coefficient"] * speed * abs(speed))]

    @property
    def _variables(self) -> tuple[int, ...]:
        return (self.speed,)

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        return screened([cls(speed=place) for place in changes_sign(survey)], survey, in_states(survey))

    def _expression(self, values: Values, words: Vocabulary) -> tuple[str, str]:
        name = words.variables[self.speed]
        return f"{name.operand} * abs({name.operand})", f"{name.code} * jnp.abs({name.code})"
