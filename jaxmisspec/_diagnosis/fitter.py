"""Fits the model with any set of terms, by the library's one optimiser and its one assessment."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._base import arrow, linalg, mixture
from .._correction.assessment import Assessment, assess
from .._innovations.jacobians import Jacobians
from .._innovations.scoring import Scoring
from .._optimization.landscape import Landscape, pinned
from .._optimization.minimize import Method, Minimum, minimize
from .._optimization.starts import spread
from .._residuals.objectives import Quadratic
from .._residuals.sensitivity import Sensitivity
from .._screening.linear_filter import LinearFilter, Trace
from .._screening.score_tests import Scores
from .._terms.extension import Extension
from .._terms.term import Term, Values
from .program import Flags, Program, Vector, counting
from .setting import Setting

# On a χ² scale: near enough to compare two fits, and to report one.
ROUGH, FINE = 2e-2, 1e-4
_NEGLIGIBLE, _FURTHER_STARTS = 1e-4, 3
# The residuals are nearly linear in a term's coefficient, so it may go far in one step.
_REACH_OF_TERMS, _E_FOLDS = 1000, 2.0
_FARTHEST = 30  # E-folds from a bound, for a value that has rounded onto it


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """Nothing is run until something is asked."""

    program: Program
    point: Vector  # In unconstrained coordinates
    minimum: Minimum | None = None
    known: Sensitivity | None = None

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.program.terms

    @property
    def hidden(self) -> Flags:
        return self.program.hidden

    @property
    def setting(self) -> Setting:
        return self.program.setting

    @property
    def runs_free(self) -> bool:
        return self.program.scoring.runs_free

    @functools.cached_property
    def vector(self) -> Vector:
        return self.program.coordinates.natural(self.point)

    @functools.cached_property
    def landscape(self) -> Landscape:
        return landscape_of(self.program, self.program.jacobians)

    @functools.cached_property
    def run(self) -> Sensitivity:
        return self.known or self.landscape.run(self.point)

    @property
    def trace(self) -> Trace:
        return self.run.trace

    @functools.cached_property
    def deviance(self) -> float:
        """−2 log-likelihood. For a free run, with each channel's variance at its best."""
        total, counts = self.run.residuals.deviance.sum(), self.run.coverage.scored.sum(axis=0)
        if self.runs_free:
            squares = np.sum(
                np.where(self.run.coverage.scored, self.trace.errors.astype(float), 0) ** 2, axis=0
            )
            total = np.sum(counts * np.log(np.maximum(squares, 1e-300) / np.maximum(counts, 1)))
        has_failed = self.run.coverage.status.failed or (self.minimum and not np.isfinite(self.minimum.value))
        return float(total) if np.isfinite(total) and not has_failed else np.inf

    @functools.cached_property
    def assessment(self) -> Assessment:
        assert self.minimum is not None
        return assess(self.landscape, self.minimum, self.run)

    @functools.cached_property
    def covariance(self) -> Float[np.ndarray, "fitted fitted"]:
        """In the values' own units, and infinite where the data cannot fix one."""
        information, coordinates = self.assessment.information, self.program.coordinates
        own, covariance = arrow.diagonal(information), linalg.dense(self.assessment.covariance)
        is_known = (own > 0) & (own * self.spread < 1e-3 / linalg.ridge(self.setting.series.y))
        jacobian = coordinates.with_tangents(self.point, np.eye(len(own)))[1].T
        covariance = linalg.congruence(jacobian, np.where(np.outer(is_known, is_known), covariance, 0))
        return covariance + np.diag(np.where(is_known, 0, np.inf))

    @functools.cached_property
    def spread(self) -> Vector:
        """The diagonal of the inverse information."""
        information = self.assessment.information
        if isinstance(information, arrow.Arrow):
            return arrow.inverse_diagonal(information)
        return linalg.regular_inverse(information).diagonal()

    @functools.cached_property
    def has_effect(self) -> Bool[np.ndarray, " fitted"]:
        along = np.any([slope.any(axis=(1, 2)) for slope in self.run.slopes[:2]], axis=0)
        return along if self.program.sharing is None else along[self.program.sharing.direction]

    @functools.cached_property
    def values(self) -> Float[np.ndarray, " entries"]:
        """All of the model's own parameters. One that has no effect stays as given."""
        if self.minimum is None or not np.isfinite(self.deviance):
            return np.array(self.program.series.values, float)
        return self.program.values_of(np.where(self.has_effect, self.vector, self.program.coordinates.given))

    def numbers(self, index: int) -> Values:
        return self.program.numbers_of(self.vector, index)

    @functools.cached_property
    def outliers(self) -> Flags:
        """Those that were set aside, or that a robust filter doubts."""
        share = self.program.scoring.outliers
        return self.hidden | (
            mixture.trust(self.run.residuals.standardized**2, share) < 0.5 if share else False
        )

    @functools.cached_property
    def scores(self) -> Scores:
        epsilon = linalg.epsilon(self.setting.series.y)
        is_bounded = self.minimum is not None and bool(self.minimum.at_bound.any())
        return Scores(self.run, self.program.scoring, self.setting.ages, epsilon, is_bounded)

    @functools.cached_property
    def linear(self) -> LinearFilter:
        setting, weights = self.setting, self.scores.weights
        is_seen = ~np.isnan(setting.series.y) & ~self.hidden & ~(setting.is_late & self.runs_free)
        if self.runs_free:
            weights = weights / np.sqrt(self.run.residuals.variance)
        return LinearFilter(self.trace, is_seen, weights, setting.ages == 0, self.runs_free)

    @functools.cached_property
    def disturbances(self) -> Any:
        columns = np.concatenate([self.scores.errors[:, :, None], self.scores.basis], axis=2)
        return self.linear.disturbances(columns, self.setting.extension.shape.states)

    @functools.cached_property
    def notes(self) -> dict[str, Any]:
        """For what other modules work out once for each fit."""
        return {}


