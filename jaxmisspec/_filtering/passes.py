"""Chooses the fastest way to filter all rows. Every way gives the result of `recursion.scan`, to rounding."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.status import Status
from .._data.problem import Problem
from .._kalman.step import Step
from .._model.system import System
from .._xla import switch
from .._xla.compiling import is_under_transform
from . import batched, lean, recursion, steady_state

# A running sum rounds worse than a sum by halves.
_MOST_SINGLE_PRECISION_TERMS = 1024


def scan(system: System, problem: Problem, keep: Callable[[Step], Any]) -> tuple[Any, Status]:
    return scan_to_end(system, problem, keep, keeps_last=False)[1:]


def total(
    system: System, problem: Problem, term: Callable[[Step], Float[Array, ""]]
) -> tuple[Float[Array, ""], Status] | None:
    """The sum of a term over the rows, or NaN after a bad one. None where `scan` serves better.

    A batch is bound by memory, so it gains by keeping nothing for each row.
    """
    is_exact = problem.y.dtype == np.float64 or len(problem.y) <= _MOST_SINGLE_PRECISION_TERMS
    if not (switch.is_tuned() and is_under_transform() and is_exact) or steady_state.pays(system, problem):
        return None
    loop = recursion.loop_of(system, problem, term)

    def advance(carry: tuple[Any, Array], *row: Any) -> tuple[tuple[Any, Array], None]:
        belief, (value, health) = loop.advance(carry[0], *row)
        return (belief, carry[1] + value + jnp.where(health.is_sound, 0, jnp.nan)), None

    summing = loop._replace(advance=advance, first=(loop.first, jnp.zeros((), system.dtype)))  # type: ignore[arg-type]
    (_, value), _ = batched.run(summing, steady_state.has_fixed_gains(system, problem), keeps_last=True)
    return value, loop.status_of_start


def scan_with_slopes(
    system: System, problem: Problem, keep: Callable[[Step], Any], directions: int
) -> tuple[Any, Status]:
    """`scan`, for a caller that differentiates it in forward mode in so many directions."""
    if not (
        switch.is_tuned()
        and steady_state.pays(system, problem, directions)
        and steady_state.has_fixed_gains(system, problem)
    ):
        if patterns := lean.patterns_if_it_pays(system, problem, directions):
            return lean.scan_to_end(system, problem, keep, patterns)[1:]
        return recursion.scan(system, problem, keep)
    loop = recursion.loop_of(system, problem, keep)
    _, (kept, health) = steady_state.scan(system, problem, keep, loop, has_slopes=True)
    return kept, loop.status(health)


def scan_to_end(
    system: System,
    problem: Problem,
    keep: Callable[[Step], Any],
    first: Any = None,
    keeps_last: bool = True,
) -> tuple[Any, Any, Status]:
    recursion.defer_checks(system, problem)
    may_settle, may_be_batched = steady_state.pays(system, problem), is_under_transform()
    if not switch.is_tuned() or not (may_settle or may_be_batched):
        return recursion.scan_to_end(system, problem, keep, first)
    has_fixed_gains = steady_state.has_fixed_gains(system, problem)
    if not has_fixed_gains and not may_be_batched:
        if patterns := lean.patterns_if_it_pays(system, problem):
            return lean.scan_to_end(system, problem, keep, patterns, first, keeps_last)
        system.is_fused |= system.states <= lean.MOST_DENSE_STATES and problem.method.is_kalman_filter
        return recursion.scan_to_end(system, problem, keep, first)
    loop = recursion.loop_of(system, problem, keep, first)
    settling = functools.partial(steady_state.scan, system, problem, keep, loop)
    if may_be_batched:
        alone = settling if may_settle and has_fixed_gains else None
        last, (kept, health) = batched.run(loop, has_fixed_gains, keeps_last, alone)
    else:
        last, (kept, health) = settling()
    return last, kept, loop.status(health)
