"""Stops updating the covariances of a large, linear, time-invariant model once they have settled.

Rows go in blocks. A block reuses the gain if the covariance is at its fixed point, to rounding, and the same
channels are observed. Its cost is then quadratic in the states, not cubic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._data.problem import Problem
from .._kalman import constraint
from .._kalman.linear import Channels
from .._kalman.step import Step, gaussian_update, interpolation, moved, with_contradictions
from .._kalman.update import Belief
from .._model.system import System, linearize
from .._xla import tracing
from .health import Health
from .recursion import Loop, in_blocks, out_of_blocks, real_in_blocks, where_real

_BLOCK_DOUBLINGS = 5
_BLOCK = 2**_BLOCK_DOUBLINGS
_SETTLED_ROUNDINGS = 64
# An error in the covariance must halve within 2⁸ rows.
_DOUBLINGS = 8
# Measured on a CPU: with fewer, a fit gains less than the longer compilation costs.
_FEWEST_DIFFERENTIATED_PRODUCTS = 2**23


class _Memory(NamedTuple):
    step: Step
    gain: Float[Array, "states channels"]
    whitener: Float[Array, "channels channels"]  # From the innovation to each channel's own error
    is_settled: Bool[Array, ""]
    decay: Float[
        Array, "states states"
    ]  # Of an error, over the rows for which the covariance has stood still


def pays(system: System, problem: Problem, directions: int = 0) -> bool:
    """Whether this path applies, given `has_fixed_gains`, to a pass with so many derivatives."""
    is_costly = directions * system.states**3 * len(problem.y) >= _FEWEST_DIFFERENTIATED_PRODUCTS
    is_large = (
        system.states > linalg.MOST_FUSED_STATES or is_costly
    ) and system.channels <= 2 * system.states
    return is_large and not system.is_diffuse.any() and len(problem.y) >= 4 * _BLOCK


def has_fixed_gains(system: System, problem: Problem) -> bool:
    """Whether the filter is Kalman's, on Jacobians and noises that need neither the state nor the input."""

    def matrices(x: Array, u: PyTree) -> list[Array]:
        slopes = [linearize(function, x, u)[1] for function in (system.transition, system.observation)]
        return [*slopes, system.transition_cov(x, u), system.observation_cov(x, u)]

    is_plain = not (system.has_law or system.may_have_equalities) and system.tangent is None
    is_kalmans = problem.method.is_kalman_filter and is_plain
    return is_kalmans and tracing.is_constant(matrices, system.initial_mean, system.first_input)


@jax.custom_jvp
def _one_unless_differentiated(cov: Array) -> Array:
    return jnp.ones((), cov.dtype)


# A covariance can be still while its derivative moves on, until that too has been forgotten.
_one_unless_differentiated.defjvp(lambda covs, _: (jnp.zeros((), covs[0].dtype),) * 2)


def _squared(matrix: Float[Array, "n n"], times: int) -> Float[Array, "n n"]:
    return jax.lax.fori_loop(0, times, lambda _, power: linalg.matmul(power, power), matrix)


def _remember(
    system: System, block_ago: Belief, belief: Belief, step: Step, decay: Float[Array, "states states"]
) -> _Memory:
    """What a step from `belief` does to any innovation, and whether the covariance is at its fixed point."""

    def respond(innovation: Array) -> tuple[Array, Array]:
        change, surprise = gaussian_update(
            system, step.predicted, innovation, step.slope, step.noise, step.observed
        )
        return change.mean, surprise.error

    gain, whitener = jax.jacfwd(respond)(jnp.zeros_like(step.innovation))
    transition = linearize(system.transition, system.initial_mean, system.first_input)[1]
    slope = jnp.where(step.observed[:, None], step.slope, 0)
    closed_loop = transition - linalg.matmul(gain, linalg.matmul(slope, transition))
    covs, closed_loop = jax.lax.stop_gradient(((block_ago.cov, belief.cov, step.updated.cov), closed_loop))
    sds, identity = jnp.sqrt(linalg.diagonal(covs[1])), jnp.eye(len(decay), dtype=decay.dtype)
    drift = jnp.maximum(jnp.abs(covs[2] - covs[1]), jnp.abs(covs[1] - covs[0]))

    def when_still() -> tuple[Array, Array]:
        over_block = _squared(
            linalg.divide(closed_loop * sds[None], sds[:, None], sds[:, None] > 0), _BLOCK_DOUBLINGS
        )
        # If errors in the covariance do not die fast, a tiny change may go on for ever.
        forgets = jnp.sum(_squared(over_block, _DOUBLINGS - _BLOCK_DOUBLINGS) ** 2) < 0.5
        return jnp.all(drift == 0) | forgets, linalg.matmul(over_block, decay)

    is_still = jnp.all(drift <= _SETTLED_ROUNDINGS * linalg.epsilon(sds) * linalg.outer(sds, sds))
    is_settled, decay = jax.lax.cond(is_still, when_still, lambda: (jnp.bool_(False), identity))
    has_forgotten = (jnp.sum(decay**2) < _SETTLED_ROUNDINGS * linalg.epsilon(sds)) & jnp.all(sds > 0)
    is_settled &= step.is_sound & (has_forgotten | (_one_unless_differentiated(step.updated.cov) > 0))
    return _Memory(step, gain, whitener, is_settled, decay)


