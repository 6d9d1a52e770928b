"""Finds a fit's minimum, and tries again where it has strayed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.status import Status, StatusCode
from .._data.problem import Problem
from .._model.coordinates import Coordinates, Vector
from .._residuals import objectives
from .._residuals.objectives import Quadratic
from .._residuals.sensitivity import Sensitivity, sensitivity
from .gauss_newton import select
from .minimize import Minimum, minimize
from .options import FitOptions
from .prior import Prior


class Landscape:
    """The objective of one fit, prior included, as a function of the unconstrained coordinates."""

    def __init__(self, problem: Problem, options: FitOptions) -> None:
        self.problem, self.options, self.scoring = problem, options, options.scoring
        self.coordinates = Coordinates(problem.layout, problem.values, options.free)
        self.kind = objectives.named(self.scoring.objective)

    def prior_at(self, point: Vector) -> Prior | None:
        sds = self.options.prior_sd
        return None if sds is None else Prior.at(point, self.coordinates, sds)

    def run(self, point: Vector, *wanted: str, with_noise: bool = False) -> Sensitivity:
        wanted = (*wanted, *self.kind.needs(self.scoring))
        return sensitivity(self.problem, self.scoring, self.coordinates.params, point, wanted, with_noise)

    def objective(self, run: Sensitivity) -> objectives.Objective:
        return self.kind(self.scoring, run.coverage, self.problem.y.dtype)

    def evaluate(self, point: Vector) -> Quadratic:
        """The value is infinite wherever the filter or a derivative fails."""
        run, prior = self.run(point), self.prior_at(point)
        objective = self.objective(run)
        local = objective.quadratic(run.residuals, run.slopes)
        local = local if prior is None else prior.added_to(local, objective.rows)
        is_finite = jnp.isfinite(local.value + local.gradient.sum() + local.curvature.sum())
        return local._replace(value=jnp.where(run.coverage.status.ok & is_finite, local.value, jnp.inf))


class Found(NamedTuple):
    minimum: Minimum
    fell_back: Bool[Array, ""]


def search(landscape: Landscape, start: Float[Array, " entries"]) -> Found:
    """If an anchored objective gets lost, or its anchor contradicts it, the anchor alone is fitted."""
    problem, options, coordinates = landscape.problem, landscape.options, landscape.coordinates
    rows = jnp.sum(~jnp.isnan(problem.y[options.scoring.burn_in :]).all(axis=1)).astype(start.dtype)
    is_anchored, first = landscape.kind.is_anchored, coordinates.point_of(start)

    def attempt(evaluate: Callable[[Vector], Quadratic]) -> Minimum:
        return minimize(evaluate, coordinates, first, options.optimizer, options.max_steps, rows, is_anchored)

    if not is_anchored:
        return Found(attempt(landscape.evaluate), jnp.bool_(False))

    def again(carry: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        last, attempts = carry

        def evaluate(point: Vector) -> Quadratic:
            local = landscape.evaluate(point)
            value = jnp.where(jnp.isfinite(local.value), local.anchor.value, jnp.inf)
            return select(attempts == 0, local, local.anchor._replace(value=value, anchor=local.anchor))

        minimum = attempt(evaluate)
        return minimum._replace(steps=last.steps + minimum.steps), attempts + 1

    def is_due(carry: tuple[Minimum, Array]) -> Array:
        last, attempts = carry
        is_lost = (last.status.code == int(StatusCode.STALLED)) | (
            last.status.code == int(StatusCode.NO_MINIMUM)
        )
        return (attempts == 0) | ((attempts == 1) & (is_lost | (last.status.ok & last.has_strayed)))

    # A loop, so that both attempts share one compiled optimiser.
    no, zero = jnp.bool_(False), jnp.int32(0)
    blank = Minimum(first, rows, jnp.zeros(len(first), bool), zero, Status(zero, zero), no)
    minimum, attempts = jax.lax.while_loop(is_due, again, (blank, zero))
    return Found(minimum, attempts > 1)
