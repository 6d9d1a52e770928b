"""A shock to a state at one row, or a lasting step in a sensor: a level shift."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.special
from jaxtyping import Float

from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Term, Values
from ..vocabulary import Vocabulary, literal

# A step needs this many rows on each side, to be told from outliers and from a wrong start.
_EDGE = 3
_DEGREES = np.array([2, 2.5, 3, 4, 5, 6, 8, 11, 15, 20, 30, 50, 1e6])
_CLEAR, _MOST_CLEAR = 6.0, 5
# A shock fades if this share of it is left after so many rows. It is then judged under Student's law.
_LEFT, _ROWS_TO_FADE, _DEGREES_IF_FADING = 0.2, 20, 8


@dataclasses.dataclass(frozen=True)
class Jump(Term):
    at: int = 0
    port: str = "equation"

    kind, _family, _ports, counts_rows, _is_tied = "jump", "jump", ("equation", "shock"), True, True
    _reads_states = False

    def effects(self, values: Values, now: Now) -> list[Effect]:
        since = now.row - self.at
        is_on = abs(since) < 0.5 if self.port == "shock" else since > -0.5
        return [Effect(self.port, self.equation, values["coefficient"] * is_on)]

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, self.at

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        """The likeliest row in each equation."""
        found = survey.disturbances
        for equation in survey.every_equation if survey.rows > 2 * _EDGE and not survey.has_records else ():
            is_shock, column = equation < survey.states, found.jumps[:, equation]
            if is_shock and not survey.has_noise[equation]:
                continue
            first = 0 if is_shock else _EDGE
            row = first + int(np.argmax(np.abs(column[first:-_EDGE])))
            # A shock's statistic blends many rows' noise and hides its tails, so the readings' count too.
            others = [column, *(found.outliers.T if is_shock else ())]
            fades = is_shock and _fades(survey, equation, row)
            yield Candidate(
                cls(equation, row, "shock" if is_shock else "equation"),
                float(column[row]) ** 2,
                survey.rows,
                functools.partial(_least_log_p, others, row, fades),
            )

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        verb, test = ("jumps", "==") if self.port == "shock" else ("steps", ">=")
        term = f"(row {test} {self.at})"
        return Description(
            term,
            f"{estimate.short} * {term}",
            f"{words.subject(self.equation)} {verb} by {estimate.text()} at {words.row(self.at)}.",
            f"{literal(estimate.size)} * {term}",
            row=self.at,
            picture=lambda: estimate.against_rows(words),
        )


def _fades(survey: Survey, state: int, row: int) -> bool:
    steps = survey.linear.trace.transition[np.minimum(row + 1 + np.arange(_ROWS_TO_FADE), survey.rows - 1)]
    path = np.array(
        list(itertools.accumulate(steps, lambda x, step: step @ x, initial=np.eye(len(steps[0]))[state]))
    )
    sizes = np.abs(path)
    return bool(np.all(sizes[-_ROWS_TO_FADE // 4 :] <= _LEFT * sizes.max(axis=0)))


def _least_log_p(columns: list[np.ndarray], row: int, fades: bool, gain: float) -> float:
    """A shock that fades is no break, and few rows cannot show that a noise has no such tails."""
    least = max(_log_p_among(gain, column, row) for column in columns)
    size = math.sqrt(max(gain, 0) / (1 - 2 / _DEGREES_IF_FADING))
    return (
        max(least, math.log(2 * scipy.special.stdtr(_DEGREES_IF_FADING, -size) + 1e-300)) if fades else least
    )


def _log_p_among(statistic: float, others: Float[np.ndarray, " rows"], row: int) -> float:
    """By Student's t: a shock is no news where the same statistic has heavy tails in the other rows."""
    sizes = np.abs(others)
    peaks = np.flatnonzero((sizes > _CLEAR) & (sizes >= scipy.ndimage.maximum_filter1d(sizes, 5)))
    runs, is_kept = scipy.ndimage.label(sizes > 2)[0], others != 0
    for peak in [row, *(peaks if len(peaks) <= _MOST_CLEAR else [])]:
        is_kept &= (runs != runs[peak]) | (runs == 0)
    squares, degrees = sizes[is_kept][None].astype(float) ** 2, _DEGREES[:, None]
    if not squares.size:
        return -math.inf
    variances = np.full(degrees.shape, squares.mean())
    for _ in range(20):
        variances = np.mean(squares * (degrees + 1) / (degrees + squares / variances), axis=1, keepdims=True)
    norms = -scipy.special.betaln(degrees / 2, 0.5) - np.log(degrees * variances) / 2
    fits = np.sum(norms - (degrees + 1) / 2 * np.log1p(squares / (degrees * variances)), axis=1)
    best = int(np.argmax(fits))
    if fits[best] - fits[-1] < 2:
        return -math.inf
    tail = 2 * scipy.special.stdtr(_DEGREES[best], -np.sqrt(statistic / variances[best, 0]))
    return float(np.log(max(tail, np.finfo(float).tiny)))