def landscape_of(program: Program, jacobians: Callable[..., Jacobians]) -> Landscape:
    return Landscape(
        program.coordinates, program.scoring, program.sharing, jacobians, prior_sd=program.prior_sd
    )


def minimized(
    start: Fit,
    steps: int = 100,
    tolerance: float = ROUGH,
    to_beat: float = np.inf,
    patience: int = 3,
    is_counted: Flags | None = None,
    is_held: Any = False,
    baseline: float = -np.inf,
    keeps_slopes: bool = False,
) -> Fit:
    """It gives up, after `patience` steps, once the deviance `to_beat` is out of reach. It also stops when
    little is left of what it has gained on a `baseline`. Near its start, a fit that `keeps_slopes` needs no
    others.
    """
    program, coordinates, history = start.program, start.program.coordinates, []
    effort = program.effort
    tolerance = max(tolerance, min(effort.looser * tolerance, 1))

    def jacobians(vector: Vector, tangents: Any) -> Jacobians:
        is_known = "run" in vars(start) and np.array_equal(vector, start.vector)
        if is_known:
            found = Jacobians(*start.run[:5])
        elif keeps_slopes:
            found = program.residuals(vector)._replace(slopes=start.run.slopes)
        else:
            found = program.jacobians(vector, tangents)
        return found if is_counted is None else counting(found, is_counted)._replace(trace=found)

    def evaluate(point: Vector) -> Quadratic:
        local = landscape.evaluate(point)
        # A value that is as good as at its bound goes no further, so that a later term can call it back.
        slope = np.abs(local.gradient)
        is_there = (arrow.diagonal(local.curvature) < slope) & (slope < _NEGLIGIBLE * local.unit)
        return pinned(local, is_held | (coordinates.heads_for_bound(point, local.gradient) & is_there))

    def gives_up(taken: int, best: Quadratic, distance: float) -> bool:
        history.append(best.value / best.unit)
        # A score saturates near the number of rows, and then says little of the gain.
        share = distance * best.unit
        hope = 1.3 + 6 * share if effort.is_sparing else 3
        is_hopeless = (
            taken >= patience and share < effort.saturated and history[-1] - hope * distance > to_beat
        )
        little = effort.little * (baseline - history[-1])
        is_done = taken > 0 and (distance < little or (taken >= 5 and history[-5] - history[-1] < little))
        return bool(is_hopeless or is_done or (taken >= 10 and history[-10] - history[-1] < tolerance))

    landscape = landscape_of(program, jacobians)
    if not len(start.point):
        local = landscape.evaluate(start.point)
        status = start.run.coverage.status
        return Fit(
            program,
            start.point,
            Minimum(start.point, local.value, local.unit, 0.0, start.point > 0, 0, status, False),
            start.run,
        )
    # Three standard errors of a long record are a short way. There a step may move the residuals by their sd.
    own = max(3, len(program.hidden) ** 0.5 * effort.is_sparing)
    reach = np.where(np.arange(len(start.point)) < len(program.free), own, _REACH_OF_TERMS)
    minimum = minimize(
        evaluate, landscape, start.point, Method(steps, None, 1, tolerance, reach, _E_FOLDS, gives_up)
    )
    # What is pinned has no slope left to show it.
    run = landscape.run(minimum.point)
    local = landscape.objective_of(run).quadratic(landscape.as_fitted(run))
    at_bound = coordinates.heads_for_bound(minimum.point, local.gradient) & (
        np.abs(local.gradient) > arrow.diagonal(local.curvature)
    )
    return Fit(program, minimum.point, minimum._replace(at_bound=at_bound), run)


