"""A function of the caller's."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._base import columns
from ..._base.panels import Panel
from ..estimate import POINTS, Estimate
from ..now import Now
from ..static import StaticTerm
from ..term import Description, Effect, Values
from ..vocabulary import Vocabulary


@dataclasses.dataclass(frozen=True)
class Custom(StaticTerm):
    function: Any = None
    label: str = ""
    code: str = ""

    _words, _family = "your term", "custom"

    def effects(self, values: Values, now: Now) -> list[Effect]:
        value = jnp.asarray(columns.call(self.function, now.p, now.x, now.u), now.x.dtype)
        if value.size != 1:
            raise ValueError(
                f"terms[{self.label!r}] gives shape {value.shape}, but must give one number: the term "
                "without its coefficient."
            )
        return [Effect("equation", self.equation, values["coefficient"] * value.reshape(()))]

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, self.label

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        return super()._describe(estimate, words)._replace(term=self.label)

    def _expression(self, values: Values, words: Vocabulary) -> tuple[str, str]:
        return f"({self.label})" if any(sign in self.label for sign in "+-") else self.label, self.code

    def _picture(self, estimate: Estimate, words: Vocabulary) -> Panel:
        x = np.linspace(0, 1, POINTS)
        return estimate.panel(words, self.label, "term", x, lambda values: values["coefficient"] * x)
