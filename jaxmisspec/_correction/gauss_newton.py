"""Damped Gauss-Newton, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from .._base import arrow, linalg
from .._base.arrow import Curvature
from .._model.coordinates import Vector

Scalar = Float[Array, ""]


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def is_no_worse(value: Scalar, reference: Scalar) -> Array:
    """value <= reference, up to rounding. False for a value that is not finite."""
    return jnp.isfinite(value) & (value <= reference + 8 * linalg.epsilon(value) * jnp.abs(value))


def newton_step(gradient: Vector, curvature: Curvature, least: Vector, damping: Any = 0) -> Vector:
    """The Newton step, after the curvature's diagonal is raised to `least` and then damped."""
    own = arrow.diagonal(curvature)
    return -arrow.solve(
        arrow.add_diagonal(curvature, jnp.maximum(own, least) * (1 + damping) - own), gradient
    )


class _Base(NamedTuple):
    """The best point so far, which every step starts from."""

    point: Vector
    value: Scalar
    gradient: Vector
    curvature: Curvature
    reach: Vector


class _State(NamedTuple):
    base: _Base
    damping: Scalar
    radius: Scalar  # The longest step allowed, as a share of the reach


def gauss_newton(blank: Curvature) -> optax.GradientTransformationExtraArgs:
    """`update` takes the `value`, the `curvature` at the best point, and the longest steps, `reach`.

    It costs one evaluation a step. After a worse or non-finite value it steps again from the best point.
    """

    def init(params: Any) -> _State:
        zero, one = jnp.zeros_like(params), jnp.ones((), params.dtype)
        return _State(_Base(params, one * jnp.inf, zero, blank, zero + 1), 0 * one, one)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Vector, _State]:
        old, value = state.base, extra["value"]
        taken = params - old.point
        length = jnp.max(jnp.abs(taken) / old.reach)
        expected = -linalg.dot(taken, old.gradient + arrow.times(old.curvature, taken) / 2)
        is_better = is_no_worse(value, old.value)
        is_good = is_better & (old.value - value > 0.1 * expected - linalg.epsilon(value) * jnp.abs(value))
        base = select(is_better, _Base(params, value, updates, old.curvature, extra["reach"]), old)
        base = base._replace(curvature=extra["curvature"])
        damping = jnp.where(is_good, state.damping / 10, jnp.maximum(4 * state.damping, 1e-4))
        radius = jnp.where(is_good, jnp.minimum(3 * state.radius, 1), length / jnp.where(is_better, 1.5, 3))
        # A coordinate that would overshoot alone is held back alone, so that the others still converge.
        step = newton_step(base.gradient, base.curvature, jnp.abs(base.gradient) / base.reach, damping)
        step /= jnp.maximum(jnp.max(jnp.abs(step) / base.reach) / radius, 1)
        return base.point - params + jnp.nan_to_num(step), _State(base, damping, radius)

    return optax.GradientTransformationExtraArgs(init, update)
