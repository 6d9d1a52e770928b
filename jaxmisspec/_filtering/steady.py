"""Stops updating the covariances of a large, linear, time-invariant model once they have settled.

Rows go in blocks. A block reuses the gain if the covariance is at its fixed point, to rounding, and the same
channels are observed. Its cost is then quadratic in the states, not cubic.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._data.problem import Problem
from .._kalman.linear import Channels
from .._kalman.step import Step, interpolation
from .._kalman.update import Belief, update
from .._model.system import System, linearize
from .._xla import tracing

_BLOCK = 32
_SETTLED_ROUNDINGS = 64
# An error in the covariance must halve within 2⁸ rows.
_DOUBLINGS = 8


class _Memory(NamedTuple):
    step: Step
    gain: Float[Array, "states channels"]
    whitener: Float[Array, "channels channels"]  # From the innovation to each channel's own error
    is_settled: Bool[Array, ""]


def pays(system: System, problem: Problem) -> bool:
    """Whether this path applies, given `has_fixed_gains`."""
    is_large = system.states > linalg.MOST_FUSED_STATES and system.channels <= 2 * system.states
    return is_large and not system.is_diffuse.any() and len(problem.y) >= 4 * _BLOCK


def has_fixed_gains(system: System, problem: Problem) -> bool:
    """Whether the filter is Kalman's, on Jacobians and noises that need neither the state nor the input."""

    def matrices(x: Array, u: PyTree) -> list[Array]:
        slopes = [linearize(function, x, u)[1] for function in (system.transition, system.observation)]
        return [*slopes, system.transition_cov(x, u), system.observation_cov(x, u)]

    return problem.method.is_kalman_filter and tracing.is_constant(
        matrices, system.initial_mean, system.first_input
    )


@jax.custom_jvp
def _one_unless_differentiated(cov: Array) -> Array:
    return jnp.ones((), cov.dtype)


# A covariance can be still while its derivative moves on, so derivatives take every step in full.
_one_unless_differentiated.defjvp(lambda covs, _: (jnp.zeros((), covs[0].dtype),) * 2)


def _forgets(closed_loop: Float[Array, "n n"], sds: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether errors in the covariance die fast. If not, a tiny change may go on for ever."""
    scaled = linalg.divide(closed_loop * sds[None], sds[:, None], sds[:, None] > 0)
    power = jax.lax.fori_loop(0, _DOUBLINGS, lambda _, power: linalg.matmul(power, power), scaled)
    return jnp.sum(power**2) < 0.5


def _remember(system: System, block_ago: Belief, belief: Belief, step: Step) -> _Memory:
    """What a step from `belief` does to any innovation, and whether the covariance is at its fixed point."""
    may_settle = _one_unless_differentiated(step.updated.cov) > 0
    transition = linearize(system.transition, system.initial_mean, system.first_input)[1]
    block_ago, belief, step, transition = jax.lax.stop_gradient((block_ago, belief, step, transition))

    def respond(innovation: Array) -> tuple[Array, Array]:
        change, surprise = update(step.predicted, innovation, step.slope, step.noise, step.observed)
        return change.mean, surprise.error

    sds = jnp.sqrt(linalg.diagonal(belief.cov))
    slack = _SETTLED_ROUNDINGS * linalg.epsilon(sds) * linalg.outer(sds, sds)
    gain, whitener = jax.jacfwd(respond)(step.innovation)
    drift = jnp.maximum(jnp.abs(step.updated.cov - belief.cov), jnp.abs(belief.cov - block_ago.cov))
    slope = jnp.where(step.observed[:, None], step.slope, 0)
    is_settled = jax.lax.cond(
        jnp.all(drift <= slack),
        lambda: (
            jnp.all(drift == 0)
            | _forgets(transition - linalg.matmul(gain, linalg.matmul(slope, transition)), sds)
        ),
        lambda: False,
    )
    return _Memory(step, gain, whitener, may_settle & step.is_sound & is_settled)


def _reuse(system: System, memory: _Memory, mean: Array, y: Channels, u: PyTree) -> Step:
    old, predicted = memory.step, system.transition(mean, u)
    innovation = system.residual(jnp.where(old.observed, y, 0), system.observation(predicted, u))
    innovation = jnp.where(old.observed, innovation, 0)
    change = linalg.matvec(memory.gain, innovation)
    mean = system.constrain(predicted + change)
    return old._replace(
        prior=old.prior._replace(mean=predicted),
        posterior=old.posterior._replace(mean=mean),
        change=change,
        innovation=innovation,
        interpolation=interpolation(innovation, old.slope, change, old.noise, old.observed),
        surprise=old.surprise._replace(error=linalg.matvec(memory.whitener, innovation)),
        is_sound=jnp.isfinite(mean).all(),
    )


def scan(
    system: System, problem: Problem, keep: Callable[[Step], Any], first: Belief
) -> tuple[Belief, tuple[Any, Bool[Array, " rows"]]]:
    """The last belief, what `keep` takes from each step, and whether each was sound."""

    def in_full(belief: Belief, row: tuple[Array, PyTree]) -> Step:
        return problem.method.step(system, belief, *row, None)

    def learn(belief: Belief, _: _Memory, block: Any) -> tuple[tuple[Belief, _Memory], Any]:
        def advance(belief: Belief, row: Any) -> tuple[Belief, Any]:
            step = in_full(belief, row[:2])
            return jax.tree.map(functools.partial(jnp.where, row[2]), step.updated, belief), (
                keep(step),
                step.is_sound,
            )

        last, kept = jax.lax.scan(advance, belief, block)
        step = in_full(last, jax.tree.map(lambda rows: rows[-1], block[:2]))
        return (last, _remember(system, belief, last, step)), kept

    def coast(belief: Belief, memory: _Memory, block: Any) -> tuple[tuple[Belief, _Memory], Any]:
        def advance(mean: Array, row: Any) -> tuple[Array, Any]:
            step = _reuse(system, memory, mean, *row[:2])
            return jnp.where(row[2], step.updated.mean, mean), (keep(step), step.is_sound)

        mean, kept = jax.lax.scan(advance, belief.mean, block)
        return (belief._replace(mean=mean), memory), kept

    def take_block(carry: tuple[Belief, _Memory], block: Any) -> tuple[tuple[Belief, _Memory], Any]:
        belief, memory = carry
        may_coast = memory.is_settled & jnp.all(~jnp.isnan(block[0]) == memory.step.observed[None])
        return jax.lax.cond(may_coast, coast, learn, belief, memory, block)

    def in_blocks(rows: Array) -> Array:
        padded = jnp.pad(rows, [(0, -len(rows) % _BLOCK)] + [(0, 0)] * (rows.ndim - 1), mode="edge")
        return padded.reshape(-1, _BLOCK, *rows.shape[1:])

    shapes = jax.eval_shape(
        lambda: _remember(system, first, first, in_full(first, (problem.y[0], system.first_input)))
    )
    is_real = jnp.arange(len(problem.y) + -len(problem.y) % _BLOCK) < len(problem.y)
    blocks = jax.tree.map(in_blocks, (problem.y, problem.inputs, is_real))
    (last, _), outputs = jax.lax.scan(take_block, (first, jax.tree.map(jnp.zeros_like, shapes)), blocks)
    return last, jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[: len(problem.y)], outputs)
