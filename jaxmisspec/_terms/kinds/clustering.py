"""A variance that follows the recent squared innovations: GARCH(1, 1), or volatility clustering."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from ..._screening.score_tests import log_tail
from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, State, Values, at_least
from ..variance import VarianceFactor
from ..vocabulary import Vocabulary, literal


@dataclasses.dataclass(frozen=True)
class Clustering(VarianceFactor):
    """The factor h has mean 1. A row's innovation e takes it to h · (1 + weight · (e² − 1)), and the next row
    keeps `persistence` of its distance from 1. So GARCH's α is weight · persistence, and α + β is
    `persistence`. The state is h − 1.
    """

    kind, states, _reads_innovations = "clustering", ("excess",), True

    def parameters(self) -> dict[str, Number]:
        return {"weight": Number(0.08, 0, 0.9), "persistence": Number(0.95, 0, 0.9995)}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect(*self._target, now.z[0] * (1 if now.in_reading else values["persistence"]))]

    def dynamics(self, values: Values, now: Now) -> list[State]:
        return [State(next=values["persistence"] * now.z[0])]

    def _feedback(self, values: Values, now: Now, squares: Any) -> list[Any]:
        square = squares.mean(axis=0) if self.is_everywhere else squares[self.equation - now.states]
        return [now.z[0] + (1 + now.z[0]) * values["weight"] * (square - 1)]

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        if survey.scores.has_law:  # Its innovations' squares are not those of GARCH.
            return
        terms = [(cls(survey.states, is_everywhere=True), list(range(survey.channels)))]
        if survey.channels > 1:
            terms += [
                (cls(equation), [equation - survey.states])
                for equation in survey.noisy()
                if equation >= survey.states
            ]
        for term, channels in terms:
            score = max(survey.clustering_score(channels), 0) ** 2
            least = log_tail(score, 1)
            yield Candidate(term, score, least_log_p=at_least(least))

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        weight, persistence = (float(estimate.values[name]) for name in ("weight", "persistence"))
        alpha, path = weight * persistence, 1 + estimate.path()[0][:, 0]
        code = "\n".join([
            "# z[0] starts at 0, with variance 0",
            f"next_z[0] = {literal(persistence)} * z[0]",
            self._scaling(words, "1 + next_z[0]"),
            f"# After each reading: z[0] += (1 + z[0]) * {literal(weight)} * (standardized**2 - 1)",
        ])  # fmt: skip
        sentence = (
            f"{self._subject(words)} clusters: it follows the recent squared residuals, as GARCH(1, 1) with "
            f"alpha {alpha:.3g} and beta {persistence - alpha:.3g}. Over these rows it lies between "
            f"{path.min():.2g} and {path.max():.2g} times its mean."
        )
        return Description(
            "a variance that clusters",
            f"GARCH(1, 1) with alpha {alpha:.3g}",
            sentence,
            code,
            code,
            {"alpha": alpha, "beta": persistence - alpha},
            picture=lambda: estimate.path_panel(words, "factor on the variance", lambda z: 1 + z),
        )
