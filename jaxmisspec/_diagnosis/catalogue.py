"""Which terms are tried, and the share of the level that each is tested at."""

import collections
import dataclasses
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import scipy.special

from .._screening.score_tests import log_tail
from .._screening.survey import Survey
from .._terms.kinds import KINDS
from .._terms.term import Candidate, Term
from .guards import touches_exact

# Simple stories get more of the level. "unlikely" is any term in an equation with no noise and no parameter.
_SHARES = {
    "plain": 0.5,
    "overdispersion": 0.5,
    "custom": 0.3,
    "jump": 0.22,
    "dynamics": 0.08,
    "saturation": 0.04,
    "noise": 0.04,
    "parameter": 0.04,
    "variance": 0.04,
    "curve": 0.02,
    "unlikely": 0.01,
}


class Entry(NamedTuple):
    candidate: Candidate
    share: float  # Of the search's level
    is_placed: bool  # By the caller
    is_barred: bool

    @property
    def term(self) -> Term:
        return self.candidate.term

    @property
    def score(self) -> float:
        return self.candidate.score

    def threshold(self, level: float, term: Term | None = None) -> float:
        """The gain in deviance that it needs, or that this other form of it does."""
        return float(scipy.special.chdtri((term or self.term)._degrees, level * self.share))

    @property
    def promise(self) -> float:
        """Lower is better. What has no score comes first."""
        return (
            -math.inf
            if math.isnan(self.score)
            else log_tail(self.score, self.term._degrees) - math.log(self.share)
        )


@dataclasses.dataclass(frozen=True)
class Catalogue:
    kinds: Collection[str]
    custom: Sequence[tuple[Term, bool]]  # The caller's, and whether each was put in its equation

    def entries(self, survey: Survey, present: Sequence[Term], each: Callable[..., Any] = map) -> list[Entry]:
        """All that the model does not have yet, the most promising first. `each` maps over the kinds."""
        found = [(Candidate(term), is_placed) for term, is_placed in self.custom]
        kinds = [k for k in KINDS if k.kind in self.kinds and not (survey.runs_free and k._is_noise)]
        for candidates in each(lambda kind: list(kind._candidates(survey)), kinds):
            found += [(candidate, False) for candidate in candidates]
        stories = {term._story for term in present}
        found = [pair for pair in found if pair[0].term._story not in stories or pair[0].term._may_repeat]
        barred = [not is_placed and bool(touches_exact(one.term, survey)) for one, is_placed in found]

        def family(term: Term, is_barred: bool) -> str:
            is_likely = term._may_touch_exact or term._family == "custom" or survey.is_likely[term.equation]
            return term._family if is_likely and not is_barred else "unlikely"

        families = [family(one.term, is_barred) for (one, _), is_barred in zip(found, barred, strict=True)]
        weights: dict[str, float] = collections.defaultdict(float)
        for (candidate, _), name in zip(found, families, strict=True):
            weights[name] += candidate.term._weight
        total = sum(_SHARES[name] for name in weights)
        entries = [
            Entry(
                one,
                _SHARES[name] / total * one.term._weight / weights[name] / one.tries,
                is_placed,
                is_barred,
            )
            for (one, is_placed), name, is_barred in zip(found, families, barred, strict=True)
        ]
        return sorted(entries, key=lambda entry: entry.promise)
