"""The particles' likelihood and quantile residuals, for one series or for records."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base.status import Status, first_of
from .._data.pool import Pool, Series, is_past, over_records
from .._data.problem import Problem
from .._particles import bootstrap
from .._particles.particles import Particles
from .._xla.compiling import compiled


def _by_row(series: Series, particles: Particles, keep: Callable[..., Any]) -> tuple[Any, Status]:
    def run(problem: Problem, params: PyTree, record: Any = 0) -> tuple[Any, Status]:
        return bootstrap.run(problem.system(params), problem, particles, keep, record)[1:]

    kept, status = over_records(series, run, numbers=isinstance(series, Pool))
    return kept, first_of(series.status(), status)


@compiled
def particle_loss(series: Series, particles: Particles, burn_in: int) -> tuple[Float[Array, ""], Status]:
    terms, status = _by_row(series, particles, lambda row: row.log_likelihood)
    return jnp.where(status.failed, jnp.inf, -jnp.sum(jnp.where(is_past(series, burn_in), terms, 0))), status


@compiled
def particle_residuals(
    series: Series, particles: Particles, burn_in: int
) -> tuple[Float[Array, "rows channels"], Status]:
    """0 where not scored."""
    ranks, status = _by_row(series, particles, lambda row: row.ranks)
    is_scored = is_past(series, burn_in)[:, None] & ~jnp.isnan(series.y)
    return jnp.where(is_scored, ranks.residuals()[0], 0), status
