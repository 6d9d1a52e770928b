"""The objective of one fit, prior included, as a function of the unconstrained coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import arrow, linalg
from .._base.arrow import Arrow
from .._data.pool import Series, is_past
from .._model.coordinates import Coordinates, Vector
from .._residuals import objectives
from .._residuals.directions import sharing_of
from .._residuals.objectives import Quadratic
from .._residuals.sensitivity import Sensitivity, check_room, sensitivity
from .gauss_newton import select
from .options import FitOptions
from .prior import Prior

# Up to this many own parameters the curvature is held in full, which lets secants refine it.
_MOST_OWN_IN_FULL = 32


class Landscape:
    def __init__(self, series: Series, options: FitOptions, factored: bool = True) -> None:
        self.series, self.options, self.scoring = series, options, options.scoring
        self.coordinates = Coordinates(series.layout, series.values, options.free, factored)
        self.kind, self._sharing = (
            objectives.BY_NAME[self.scoring.objective],
            sharing_of(series.layout, options.free),
        )
        self.is_compact = (
            self._sharing is not None
            and self._sharing.places.own.size > _MOST_OWN_IN_FULL
            and self.kind.takes_compact_slopes
            and not self.coordinates.has_matrices
        )
        if not self.is_compact:
            check_room(series, self.scoring, len(options.free))

    @property
    def rows(self) -> Float[Array, ""]:
        has_data = ~jnp.isnan(self.series.y).all(axis=1) & is_past(self.series, self.scoring.burn_in)
        return jnp.sum(has_data).astype(self.series.y.dtype)

    def prior_at(self, point: Vector) -> Prior | None:
        sds = self.options.prior_sd
        return None if sds is None else Prior.at(point, self.coordinates, sds)

    def run(self, point: Vector, *wanted: str, with_noise: bool = False) -> Sensitivity:
        wanted, free = (*wanted, *self.kind.needs(self.scoring)), self.options.free
        return sensitivity(
            self.series, self.scoring, free, self.coordinates.params, point, wanted, with_noise
        )

    def as_fitted(self, run: Sensitivity) -> Sensitivity:
        """In the form that the objective works on."""
        return run if self.is_compact else run.in_full()

    def unknown(self) -> Quadratic:
        """Shaped as `evaluate`'s result, and worse than any."""
        zero = jnp.zeros_like(self.coordinates.start)
        curvature: arrow.Curvature
        if self._sharing is not None and self.is_compact:
            places = jax.tree.map(jnp.asarray, self._sharing.places)
            (records, own), shared = places.own.shape, len(places.shared)
            shapes = ((shared, shared), (records, own, shared), (records, own, own))
            curvature = Arrow._make([*(jnp.zeros(shape, zero.dtype) for shape in shapes), places])
        else:
            curvature = linalg.dense(zero)
        infinity = jnp.full((), np.inf, zero.dtype)
        blank = Quadratic(infinity, zero, curvature, infinity)
        return blank._replace(anchor=blank if self.kind.is_anchored else None)

    def evaluate(self, point: Vector, by_anchor: Bool[Array, ""] | None = None) -> Quadratic:
        """The value is infinite wherever the filter or a derivative fails."""
        run, prior = self.as_fitted(self.run(point)), self.prior_at(point)
        objective = self.kind(self.scoring, run.coverage)
        local = objective.quadratic(run)
        local = local if prior is None else prior.added_to(local, objective.rows)
        if by_anchor is not None and local.anchor is not None:
            local = select(by_anchor, local.anchor._replace(anchor=local.anchor), local)
        is_finite = jnp.isfinite(local.value + local.gradient.sum() + arrow.diagonal(local.curvature).sum())
        return local._replace(value=jnp.where(run.coverage.status.ok & is_finite, local.value, jnp.inf))


def pinned(local: Quadratic, is_pinned: Bool[Array, " free"]) -> Quadratic:
    """With no slope along some coordinates, and so much bend that no step moves them."""
    own = arrow.diagonal(local.curvature)
    stiffness = jnp.where(is_pinned, (own + local.unit) / linalg.epsilon(own) ** 1.5, 0)
    gradient = jnp.where(is_pinned, 0, local.gradient)
    return local._replace(gradient=gradient, curvature=arrow.add_diagonal(local.curvature, stiffness))
