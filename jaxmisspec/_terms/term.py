"""The base class of every kind of repair."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._base.panels import Panel
from .._screening.survey import Signals, Survey
from .now import Now
from .vocabulary import Vocabulary

Values = dict[str, Any]
NOWHERE, EVERYWHERE = -1, -2
PORTS = ("equation", "shock", "input", "parameter", "noise", "variance")


class Number(NamedTuple):
    """One of a term's own parameters: a scalar, or a vector with no bounds."""

    start: Any = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    is_fixed: bool = False
    prior_sd: Any = math.inf  # About its start


class Effect(NamedTuple):
    """An amount that is added somewhere. docs/repairs.md lists the ports."""

    port: str
    place: Any
    amount: Any


class State(NamedTuple):
    """How an added state goes from one row to the next."""

    rate: Any = 0.0  # Its derivative. Without `discretize`, its change in a row
    next: Any = None  # In place of a rate: its next value
    noise: Any = 0.0  # The variance that it gains in the row


class Description(NamedTuple):
    """A fitted term in words."""

    term: str  # Without its coefficient
    formula: str
    sentence: str
    code: str | None = None  # An expression, or statements for a term with states
    pasted: str | None = None  # As it is shown, if that is more than adding `code` to the equation
    values: dict[str, Any] | None = None
    row: int | None = None
    parameter: str | None = None
    picture: Callable[[], Panel] | None = None


class Candidate(NamedTuple):
    term: "Term"
    score: float = math.nan  # What it is expected to gain, on a χ² scale. NaN has it fitted in any case
    tries: float = 1  # How many independent tests it is the best of
    # The least log p-value for a gain, from a test that heavy tails cannot fool.
    least_log_p: Callable[[float], float] | None = None
    is_underrated: bool = False  # By its score, so that it is fitted whenever another of its kind passes


