"""What the kinds share that multiply one noise's variance, or those of all."""

import dataclasses
from typing import ClassVar

from .term import EVERYWHERE, Term
from .vocabulary import Vocabulary


@dataclasses.dataclass(frozen=True)
class VarianceFactor(Term):
    is_everywhere: bool = False
    port: str = "variance"

    _family: ClassVar[str] = "variance"
    _ports: ClassVar[tuple[str, ...]] = ("variance",)
    _is_noise: ClassVar[bool] = True

    @property
    def _target(self) -> tuple[str, int]:
        return self.port, self.equation + self.is_everywhere * (EVERYWHERE - self.equation)

    def _subject(self, words: Vocabulary) -> str:
        return (
            "The variance of every noise"
            if self.is_everywhere
            else f"The noise variance in {words.place(self.equation)}"
        )

    def _scaling(self, words: Vocabulary, factor: str) -> str:
        """A reading comes after the row's step, and so sees the new z."""
        noises = ["transition_cov", "observation_cov"] if self.is_everywhere else [words.noise(self.equation)]
        return "\n".join(
            f"{noise} *= {factor.replace('next_z', 'z') if noise[0] == 'o' else factor}" for noise in noises
        )
