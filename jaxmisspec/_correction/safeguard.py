"""Makes any optax optimiser safe on an objective that has cliffs and arbitrary units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from .._core import linalg
from .._core.coordinates import Vector
from .gauss_newton import Scalar, is_no_worse, select

_PATIENCE = 20
_LONGEST_SCALE = 3.0


class _Frame(NamedTuple):
    """Fixed at the start: coordinates in which the objective has curvature 2, whatever the units."""

    origin: Vector
    scale: Vector
    size: Scalar
    first_value: Scalar


class _State(NamedTuple):
    inner: optax.OptState
    frame: _Frame
    last_good: Vector
    lowest: Scalar
    idle: Array  # Steps since the lowest value
    trust: Scalar  # The share of each proposed step that is taken


def safeguarded(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Steps are capped, and shortened when they land above the start, on NaN, or stop making progress."""
    inner = optax.with_extra_args_support(optimizer)

    def init(params: Any) -> _State:
        one = jnp.ones((), params.dtype)
        frame = _Frame(params, jnp.ones_like(params), one, one * jnp.inf)
        return _State(inner.init(jnp.zeros_like(params)), frame, params, one * jnp.inf, jnp.int32(0), one)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Vector, _State]:
        value, reach, size = extra["value"], extra["reach"], extra["size"]
        scale = jnp.minimum(jnp.sqrt(2 * size / linalg.diagonal(extra["curvature"])), _LONGEST_SCALE * reach)
        frame = select(jnp.isinf(state.lowest), _Frame(params, scale, size, value), state.frame)

        def advance() -> tuple[Vector, _State]:
            gradient = updates * frame.scale / frame.size
            proposal, inner_state = inner.update(
                gradient,
                state.inner,
                (params - frame.origin) / frame.scale,
                value=value / frame.size,
                grad=gradient,
                value_fn=lambda point: extra["value_fn"](frame.origin + point * frame.scale) / frame.size,
            )
            idle = jnp.where(value < state.lowest, 0, state.idle + 1)
            factor = jnp.where(idle == 0, 1.02, jnp.where(idle % _PATIENCE == 0, 0.5, 1)).astype(value.dtype)
            trust = jnp.minimum(state.trust * factor, 1)
            step = jnp.nan_to_num(trust * frame.scale * proposal, posinf=0, neginf=0).astype(params.dtype)
            step /= jnp.maximum(jnp.max(jnp.abs(step) / reach), 1)
            inner_state = jax.tree.map(lambda new, old: new.astype(old.dtype), inner_state, state.inner)
            return step, _State(inner_state, frame, params, jnp.minimum(value, state.lowest), idle, trust)

        def retreat() -> tuple[Vector, _State]:
            return (state.last_good - params) / 2, state._replace(trust=state.trust / 2)

        return jax.lax.cond(is_no_worse(value, frame.first_value), advance, retreat)

    return optax.GradientTransformationExtraArgs(init, update)
