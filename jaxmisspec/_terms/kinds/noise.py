"""A noise of another size than the model gives it, or one where it has none, as on a law's signal."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from ..._screening.survey import Survey
from ...laws._counts import Poisson
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, Term, Values
from ..vocabulary import Vocabulary, literal


@dataclasses.dataclass(frozen=True)
class Noise(Term):
    variance: float = 1.0  # Where its fit starts
    port: str = "variance"

    kind, _family, _ports, _is_noise = "noise", "noise", ("variance", "noise"), True
    _reads_states = False

    def parameters(self) -> dict[str, Number]:
        return {"coefficient": Number(self.variance, 0)}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        size = values["coefficient"]
        return [Effect(self.port, self.equation, size if self.port == "noise" else size - 1)]

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        found = survey.disturbances
        squares = np.hstack([found.jumps[:, : survey.states], found.outliers]) ** 2
        excess = np.sum(np.where(squares > 0, squares - 1, 0), axis=0)
        scores = excess**2 / (2 * survey.rows)
        # That score is rough, so the likeliest factors are fitted in any case.
        fixed = np.flatnonzero(survey.has_noise & ~survey.equations.has_free_noise)
        for rank, equation in enumerate(fixed[np.argsort(-scores[fixed])].tolist()):
            yield Candidate(cls(equation), math.nan if rank < 4 else scores[equation])
        for equation in np.flatnonzero(~survey.has_noise).tolist():
            if not (variance := 0.01 * survey.usual_variance(equation)):
                continue
            if survey.has_law[equation]:
                yield Candidate(Overdispersion(equation, 20 * variance, "noise"), tries=0.5)  # One-sided
            else:
                yield Candidate(cls(equation, variance, "noise"), scores[equation] * (excess[equation] > 0))

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        subject, is_factor = words.subject(self.equation), self.port != "noise"
        term = "its noise variance" if is_factor else "a noise variance"
        sentence = (
            f"has {estimate.text()} times the noise variance that the model gives it"
            if is_factor
            else f"lacks noise, of variance {estimate.text()}"
        )
        label = "factor on the variance" if is_factor else "variance"
        return Description(
            term,
            f"{estimate.short} * {term}" if is_factor else f"noise of variance {estimate.short}",
            f"{subject} {sentence}.",
            pasted=f"{words.noise(self.equation)} {'*' if is_factor else '+'}= {literal(estimate.size)}",
            picture=lambda: estimate.against_rows(words, label, lambda amount: amount + is_factor),
        )


@dataclasses.dataclass(frozen=True)
class Overdispersion(Noise):
    """White noise on a law's signal.

    It is the commonest fault of a law, and so has a large part of the level.
    """

    _family = "overdispersion"

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        law, plain = words.laws[self.equation - words.states], super()._describe(estimate, words)
        sentence = (
            f"{plain.sentence} That is overdispersion: the readings vary more than {law.__name__} allows."
        )
        if law is Poisson:
            dispersion = 1 / math.expm1(min(estimate.size, 50))
            sentence += f" laws.NegativeBinomial({dispersion:.3g}) varies as much."
        own = words.codes[self.equation]
        return plain._replace(
            sentence=sentence, pasted=f"{own} += z[0]  # white, of variance {literal(estimate.size)}"
        )
