"""A steady drift with the row's number."""

import dataclasses
from collections.abc import Iterable

from ..._screening.survey import Survey
from ..now import Now
from ..static import StaticTerm
from ..term import Candidate, Effect, Values, screened
from ..vocabulary import Vocabulary


@dataclasses.dataclass(frozen=True)
class Drift(StaticTerm):
    kind, _words, counts_rows, _is_tied = "drift", "a drift", True, True
    _reads_states = False

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return [Effect("equation", self.equation, values["coefficient"] * now.row)]

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        return screened([cls()], survey)

    def _expression(self, values: Values, words: Vocabulary) -> tuple[str, str]:
        return "row", "row"
