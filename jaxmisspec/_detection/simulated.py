"""A Monte Carlo test: the data's statistic among those of series drawn from the model.

They pass through the same filter, with the same inputs and gaps, so its error and their length cancel.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._base import checks, tables
from .._base.status import Status, StatusCode, status_if
from .._data.pool import Pool, Series, over_records, states_of
from .._data.problem import Problem
from .._filtering.smoother import _smooth
from .._innovations.of_particles import particle_residuals
from .._innovations.residuals import Coverage, collect, status_of_data
from .._innovations.scoring import Scoring
from .._particles.bootstrap import as_key
from .._particles.particles import Particles
from .._residuals import statistics
from .._residuals.sizes import moments_for
from .._simulation.simulate import draw, draw_with_filter_noise
from .._xla import fusion
from .._xla.compiling import compiled
from ..laws._quantiles import scrambled

# The series that run side by side hold about this many numbers, and so stay in the cache.
_NUMBERS_AT_ONCE = 2**21


class Simulated(NamedTuple):
    p_value: Float[Array, ""]
    plain_p_value: Float[Array, ""]  # By the χ² law
    plain_rate: Float[Array, ""]  # At which that rejects the simulated series
    used: Int[Array, ""]  # How many of them the filter could run on

    def in_words(self, level: float, is_rejected: bool) -> str:
        count, rate = int(self.used), float(self.plain_rate)
        words = f"The p-value ranks the data among {count:,} series simulated from the model"
        if is_rejected:
            is_least = float(self.p_value) * (count + 1) < 1.5
            least = " It cannot be smaller with so many." * is_least
            return f"{words}, so it allows for the filter's own error.{least}"
        if not self.plain_p_value < level:
            return f"{words}."
        plain = tables.p_text(self.plain_p_value)
        words += f". The plain test rejects ({plain}), but it rejects {rate:.0%} of those too."
        if rate < level + 3 * math.sqrt(level * (1 - level) / count):
            return words
        return (
            f"{words} So its p-value does not hold for this filter on these rows, and is no evidence against "
            "the model."
        )


def read_simulations(simulations: Any, key: Any, level: Any) -> tuple[int | None, UInt32[Any, " 2"] | None]:
    if simulations is None:
        if key is not None:
            raise ValueError("key only draws the `simulations`. Give simulations=199 too, or leave key out.")
        return None, None
    count = checks.whole_number("simulations", simulations, 1)
    if not isinstance(level, jax.core.Tracer) and count < (least := math.ceil(1 / level - 1 - 1e-6)):
        raise ValueError(
            f"simulations={count} could never reject at level={level:g}. Give at least {least}, such as "
            f"{10 * least + 9}."
        )
    return count, None if key is None else jax.random.bits(checks.random_key(key), (2,), np.uint32)


def _test(series: Series, scoring: Scoring, particles: Particles | None) -> tuple[Array, Array]:
    if particles is None:
        residuals, coverage = collect(series, scoring, scoring.tested)
        values = residuals.tested
    else:
        values, status = particle_residuals(series, particles, scoring.burn_in)
        coverage = Coverage.of(series, scoring, None, status)
    whiteness = moments_for(scoring, coverage)
    statistic = statistics.verdict_statistic(whiteness, values)
    return jnp.where(status_of_data(coverage, scoring).failed, jnp.nan, statistic), whiteness.size


def _drawn_like(series: Series, key: Array) -> Series:
    def run(problem: Problem, _: PyTree, record: Any = 0) -> tuple[Any, Status]:
        system, rows, own = problem.system(), len(problem.y), jax.random.fold_in(key, record)
        if problem.model.simulator is not None:
            drawn = draw(problem.model, problem.layout, problem.values, rows, own, problem.inputs)
            y, inputs = drawn.observations, drawn.inputs
        else:
            # A diffuse start has no law. Where the model bends, or counts, the level matters.
            if system.is_diffuse.any():
                first = _smooth(problem, False, None).means[0]
                system.initial_mean = jnp.where(
                    system.is_diffuse & jnp.isfinite(first), first, system.initial_mean
                )
            y, inputs = draw_with_filter_noise(system, rows, own)[1], problem.inputs
        # What is left of a failed simulation must not pass for a series with gaps.
        y = jnp.where(jnp.isnan(problem.y), jnp.nan, jnp.where(jnp.isnan(y), jnp.inf, y))
        return (y, inputs), status_if(jnp.zeros((), bool), StatusCode.OK)

    y, inputs = over_records(series, run, numbers=isinstance(series, Pool))[0]
    return series._replace(y=y, inputs=inputs)


@compiled
def simulate_test(
    series: Series,
    scoring: Scoring,
    particles: Particles | None,
    count: int,
    key_data: UInt32[Any, " 2"] | None,
    seen: tuple[Array, Array, Array],
) -> tuple[Simulated, Status]:
    """`seen` is the data's statistic, its degrees of freedom, and the level."""
    fusion.decline()
    series, (statistic, degrees, level) = jax.tree.map(_held, series), jax.lax.stop_gradient(seen)
    checks.fits_in_memory(f"simulations={count:,}", 16 * count, series.y.dtype, "Use fewer.")
    if key_data is None:  # One key for all data would make its own luck every test's.
        rises = (series.y[1:] > series.y[:-1]).ravel()
        mark = jnp.sum(
            jnp.where(rises, scrambled(jnp.arange(len(rises), dtype=np.uint32)), 0), dtype=np.uint32
        )
        key_data = jnp.stack([mark, mark])
    numbers = series.y.size * (scoring.lags + (64 if scoring.laws else 8)) + 12 * states_of(series) ** 2
    numbers += 0 if particles is None else 16 * particles.count
    # Even batches, since a remainder would be compiled apart.
    batches = math.ceil(count / max(_NUMBERS_AT_ONCE // numbers, 1))
    keys = jax.random.split(as_key(key_data), (batches, math.ceil(count / batches)))
    tests = jax.lax.map(jax.vmap(lambda key: _test(_drawn_like(series, key), scoring, particles)), keys)
    others, sizes = (values.ravel()[:count] for values in tests)

    # By their p-values, as fitted parameters take degrees of freedom from the data's statistic alone.
    own, theirs = statistics.chi_square_tail(statistic, degrees), statistics.chi_square_tail(others, sizes)
    is_beyond, used = (theirs < own) | (theirs == own) & (others >= statistic), jnp.sum(~jnp.isnan(theirs))
    p_value, rate = (1 + is_beyond.sum()) / (1 + used), jnp.sum(theirs < level) / jnp.maximum(used, 1)
    status = status_if(2 * used < count, StatusCode.FAILED_SIMULATIONS)
    return Simulated(p_value.astype(own.dtype), own, rate.astype(own.dtype), used), status


def _held(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
