"""Dry (Coulomb) friction."""

import dataclasses
from collections.abc import Iterable

from ..._base.backend import namespace
from ..._screening.survey import Survey
from ..now import Now
from ..static import StaticTerm, changes_sign, in_states
from ..term import Candidate, Effect, Number, Term, Values, screened
from ..vocabulary import Vocabulary, literal

# In standard deviations of the speed.
_WIDTH, _NARROWEST, _WIDEST = 0.1, 0.002, 0.5


@dataclasses.dataclass(frozen=True)
class Friction(StaticTerm):
    speed: int = 0
    spread: float = 1.0
    fits_width: bool = False

    kind, _words = "friction", "dry friction"

    def parameters(self) -> dict[str, Number]:
        width, lower, upper = (share * self.spread for share in (_WIDTH, _NARROWEST, _WIDEST))
        return {"coefficient": Number(), "width": Number(width, lower, upper, is_fixed=not self.fits_width)}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        speed = now.variable(self.speed)
        return [
            Effect(
                "equation",
                self.equation,
                values["coefficient"] * namespace(speed).tanh(speed / values["width"]),
            )
        ]

    @property
    def _variables(self) -> tuple[int, ...]:
        return (self.speed,)

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        terms = [
            cls(speed=place, spread=float(survey.seen[:, place].std())) for place in changes_sign(survey)
        ]
        return screened(terms, survey, in_states(survey))

    def _refinements(self, values: Values, survey: Survey) -> Iterable[Term]:
        """It is tested at one width: sharp friction makes the likelihood rough, and a fit finds its dents."""
        return [] if self.fits_width else [self._with(fits_width=True)]

    def _expression(self, values: Values, words: Vocabulary) -> tuple[str, str]:
        name, width = words.variables[self.speed], values["width"]
        return f"tanh({name.operand} / {width:.4g})", f"jnp.tanh({name.code} / {literal(width)})"
