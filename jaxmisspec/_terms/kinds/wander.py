"""A parameter that is a random walk: wear, ageing, a time-varying coefficient."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, State, Term, Values
from ..vocabulary import Vocabulary, literal

_MEMORY = 1 / 6  # Of a record: about how long a random walk remembers on which side of its own mean it is


@dataclasses.dataclass(frozen=True)
class Wander(Term):
    """It is drawn back slowly, so that the parameter's own value is its usual one, and not its first.

    That is the value that a free run on other data needs.
    """

    entry: int = 0
    sd: float = 1.0
    memory: float = 1000.0  # In rows
    limits: tuple[float, float] = (-math.inf, math.inf)  # The parameter's

    kind, states, _family, _ports = "wander", ("move",), "parameter", ("parameter",)
    _is_noise = _may_touch_exact = True

    def parameters(self) -> dict[str, Number]:
        return {"sd": Number(self.sd, 0)}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect("parameter", self.entry, now.z[0])]

    def dynamics(self, values: Values, now: Now) -> list[State]:
        keep = math.exp(-1 / self.memory) ** now.steps
        return [State(next=keep * now.z[0], noise=self.start(values, now)[0][1] * (1 - keep**2))]

    def start(self, values: Values, now: Now) -> list[tuple[Any, Any]]:
        return [(0.0, values["sd"] ** 2 * self.memory / 2)]

    @property
    def _target(self) -> tuple[str, int]:
        return "parameter", self.entry

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        for one in (parameter for parameter in survey.parameters if parameter.may_move):
            found = survey.scores.break_in(one.effect)
            if size := min(abs(found.size), one.value - one.limits[0], one.limits[1] - one.value):
                yield Candidate(
                    cls(
                        one.equation,
                        one.entry,
                        size / survey.longest**0.5,
                        _MEMORY * survey.longest,
                        one.limits,
                    ),
                    found.statistic,
                )

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        name, first = words.parameters[self.entry], estimate.now.parameters[self.entry]
        variance = literal(estimate.size**2 * self.memory / 2)
        code = "\n".join([
            f"# z[0] starts at 0, with variance {variance}",
            f"keep = {math.exp(-1 / self.memory)!r} ** steps",
            "next_z[0] = keep * z[0]",
            f"z_variance[0] = {variance} * (1 - keep**2)",
            f"{name.code} += z[0]",
        ])  # fmt: skip

        def moved(state: Any) -> Any:
            return np.clip(first + state, *self.limits)

        path = moved(estimate.path()[0][:, 0])
        sentence = (
            f"The parameter {name.text} wanders: it is a random walk of sd "
            f"{estimate.text()} a row, with a weak pull to its usual value. Over these rows it "
            f"lies between {path.min():.3g} and {path.max():.3g}."
        )
        term = f"a random walk of {name.text}"
        return Description(
            term,
            f"{term}, of sd {estimate.short} a row",
            sentence,
            code,
            code,
            {"lowest": path.min(), "highest": path.max()},
            parameter=name.text,
            picture=lambda: estimate.path_panel(words, name.text, moved),
        )
