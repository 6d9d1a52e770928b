"""A hidden state that follows a variable slowly: a slow sensor or actuator, a heat store, an RC branch."""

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
from ..now import ONE, Now
from ..term import NOWHERE, Candidate, Description, Number, State, Term, Values
from ..vocabulary import Vocabulary, literal

_LINKS = 3
_SPACING = 2.5  # Between the time constants that are scored


@dataclasses.dataclass(frozen=True)
class Lag(Follower):
    """z′ = (v + links − z) / time_constant. A link is another variable of its equation, less v if the two
    evidently share a unit.
    """

    time_constant: float = 1.0
    limits: tuple[float, float] = (0.1, 10.0)
    noise: float = 0.0  # Where its fit starts, if it has any
    links: tuple[int, ...] = (ONE,) * _LINKS
    shares_unit: tuple[float, ...] = (0.0,) * _LINKS
    coefficient: float = 0.0  # Where its fit starts

    kind, states, _is_flexible = "lag", ("lag",), True

    def parameters(self) -> dict[str, Number]:
        return {
            "coefficient": Number(self.coefficient),
            "time_constant": Number(self.time_constant, *self.limits),
            "variance": Number(self.noise, 0, is_fixed=not self.noise),
            **{f"link_{k + 1}": Number(is_fixed=place == ONE) for k, place in enumerate(self.links)},
        }

    def _rate(self, values: Values, now: Now) -> Any:
        v = now.variable(self.source)
        links = (
            values[f"link_{k + 1}"] * (now.variable(self.links[k]) - self.shares_unit[k] * v)
            for k in range(_LINKS)
        )
        speed = 1 / values["time_constant"]
        return (v + sum(links) - now.z[0]) * (speed if now.is_continuous else -namespace(speed).expm1(-speed))

    def _output(self, values: Values, now: Now) -> Any:
        return now.z[0] if now.is_continuous else now.z[0] + self._is_behind(now) * self._rate(values, now)

    def dynamics(self, values: Values, now: Now) -> list[State]:
        return [State(self._rate(values, now), noise=values["variance"] * now.steps)]

    def start(self, values: Values, now: Now) -> list[tuple[Any, Any]]:
        return [self._first(now)]

    @property
    def _variables(self) -> tuple[int, ...]:
        return self.source, *(place for place in self.links if place != ONE)

    @property
    def _story(self) -> tuple[Any, ...]:
        return self.kind, self._target, self.source, round(math.log(self.time_constant))

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        clock = survey.clock
        limits = (clock.shortest_lag, 2 * clock.step * float(clock.time.max()))
        first = max(clock.step, 1.5 * limits[0])
        grid = first * _SPACING ** np.arange(1 + max(math.log(limits[1] / 10 / first, _SPACING), 0) // 1)
        if not survey.moving or 2 * first > limits[1]:
            return
        known = survey.values[1][:, survey.moving]
        after = np.stack([survey.low_pass(known, constant) for constant in grid], axis=2)
        before = np.where(clock.ages[:, None, None] > 0, np.roll(after, 1, axis=0), after)
        for k, place in enumerate(survey.moving):
            # Without `discretize`, the state's equation sees an input of this row, and a state of the last.
            is_current = place >= survey.states and not clock.is_continuous
            for term, signals in cls._placed(
                survey, place, np.stack([(after if is_current else before)[:, k], after[:, k]])
            ):
                scores = survey.scores.each(survey.respond(signals, *term._target))[0]
                term = term._with(time_constant=float(grid[np.argmax(scores)]), limits=limits)
                is_store = term.equation == place and term.column == NOWHERE
                yield Candidate(term, scores.max(), 2, is_underrated=is_store)

    def _twins(self, values: Values, survey: Survey) -> Iterable[Term]:
        """A slow sensor passes an input on as a slow actuator does. Only the noise tells them apart."""
        used = np.flatnonzero(survey.uses[-1, : survey.states]).tolist()
        if self.column != NOWHERE and survey.channels == len(used) == 1 and used[0] in survey.moving:
            slope = survey.equations.slopes[:, -1, used[0]].mean()
            yield self._of(survey, used[0])._with(
                equation=survey.states,
                is_relative=True,
                coefficient=float(values["coefficient"] * slope),
                time_constant=float(
                    np.clip(values["time_constant"], 1.01 * self.limits[0], self.limits[1] / 1.01)
                ),
                limits=self.limits,
            )

    def _refinements(self, values: Values, survey: Survey) -> Iterable[Term]:
        """A store is grown in full: its own noise, and a link to each variable that its equation uses."""
        if self.column != NOWHERE or self.source >= survey.states or self.equation >= survey.states:
            return
        slopes, grown = survey.equations.slopes[:, self.equation].mean(axis=0), []
        weights = np.abs(slopes) * survey.seen.std(axis=0) * (np.arange(len(slopes)) != self.source)
        places = [place for place in np.argsort(-weights)[:_LINKS].tolist() if weights[place] > 0]
        noise = float(np.var(np.diff(survey.seen[:, self.source]))) / 10 * (not survey.runs_free)
        for chosen in (
            [places, *([place] for place in places if len(places) > 1)] if self.links[0] == ONE else []
        ):
            shares = [
                float(math.isclose(slopes[place], -slopes[self.source], rel_tol=0.01)) for place in chosen
            ]
            padding = _LINKS - len(chosen)
            grown.append({"links": (*chosen, *[ONE] * padding), "shares_unit": (*shares, *[0.0] * padding)})
        yield from (
            self._with(**links, noise=self.noise or noise)
            for links in filter(lambda own: own["links"][0] != ONE, grown)
        )
        if noise:
            yield self._with(noise=0.0 if self.noise else noise)

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        values, name = estimate.values, words.variables[self.source]
        constant, drive, more = float(values["time_constant"]), name.as_float, []
        for k, place in enumerate(self._variables[1:]):
            other = words.variables[place]
            code = f"({other.as_float} - {name.as_float})" if self.shares_unit[k] else other.as_float
            drive += f" + {literal(values[f'link_{k + 1}'])} * {code}"
            more.append(
                f"{estimate.text(f'link_{k + 1}')} * "
                + (f"({other.operand} - {name.operand})" if self.shares_unit[k] else other.operand)
            )
        ahead = f"(z[0] + {literal(-math.expm1(-1 / constant))} * ({drive} - z[0]))"
        dynamics = [
            f"dz[0] = ({drive} - z[0]) / {literal(constant)}"
            if words.is_continuous
            else f"next_z[0] = {ahead[1:-1]}"
        ]
        rows = f" ({constant / estimate.clock.step:.3g} rows)" if words.is_continuous else " rows"
        timing = f"with a time constant of {estimate.text('time_constant')}{rows}"
        if self.column != NOWHERE and 0 < estimate.size < 1 + 3 * estimate.stderr:
            sentence = (
                f"The input {name.text} acts slowly: a share of {estimate.text()} of it lags, {timing}."
            )
        else:
            what = f"(z - {name.operand})" if self.is_relative else "z"
            subject = words.subject(self.equation) if self.column == NOWHERE else f"The input {name.text}"
            sentence = (
                f"{subject} lacks a slow response to {name.text}: {estimate.text()} * {what}, "
                f"where the hidden state z follows {name.text} {timing}."
            )
        if more:
            sentence += f" z is also drawn by {', and by '.join(more)}."
        if self.noise:
            if values["variance"] > estimate.errors["variance"] / 10:
                sentence += f" It has a noise of its own, of variance {estimate.text('variance')} a row."
            dynamics.append(f"z_variance[0] = {literal(values['variance'])} * steps")

        def picture() -> Panel:
            x = np.linspace(0, 5 * constant, POINTS)
            return estimate.panel(
                words, f"time after {name.text} rises by 1", "term", x,
                lambda v: v["coefficient"] * (1 - np.exp(-x / v["time_constant"]) - self.is_relative),
            )  # fmt: skip

        term = f"a lag of {name.text}"
        code = self._statements(estimate, words, dynamics, ahead)
        formula = f"{estimate.short} * {term} (time constant {constant:.3g})"
        return Description(
            term, formula, sentence, code, code, {"rows": constant / estimate.clock.step}, picture=picture
        )