def _reuse(system: System, memory: _Memory, times: Any, mean: Array, y: Channels, u: PyTree) -> Step:
    old = memory.step
    prior = constraint.confine(system, old.prior._replace(mean=system.transition(mean, u)))[0]
    predicted = prior.mean
    innovation = system.residual(jnp.where(old.observed, y, 0), system.observation(predicted, u))
    innovation = jnp.where(old.observed, innovation, 0)
    change = times(memory.gain, innovation)
    mean = moved(system, predicted, change, old.observed)
    step = old._replace(
        prior=prior,
        posterior=old.posterior._replace(mean=mean),
        change=change,
        innovation=innovation,
        interpolation=interpolation(innovation, old.slope, change, old.noise, old.observed),
        surprise=old.surprise._replace(error=times(memory.whitener, innovation)),
        is_sound=jnp.isfinite(mean).all(),
    )
    return with_contradictions(step, y)


def scan(
    system: System, problem: Problem, keep: Callable[[Step], Any], loop: Loop, has_slopes: bool = False
) -> tuple[Belief, tuple[Any, Health]]:
    """The last belief, what `keep` takes from each step, and its `Health`."""
    first, health_of = loop.first, loop.checkup.of_step
    # With a library's product, all the derivatives make a single product of matrices.
    times = jnp.matmul if has_slopes else linalg.matvec

    def in_full(belief: Belief, row: tuple[Array, PyTree]) -> Step:
        return problem.method.step(system, belief, *row, None)

    def learn(belief: Belief, memory: _Memory, block: Any) -> tuple[tuple[Belief, _Memory], Any]:
        def advance(belief: Belief, row: Any) -> tuple[Belief, Any]:
            step = in_full(belief, row[:2])
            return where_real(row[2], step.updated, belief), (keep(step), health_of(step))

        last, kept = jax.lax.scan(advance, belief, block)
        step = in_full(last, jax.tree.map(lambda rows: rows[-1], block[:2]))
        is_as_before = jnp.all(~jnp.isnan(block[0]) == memory.step.observed[None])
        return (
            last,
            _remember(system, belief, last, step, jnp.where(is_as_before, memory.decay, identity)),
        ), kept

    def coast(belief: Belief, memory: _Memory, block: Any) -> tuple[tuple[Belief, _Memory], Any]:
        def advance(mean: Array, row: Any) -> tuple[Array, Any]:
            step = _reuse(system, memory, times, mean, *row[:2])
            return where_real(row[2], step.updated.mean, mean), (keep(step), health_of(step))

        def over(rows: Any) -> Callable[[], Any]:
            return lambda: jax.lax.scan(advance, belief.mean, rows)

        # Measured: the test for padding doubles the cost of a row that has no derivatives.
        masked, whole = over(block), over((*block[:2], None))
        mean, kept = masked() if has_slopes else jax.lax.cond(block[2].all(), whole, masked)
        return (belief._replace(mean=mean), memory), kept

    def take_block(carry: tuple[Belief, _Memory], block: Any) -> tuple[tuple[Belief, _Memory], Any]:
        belief, memory = carry
        may_coast = memory.is_settled & jnp.all(
            (~jnp.isnan(block[0]) == memory.step.observed[None]) | ~block[2][:, None]
        )
        return jax.lax.cond(may_coast, coast, learn, belief, memory, block)

    identity = jnp.eye(system.states, dtype=system.dtype)
    shapes = jax.eval_shape(
        lambda: _remember(system, first, first, in_full(first, (problem.y[0], system.first_input)), identity)
    )
    blocks = (*in_blocks((problem.y, system.inputs), _BLOCK), real_in_blocks(problem, _BLOCK))
    (last, _), outputs = jax.lax.scan(
        take_block, (first, jax.tree.map(jnp.zeros_like, shapes)._replace(decay=identity)), blocks
    )
    return last, out_of_blocks(outputs, len(problem.y))
