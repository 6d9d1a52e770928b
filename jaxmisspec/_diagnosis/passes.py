"""The search's two compiled runs of the filter: one with derivatives, and one that keeps its gains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import linalg
from .._base.status import Status
from .._data.padding import padded, with_zero_rows
from .._data.pool import Series, over_records
from .._data.problem import Problem
from .._filtering import recursion
from .._innovations.residuals import Coverage, Residuals, collect, without_process_noise
from .._innovations.residuals import _instruments as instruments_of
from .._innovations.scoring import Scoring
from .._kalman.step import Step
from .._model.coordinates import Coordinates
from .._model.ode import _Integrator, step_of_row
from .._model.parameters import Entries
from .._xla import fusion
from .._xla.compiling import compiled
from .extension import Moment
from .slots import Slots, Widened
from .terms import Variables

Point = Float[Any, " coordinates"]  # The free parameters', then each slot's coefficient's, then its shape's


class Setting(NamedTuple):
    """A problem, and the terms that are added to it."""

    series: Series
    scoring: Scoring
    free: Entries
    variables: Variables
    changes: Float[Any, "rows inputs"]
    ages: Float[Any, " rows"]
    slots: Slots
    coloured: Int[Any, " colours"]

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.series.layout, self.series.values, self.free)

    def padded(self) -> "Setting":
        """As compiled code takes it. The search itself sees only the true rows."""
        series = padded(self.series)
        if len(series.y) == len(self.ages):
            return self._replace(series=series)
        changes, ages = with_zero_rows((self.changes, self.ages))
        return self._replace(series=series, changes=changes, ages=ages)

    def at(self, point: Point) -> tuple[Series, PyTree]:
        """The widened problem and its parameters."""
        series, count = self.series, len(self.free)
        model = Widened(series.model, self.variables, self.slots, point[count:], self.coloured).as_model()
        inputs = Moment(series.inputs, self.changes, self.ages)
        return series._replace(model=model, inputs=inputs), series.layout.tree_with(
            series.values, self.free, self.coordinates.natural(point[:count])
        )


@compiled
def slopes(
    setting: Setting, point: Point, directions: Float[Any, "directions coordinates"]
) -> tuple[Residuals, Residuals, Coverage]:
    """The residuals, and their derivatives along each direction."""

    def run(move: Float[Array, " directions"]) -> tuple[Residuals, Any]:
        series, params = setting.at(point + jnp.sum(move[:, None] * directions, axis=0))
        residuals, coverage = collect(
            series, setting.scoring, ("standardized", "variance", "deviance"), params
        )
        # A term could gain without limit on a reading that a diffuse start takes.
        residuals = residuals._replace(
            variance=jnp.where(coverage.scored, residuals.variance, 1),
            deviance=jnp.where(coverage.scored, residuals.deviance, 0),
        )
        return residuals, (residuals, coverage._replace(instruments=instruments_of(setting.series)))

    along, (residuals, coverage) = jax.jacfwd(run, has_aux=True)(jnp.zeros(len(directions), point.dtype))
    return residuals, jax.tree.map(lambda slope: jnp.moveaxis(slope, -1, 0), along), coverage


class Trace(NamedTuple):
    """The filter, made linear along its own path."""

    transition: Float[Any, "rows states states"]
    observation: Float[Any, "rows channels states"]
    gain: Float[Any, "rows states channels"]
    whitening: Float[Any, "rows channels channels"]  # From innovations to `standardized`
    standardized: Float[Any, "rows channels"]
    errors: Float[Any, "rows channels"]  # Of the predictions, for hidden readings too
    changes: Float[Any, "rows states"]  # By the update
    noises: Float[Any, "rows equations"]
    before: Float[Any, "rows variables"]  # At the last row's filtered state
    after: Float[Any, "rows variables"]  # At this row's predicted state
    duration: Float[Any, " rows"]  # 1 in discrete time


@compiled
def trace(setting: Setting, point: Point, hidden: Bool[Any, "rows channels"]) -> Trace:
    series, params = setting.at(point)
    variables, given = setting.variables, setting.series.model.transition

    def run(problem: Problem, params: PyTree) -> tuple[Trace, Status]:
        # The mask travels with the inputs, so that it is split among the records as they are.
        moments, is_hidden = problem.inputs
        problem = problem._replace(inputs=moments)
        system, method = problem.system(params), problem.method
        if setting.scoring.runs_free:
            system = without_process_noise(system, problem.system())

        def advance(belief: Any, row: Any) -> tuple[Any, tuple[Trace, Array]]:
            (y, now, is_first, _), observed = row

            def respond(y: Array) -> tuple[tuple[Array, Array], Step]:
                step = method.step(system, belief, y, now, is_first, observed)
                return (step.change, step.standardized), step

            (gain, whitening), step = jax.jacfwd(respond, has_aux=True)(y)
            linear, n = method.linear_transition(system, belief, now), variables.states
            kept = Trace(
                linear.slope,
                step.slope,
                gain,
                whitening,
                step.standardized,
                system.residual(y, system.observation(step.prior.mean, now)),
                step.change[:n],
                jnp.concatenate([linalg.diagonal(linear.noise)[:n], linalg.diagonal(step.noise)]),
                variables.vector(system.p.own, belief.mean[:n], *now),
                variables.vector(system.p.own, step.prior.mean[:n], *now),
                step_of_row(given.dt, now.u, y.dtype)
                if isinstance(given, _Integrator)
                else jnp.ones((), y.dtype),
            )
            return step.posterior, (kept, step.is_sound)

        loop = recursion.loop_of(system, problem, lambda step: None)
        rows = (loop.rows, ~jnp.isnan(problem.y) & ~is_hidden)
        kept, is_sound = fusion.as_one_kernel(lambda: jax.lax.scan(advance, loop.first, rows)[1])
        return kept, loop.status(is_sound)

    return over_records(series._replace(inputs=(series.inputs, hidden)), run, params)[0]
