"""How the residuals move with each free parameter, and with the level of each noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .._data.problem import Problem
from .scoring import Coverage, Residuals, Scoring, collect

NOISES = ("transition_cov", "observation_cov")


class Sensitivity(NamedTuple):
    residuals: Residuals
    slopes: Residuals  # With the free parameters on a leading axis
    noise_slopes: Residuals  # The same for the logarithms of the two noises' levels, if asked for
    coverage: Coverage


def sensitivity(
    problem: Problem,
    scoring: Scoring,
    params_at: Callable[[Float[Array, " free"]], PyTree],
    point: Float[Array, " free"],
    wanted: tuple[str, ...],
    with_noise: bool = False,
) -> Sensitivity:
    """The residuals at `params_at(point)` and their derivatives, from one forward-mode pass."""
    free = len(point)
    directions = free + len(NOISES) * with_noise
    checks.fits_in_memory(
        f"The derivatives of {problem.y.size:,} residuals at {scoring.lags} lags in {free:,} parameters",
        (directions + 1) * (problem.y.size * (scoring.lags + 2 * len(wanted)) + 4 * directions),
        point.dtype,
        "Free fewer parameters, use fewer lags, or minimise `loss` with jax.grad.",
    )

    def run(position: Float[Array, " directions"]) -> tuple[Residuals, Any]:
        system = problem.system(params_at(position[:free]))
        if with_noise:
            system.noise_factors = 1 + position[free:]
        residuals, coverage = collect(system, problem, scoring.burn_in, *wanted)
        return residuals, (residuals, coverage)

    position = jnp.pad(point, (0, directions - free))
    slopes, (residuals, coverage) = jax.jacfwd(run, has_aux=True)(position)
    slopes = jax.tree.map(lambda slope: jnp.moveaxis(slope, -1, 0), slopes)
    of_parameters = jax.tree.map(lambda slope: slope[:free], slopes)
    return Sensitivity(residuals, of_parameters, jax.tree.map(lambda slope: slope[free:], slopes), coverage)
