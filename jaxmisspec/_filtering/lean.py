"""Filters a large model by the textbook's equations, with sparse Jacobians, wherever they lose few digits.

The full step guards against a wide prior, a precise sensor and a diffuse start, and most rows need none of
that. So each block of rows is tried without it, and is filtered again in full if a check fails.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._base.status import Status
from .._data.problem import Problem
from .._kalman import sparse, square_root
from .._kalman.extended import EKF
from .._kalman.linear import Channels, State, linearize
from .._kalman.sparse import Pattern, Rows
from .._kalman.step import Step
from .._kalman.update import Belief, Surprise
from .._model.system import System
from .._xla import fusion, sparsity, switch, takeover
from .._xla.compiling import is_under_transform
from . import recursion, steady_state
from .recursion import Row, where_real

_BLOCK = 16
_FEWEST_ROWS = 8 * _BLOCK
# Measured on a CPU: up to this many states, one kernel beats the libraries on dense matrices too.
MOST_DENSE_STATES = 16
# The covariance is read and written once for this many channels.
_GROUP = 8
# Measured roughly, for each entry of the covariance and of its derivatives, in each row.
_SECONDS_SAVED_ON_AN_ENTRY = 2e-8

Square = Float[Array, "states states"]


class Patterns(NamedTuple):
    """None for a dense Jacobian."""

    transition: Pattern | None
    observation: Pattern | None


def patterns_if_it_pays(system: System, problem: Problem, directions: int = 0) -> Patterns | None:
    """None where this path does not apply, or another serves better."""
    fewest_states = linalg.MOST_FUSED_STATES if directions else MOST_DENSE_STATES
    if system.states <= fewest_states or len(problem.y) < _FEWEST_ROWS or is_under_transform():
        return None
    is_plain = not (system.has_law or system.has_constraint or system.has_feedback) and system.tangent is None
    is_kalmans = type(problem.method) is EKF and problem.method.is_kalman_filter and is_plain
    if not (switch.is_tuned() and jax.default_backend() == "cpu" and is_kalmans) or system.may_be_exact:
        return None
    x, u = system.initial_mean, system.first_input
    if jax.eval_shape(system.observation_cov, x, u).ndim > 1:
        return None
    # A diffuse start's square root may go only if no later row can ask for more digits than the present one.
    if system.is_diffuse.any() and not steady_state.has_fixed_gains(system, problem):
        return None
    transition, observation = (sparsity.pattern(f, x, u) for f in (system.transition, system.observation))
    found = Patterns(
        transition if sparse.is_sparse(transition, may_have_long_rows=True) else None,
        observation if sparse.is_sparse(observation, may_have_long_rows=False) else None,
    )
    # Measured: with dense Jacobians only a diffuse start's square root leaves anything to gain.
    may_be_dense = system.is_diffuse.any() and system.states <= MOST_DENSE_STATES
    if (found.transition is None and not may_be_dense) or (
        found.observation is None and system.channels > _GROUP
    ):
        return None
    # Both steps must be compiled, which one short call would not repay.
    entries = len(problem.y) * system.states**2 * (1 + directions) * (4 if system.is_diffuse.any() else 1)
    return found if takeover.is_worth_compiling(_SECONDS_SAVED_ON_AN_ENTRY * entries) else None


def _absorb(belief: tuple[State, Square], group: tuple[Rows, Channels, Channels]) -> tuple[Any, Any]:
    """Adds a few channels to the change in the mean and to the covariance."""
    (shift, cov), (slope, innovation, noise) = belief, group

    def one(carry: tuple[State, Array], channel: tuple[Any, ...]) -> tuple[Any, Any]:
        (shift, spreads), (index, v, r) = carry, channel
        spread = spreads[index]
        links = slope.times(spread[:, None])
        error, variance = v - slope.times(shift[:, None])[index, 0], links[index, 0] + r
        gain = spread / variance
        return (shift + gain * error, spreads - links * gain[None]), (gain, spread, error, variance)

    channels = np.arange(len(noise), dtype=np.int32), innovation, noise
    (shift, _), (gains, spreads, *surprise) = linalg.short_scan(one, (shift, slope.times(cov)), channels)
    for gain, spread in zip(gains, spreads, strict=True):
        cov -= linalg.outer(gain, spread)
    return (shift, cov), surprise


def _update(
    cov: Square, slope: Rows, innovation: Channels, noise: Channels, observed: Bool[Array, " channels"]
) -> tuple[State, Square, Channels, Channels]:
    """The change in the mean, the covariance, and each channel's error with its variance."""
    count = -(-len(noise) // _GROUP)
    spare = -len(noise) % count

    def in_groups(rows: Any, filler: int = 0) -> Array:
        rows = jnp.pad(rows, [(0, spare)] + [(0, 0)] * (rows.ndim - 1), constant_values=filler)
        return rows.reshape(count, -1, *rows.shape[1:])

    slope = jax.tree.map(in_groups, slope._replace(values=jnp.where(observed[:, None], slope.values, 0)))
    groups = slope, in_groups(innovation), in_groups(jnp.where(observed, noise, 1), 1)
    scan = linalg.short_scan if count == 1 else jax.lax.scan
    (change, cov), (error, variance) = scan(_absorb, (jnp.zeros_like(cov[0]), cov), groups)
    return change, cov, error.ravel()[: len(noise)], variance.ravel()[: len(noise)]


def _variances(cov: Square) -> State:
    return cov.ravel()[:: len(cov) + 1]


def _step(system: System, patterns: Patterns, belief: Belief, row: Any) -> tuple[Step, Bool[Array, ""]]:
    """The step, with covariances that are symmetric only to rounding, and whether it can stand."""
    mean, transition = sparse.linearize_sparsely(system.transition, belief.mean, row.u, patterns.transition)
    shocks = system.transition_cov(belief.mean, row.u)
    # A loop, or XLA would compute the first product again for each term of the second.
    cov = jax.lax.fori_loop(0, 2, lambda _, cov: transition.times(cov.T), belief.cov) + linalg.dense(shocks)

    value, (slope, _) = sparse.linearize_sparsely(system.observation, mean, row.u, patterns.observation)
    noise, observed = system.observation_cov(mean, row.u), ~jnp.isnan(row.y)
    innovation = jnp.where(observed, system.innovation(row.y, value, observed), 0)
    change, updated, error, variance = _update(cov, slope, innovation, noise, observed)

    # The update loses the digits by which the terms of a prediction's variance outweigh the noise.
    reach = slope._replace(values=jnp.abs(slope.values)).times(jnp.sqrt(_variances(cov))[:, None])[:, 0]
    is_accurate = jnp.all(reach**2 * linalg.epsilon(cov) ** 0.25 < noise)
    is_sound = jnp.all((variance > 0) & (variance < jnp.inf)) & jnp.all(linalg.diagonal(shocks) >= 0)
    is_sound &= jnp.isfinite(mean + change + jnp.sqrt(_variances(updated))).all() & system.goes_forward(row.u)
    # XLA drops the dense Jacobians unless the caller keeps them.
    step = Step(
        Belief(mean, cov),
        Belief(mean + change, updated),
        change,
        observed,
        innovation,
        jnp.where(observed, innovation - slope.times(change[:, None])[:, 0], 0),
        Surprise(error, variance, None),
        linearize(system.observation, mean, row.u)[1],
        noise,
        jnp.bool_(True),
        transition=linearize(system.transition, belief.mean, row.u)[1],
        prediction=value,
    )
    return step, is_sound & (is_accurate | ~row.is_real)


def scan_to_end(
    system: System,
    problem: Problem,
    keep: Callable[[Step], Any],
    patterns: Patterns,
    first: Any = None,
    keeps_last: bool = False,
) -> tuple[Any, Any, Status]:
    """As `recursion.scan_to_end`. The last belief is right only with `keeps_last`."""
    system.is_fused = True  # The lean loop is one kernel, even where the full one calls libraries.
    loop = recursion.loop_of(system, problem, keep, first)
    system.is_fused = system.states <= MOST_DENSE_STATES
    is_diffuse = loop.first.unknown is not None

    def as_carried(belief: Belief) -> Any:
        blank = jax.tree.map(jnp.zeros_like, loop.first)
        return blank._replace(mean=belief.mean, cov=linalg.symmetrize(belief.cov))

    def advance(belief: Belief, row: Row) -> tuple[Belief, Any]:
        step, stands = _step(system, patterns, belief, row)
        shown = step._replace(
            prior=as_carried(step.prior),
            posterior=as_carried(step.posterior),
            surprise=step.surprise._replace(is_diffuse=jnp.zeros_like(step.observed) if is_diffuse else None),
        )
        belief = where_real(row.is_real if keeps_last else None, step.posterior, belief)
        return belief, ((keep(shown), loop.checkup.of_step(shown)), stands)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def attempt(belief: Any, rows: Any) -> tuple[Any, Bool[Array, ""]]:
        start = Belief(*square_root.fold(belief)[:2])
        last, (kept, stands) = fusion.as_one_kernel(lambda: jax.lax.scan(advance, start, rows))
        # No update damps the difference between the two halves, so a fast-growing state magnifies it.
        sds = jnp.sqrt(_variances(last.cov))
        is_symmetric = jnp.abs(last.cov - last.cov.T) <= linalg.epsilon(sds) ** 0.7 * linalg.outer(sds, sds)
        return (
            where_real(rows.is_real[0], as_carried(last), belief),
            kept,
        ), stands.all() & is_symmetric.all()

    def take_block(carry: tuple[Any, Any, Any], rows: Any) -> tuple[Any, Any]:
        belief, wait, patience = carry
        is_tried = (wait <= 0) & (not is_diffuse or ~rows.is_first[0] & jnp.all(belief.unknown == 0))
        blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(belief, rows))
        result, stands = jax.lax.cond(is_tried, lambda: attempt(belief, rows), lambda: blank)
        belief, kept = jax.lax.cond(
            stands,
            lambda: result,
            lambda: fusion.as_one_kernel(lambda: jax.lax.scan(loop.advance, belief, rows)),
        )
        # Each failure in a row lengthens the wait, so a model that always fails loses next to nothing.
        has_failed = is_tried & ~stands
        wait = jnp.where(has_failed, patience - 1, wait - 1)
        return (belief, wait, jnp.where(stands, 1, jnp.where(has_failed, 4 * patience, patience))), kept

    blocks = recursion.in_blocks(loop.rows._replace(is_real=None), _BLOCK)
    blocks = blocks._replace(is_real=recursion.real_in_blocks(problem, _BLOCK))
    (last, *_), outputs = jax.lax.scan(take_block, (loop.first, np.int32(0), np.int32(1)), blocks)
    kept, health = recursion.out_of_blocks(outputs, len(problem.y))
    return last, kept, loop.status(health)