@dataclasses.dataclass(frozen=True, eq=False)
class Fitter:
    setting: Setting
    scoring: Scoring
    extension: Extension
    menu: tuple[Term, ...]

    def as_given(self, hidden: Flags) -> Fit:
        program = Program(self.setting, self.scoring, self.extension, self.menu, (), hidden)
        return Fit(program, program.coordinates.start)

    def start(
        self, fit: Fit, terms: Sequence[Term], sources: Sequence[int | None], hidden: Flags | None = None
    ) -> Fit:
        """With `terms`, each of which goes on from one of the fit's, or is new."""
        program = Program(
            self.setting,
            self.scoring,
            self.extension,
            self.menu,
            tuple(terms),
            fit.hidden if hidden is None else hidden,
        )
        vector, old = program.coordinates.given.copy(), fit.program
        vector[: len(program.free)] = in_layout(
            old.values_of(fit.vector), old.series.layout, program.series.layout
        )[list(program.free)]
        for places, source in zip(program.places, sources, strict=True):
            for name, own in places.items():
                if source is not None and name in old.terms[source].parameters():
                    value = np.ravel(fit.numbers(source)[name])[: len(own)]
                    lower, upper = program.coordinates.limits[:, own[: len(value)]]
                    vector[own[: len(value)]] = np.where(
                        (lower < value) & (value < upper), value, vector[own[: len(value)]]
                    )
        point = program.coordinates.point_of(vector)
        return Fit(program, np.nan_to_num(point, posinf=_FARTHEST, neginf=-_FARTHEST))

    def again(self, fit: Fit, hidden: Flags | None = None) -> Fit:
        """A start with the same terms."""
        return self.start(fit, fit.terms, range(len(fit.terms)), hidden)

    def adding(self, fit: Fit, term: Term) -> Fit:
        return self.start(fit, (*fit.terms, term), [*range(len(fit.terms)), None])

    def replacing(self, fit: Fit, term: Term) -> Fit:
        """The last term."""
        return self.start(fit, (*fit.terms[:-1], term), range(len(fit.terms)))

    def dropping(self, fit: Fit, index: int) -> Fit:
        kept = [other for other in range(len(fit.terms)) if other != index]
        return self.start(fit, [fit.terms[other] for other in kept], kept)

    def best_of_starts(self, starts: Sequence[Fit]) -> Fit:
        best, program = minimized(starts[0], 200), starts[0].program
        rng, shape = np.random.default_rng(0), (_FURTHER_STARTS, len(best.point))
        shares = (np.argsort(rng.random(shape), axis=0) + rng.uniform(0.05, 0.95, shape)) / _FURTHER_STARTS
        for start in (
            *starts[1:],
            *(Fit(program, point) for point in spread(program.coordinates, shares) if len(point)),
        ):
            other = minimized(start, program.effort.further_start_steps, to_beat=cost(best) - 1)
            best = minimized(other) if other.deviance < best.deviance - 1 else best
        return best


def cost(fit: Fit) -> float:
    """What the optimiser minimised, on a χ² scale."""
    assert fit.minimum is not None
    return float(fit.minimum.value / fit.minimum.unit) if np.isfinite(fit.deviance) else np.inf


def in_layout(values: np.ndarray, old: Any, new: Any) -> np.ndarray:
    """A parameter that becomes each record's own is repeated, and one that becomes shared is their mean."""
    if old is new or old == new:
        return values
    means = np.bincount(old.origins, values) / np.bincount(old.origins)
    own = dict(zip(zip(old.origins, old.owners, strict=True), values, strict=True))
    return np.array([own.get(pair, means[pair[0]]) for pair in zip(new.origins, new.owners, strict=True)])
