"""A fixed period, with the harmonics that it needs: a season, or a hum."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.special

from ..._base.backend import namespace
from ..._base.panels import Panel
from ..._screening.score_tests import Regressors, log_tail
from ..._screening.survey import Signals, Survey
from ..estimate import POINTS, Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, Term, Values
from ..vocabulary import Vocabulary, literal

_MOST_HARMONICS, _LONGEST_MULTIPLE = 8, 6
_COST_OF_HARMONIC = 8.0  # On a χ² scale
_CALENDAR = (365.25, 365.25 / 7, 365.25 / 12)  # A year in days and in weeks, and a month in days
_MOST_STATES, _STRETCHES, _CLEAR = 3, 8, 0.01


def _most_harmonics(period: float) -> int:
    return int(min(_MOST_HARMONICS, max(period / 2 + 1e-9, 1)))


def _sines(period: float, harmonics: int) -> int:
    """A harmonic of two rows has no sine."""
    return harmonics - (period == 2 * harmonics)


def _waves(time: Any, period: Any, cosines: int, sines: int) -> tuple[Any, Any]:
    xp = namespace(time, period)
    angles = (2 * math.pi / period * time)[..., None] * np.arange(1, cosines + 1, dtype=time.dtype)
    return xp.cos(angles), xp.sin(angles[..., :sines])


@dataclasses.dataclass(frozen=True)
class Season(Term):
    period: float = 100.0  # In typical steps
    harmonics: int = _MOST_HARMONICS
    leeway: float = 0.0  # How far the period may be fitted from there

    kind, _family, _ports, counts_rows, _reads_time, _weight = (
        "season",
        "dynamics",
        ("equation",),
        True,
        True,
        4.0,
    )
    _reads_states = False

    def parameters(self) -> dict[str, Number]:
        sines, limits = (
            _sines(self.period, self.harmonics),
            (self.period - self.leeway, self.period + self.leeway),
        )
        return {
            "cosines": Number(np.zeros(self.harmonics)),
            "sines": Number(np.zeros(sines), is_fixed=not sines),
            "period": Number(self.period, *limits, is_fixed=not self.leeway),
        }

    def effects(self, values: Values, now: Now) -> list[Effect]:
        cosines, sines = _waves(now.time, values["period"], len(values["cosines"]), len(values["sines"]))
        return [
            Effect(
                "equation",
                self.equation,
                (cosines * values["cosines"]).sum(-1) + (sines * values["sines"]).sum(-1),
            )
        ]

    @property
    def _degrees(self) -> float:
        return self._count - bool(self.leeway)  # The period is among the tries

    @property
    def _story(self) -> tuple[Any, ...]:
        return *super()._story, round(self.period, 1)

    def _size(self, values: Values, now: Now) -> Any:
        return math.hypot(*values["cosines"], *values["sines"])

    def _signal(self, survey: Survey) -> Signals:
        waves = _waves(survey.clock.time, self.period, self.harmonics, _sines(self.period, self.harmonics))
        return survey.constant(np.hstack(waves))

    @classmethod
    def _likeliest(cls, survey: Survey, channel: int) -> "Season | None":
        """The periodogram's peak may be any harmonic."""
        periods, powers = survey.periodogram(channel)
        if not len(periods):
            return None
        peak, span, found = float(periods[np.argmax(powers)]), survey.clock.time.max(), []
        for multiple in range(1, _LONGEST_MULTIPLE + 1):
            period = multiple * peak
            leeway = min(period * peak / span, period / 4)
            if multiple > 1 and period > periods.max():
                break
            is_whole = abs(period - round(period)) < leeway / 3
            wide = cls(
                survey.states + channel,
                float(round(period)) if is_whole else period,
                leeway=leeway * (not is_whole),
            )
            wide = wide._with(harmonics=_most_harmonics(wide.period - wide.leeway))
            regressors = (
                np.zeros((survey.rows, survey.channels, 1)) + (np.arange(survey.channels) == channel)[:, None]
            )
            regression = survey.scores.together(
                regressors * (wide._signal(survey)[1] * survey.scores.weights[:, channel, None])[:, None]
            )
            for count in range(multiple, wide.harmonics + 1):
                chosen = [k for k in range(len(regression.sums)) if k % wide.harmonics < count]
                found.append(
                    (
                        regression.part(chosen).solved()[0] - _COST_OF_HARMONIC * count,
                        wide._with(harmonics=count),
                    )
                )
        return max(found, key=lambda pair: pair[0])[1]

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        terms = list(filter(None, (cls._likeliest(survey, channel) for channel in range(survey.channels))))
        states = [equation for equation in range(survey.states) if survey.is_likely[equation]]
        if terms and len(states) <= _MOST_STATES:
            strongest = max(
                terms, key=lambda term: survey.periodogram(term.equation - survey.states)[1].max()
            )
            terms += [strongest._with(equation=equation) for equation in states]
        for term in terms:
            regressors, tries = survey.respond(term._signal(survey), *term._target), 1.5 * survey.longest
            score = survey.scores.together(regressors).solved()[0]
            if score < 2 * math.log(tries) or term._p_of_coincidence(survey, regressors) * tries < _CLEAR:
                yield Candidate(term, score, tries)

    def _p_of_coincidence(self, survey: Survey, regressors: Regressors) -> float:
        """Coloured residuals have peaks too, but theirs differ from one stretch to the next. 0 if these do
        not.
        """
        turns = int(survey.clock.time.max() / self.period + 0.5)
        count = min(max(turns, 2), _STRETCHES, max(2 * _STRETCHES // self.harmonics, 4))
        stretches = (survey.clock.time // self.period * count // turns).clip(max=count - 1)
        apart = np.concatenate([regressors * (stretches == k)[:, None, None] for k in range(count)], axis=2)
        (score, degrees, _), (total, every, _) = (
            survey.scores.together(own).solved() for own in (regressors, apart)
        )
        if every <= degrees or log_tail(total - score, every - degrees) > math.log(_CLEAR):
            return 0.0
        return float(
            scipy.special.fdtrc(
                degrees, every - degrees, score / degrees / (total - score) * (every - degrees)
            )
        )

    def _refinements(self, values: Values, survey: Survey) -> Iterable[Term]:
        """A whole number of rows, or the calendar's, is taken if it fits about as well."""
        period = float(values["period"])
        leeway = min(period**2 / survey.clock.time.max() / self.harmonics, period / 4)
        if self.leeway:
            plain = (float(round(period)), *_CALENDAR)
            yield from (self._with(period=one, leeway=0.0) for one in plain if abs(one - period) < leeway / 2)
        elif period - leeway > 2 * self.harmonics:
            yield self._with(leeway=leeway)
        most = _most_harmonics(self.period - self.leeway)
        counts = {self.harmonics - 1, self.harmonics + 1, min(self.harmonics + 3, most)} - {self.harmonics}
        yield from (self._with(harmonics=count) for count in sorted(counts) if 0 < count <= most)

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        values, clock = estimate.values, "row" if estimate.clock.is_even else "time"
        period, count = float(values["period"]), self.harmonics
        parts = [
            f"{literal(size)} * jnp.{wave}({literal(2 * math.pi * k / period, 1e-6)} * {clock})"
            for wave in ("cos", "sin")
            for k, size in enumerate(values[wave + "ines" if wave == "cos" else "sines"], 1)
        ]
        length = estimate.text("period") if self.leeway else f"{period:.6g}"
        term = f"a season of {period:.4g} rows"
        harmonics = f", in {count} harmonics" if count > 1 else ""

        def picture() -> Panel:
            x = np.linspace(0, period, POINTS)
            now = estimate.now.replace(time=x)
            return estimate.panel(
                words, "row in the season", "term", x, lambda v: estimate.amount(v | {"period": period}, now)
            )

        return Description(
            term,
            f"{term} and amplitude {estimate.short}",
            f"{words.subject(self.equation)} lacks a season that repeats every {length} rows: an amplitude "
            f"of {estimate.text()}{harmonics}.",
            _sum(parts),
            "\n".join(words.adding(*self._target, _sum(parts[k::count])) for k in range(count)),
            {"harmonics": count},
            picture=picture,
        )


def _sum(parts: list[str]) -> str:
    return " + ".join(parts).replace("+ -", "- ")