@dataclasses.dataclass(frozen=True)
class Term:
    """The base class of every repair. Subclass it for a kind of your own, and pass instances in `terms=`.

    Write `parameters` and `effects`. For hidden states, name them in `states` and write `dynamics`.
    `Term.Number`, `Term.Effect` and `Term.State` are what those give. Their argument `now` has the model's
    parameters `p`, its states `x` and its inputs `u`, the term's own states `z`, the row's length `dt`, and
    `row` if the class sets `counts_rows`.

    Attributes:
        equation: Where it acts: `"x[1]"`, `"y[0]"`, or the name of a state or channel. The methods see it as
            a position, with the states first and then the channels.
        kind: Its name in a report, and the stem of its parameters' names.
        states: The names of the states that it adds.
        counts_rows: Whether it reads `now.row`. It then belongs to one record.
    """

    equation: Any = 0

    kind: ClassVar[str] = "custom"
    states: ClassVar[tuple[str, ...]] = ()
    counts_rows: ClassVar[bool] = False
    Number: ClassVar[type] = Number
    Effect: ClassVar[type] = Effect
    State: ClassVar[type] = State

    def parameters(self) -> dict[str, Any]:
        """Its own parameters, each a `Number(start, lower, upper)`. The first is its size."""
        return {"coefficient": Number()}

    def effects(self, values: Values, now: Now) -> Sequence[Any]:
        """What it adds, each an `Effect(port, place, amount)`. `values` has its parameters by name."""
        raise NotImplementedError(
            f"{type(self).__name__} must say what it adds: give it an `effects` method."
        )

    def dynamics(self, values: Values, now: Now) -> Sequence[Any]:
        """A `State(rate, next, noise)` for each of `states`."""
        return ()

    def start(self, values: Values, now: Now) -> Sequence[tuple[Any, Any]]:
        """The mean and the variance of each of `states` before the first row."""
        return [(0.0, 0.0)] * len(self.states)

    # What follows serves the library's own kinds, and may change.

    _family: ClassVar[str] = "custom"  # Kinds of one family share a part of the level
    _weight: ClassVar[float] = 1.0  # Its part within the family
    _head_start: ClassVar[float] = 0.0  # On a χ² scale, among rivals: for what any of them can imitate
    _is_noise: ClassVar[bool] = False  # It can soak up any misfit, and means nothing in a free run
    _is_tied: ClassVar[bool] = False  # To a row or a record, so that other rows cannot check it
    _is_flexible: ClassVar[bool] = False  # It can imitate other terms, so the best of its kind stands for all
    _may_repeat: ClassVar[bool] = False  # With the same story, as a second knot can
    _may_touch_exact: ClassVar[bool] = False
    _reads_states: ClassVar[bool] = True
    _reads_time: ClassVar[bool] = False
    _reads_innovations: ClassVar[bool] = False
    # The ports through which it can act, if it can be data to a program that other terms share. With
    # states, it must then be linear in those and in the variables, and run on NumPy.
    _ports: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        return ()

    def _refinements(self, values: Values, survey: Survey) -> Iterable["Term"]:
        """Other forms of this fitted term, each kept if it is worth its parameters."""
        return ()

    def _twins(self, values: Values, survey: Survey) -> Iterable["Term"]:
        """Terms in other places that act as this fitted one does, and that no score could find."""
        return ()

    def _stands_for(self, other: "Term") -> bool:
        """Whether several terms like the other can be an imitation of this one."""
        return False

    def _precedes(self, other: "Term", survey: Survey) -> bool:
        """Whether the other's evidence means nothing until this one is in the model."""
        return False

    def _feedback(self, values: Values, now: Now, squares: Any) -> Sequence[Any]:
        """Its states after a row whose standardised innovations have these squares."""
        return list(now.z)

    def _size(self, values: Values, now: Now) -> Any:
        """`now` holds all the rows of the data."""
        return np.ravel(next(iter(values.values())))[0]

    def _describe(self, estimate: Any, words: Vocabulary) -> Description:
        numbers = ", ".join(f"{name} {estimate.text(name)}" for name in estimate.errors)
        sentence = f"{words.subject(self.equation)} lacks your term {type(self).__name__}, with {numbers}."
        return Description(type(self).__name__, f"{type(self).__name__} with {numbers}", sentence)

    @property
    def _target(self) -> tuple[str, int]:
        """The port and the place of its one effect."""
        return getattr(self, "port", "equation"), self.equation

    @property
    def _variables(self) -> tuple[int, ...]:
        return ()

    @property
    def _delay(self) -> tuple[int, int] | None:
        """The input column that `now.past` gives, and how many rows late."""
        return None

    @property
    def _owns(self) -> str | None:
        """The parameter that it makes each record's own."""
        return None

    @property
    def _count(self) -> int:
        """Of the values that are fitted."""
        return sum(np.size(number.start) for number in self.parameters().values() if not number.is_fixed)

    @property
    def _degrees(self) -> float:
        """Of its test."""
        return max(self._count, 1)

    @property
    def _story(self) -> tuple[Any, ...]:
        """What terms share if a second would only divide the first's size."""
        return self.kind, self._target, self._variables

    def _with(self, **fields: Any) -> Any:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, **fields)
        return other

    def _signal(self, survey: Survey) -> Signals:
        """Its amount in each row, at a size of 1."""
        values = {name: number.start for name, number in self.parameters().items()} | {"coefficient": 1.0}
        (effect,) = self.effects(values, Now.of_survey(survey))
        return np.broadcast_to(effect.amount, (2, survey.rows))


def at_least(log_p: float) -> Callable[[float], float]:
    """A `least_log_p` that does not depend on the gain."""
    return lambda _: log_p


def screened(
    terms: Sequence[Term], survey: Survey, belongs: Callable[[Any, int], bool] = lambda term, equation: True
) -> Iterator[Candidate]:
    """Each term in each equation where it belongs, with its score. Of those with one story, the best."""
    signals = np.stack([term._signal(survey) for term in terms], axis=2) if terms else np.zeros(0)
    batches = functools.lru_cache(1)(lambda chosen: survey.batches(signals[:, :, list(chosen)]))
    for equation in survey.every_equation:
        chosen = tuple(i for i, term in enumerate(terms) if belongs(term, equation))
        if chosen:
            scores = survey.scores.each(survey.respond(batches(chosen), "equation", equation))[0]
            placed = (
                Candidate(terms[chosen[i]]._with(equation=equation), scores[i]) for i in np.argsort(scores)
            )
            yield from {one.term._story: one for one in placed}.values()
