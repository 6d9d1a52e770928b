"""Looks along a path of states for what makes a result wrong though it is finite."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import columns, linalg
from .._base.status import Clue
from . import structure
from .function import ModelFunction
from .hold import row_of
from .ode import _Exponential, _IntegratedNoise, _RungeKutta
from .system import System

Path = Float[Array, "rows states"]


def _held(tree: PyTree) -> PyTree:
    """With no derivative. Parameters need not all be arrays."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a, tree)


def defer_stability(system: System) -> None:
    """The check of Runge-Kutta would add a third to the compilation of a bare filter or simulation."""
    system.defers_stability = isinstance(system.model.transition, _RungeKutta)


def may_step_too_far(system: System) -> bool:
    """Whether the transition is integrated, by a method that is not exact for it, and is to be checked."""
    integrator = system.model.transition
    if not isinstance(integrator, _Exponential):
        return isinstance(integrator, _RungeKutta) and not system.defers_stability

    def varies(u: PyTree) -> bool:
        u = integrator.begun(u, system.dtype)
        rate, x = integrator.autonomous(system.p, system.initial_mean, u)
        return structure.may_vary(jax.jacfwd(lambda state: rate(state, u)), x)

    return columns.call(varies, system.first_input)


def long_step(system: System, starts: Path, ends: Path, inputs: PyTree, is_real: Any = None) -> Clue:
    """Checks the longest step, and the row in which each state moves most or is first not finite."""
    integrator: Any
    integrator, p, starts, ends, inputs = _held((system.model.transition, system.p, starts, ends, inputs))
    moves, count = jnp.abs(ends - starts), len(starts)
    moves = moves if is_real is None else jnp.where(is_real[:, None], moves, 0)
    rows, largest = jax.lax.argmax(moves, 0, np.int32), None
    if isinstance(integrator, _RungeKutta):  # The last state before an overflow may be too large to check.
        rows = jnp.concatenate([rows, jnp.maximum(rows - 1, 0)])
    else:
        largest = jnp.nanmax(moves, axis=0)
    if callable(integrator.dt) and jax.tree.leaves(inputs):
        steps = _held(jax.vmap(lambda u: system.time_step(integrator, u))(inputs))
        rows = jnp.append(rows, jax.lax.argmax(steps, 0, np.int32))

    def of_row(tree: PyTree, row: Array) -> PyTree:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, row, keepdims=False), tree)

    def check(row: Array) -> Array:
        x, u = of_row((starts, inputs), row)
        return jnp.where(columns.call(lambda u: integrator.is_too_long(p, x, u, largest), u), row, count)

    first = jax.vmap(check)(rows if len(rows) < count else jnp.arange(count, dtype=jnp.int32)).min()
    return Clue(
        jnp.where(first < count, first, -1), _held(system.time_step(integrator, of_row(inputs, first)))
    )


def noises_of_state(system: System) -> list[Any]:
    """The variances that may be all that shows a state, as functions of it."""
    fields = [system.model.observation_cov, *[system.model.transition_cov] * (system.states > 1)]
    fields = [field.intensity if isinstance(field, _IntegratedNoise) else field for field in fields]

    def variances(field: Any) -> Any:
        u = row_of(system.first_input)
        return lambda x: jnp.ravel(jnp.asarray(columns.call(field, system.p, x, u), x.dtype))

    own = [variances(field) for field in fields if callable(field) and not isinstance(field, ModelFunction)]
    return [function for function in own if structure.may_vary(function, system.initial_mean)]


def unseen_state(system: System, is_unseen: Bool[Array, " states"]) -> Clue:
    """The first of these states on which a noise depends."""
    mean = jax.lax.stop_gradient(system.initial_mean)
    points = mean[None] + 0.37 * np.eye(system.states + 1, system.states, -1, mean.dtype) * (
        1 + jnp.abs(mean)
    )
    values = jnp.concatenate([jax.vmap(function)(points) for function in noises_of_state(system)], axis=1)
    differs = jnp.abs(values[1:] - values[:1]) > 64 * linalg.epsilon(values) * jnp.abs(values[:1])
    is_found = is_unseen & differs.any(axis=1)
    return Clue(is_found.any().astype(jnp.int32) - 1, jnp.argmax(is_found))
