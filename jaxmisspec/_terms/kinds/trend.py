"""A slope that is a random walk: a local linear trend."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, State, Term, Values
from ..vocabulary import Vocabulary, literal


@dataclasses.dataclass(frozen=True)
class Trend(Term):
    variance: float = 1.0
    first_rows: float = 0.0  # The slope starts as uncertain as so many rows make it

    kind, states, _family, _ports, _is_noise = "trend", ("slope",), "dynamics", ("equation",), True

    def parameters(self) -> dict[str, Number]:
        return {"variance": Number(self.variance, 0), "slope": Number()}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect("equation", self.equation, now.z[0])]

    def dynamics(self, values: Values, now: Now) -> list[State]:
        return [State(noise=values["variance"] * now.steps)]

    def start(self, values: Values, now: Now) -> list[tuple[Any, Any]]:
        return [(values["slope"], self.first_rows * values["variance"])]

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        for equation in (equation for equation in range(survey.states) if survey.is_likely[equation]):
            response = survey.respond(np.ones((2, survey.rows)), "equation", equation)
            found = survey.scores.break_in(response[:, :, 0])
            if variance := found.size**2 / survey.longest:
                yield Candidate(cls(equation, variance, survey.longest / 4), found.statistic)

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        variance, slope = float(estimate.values["variance"]), float(estimate.values["slope"])
        code = "\n".join([
            f"# z[0] starts at {literal(slope)}, with variance {literal(self.first_rows * variance)}",
            f"z_variance[0] = {literal(variance)} * steps",
            words.adding("equation", self.equation, "z[0]"),
        ])  # fmt: skip
        sentence = (
            f"{words.subject(self.equation)} lacks a slope that wanders: a random walk from "
            f"{estimate.text('slope')}, of variance {estimate.text()} a row."
        )
        formula = f"a wandering slope of variance {estimate.short}"
        return Description(
            "a wandering slope",
            formula,
            sentence,
            code,
            code,
            picture=lambda: estimate.path_panel(words, "slope"),
        )
