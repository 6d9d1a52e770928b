"""The numbers behind `filter` and `forecast`, from particles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .._base.status import StatusCode, first_of, status_if, status_of_rows
from .._data.pool import is_past
from .._data.problem import Problem
from .._particles import bootstrap
from .._particles.particles import Particles
from ..laws._quantiles import FIRST_SEED
from .filter_state import FilterState, begin, is_of_model, moved_on, with_random


class Draws(NamedTuple):
    """One reading from each particle."""

    values: Float[Array, "*steps count channels"]

    def interval(self, level: Float[Array, ""]) -> tuple[Array, Array]:
        ordered, count = jnp.sort(self.values, axis=-2), self.values.shape[-2]
        beyond = jnp.floor((1 - level) / 2 * count).astype(np.int32)
        return jnp.take(ordered, beyond, axis=-2), jnp.take(ordered, count - 1 - beyond, axis=-2)


def fields_of_filtered(
    problem: Problem, particles: Particles, burn_in: int, state: FilterState | None, record: Any
) -> dict[str, Any]:
    system, (rows, channels) = problem.system(), problem.y.shape
    size = rows * (2 * system.states * (system.states + channels) + channels * (channels + 8))
    checks.fits_in_memory(f"The output for {rows:,} rows", size, system.dtype, "Pass fewer rows.")
    named = problem._replace(method=particles)  # type: ignore[arg-type]
    if state is None:
        last, kept, status = bootstrap.run(system, problem, particles, lambda row: row, record)
        seed = FIRST_SEED
    else:
        is_foreign = status_if(~is_of_model(state, named, system), StatusCode.OTHER_MODEL)
        assert state._random is not None
        last, kept, status = bootstrap.scan(system, problem, state._random, lambda row: row)
        seed, status = state._random["seed"], first_of(is_foreign, system.status_of_noises(), status)
    status, is_counted = first_of(problem.status(), status), is_past(problem, burn_in)
    standardized, seed = kept.ranks.residuals(seed)
    belief = jax.tree.map(lambda own: own[-1 if problem.length is None else problem.length - 1], kept.updated)
    state = begin(named, system, belief) if state is None else moved_on(state, system, belief)
    log_likelihood, variance = (
        jnp.sum(jnp.where(is_counted, terms, 0)) for terms in (kept.log_likelihood, kept.error_variance)
    )
    return {
        "means": kept.updated.mean,
        "covs": kept.updated.cov,
        "predicted_means": kept.predicted.mean,
        "innovations": kept.innovation,
        "interpolations": kept.interpolation,
        "standardized": jnp.where(jnp.isnan(problem.y), jnp.nan, standardized),
        "log_likelihood": jnp.where(status.failed, -jnp.inf, log_likelihood),
        "status": status,
        "state": with_random(state, last | {"seed": seed}),
        # The whole covariance of the innovation stands as the noise.
        "_prior": kept.predicted,
        "_slopes": jnp.zeros((rows, channels, system.states), system.dtype),
        "_noise": kept.innovation_cov,
        "_outliers": 0.0,
        "effective_sample_size": kept.effective_size,
        "log_likelihood_error": jnp.sqrt(variance),
    }


def fields_of_forecast(
    problem: Problem, particles: Particles, steps: int, future_inputs: PyTree, record: Any
) -> dict[str, Any]:
    system = problem.system()
    size = steps * (3 * particles.count * system.channels + system.states**2 + system.channels**2)
    what = f"A forecast of {steps:,} steps by {particles.count:,} particles"
    checks.fits_in_memory(what, size, system.dtype, "Ask for fewer of either.")
    last, _, status = bootstrap.run(system, problem, particles, lambda row: None, record)
    future_inputs = system.inputs_after(future_inputs)

    def advance(carry: tuple[Array, Array], u: PyTree) -> tuple[tuple[Array, Array], Any]:
        later, of_move, of_readings = jax.random.split(carry[1], 3)
        cloud = bootstrap.move(system, carry[0], u, of_move)
        signals, _, reading = bootstrap.readings(system, cloud, u, of_move)
        drawn = bootstrap.draw_readings(system, cloud, signals, u, of_readings)
        return (cloud, later), (
            bootstrap.belief_of(cloud),
            reading,
            drawn,
            jnp.isfinite(cloud.sum() + drawn.sum()),
        )

    first = last["particles"], bootstrap.as_key(last["key"])
    states, readings, drawn, is_valid = jax.lax.scan(advance, first, future_inputs, length=steps)[1]
    rows, ahead = (
        len(problem.y) if problem.length is None else problem.length,
        status_of_rows(~is_valid, StatusCode.NOT_FINITE),
    )
    ahead = status_if(~ahead.ok, StatusCode.NOT_FINITE, ahead.step + rows)
    return {
        "means": states.mean,
        "covs": states.cov,
        "observation_means": readings.mean,
        "observation_covs": readings.cov,
        "status": first_of(
            problem.status(), status._failure, system.status_of_steps(future_inputs, rows), ahead, status
        ),
        "_predictive": Draws(drawn),
    }
