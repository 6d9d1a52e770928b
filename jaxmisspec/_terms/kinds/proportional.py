"""A noise that grows with a variable: heteroskedasticity, such as an error in percent of the reading."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ..._screening.score_tests import log_tail
from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, Term, Values, at_least
from ..vocabulary import Vocabulary, literal


@dataclasses.dataclass(frozen=True)
class Proportional(Term):
    """It adds the variance (coefficient · |v|^power)², with v in units of `usual` inside the power."""

    source: int = 0
    usual: float = 1.0
    size: float = 1.0  # Where its fit starts
    fits_power: bool = False
    port: str = "noise"

    kind, _family, _ports, _is_noise = "proportional", "variance", ("noise",), True

    def parameters(self) -> dict[str, Number]:
        return {
            "coefficient": Number(self.size, 0),
            "power": Number(1.0, 0.25, 4, is_fixed=not self.fits_power),
        }

    def effects(self, values: Values, now: Now) -> list[Effect]:
        share = (now.variable(self.source) / self.usual) ** 2 + 1e-12
        return [
            Effect(
                "noise", self.equation, (values["coefficient"] * self.usual) ** 2 * share ** values["power"]
            )
        ]

    @property
    def _variables(self) -> tuple[int, ...]:
        return (self.source,)

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        for place in survey.moving:
            ranks, usual = (
                survey.ranks(place, 0.0)[:, None] ** 2,
                float(np.sqrt(np.mean(survey.seen[:, place] ** 2))),
            )
            found = [
                survey.scores.variance_against(ranks, channel).solved() for channel in range(survey.channels)
            ]
            scores = [statistic * (slope[0] > 0) for statistic, _, slope in found]
            for equation in survey.equations_near(place):
                is_sensor = equation >= survey.states
                if is_sensor or survey.has_noise[equation]:
                    score = scores[equation - survey.states] if is_sensor else max(scores)
                    term = cls(equation, place, usual, (0.3 * survey.usual_variance(equation)) ** 0.5 / usual)
                    least = log_tail(score, 1)
                    yield Candidate(
                        term,
                        score * (term.size > 0),
                        1 if is_sensor else survey.channels,
                        at_least(least),
                    )

    def _refinements(self, values: Values, survey: Survey) -> Iterable[Term]:
        return [] if self.fits_power else [self._with(fits_power=True)]

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        name, power = words.variables[self.source], float(estimate.values["power"])
        sd, code = f"abs({name.operand})", f"({literal(estimate.size)} * {name.as_float}) ** 2"
        if self.fits_power:
            sd = f"{self.usual:.3g} * abs({name.operand} / {self.usual:.3g})**{power:.3g}"
            code = (
                f"{literal((estimate.size * self.usual) ** 2)} * (({name.as_float} / {literal(self.usual)}) "
                f"** 2 + 1e-12) ** {literal(power)}"
            )
        return Description(
            f"noise in proportion to {name.text}",
            f"noise of sd {estimate.short} * {sd}",
            f"{words.subject(self.equation)} has a noise that grows with {name.text}: its sd is "
            f"{estimate.text()} * {sd}.",
            code,
            f"{words.noise(self.equation)} += {code}",
            picture=lambda: estimate.against_variable(words, self.source)._replace(y_label="added variance"),
        )
