"""AR(1) noise."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base.backend import namespace
from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, State, Term, Values
from ..vocabulary import Vocabulary, literal

_MEMORIES = (0.5, 0.9, 0.98)  # The coefficients at which it is scored
_COLOURED = 2.0  # Rows that are worth one independent row, as at an autocorrelation of a third
_LAGS = 30


@dataclasses.dataclass(frozen=True)
class Coloured(Term):
    variance: float = 1.0
    memory: float = 0.5
    lowest: float = -0.999  # With uneven steps, a negative one has no meaning

    kind, states, _family, _ports, _is_noise = "coloured", ("noise",), "noise", ("shock",), True

    def parameters(self) -> dict[str, Number]:
        return {"coefficient": Number(self.variance, 0), "memory": Number(self.memory, self.lowest, 0.999)}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect("equation" if now.in_reading else "shock", self.equation, now.z[0])]

    def dynamics(self, values: Values, now: Now) -> list[State]:
        keep = values["memory"]
        if not isinstance(now.steps, float):
            keep = namespace(keep).sign(keep) * abs(keep) ** now.steps
        return [State(next=keep * now.z[0], noise=values["coefficient"] * (1 - keep**2))]

    def start(self, values: Values, now: Now) -> list[tuple[Any, Any]]:
        return [(0.0, values["coefficient"])]

    def _precedes(self, other: Term, survey: Survey) -> bool:
        """Residuals that follow one another have squares that do so too."""
        return other._family == "variance" and survey.scores.rows_worth_one > _COLOURED

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        """To first order, a filter's estimate of coloured noise is a fading sum of its corrections."""
        for equation in np.flatnonzero(survey.has_noise | survey.has_law).tolist():
            faded = np.stack(
                [survey.filtered([0, 1], [1, -m], survey.kicks[:, equation]) for m in _MEMORIES], axis=1
            )
            port = "shock" if equation < survey.states else "equation"
            scores = survey.scores.each(survey.respond(survey.constant(faded), port, equation))[0]
            variance = max(
                0.3 * survey.equations.noises[:, equation].mean(), 0.03 * survey.usual_variance(equation)
            )
            term = cls(
                equation,
                float(variance),
                _MEMORIES[np.argmax(scores)],
                -0.999 if survey.clock.is_even else 0.0,
            )
            yield Candidate(term, max(scores.max(), survey.scores.hidden_colour))

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        memory, x = float(estimate.values["memory"]), np.arange(_LAGS + 1)
        noise = f"AR(1) noise with coefficient {memory:.3g}"
        pasted = "\n".join([
            f"# z[0] starts at 0, with variance {literal(estimate.size)}",
            f"keep = ({literal(memory)}) ** steps",
            "next_z[0] = keep * z[0]",
            f"z_variance[0] = {literal(estimate.size)} * (1 - keep**2)",
            words.adding("shock", self.equation, "z[0]"),
        ])  # fmt: skip
        return Description(
            f"the variance of {noise}",
            f"{noise} of variance {estimate.short}",
            f"{words.subject(self.equation)} lacks {noise}, of variance {estimate.text()}.",
            pasted=pasted,
            picture=lambda: estimate.panel(
                words, "lag", "autocovariance", x, lambda v: v["coefficient"] * v["memory"] ** x
            ),
        )
