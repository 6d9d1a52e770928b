"""Two hidden states that ring, driven by noise: a stochastic cycle, as in Harvey's structural models."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base.backend import namespace
from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, State, Term, Values
from ..vocabulary import Vocabulary, literal

_DAMPING, _SPACING, _SHORTEST = 0.1, 1.2, 2.5


@dataclasses.dataclass(frozen=True)
class Cycle(Term):
    variance: float = 1.0
    period: float = 10.0
    longest: float = 100.0

    kind, states, _family, _ports, _is_noise = "cycle", ("value", "ahead"), "dynamics", ("equation",), True

    def parameters(self) -> dict[str, Number]:
        return {
            "variance": Number(self.variance, 0),
            "period": Number(self.period, 2.05, self.longest),
            "memory": Number(math.exp(-2 * math.pi * _DAMPING / self.period), 0.3, 0.9995),
        }

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect("equation", self.equation, now.z[0])]

    def dynamics(self, values: Values, now: Now) -> list[State]:
        keep, turn = values["memory"] ** now.steps, 2 * math.pi * now.steps / values["period"]
        xp = namespace(turn)
        cos, sin, noise = keep * xp.cos(turn), keep * xp.sin(turn), values["variance"] * (1 - keep**2)
        return [
            State(0, cos * now.z[0] + sin * now.z[1], noise),
            State(0, cos * now.z[1] - sin * now.z[0], noise),
        ]

    def start(self, values: Values, now: Now) -> list[tuple[Any, Any]]:
        return [(0.0, values["variance"])] * 2

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, round(2 * math.log(self.period))

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        """To first order, a filter's estimate of a cycle is a fading, turning sum of its corrections."""
        grid = np.exp(
            np.arange(math.log(_SHORTEST), math.log(max(survey.longest / 5, 1)), math.log(_SPACING))
        )
        poles = np.exp((1j - _DAMPING) * 2 * math.pi / grid)
        for equation in survey.sensors if len(grid) else ():
            kicks = survey.kicks[:, equation]
            signals = np.stack([survey.filtered([0, pole], [1, -pole], kicks).real for pole in poles], axis=1)
            scores, sizes = survey.scores.each(survey.respond(survey.constant(signals), "equation", equation))
            best = int(np.argmax(scores * (sizes > 0)))
            term = cls(equation, survey.usual_variance(equation), float(grid[best]), survey.longest / 2)
            yield Candidate(term, scores[best] * (sizes[best] > 0), max(len(grid) / 4, 1))

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        variance, period, memory = (float(estimate.values[name]) for name in ("variance", "period", "memory"))
        term = f"a cycle of {period:.3g} rows"
        code = "\n".join([
            *(f"# z[{k}] starts at 0, with variance {literal(variance)}" for k in range(2)),
            f"keep, turn = {literal(memory)} ** steps, {literal(2 * math.pi / period)} * steps",
            "next_z[0] = keep * (jnp.cos(turn) * z[0] + jnp.sin(turn) * z[1])",
            "next_z[1] = keep * (jnp.cos(turn) * z[1] - jnp.sin(turn) * z[0])",
            f"z_variance[0] = z_variance[1] = {literal(variance)} * (1 - keep**2)",
            words.adding("equation", self.equation, "z[0]"),
        ])  # fmt: skip
        sentence = (
            f"{words.subject(self.equation)} lacks a cycle of about {estimate.text('period')} rows, whose "
            f"phase and height wander. Its variance is {estimate.text()}, and {estimate.text('memory')} of "
            "it is left after a row."
        )
        formula, values = f"{term} and variance {estimate.short}", {"amplitude": (2 * variance) ** 0.5}
        return Description(
            term, formula, sentence, code, code, values, picture=lambda: estimate.path_panel(words, "cycle")
        )
