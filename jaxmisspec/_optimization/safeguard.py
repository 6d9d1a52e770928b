"""Makes any optax optimiser safe on an objective that has cliffs and arbitrary units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from .._base import arrow
from .._base.backend import Array, select
from .._model.coordinates import Vector
from .gauss_newton import Scalar, is_no_worse

_PATIENCE = 20
_SCALE_GROWTH = 3.0
# The curvature changes along the way, and vanishes towards a bound, where a fixed scale would crawl.
_RESCALE_EVERY = 100


class _Frame(NamedTuple):
    """Coordinates in which the objective has curvature 2, whatever the units."""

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
    steps: Array


def safeguarded(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Steps are capped, and shortened when they land above the start, on NaN, or stop making progress."""
    inner = optax.with_extra_args_support(optimizer)

    def init(params: Any) -> _State:
        if isinstance(jax.eval_shape(inner.init, params), optax.LookaheadState):
            raise TypeError(
                "optax.lookahead needs two copies of the parameters. Pass the optimiser that it wraps."
            )
        one = jnp.ones((), params.dtype)
        frame = _Frame(params, jnp.ones_like(params), one, one * jnp.inf)
        zero = jnp.int32(0)
        return _State(inner.init(jnp.zeros_like(params)), frame, params, one * jnp.inf, zero, one, zero)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Vector, _State]:
        value, reach, size = extra["value"], extra["reach"], extra["size"]
        longest = _SCALE_GROWTH * jnp.clip(state.frame.scale, reach, 1e9 * reach)
        scale = jnp.minimum(jnp.sqrt(2 * size / arrow.diagonal(extra["curvature"])), longest)
        frame = select(jnp.isinf(state.lowest), _Frame(params, scale, size, value), state.frame)
        # The inner optimiser's position stays as it was.
        origin = params - (params - frame.origin) / frame.scale * scale
        is_due = (state.steps % _RESCALE_EVERY == 0) & jnp.all(scale > 0)
        frame = select(is_due, frame._replace(origin=origin, scale=scale, size=size), frame)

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
            # A wrapper that gathers gradients stands still between its steps, which is no lack of progress.
            has_moved = jnp.any(params != state.last_good)
            idle = jnp.where(value < state.lowest, 0, state.idle + has_moved)
            factor = jnp.where(idle == 0, 1.02, jnp.where(idle % _PATIENCE == 0, 0.5, 1)).astype(value.dtype)
            factor = jnp.where(has_moved, factor, 1)
            trust = jnp.minimum(state.trust * factor, 1)
            step = jnp.nan_to_num(trust * frame.scale * proposal, posinf=0, neginf=0).astype(params.dtype)
            step /= jnp.maximum(jnp.max(jnp.abs(step) / reach), 1)
            inner_state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), inner_state, state.inner)
            lowest = jnp.minimum(value, state.lowest)
            return step, _State(inner_state, frame, params, lowest, idle, trust, state.steps + 1)

        def retreat() -> tuple[Vector, _State]:
            # Momentum would carry the next steps off the same cliff.
            fresh = inner.init(jnp.zeros_like(params))
            return (state.last_good - params) / 2, state._replace(inner=fresh, trust=state.trust / 2)

        return jax.lax.cond(is_no_worse(value, frame.first_value), advance, retreat)

    return optax.GradientTransformationExtraArgs(init, update)
