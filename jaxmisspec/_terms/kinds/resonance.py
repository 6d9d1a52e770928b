"""Two hidden states that ring, driven by a variable: a second mass, a flexible mode."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base.backend import namespace
from ..._base.panels import Panel
from ..._screening.survey import Survey
from ..estimate import POINTS, Estimate
from ..follower import Follower
from ..now import Now
from ..term import NOWHERE, Candidate, Description, Effect, Number, State, Term, Values
from ..vocabulary import Vocabulary, literal

_DAMPING, _SPACING, _SHORTEST = 0.1, 1.15, 3.0
_COST_OF_SPEED, _SHARE_OF_SPEED = 6.0, 0.1  # What the second regressor must add to a score


def _recursion(period: Any, damping: Any) -> tuple[Any, Any]:
    """The coefficients of the AR(2) that rings so, from row to row."""
    turn, xp = 2 * math.pi / period, namespace(period, damping)
    keep = xp.exp(-damping * turn)
    return 2 * keep * xp.cos(turn * xp.sqrt(1 - damping**2)), -(keep**2)


@dataclasses.dataclass(frozen=True)
class Resonance(Follower):
    """z″ = ω² (v − z) − 2 ζ ω z′. The second state is z′ / ω, or without `discretize` the last z."""

    period: float = 10.0  # In typical steps
    limits: tuple[float, float] = (3.0, 100.0)
    step: float = 1.0
    feels_speed: bool = False  # Whether z's speed acts too, which shifts the phase

    kind, states, _is_flexible, _weight = "resonance", ("position", "speed"), True, 0.5

    def parameters(self) -> dict[str, Number]:
        return {
            "coefficient": Number(),
            "period": Number(self.period, *self.limits),
            "damping": Number(_DAMPING, 1e-3, 0.9),
            "speed": Number(is_fixed=not self.feels_speed),
        }

    def effects(self, values: Values, now: Now) -> list[Effect]:
        speed = now.z[1]
        if not now.is_continuous:
            speed = self._output(values, now) - now.z[0 if self._is_behind(now) else 1]
        (effect,) = super().effects(values, now)
        return [effect._replace(amount=effect.amount + values["speed"] * speed)]

    def _size(self, values: Values, now: Now) -> Any:
        turn = 1 if now.is_continuous else 2 * math.pi / values["period"]
        return math.copysign(math.hypot(values["coefficient"], values["speed"] * turn), values["coefficient"])

    def _ahead(self, values: Values, now: Now) -> Any:
        first, second = _recursion(values["period"], values["damping"])
        return first * now.z[0] + second * now.z[1] + (1 - first - second) * now.variable(self.source)

    def _output(self, values: Values, now: Now) -> Any:
        return self._ahead(values, now) if self._is_behind(now) and not now.is_continuous else now.z[0]

    def dynamics(self, values: Values, now: Now) -> list[State]:
        if not now.is_continuous:
            return [State(next=self._ahead(values, now)), State(next=now.z[0])]
        rate = 2 * math.pi / (values["period"] * self.step)
        return [
            State(rate * now.z[1]),
            State(rate * (now.variable(self.source) - now.z[0] - 2 * values["damping"] * now.z[1])),
        ]

    def start(self, values: Values, now: Now) -> list[tuple[Any, Any]]:
        return [self._first(now), (0.0, self.first_variance) if now.is_continuous else self._first(now)]

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, round(2 * math.log(self.period))

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        clock = survey.clock
        limits = (max(_SHORTEST - 0.5, 2 * math.pi * clock.shortest_lag / clock.step), survey.longest / 3)
        grid = np.exp(np.arange(math.log(1.2 * limits[0]), math.log(survey.longest / 8), math.log(_SPACING)))
        for place in survey.moving if len(grid) else ():
            values = survey.values[1, :, place] - survey.seen[:, place].mean()
            poles = (_recursion(period, _DAMPING) for period in grid)
            after = np.stack([survey.filtered([1 - a - b], [1, -a, -b], values) for a, b in poles], axis=1)
            after += survey.seen[:, place].mean()
            before = np.roll(after, 1, axis=0)
            if clock.is_continuous:  # The recursion runs a row ahead of the differential equation.
                before, after = np.roll(after, 2, axis=0), before
            elif place >= survey.states:
                before = after
            followers = np.stack([before, after])
            speeds = survey.batches(np.diff(followers, axis=1, prepend=followers[:, :1]))
            for term, signals in cls._placed(survey, place, followers):
                regression = survey.scores.together(survey.respond(signals + speeds, *term._target))
                k, feels_speed, score = max(
                    (
                        (k, size > 1, regression.part([k, len(grid) + k][:size]).solved()[0])
                        for k in range(len(grid))
                        for size in (1, 2)
                    ),
                    key=lambda found: found[2] * (1 - _SHARE_OF_SPEED * found[1]) - _COST_OF_SPEED * found[1],
                )
                best = term._with(
                    period=float(grid[k]), limits=limits, step=clock.step, feels_speed=feels_speed
                )
                yield Candidate(best, score, max(len(grid) / 4, 1))

    def _refinements(self, values: Values, survey: Survey) -> Iterable[Term]:
        return [] if survey.is_long else [self._with(feels_speed=not self.feels_speed)]

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        values, name = estimate.values, words.variables[self.source]
        period, damping, v = float(values["period"]), float(values["damping"]), name.as_float
        first, second = _recursion(period, damping)
        rate = literal(2 * math.pi / (period * self.step))
        ahead = f"({literal(first)} * z[0] + {literal(second)} * z[1] + {literal(1 - first - second)} * {v})"
        dynamics = [f"next_z[0] = {ahead[1:-1]}", "next_z[1] = z[0]"]
        if words.is_continuous:
            dynamics = [
                f"dz[0] = {rate} * z[1]",
                f"dz[1] = {rate} * ({v} - z[0] - {literal(2 * damping)} * z[1])",
            ]
        where = f"The input {name.text}" if self.column != NOWHERE else words.subject(self.equation)
        what, term = (
            f"(z - {name.operand})" if self.is_relative else "z",
            f"a resonance driven by {name.text}",
        )

        def picture() -> Panel:
            x = np.linspace(0, 6 * period, POINTS)

            def response(own: Values) -> Any:
                turn, ratio = 2 * math.pi / own["period"], own["damping"]
                root = (1 - ratio**2) ** 0.5
                ringing = np.exp(-ratio * turn * x) * (
                    np.cos(turn * root * x) + ratio / root * np.sin(turn * root * x)
                )
                speed = np.gradient(-ringing, x) / (turn if words.is_continuous else 1)
                return own["coefficient"] * (1 - ringing - self.is_relative) + own["speed"] * speed

            return estimate.panel(words, f"rows after {name.text} rises by 1", "term", x, response)

        also, more = "", ("", "")
        if self.feels_speed:
            speeds = ("z[1]", "z[1]") if words.is_continuous else ("(z[0] - z[1])", f"({ahead} - z[0])")
            also = (
                f" + {estimate.text('speed')} * z's "
                f"{'speed per radian' if words.is_continuous else 'last change'}"
            )
            more = (
                f" + {literal(values['speed'])} * {speeds[0]}",
                f" + {literal(values['speed'])} * {speeds[1]}",
            )
        sentence = (
            f"{where} lacks a resonance: {estimate.text('coefficient')} * {what}{also}, where the hidden "
            f"state z is driven by {name.text} and rings with a period of {estimate.text('period')} rows "
            f"and a damping ratio of {estimate.text('damping')}."
        )
        code = self._statements(estimate, words, dynamics, ahead, more)
        return Description(
            term,
            f"{estimate.short} * {term} (period {period:.3g} rows)",
            sentence,
            code,
            code,
            picture=picture,
        )
