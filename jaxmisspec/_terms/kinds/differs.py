"""A parameter that each record has for itself: subjects, units or batches that differ."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base.panels import Panel
from ..._screening.score_tests import log_tail
from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, Term, Values, at_least
from ..vocabulary import Vocabulary, quoted


@dataclasses.dataclass(frozen=True)
class Differs(Term):
    """It has no parameters of its own. Its `values` are that parameter's, one for each record."""

    name: str = ""
    records: int = 2

    kind, _family, _is_tied, _may_touch_exact, _weight = "differs", "parameter", True, True, 2.0

    def parameters(self) -> dict[str, Number]:
        return {}

    def effects(self, values: Values, now: Now) -> list[Effect]:
        return []

    @property
    def _owns(self) -> str:
        return self.name

    @property
    def _count(self) -> int:
        return self.records - 1

    @property
    def _story(self) -> tuple[Any, ...]:
        return self.kind, self.name

    def _size(self, values: Values, now: Now) -> Any:
        return np.std(values["values"], ddof=1)

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        for one in (parameter for parameter in survey.parameters if parameter.may_differ):
            statistic, degrees = survey.scores.spread_among(one.effect, survey.clock.records)
            # A value for each short record inflates the likelihood ratio, and leaves the score alone.
            least = log_tail(statistic, degrees)
            term = cls(one.equation, one.name, int(survey.clock.records[-1]) + 1)
            yield Candidate(term, statistic, least_log_p=at_least(least))

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        values, records = estimate.values["values"], words.labels.names  # type: ignore[attr-defined]
        ends = (f"{values[k]:.3g} in record {records[k]!r}" for k in (np.argmin(values), np.argmax(values)))
        sentence = (
            f"The parameter {self.name} differs among the records, from {' to '.join(ends)}: an sd of "
            f"{estimate.text()}."
        )

        def picture() -> Panel:
            order = np.argsort(values)
            panel = estimate.panel(
                words,
                "records, in order of value",
                self.name,
                np.arange(len(order)),
                lambda v: v["values"][order],
            )
            return panel._replace(shows_zero=False)

        code, term = f"jm.Records(ys, inputs, own={quoted(self.name)})", f"each record's own {self.name}"
        return Description(
            term,
            f"{term}, of sd {estimate.short}",
            sentence,
            code,
            code,
            parameter=self.name,
            picture=picture,
        )
