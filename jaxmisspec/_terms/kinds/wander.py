"""A parameter that is a random walk: wear, ageing, a time-varying coefficient."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, State, Term, Values
from ..vocabulary import Vocabulary, literal


@dataclasses.dataclass(frozen=True)
class Wander(Term):
    entry: int = 0
    is_relative: bool = False  # A positive parameter walks in its logarithm
    sd: float = 1.0

    kind, states, _family, _ports = "wander", ("move",), "parameter", ("parameter",)
    _is_noise = _may_touch_exact = True

    def parameters(self) -> dict[str, Number]:
        return {"sd": Number(self.sd, 0)}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        relative = now.parameter(self.entry) * jnp.expm1(self.is_relative * now.z[0])
        return [Effect("parameter", self.entry, jnp.where(self.is_relative, relative, now.z[0]))]

    def dynamics(self, values: Values, now: Now) -> list[State]:
        return [State(noise=values["sd"] ** 2 * now.steps)]

    @property
    def _target(self) -> tuple[str, int]:
        return "parameter", self.entry

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        for one in (parameter for parameter in survey.parameters if parameter.may_move):
            found, is_relative = survey.scores.break_in(one.effect), one.limits == (0, math.inf)
            size = min(abs(found.size) / one.value, 1) if is_relative else abs(found.size)
            if size:
                yield Candidate(
                    cls(one.equation, one.entry, is_relative, size / survey.longest**0.5), found.statistic
                )

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        name, first = words.parameters[self.entry], estimate.now.parameters[self.entry]
        code = "\n".join([
            "# z[0] starts at 0, with variance 0",
            f"z_variance[0] = {literal(estimate.size**2)} * steps",
            f"{name.code} *= jnp.exp(z[0])" if self.is_relative else f"{name.code} += z[0]",
        ])  # fmt: skip

        def moved(state: Any) -> Any:
            return first * np.exp(state) if self.is_relative else first + state

        path = moved(estimate.path()[0][:, 0])
        sentence = (
            f"The parameter {name.text} wanders: {'its logarithm' if self.is_relative else 'it'} is a random walk of sd "
            f"{estimate.text()} a row. Over these rows it lies between {path.min():.3g} and {path.max():.3g}."
        )
        term = f"a random walk of {name.text}"
        return Description(
            term, f"{term}, of sd {estimate.short} a row", sentence, code, code, {"lowest": path.min(), "highest": path.max()},
            parameter=name.text, picture=lambda: estimate.path_panel(words, name.text, moved),
        )  # fmt: skip
