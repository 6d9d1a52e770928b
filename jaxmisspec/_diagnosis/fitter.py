"""Fits the model with any set of terms. The loop is on the host, so a hopeless trial can end at once."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base import mixture
from .._data.padding import first_rows
from .._innovations.residuals import Residuals
from .._optimization.starts import latin_hypercube, spread
from .._residuals import objectives
from .._residuals.directions import Sharing, sharing_of
from .._xla.compiling import compiled
from . import descent, passes
from .descent import Assessment, Descent, Kinds, Run
from .passes import Point, Setting, Trace
from .slots import Slots
from .terms import VARIANCES, Term

Flags = Bool[np.ndarray, "rows channels"]

# On a χ² scale: near enough to compare two fits, and to report one.
ROUGH, FINE = 2e-2, 1e-4
_MOST_DIRECTIONS = 32
_FURTHER_STARTS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    fitter: "Fitter"
    terms: tuple[Term, ...]
    point: Point
    hidden: Flags  # The readings that are set aside
    padded_run: Run
    deviance: float  # −2 log-likelihood, less a constant
    distance: float  # The deviance that is still to be gained

    @property
    def setting(self) -> Setting:
        return self.fitter.setting_for(self.terms, self.hidden)

    @functools.cached_property
    def run(self) -> Run:
        return self.padded_run.trimmed(len(self.hidden))

    @functools.cached_property
    def assessment(self) -> Assessment:
        setting = self.setting
        if not objectives.BY_NAME[setting.scoring.objective].takes_padding:
            return jax.device_get(descent.assess(setting, self.point, self.run))
        return jax.device_get(descent.assess(setting.padded(), self.point, self.padded_run))

    @functools.cached_property
    def trace(self) -> Trace:
        return self.fitter.trace(self.terms, self.point, self.hidden)

    @functools.cached_property
    def deviances(self) -> Float[np.ndarray, " rows"]:
        errors, variances = self.run.residuals[:2]
        squares = mixture.deviance(errors**2, self.fitter.setting.scoring.outliers)
        return np.sum(np.where(self.run.coverage.scored, squares + np.log(variances), 0), axis=1)

    @property
    def has_effect(self) -> Bool[np.ndarray, " coordinates"]:
        along = np.any([slope.any(axis=(1, 2)) for slope in self.run.slopes[:2]], axis=0)
        return along if self.run.sharing is None else along[self.run.sharing.direction]

    def places(self, term: int) -> list[int]:
        """Of a term's coefficient and shape, among the coordinates."""
        first = len(self.fitter.setting.free) + term % len(self.terms)
        return [first, first + self.fitter.slots]


@compiled
def _starts(setting: Setting) -> Any:
    coordinates = setting.coordinates
    others = spread(
        coordinates,
        latin_hypercube(
            np.zeros(2, np.uint32), (_FURTHER_STARTS, len(setting.free)), coordinates.start.dtype
        ),
    )
    return coordinates.start, others, coordinates.is_unbounded, coordinates.is_boxed


def _with_slots(sharing: Sharing | None, more: int) -> Sharing | None:
    if sharing is None:
        return None
    shared, own = np.append(sharing.places.shared, len(sharing.owner) + np.arange(more)), sharing.places.own
    direction = np.zeros(len(sharing.owner) + more, int)
    direction[shared], direction[own] = np.arange(len(shared)), len(shared) + np.arange(own.shape[1])
    return Sharing(type(sharing.places)(shared, own), direction, np.append(sharing.owner, [-1] * more))


def _as_long_as(setting: Setting, flags: np.ndarray) -> np.ndarray:
    return np.concatenate([flags, np.zeros((len(setting.ages) - len(flags), *flags.shape[1:]), bool)])


@functools.lru_cache(maxsize=16)
def _first_descent(size: int, dtype: Any) -> Descent:
    return Descent.before_any_step(np.zeros(size, dtype))


