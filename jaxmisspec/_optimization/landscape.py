"""The objective of one fit, prior included, as a function of the unconstrained coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._base import arrow, linalg
from .._base.arrow import Arrow
from .._base.backend import Array, namespace, select
from .._data.pool import Series
from .._innovations.jacobians import FilterPass, Jacobians
from .._innovations.scoring import Scoring
from .._model.coordinates import Coordinates, Vector
from .._residuals import objectives
from .._residuals.directions import Sharing, moves_of, sharing_of
from .._residuals.objectives import Objective, Quadratic
from .._residuals.sensitivity import Sensitivity, check_room
from .._xla import takeover
from .options import FitOptions
from .prior import Prior

# From the free values and some tangents of theirs.
Differentiate = Callable[[Vector, Float[Array, "directions free"]], Jacobians]

# Up to this many own parameters the curvature is held in full, which lets secants refine it.
_MOST_OWN_IN_FULL = 32
_MOST_RANKED = 2**14
_USUAL_PASSES = 16


def is_compact(sharing: Sharing | None, scoring: Scoring, has_matrices: bool) -> bool:
    """Whether the curvature is held as an `Arrow`."""
    return (
        sharing is not None
        and sharing.places.own.size > _MOST_OWN_IN_FULL
        and objectives.BY_NAME[scoring.objective].takes_compact_slopes
        and not has_matrices
    )


class Landscape:
    """`in_full` gives all that an assessment reads, and `for_search` may give less."""

    def __init__(
        self,
        coordinates: Coordinates,
        scoring: Scoring,
        sharing: Sharing | None,
        in_full: Differentiate,
        for_search: Differentiate | None = None,
        prior_sd: Vector | None = None,
    ) -> None:
        self.coordinates, self.scoring, self.sharing, self._prior_sd = coordinates, scoring, sharing, prior_sd
        self.kind, self.xp = objectives.BY_NAME[scoring.objective], namespace(coordinates.given)
        self.is_compact = is_compact(sharing, scoring, bool(coordinates.matrices))
        self._in_full, self._for_search = in_full, for_search or in_full
        self._moves = moves_of(sharing, len(coordinates.given), coordinates.given.dtype)
        # Traced code that does not search may be differentiated in reverse, so it gets no faster form.
        self.expected_passes: float = _USUAL_PASSES if self.xp is np else 0
        self._objective: Objective | None = None
        self._lowest: tuple[Any, Any, Sensitivity | None] = (np.inf, None, None)

    @classmethod
    def of(
        cls, series: Series, options: FitOptions, factored: bool = True, test_noise: bool = True
    ) -> "Landscape":
        scoring, free, sharing = options.scoring, options.free, sharing_of(series.layout, options.free)
        coordinates = Coordinates.of(series.layout, series.values, free, factored)
        is_narrow = sharing is not None and is_compact(sharing, scoring, bool(coordinates.matrices))
        check_room(series, scoring, sharing.directions if sharing and is_narrow else len(free))
        needs = objectives.BY_NAME[scoring.objective].needs(scoring)
        wanted = tuple(dict.fromkeys((*Objective.needs(scoring), *needs)))
        in_full = FilterPass(series, scoring, free, wanted, test_noise and not scoring.runs_free)
        # On the host a lighter pass is a second program to compile. Only costly quantile residuals repay it.
        is_costly = any(law._has_slow_tails() or series.y.size > _MOST_RANKED for law in scoring.laws)
        needs = tuple(name for name in needs if name != "quantile")
        is_lighter = namespace(series.y) is not np or is_costly
        for_search = FilterPass(series, scoring, free, needs, False) if is_lighter else None
        return cls(coordinates, scoring, sharing, in_full, for_search, options.prior_sd)

    def prior_at(self, point: Vector) -> Prior | None:
        return None if self._prior_sd is None else Prior.at(point, self.coordinates, self._prior_sd)

    def _run(self, differentiate: Differentiate, point: Vector) -> Sensitivity:
        with takeover.expecting(self.expected_passes):
            jacobians = differentiate(*self.coordinates.with_tangents(point, self._moves))
        return Sensitivity.of(jacobians, self.sharing)

    def run(self, point: Vector) -> Sensitivity:
        _, lowest_point, run = self._lowest
        return run if run is not None and point is lowest_point else self._run(self._in_full, point)

    def objective_of(self, run: Sensitivity) -> Objective:
        objective = self._objective
        if objective is None or objective.coverage is not run.coverage:
            objective = self.kind(self.scoring, run.coverage)
            self._objective = objective if self.xp is np else None
        return objective

    def as_fitted(self, run: Sensitivity) -> Sensitivity:
        """In the form that the objective works on."""
        return run if self.is_compact else run.in_full()

    def unknown(self) -> Quadratic:
        """Shaped as `evaluate`'s result, and worse than any."""
        xp, zero = self.xp, self.xp.zeros_like(self.coordinates.start)
        curvature: arrow.Curvature
        if self.sharing is not None and self.is_compact:
            places = arrow.Places(*map(xp.asarray, self.sharing.places))
            (records, own), shared = places.own.shape, len(places.shared)
            shapes = ((shared, shared), (records, own, shared), (records, own, own))
            curvature = Arrow._make([*(xp.zeros(shape, zero.dtype) for shape in shapes), places])
        else:
            curvature = linalg.dense(zero)
        infinity = xp.full((), np.inf, zero.dtype)
        blank = Quadratic(infinity, zero, curvature, infinity)
        return blank._replace(anchor=blank if self.kind.is_anchored else None)

    def evaluate(self, point: Vector, by_anchor: Bool[Array, ""] | None = None) -> Quadratic:
        """The value is infinite wherever the filter or a derivative fails."""
        xp, run, prior = self.xp, self._run(self._for_search, point), self.prior_at(point)
        objective = self.objective_of(run)
        local = objective.quadratic(self.as_fitted(run))
        local = local if prior is None else prior.added_to(local, objective.rows)
        if by_anchor is not None and local.anchor is not None:
            local = select(by_anchor, local.anchor._replace(anchor=local.anchor), local)
        is_finite = xp.isfinite(local.value + local.gradient.sum() + arrow.diagonal(local.curvature).sum())
        local = local._replace(value=xp.where(run.coverage.status.ok & is_finite, local.value, np.inf))
        if (
            xp is np and self._for_search is self._in_full and not local.value > self._lowest[0]
        ):  # The assessment will ask for it.
            self._lowest = local.value, point, run
        return local


def pinned(local: Quadratic, is_pinned: Bool[Array, " free"]) -> Quadratic:
    """With no slope along some coordinates, and so much bend that no step moves them."""
    xp, own = namespace(local.gradient), arrow.diagonal(local.curvature)
    stiffness = xp.where(is_pinned, (own + local.unit) / linalg.epsilon(own) ** 1.5, 0)
    gradient = xp.where(is_pinned, 0, local.gradient)
    return local._replace(gradient=gradient, curvature=arrow.add_diagonal(local.curvature, stiffness))
