"""One step of a fit, and what the data say where it ends. Neither holds a model, so both compile fast."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from .._base import arrow, linalg
from .._base.backend import select
from .._correction import uncertainty
from .._data.padding import first_rows
from .._innovations.residuals import Coverage, Residuals
from .._innovations.scoring import Scoring
from .._optimization.gauss_newton import gauss_newton, is_no_worse, newton_step
from .._optimization.landscape import pinned
from .._optimization.secant import Secant
from .._residuals import objectives
from .._residuals.directions import ByRecord, Directions, Sharing
from .._residuals.objectives import Quadratic, Surroundings
from .._residuals.sensitivity import Sensitivity
from .._residuals.statistics import Test
from .._xla.compiling import compiled
from .passes import Point, Setting

_E_FOLDS_A_STEP = 1.5
_NEGLIGIBLE = 1e-4  # On a χ² scale


class Run(NamedTuple):
    residuals: Residuals
    slopes: Residuals  # Zero along the coordinates that are held
    coverage: Coverage
    sharing: Sharing | None

    def sensitivity(self) -> Sensitivity:
        directions = (
            Directions() if self.sharing is None else ByRecord(self.sharing, self.coverage.timeline.record)
        )
        no_noise = jax.tree.map(lambda slope: slope[:0], self.slopes)
        return Sensitivity(self.residuals, self.slopes, no_noise, self.coverage, directions)

    def trimmed(self, rows: int) -> "Run":
        """Without the padding."""
        names = ("y", "scored", "instruments")
        coverage = self.coverage._replace(**first_rows({n: getattr(self.coverage, n) for n in names}, rows))
        slopes = jax.tree.map(lambda slope: slope[:, :rows], self.slopes)
        return Run(first_rows(self.residuals, rows), slopes, coverage, self.sharing)

    def on_rows(self, is_counted: Bool[Array, " rows"]) -> "Run":
        def keep(values: Array, blank: int = 0) -> Array:
            return jnp.where(jnp.broadcast_to(is_counted[:, None], values.shape), values, blank)

        residuals = Residuals(
            keep(self.residuals.standardized), keep(self.residuals.variance, 1), keep(self.residuals.deviance)
        )
        coverage = self.coverage._replace(scored=self.coverage.scored & is_counted[:, None])
        return Run(residuals, jax.tree.map(keep, self.slopes), coverage, self.sharing)


class Kinds(NamedTuple):
    """How each coordinate may move."""

    is_unbounded: Bool[Any, " coordinates"]
    is_boxed: Bool[Any, " coordinates"]
    is_coefficient: Bool[Any, " coordinates"]  # Of a term. The residuals are nearly linear in it


class Descent(NamedTuple):
    trial: Point
    point: Point  # The best so far
    local: Quadratic
    secant: Secant
    optimizer: optax.OptState
    distance: Float[Any, ""]  # The deviance that a Newton step expects to gain

    @classmethod
    def before_any_step(cls, point: Point) -> "Descent":
        blank: Any = np.zeros((len(point),) * 2, point.dtype)
        infinity: Any = np.full((), np.inf, point.dtype)
        secant = Secant(blank, blank[0], jax.device_get(jnp.int32(0)))
        state = jax.device_get(jax.jit(gauss_newton(blank).init)(point))
        return cls(point, point, Quadratic(infinity, blank[0], blank, infinity), secant, state, infinity)


@compiled
def step(last: Descent, run: Run, scoring: Scoring, kinds: Kinds, is_counted: Bool[Any, " rows"]) -> Descent:
    """Takes in the run at `last.trial`, and chooses the next trial by damped Gauss-Newton."""
    slopes, trial = run.on_rows(is_counted).sensitivity().in_full(), last.trial
    local = objectives.BY_NAME[scoring.objective](scoring, slopes.coverage).quadratic(slopes)
    own = arrow.diagonal(local.curvature)
    is_sound = run.coverage.status.ok & jnp.isfinite(local.value + local.gradient.sum() + own.sum())
    local = local._replace(value=jnp.where(is_sound, local.value, jnp.inf))

    def is_outward(point: Point, gradient: Point) -> Array:
        return jnp.where(kinds.is_boxed, gradient * point < 0, ~kinds.is_unbounded & (gradient > 0))

    # A value that is as good as at its bound goes no further, so that a later term can call it back.
    slope = jnp.abs(local.gradient)
    local = pinned(
        local, is_outward(trial, local.gradient) & (own < slope) & (slope < _NEGLIGIBLE * local.unit)
    )
    is_better = is_no_worse(local.value, last.local.value)
    secant = last.secant.after(trial - last.point, last.local, local, is_better)
    point, best = select(is_better, (trial, local), (last.point, last.local))
    curvature = select(secant.distrust > 0, secant.curvature, best.curvature)
    newton = newton_step(
        best.gradient, curvature, jnp.where(is_outward(point, best.gradient), jnp.abs(best.gradient), 0)
    )

    error = jnp.where(own > 0, jnp.sqrt(linalg.divide(2 * local.unit, own, own > 0)), 1)
    reach = jnp.maximum(jnp.abs(trial), jnp.where(kinds.is_coefficient, 1000, 3).astype(error.dtype) * error)
    move, state = gauss_newton(local.curvature).update(
        local.gradient,
        last.optimizer,
        trial,
        value=local.value,
        curvature=secant.curvature,
        reach=jnp.where(kinds.is_unbounded, reach, _E_FOLDS_A_STEP),
    )
    return Descent(
        trial + move, point, best, secant, state, -linalg.dot(best.gradient, newton) / (2 * best.unit)
    )


class Assessment(NamedTuple):
    values: Float[Any, " coordinates"]  # In their own units
    stderr: Float[Any, " coordinates"]
    inflation: Float[Any, " coordinates"]  # The variance that the data show, over what the likelihood claims
    test: Test


@compiled
def assess(setting: Setting, point: Point, run: Run) -> Assessment:
    scoring, count, coordinates = setting.scoring, len(setting.free), setting.coordinates
    objective, slopes = objectives.BY_NAME[scoring.objective](scoring, run.coverage), run.sensitivity()
    covariance, information = objective.precision(slopes.in_full(), Surroundings(None, lambda: point))
    assert not isinstance(information, arrow.Arrow)
    own, spread = linalg.diagonal(information), linalg.diagonal(linalg.regular_inverse(information))

    def natural(point: Point) -> Array:
        return jnp.concatenate([coordinates.natural(point[:count]), *setting.slots.natural(point[count:])])

    stderr = jnp.sqrt(linalg.diagonal(linalg.congruence(jax.jacfwd(natural)(point), covariance)))
    is_known = (own > 0) & (own * spread < 1e-3 / linalg.ridge(own)) & ~jnp.isnan(stderr)
    inflation = jnp.where(is_known, linalg.diagonal(covariance) * objective.rows / (2 * spread), 1)
    test = uncertainty.structure_test(slopes, scoring, None, jnp.zeros(len(point), bool)).test
    return Assessment(natural(point), jnp.where(is_known, stderr, jnp.inf), jnp.maximum(inflation, 1), test)
