"""What the kinds share whose hidden state is driven by one of the variables."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

from .._screening.linear_filter import Batch
from .._screening.survey import Signals, Survey
from .estimate import Estimate
from .now import Now
from .term import NOWHERE, Effect, Term, Values
from .vocabulary import Vocabulary, literal


@dataclasses.dataclass(frozen=True)
class Follower(Term):
    """A hidden state z that a variable v drives. It adds coefficient · z, or coefficient · (z − v), to an
    equation, or the latter to v itself wherever the model reads that input.
    """

    source: int = 0
    column: int = NOWHERE  # Of the input that it stands in for
    is_relative: bool = False
    starts_as_source: bool = False
    first_mean: float = 0.0
    first_variance: float = 0.0

    _family: ClassVar[str] = "dynamics"
    _ports: ClassVar[tuple[str, ...]] = ("equation", "input")

    def _output(self, values: Values, now: Now) -> Any:
        raise NotImplementedError

    def effects(self, values: Values, now: Now) -> list[Effect]:
        gap = self._output(values, now) - self.is_relative * now.variable(self.source)
        return [Effect(*self._target, values["coefficient"] * gap)]

    def _stands_for(self, other: Term) -> bool:
        return bool(other.states) or other.kind in ("linear", "delay")

    def _is_behind(self, now: Now) -> Any:
        """Without `discretize`: whether z has yet to take in the value of v that this function sees."""
        return self.source < now.states or not now.in_reading

    def _first(self, now: Now) -> tuple[Any, Any]:
        return now.variable(self.source) if self.starts_as_source else self.first_mean, self.first_variance

    @property
    def _target(self) -> tuple[str, int]:
        return ("equation", self.equation) if self.column == NOWHERE else ("input", self.column)

    @property
    def _variables(self) -> tuple[int, ...]:
        return (self.source,)

    @classmethod
    def _of(cls, survey: Survey, place: int) -> Any:
        """One that follows this variable, and has yet to be placed."""
        seen, is_state = survey.seen[:, place], place < survey.states
        has_start = bool(is_state and survey.equations.has_known_start[place])
        return cls(
            0,
            place,
            NOWHERE,
            False,
            has_start,
            float(seen[0] if is_state else seen.mean()),
            float(seen.var()),
        )

    @classmethod
    def _placed(cls, survey: Survey, place: int, followers: Signals) -> Iterator[tuple[Any, list[Batch]]]:
        """Each way in which this variable's followers can act, with what each would add."""
        blank, is_state = cls._of(survey, place), place < survey.states
        terms = []
        for equation in survey.equations_near(place):
            is_used = bool(survey.uses[equation, place])
            if is_state or not (is_used and equation < survey.states and survey.is_real_input(place)):
                terms.append(
                    blank._with(equation=equation, is_relative=is_state and (is_used or equation == place))
                )
        if survey.is_real_input(place) and survey.uses[: survey.states, place].any():
            terms.append(
                blank._with(
                    equation=survey.moved_most_by(place), column=place - survey.states, is_relative=True
                )
            )
        source = survey.values[:, :, place, None]
        signals = {
            is_relative: survey.batches(followers - source if is_relative else followers)
            for is_relative in {term.is_relative for term in terms}
        }
        for term in terms:
            yield term, signals[term.is_relative]

    def _statements(
        self,
        estimate: Estimate,
        words: Vocabulary,
        dynamics: list[str],
        ahead: str,
        more: tuple[str, str] = ("", ""),
    ) -> str:
        """`ahead` is z[0] once it has taken in this row's v. `more` is added, as it stands and then."""
        v, is_state = words.variables[self.source].as_float, self.source < words.states
        start = (
            f"initial_mean[{self.source}]"
            if self.starts_as_source
            else literal(self.first_mean, self.first_variance**0.5)
        )
        starts = [start, "0" if words.is_continuous else start][: len(self.states)]
        lines = [
            f"# z[{k}] starts at {one}, with variance {literal(self.first_variance)}"
            for k, one in enumerate(starts)
        ]
        lines += dynamics
        is_behind = not words.is_continuous and (
            is_state or self.column != NOWHERE or self.equation < words.states
        )
        z = ahead if is_behind else "z[0]"
        lines.append(
            words.adding(
                *self._target,
                f"{literal(estimate.values['coefficient'])} * "
                + (f"({z} - {v})" if self.is_relative else z)
                + more[is_behind],
            )
        )
        if is_behind and self.column != NOWHERE:
            lines[-1] += "  # In a reading, with z[0] as it stands"
        return "\n".join(lines)