class Fitter:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.slots, self.dtype = setting, len(setting.slots.form), setting.series.y.dtype
        start, others, self._is_unbounded, self._is_boxed = jax.device_get(_starts(setting.padded()))
        self.start, *self.other_starts = np.pad(np.vstack([start, others]), ((0, 0), (0, 2 * self.slots)))
        self._sharing = _with_slots(sharing_of(setting.series.layout, setting.free), 2 * self.slots)
        self._direction = np.arange(len(self.start)) if self._sharing is None else self._sharing.direction
        # One pass has room for the parameters and one term. Further terms take further passes.
        self._width = min(-(-(len(set(self._direction[: len(start)])) + 2) // 4) * 4, _MOST_DIRECTIONS)
        self.nothing_hidden = np.zeros(setting.series.y.shape, bool)

    def setting_for(self, terms: Sequence[Term], hidden: Flags) -> Setting:
        series = self.setting.series
        return self.setting._replace(
            series=series._replace(y=np.where(hidden, np.nan, series.y)),
            slots=Slots.of(terms, self.slots, self.dtype),
            coloured=np.flatnonzero([term.form == "coloured" for term in terms]).astype(np.int32),
        )

    def trace(self, terms: Sequence[Term], point: Point, hidden: Flags) -> Trace:
        setting = self.setting_for(terms, self.nothing_hidden).padded()
        return first_rows(passes.trace(setting, point, _as_long_as(setting, hidden)), len(hidden))

    def _by_coordinate(self, own: Any, coefficients: Sequence[bool], shapes: Sequence[bool]) -> np.ndarray:
        blank = [False] * (self.slots - len(coefficients))
        return np.array([*np.broadcast_to(own, len(self._is_boxed)), *coefficients, *blank, *shapes, *blank])

    def _run(self, setting: Setting, point: Point, is_moving: np.ndarray) -> Run:
        wanted, count = np.unique(self._direction[is_moving]), self._direction.max() + 1
        every = Residuals(*np.zeros((3, count, *setting.series.y.shape), self.dtype))
        for first in range(0, max(len(wanted), 1), self._width):
            part = wanted[first : first + self._width]
            seeds = np.pad(part[:, None] == self._direction[None], ((0, self._width - len(part)), (0, 0)))
            residuals, slopes, coverage = jax.device_get(
                passes.slopes(setting, point, seeds.astype(self.dtype))
            )
            every.standardized[part], every.variance[part], every.deviance[part] = (
                slope[: len(part)] for slope in slopes[:3]
            )
        return Run(residuals, every, coverage, self._sharing)

    def fit(
        self,
        terms: Sequence[Term],
        start: Point,
        hidden: Flags,
        *,
        steps: int = 100,
        tolerance: float = ROUGH,
        to_beat: float = np.inf,
        is_counted: Bool[np.ndarray, " rows"] | None = None,
    ) -> Fit:
        """With no `steps` it only evaluates. It gives up once the deviance `to_beat` is out of reach."""
        setting, none = self.setting_for(terms, hidden).padded(), [False] * len(terms)
        is_moving = self._by_coordinate(True, [True] * len(terms), [t.limits is not None for t in terms])
        is_linear = [term.form not in VARIANCES for term in terms]
        kinds = Kinds(
            self._by_coordinate(self._is_unbounded, is_linear, none),
            self._by_coordinate(self._is_boxed, none, [True] * len(terms)),
            self._by_coordinate(False, is_linear, none),
        )
        is_counted = _as_long_as(setting, np.ones(len(hidden), bool) if is_counted is None else is_counted)
        state = _first_descent(len(start), self.dtype)._replace(trial=start, point=start)
        deviances: list[float] = []
        for taken in range(steps + 1):
            trial, run = state.trial, self._run(setting, state.trial, is_moving)
            state = jax.device_get(descent.step(state, run, setting.scoring, kinds, is_counted))
            if not taken or np.array_equal(state.point, trial):
                best = run
            if not np.isfinite(state.local.value):
                return Fit(self, tuple(terms), start, hidden, best, np.inf, np.inf)
            deviance, distance = float(state.local.value / state.local.unit), float(state.distance)
            deviances.append(deviance)
            # A score saturates near the number of rows, and then says little of the gain.
            is_near = distance * state.local.unit < 0.05
            is_hopeless = taken >= 3 and is_near and deviance - 3 * distance > to_beat
            is_stalled = taken >= 10 and deviances[-10] - deviance < tolerance
            if distance < tolerance or is_hopeless or is_stalled:
                break
        return Fit(self, tuple(terms), state.point, hidden, best, deviance, distance)

    def best_of_starts(self, starts: Sequence[Point], hidden: Flags) -> Fit:
        best = self.fit((), starts[0], hidden, steps=200)
        for start in (*starts[1:], *self.other_starts):
            other = self.fit((), start, hidden, steps=40, to_beat=best.deviance - 1)
            best = other if other.deviance < best.deviance - 1 else best
        return best

    def moved(self, fit: Fit, terms: Sequence[Term], sources: Sequence[int | None]) -> Point:
        """A start for `terms`, each of which goes on from one of the fit's terms, or is new."""
        count = len(self.setting.free)
        point = np.pad(fit.point[:count], (0, 2 * self.slots))
        for slot, (term, source) in enumerate(zip(terms, sources, strict=True)):
            places = [count + slot, count + self.slots + slot]
            if term.limits is not None:
                point[places[1]] = np.log((term.shape - term.limits[0]) / (term.limits[1] - term.shape))
            if source is not None:
                kept = 2 if term.limits == fit.terms[source].limits else 1
                point[places[:kept]] = fit.point[fit.places(source)[:kept]]
        return point

    def adding(self, fit: Fit, term: Term, **options: Any) -> Fit:
        terms = (*fit.terms, term)
        return self.fit(terms, self.moved(fit, terms, [*range(len(fit.terms)), None]), fit.hidden, **options)

    def dropping(self, fit: Fit, index: int, **options: Any) -> Fit:
        kept = [other for other in range(len(fit.terms)) if other != index]
        terms = [fit.terms[other] for other in kept]
        return self.fit(terms, self.moved(fit, terms, kept), fit.hidden, **options)
