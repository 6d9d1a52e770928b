"""A smooth function of one variable: a penalised quadratic spline, straight beyond the data."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base import linalg
from ..._base.backend import namespace
from ..._screening.score_tests import Regression
from ..._screening.survey import Survey
from ..estimate import Estimate
from ..now import Now
from ..term import Candidate, Description, Effect, Number, Term, Values
from ..vocabulary import Vocabulary, less, literal, rounded

_PIECES, _ROWS_A_PIECE, _TAIL = 10, 12, 0.005
# The strengths of the penalty that are weighed, beside the information in the smoothest bend.
_STRENGTHS = np.logspace(-7, 0, 15)
# A level or a slope comes with the curve if this share of it is new to the model, and it has this score.
_LEAST_NEW, _LEAST_SCORE = 0.01, 6


def _bends(offsets: Any, widths: Any) -> Any:
    """Each bends by 1 within its width of its knot, and is straight outside."""
    within = namespace(offsets, widths).clip(offsets, -widths, widths)
    return within * (offsets - within / 2)


@dataclasses.dataclass(frozen=True)
class Curve(Term):
    """Each bend is taken less its mean and its slope over the data, so that the model's own keep their
    meaning.
    """

    source: int = 0
    column: int = 0
    centre: float = 0.0
    knots: tuple[float, ...] = (0.0,) * _PIECES  # From the centre
    widths: tuple[float, ...] = (0.0,) * _PIECES
    means: tuple[float, ...] = (0.0,) * _PIECES
    slopes: tuple[float, ...] = (0.0,) * _PIECES
    roughness: float = 1.0  # The prior sd of the second derivative, over a unit's width
    degrees: float = 1.0
    has_level: bool = False  # Unless the model has one already
    has_slope: bool = False
    port: str = "equation"

    kind, _family, _ports, _is_flexible = "curve", "curve", ("equation", "input"), True

    def parameters(self) -> dict[str, Number]:
        sds = self.roughness / np.sqrt(np.maximum(self.widths, 1e-300))
        return {
            "bends": Number(np.zeros(len(self.knots)), prior_sd=sds),
            "level": Number(is_fixed=not self.has_level),
            "slope": Number(is_fixed=not self.has_slope),
        }

    def _basis(self, v: Any) -> Any:
        xp, offset = namespace(v), (v - self.centre)[..., None]
        knots, widths, means, slopes = (
            xp.asarray(own, v.dtype) for own in (self.knots, self.widths, self.means, self.slopes)
        )
        return _bends(offset - knots, widths) - means - slopes * offset

    def effects(self, values: Values, now: Now) -> list[Effect]:
        v = now.variable(self.source)
        straight = values["level"] + values["slope"] * (v - self.centre)
        return [Effect(*self._target, (self._basis(v) * values["bends"]).sum(-1) + straight)]

    @property
    def _reads_states(self) -> bool:  # type: ignore[override]
        return self.port != "input"

    @property
    def _target(self) -> tuple[str, int]:
        return self.port, self.column if self.port == "input" else self.equation

    @property
    def _variables(self) -> tuple[int, ...]:
        return (self.source,)

    @property
    def _degrees(self) -> float:
        return self.degrees

    @property
    def _count(self) -> int:
        return round(self.degrees)

    def _stands_for(self, other: Term) -> bool:
        return other.equation == self.equation and set(other._variables) <= {self.source} and not other.states

    def _size(self, values: Values, now: Now) -> Any:
        return np.sqrt(np.mean(self.effects(values, now)[0].amount ** 2))

    @classmethod
    def _over(cls, survey: Survey, place: int) -> "Curve | None":
        """Half of the knots' places follow the data, and half the range, whose ends may hold the bend."""
        seen = survey.seen[:, place]
        count = min(_PIECES, len(seen) // _ROWS_A_PIECE, len(np.unique(seen)) - 2)
        edges = np.quantile(seen, np.linspace(_TAIL, 1 - _TAIL, max(count, 1) + 1))
        if count < 2 or not edges[0] < edges[-1]:
            return None
        edges, offsets = (
            (edges + np.linspace(edges[0], edges[-1], count + 1)) / 2 - seen.mean(),
            seen - seen.mean(),
        )
        knots, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        bends = _bends(offsets[:, None] - knots, widths)
        shape = (knots, widths, bends.mean(axis=0), offsets @ bends / (offsets @ offsets))
        fields: list[Any] = [tuple(part.tolist()) for part in shape]
        return cls(0, place, place - survey.states, float(seen.mean()), *fields)

    def _smoothed(self, regression: Regression) -> Candidate:
        """With the penalty of the greatest marginal likelihood. The regressors are 1, v, and the bends."""
        left, sizes = np.diag(regression.gram)[:2], regression.squares[:2]
        is_new = (left > _LEAST_NEW * sizes) & (regression.sums[:2] ** 2 > _LEAST_SCORE * left)
        straight, bent = regression.part(np.flatnonzero(is_new)), slice(2, None)
        cross = regression.gram[bent, :2][:, is_new]
        follow = cross @ _inverse(straight.gram)
        roots = np.asarray(self.widths) ** -0.5
        values, vectors = np.linalg.eigh(
            (regression.gram[bent, bent] - follow @ cross.T) * np.outer(roots, roots)
        )
        along = vectors.T @ ((regression.sums[bent] - follow @ straight.sums) * roots)
        if not values[-1] > np.max(regression.floors[bent] * roots**2):
            return Candidate(self, 0.0)
        ridges, values = _STRENGTHS[:, None] * values[-1], np.maximum(values, 0)
        gains = np.sum(along**2 / (values + ridges), axis=1)
        best = int(np.argmax(gains - np.sum(np.log1p(values / ridges), axis=1)))
        shrinking = values / (values + ridges[best])
        term = self._with(
            roughness=float(ridges[best, 0] ** -0.5),
            degrees=float(max(np.sum(shrinking * (2 - shrinking)), 2) + is_new.sum()),
            has_level=bool(is_new[0]),
            has_slope=bool(is_new[1]),
        )
        return Candidate(
            term,
            float(np.sum(along**2 / (values + ridges[best]) * (2 - shrinking))) + straight.solved()[0],
            2,
        )

    @classmethod
    def _candidates(cls, survey: Survey) -> Iterable[Candidate]:
        for blank in filter(None, (cls._over(survey, place) for place in survey.smooth)):
            place, v = blank.source, survey.values[:, :, blank.source]
            parts = [np.ones((*v.shape, 1)), (v - blank.centre)[..., None], blank._basis(v)]
            signals = survey.batches(np.concatenate(parts, axis=2))
            terms = [blank._with(equation=equation) for equation in survey.equations_near(place)]
            if survey.is_real_input(place) and survey.uses[:, place].sum() > 1:
                terms.append(blank._with(equation=survey.moved_most_by(place), port="input"))
            for term in terms:
                yield term._smoothed(survey.scores.together(survey.respond(signals, *term._target)))

    def _refinements(self, values: Values, survey: Survey) -> Iterable[Term]:
        for name in () if survey.is_long else ("has_level", "has_slope"):
            has = getattr(self, name)
            yield self._with(**{name: not has}, degrees=self.degrees + (-1 if has else 1))

    def _describe(self, estimate: Estimate, words: Vocabulary) -> Description:
        values, name, scale = estimate.values, words.variables[self.source], self.widths[0]
        offset, bends = f"({less(name.as_float, literal(self.centre, scale))})", values["bends"]
        level, slope = values["level"] - bends @ self.means, values["slope"] - bends @ self.slopes
        code = (
            f"{literal(level)} + {literal(slope)} * {offset} + (lambda d, w: jnp.dot({literal(bends)}, "
            f"jnp.clip(d, -w, w) * (d - jnp.clip(d, -w, w) / 2)))({offset} - {literal(self.knots)}, "
            f"{literal(self.widths)})"
        )
        arrays = {"knots": self.knots, "widths": self.widths, "bends": bends}
        statements = [
            *(f"{key} = {literal(own)}" for key, own in arrays.items()),
            f"within = jnp.clip({offset} - knots, -widths, widths)",
            words.adding(*self._target, f"{literal(level)} + {literal(slope)} * {offset}"),
            words.adding(*self._target, f"jnp.dot(bends, within * ({offset} - knots - within / 2))"),
        ]
        if self.port == "input":  # Two statements would see different inputs.
            statements[-2:] = [f"{statements[-2]} + {statements[-1].partition('+= ')[2]}"]
        subject = (
            f"The input {name.text} acts"
            if self.port == "input"
            else f"{words.subject(self.equation)} bends with {name.text},"
        )
        seen, amounts = estimate.now.variables[self.source], estimate.amount(values, estimate.now)
        ends = (
            f"{amounts[k]:.3g} at {rounded(seen[k], scale)}" for k in (np.argmin(amounts), np.argmax(amounts))
        )
        sentence = (
            f"{subject} along a curve that adds from {' to '.join(ends)}. Its root mean square is "
            f"{estimate.text()}."
        )
        term = f"a curve in {name.text}"
        return Description(
            term,
            f"{term} of root mean square {estimate.short}",
            sentence,
            code,
            "\n".join(statements),
            values={"knots": self.centre + np.array(self.knots)},
            picture=lambda: estimate.against_variable(words, self.source),
        )


def _inverse(gram: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    return linalg.regular_inverse(gram) if len(gram) else gram
