"""Damped Gauss-Newton (Levenberg-Marquardt), as an optax transformation that also runs on NumPy arrays."""

import math
from typing import Any, NamedTuple

import optax
from jaxtyping import Float

from .._base import arrow, linalg
from .._base.arrow import Curvature
from .._base.backend import Array, namespace, select
from .._model.coordinates import Vector

Scalar = Float[Array, ""]


def is_no_worse(value: Scalar, reference: Scalar) -> Array:
    """value <= reference, up to rounding. False for a value that is not finite."""
    return (abs(value) < math.inf) & (value <= reference + 8 * linalg.epsilon(value) * abs(value))


def newton_step(gradient: Vector, curvature: Curvature, least: Vector, damping: Any = 0) -> Vector:
    """The Newton step, after the curvature's diagonal is raised to `least` and then damped."""
    own = arrow.diagonal(curvature)
    return -arrow.solve(
        arrow.add_diagonal(curvature, namespace(own).maximum(own, least) * (1 + damping) - own), gradient
    )


class _Base(NamedTuple):
    """The best point so far, which every step starts from."""

    point: Vector
    value: Scalar
    gradient: Vector
    curvature: Curvature
    reach: Vector


class _TrustRegion(NamedTuple):
    base: _Base
    damping: Scalar
    radius: Scalar  # The longest step allowed, as a share of the reach


def gauss_newton(blank: Curvature) -> optax.GradientTransformationExtraArgs:
    """`update` takes the `value`, the `curvature` at the best point, and the longest steps, `reach`.

    It costs one evaluation a step. After a worse or non-finite value it steps again from the best point.
    """

    def init(params: Any) -> _TrustRegion:
        xp = namespace(params)
        zero, one = xp.zeros_like(params), xp.ones((), params.dtype)
        return _TrustRegion(_Base(params, one * xp.inf, zero, blank, zero + 1), 0 * one, one)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Vector, _TrustRegion]:
        xp, old, value = namespace(params), state.base, extra["value"]
        taken = params - old.point
        length = (abs(taken) / old.reach).max()
        expected = -linalg.dot(taken, old.gradient + arrow.times(old.curvature, taken) / 2)
        is_better = is_no_worse(value, old.value)
        is_good = is_better & (old.value - value > 0.1 * expected - linalg.epsilon(value) * abs(value))
        base = select(is_better, _Base(params, value, updates, old.curvature, extra["reach"]), old)
        base = base._replace(curvature=extra["curvature"])
        damping = select(is_good, state.damping / 10, xp.maximum(4 * state.damping, 1e-4))
        radius = select(is_good, xp.minimum(3 * state.radius, 1), select(is_better, length / 1.5, length / 3))
        # A coordinate that would overshoot alone is held back alone, so that the others still converge.
        step = newton_step(base.gradient, base.curvature, abs(base.gradient) / base.reach, damping)
        step /= xp.maximum((abs(step) / base.reach).max() / radius, 1)
        return base.point - params + xp.where(xp.isfinite(step), step, 0), _TrustRegion(base, damping, radius)

    return optax.GradientTransformationExtraArgs(init, update)
