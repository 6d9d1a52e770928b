"""Brings a belief into the model's constraint.

The mean always moves. The covariance follows the equalities, such as a sum of 1, and never an inequality:
a clip's Jacobian is zero, and would freeze the state at its bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._base.linalg import matmul, matvec
from . import diffuse, square_root
from .linear import Dynamics, State, linearize

Square = Float[Array, "states states"]

# A curved equality is followed fully until its tangent turns by the first of these over a standard deviation,
# and not at all from the second. Each is the angle's squared sine.
_STRAIGHT, _CURVED = 0.1, 0.3


class Equalities(NamedTuple):
    slope: Square  # Their Jacobian, at the state before the constraint
    projector: Square  # Onto the directions in which the state may move


def _is_regular(system: Dynamics, x: State) -> Bool[Array, ""]:
    """False at a start of zeros, if the constraint takes a norm: that has no direction and no derivative."""
    fixed = jax.lax.stop_gradient(x)
    if not system.may_have_equalities:
        return jnp.isfinite(system.constrain(fixed)).all()
    return jnp.isfinite(jnp.add(*jax.jvp(system.constrain, (fixed,), (jnp.ones_like(x),)))).all()


def _allowed(system: Dynamics, x: State) -> State:
    """`constrain`, which leaves those zeros as they are, and spoils no derivative."""
    if system.states == 1:
        return system.constrain(x)
    fixed, is_regular = jax.lax.stop_gradient(x), _is_regular(system, x)
    value = jax.lax.stop_gradient(system.constrain(fixed))
    otherwise = x + jnp.where(jnp.isnan(value) & (x == 0), 0, value - fixed)
    return jnp.where(is_regular, system.constrain(jnp.where(is_regular, x, 1)), otherwise)


def _jacobian(system: Dynamics, x: State) -> Square:
    return linearize(lambda state, _: system.constrain(state), x, None)[1]


def _is_pinned(system: Dynamics, x: State) -> Bool[Array, " states"]:
    """Whether the constraint sets each state to one value, however far off it is."""
    far = np.array([[1e6], [-0.7e6]], x.dtype) * (1 + jnp.abs(x))[None]
    return jnp.all(jax.vmap(system.constrain)(x[None] + far) == x[None], axis=0)


def _equalities(system: Dynamics, free: State, belief: Any) -> Equalities:
    """At the belief's mean, to which the constraint has taken `free`."""
    is_regular, identity = _is_regular(system, free), np.eye(system.states, dtype=free.dtype)
    x, free = jnp.where(is_regular, belief.mean, 1), jnp.where(is_regular, free, 1)
    fixed, tolerance = jax.lax.stop_gradient(x), linalg.epsilon(x) ** 0.5
    sds = linalg.safe_sqrt(jnp.maximum(linalg.diagonal(square_root.fold(belief).cov), 0))
    if belief.unknown is not None:
        sds = jnp.where(jnp.any(belief.unknown != 0, axis=1), 16 * (1 + jnp.abs(fixed)), sds)
    sizes = jax.lax.stop_gradient(jnp.abs(x) + sds)
    nudges = tolerance * jnp.where(sizes > 0, sizes, 1)

    # The mean of allowed neighbours lies clear of every bound, so the Jacobian there sees equalities alone.
    neighbours = fixed[None] + np.concatenate([identity, -identity]) * nudges[None]
    inward = jnp.mean(jax.vmap(system.constrain)(neighbours) - fixed[None], axis=0)
    points = x[None] + jnp.concatenate(
        [jax.lax.stop_gradient(inward)[None], identity * (0.97 * sds + nudges)[None]]
    )
    points = jax.vmap(system.constrain)(points)
    slopes = jax.vmap(lambda point: _jacobian(system, point))(points)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)

    # A soft floor's Jacobian is no projector, and a rounding's is zero though the state can move.
    projects = jnp.abs(jnp.sum(slopes[0] * slopes[0].T, axis=1) - linalg.diagonal(slopes[0])) < tolerance
    is_tied = is_regular & projects & (jnp.any(slopes != 0, axis=(0, 2)) | _is_pinned(system, fixed))
    normal = jnp.where(is_tied[:, None], identity - slopes[0], 0)
    slope = _jacobian(system, points[0] + matvec(normal, free - points[0]))
    slope = jnp.where(is_tied[:, None] & jnp.isfinite(slope).all(), slope, identity - normal)

    # A belief that is wide beside the curve does not lie along one tangent. Flattened, it would be sure of a
    # wrong place.
    turn = jnp.sum(slopes[1:] * normal.T[None])
    width = jnp.clip((turn - _STRAIGHT) / (_CURVED - _STRAIGHT), 0, 1)
    width = width**2 * (3 - 2 * width)
    return Equalities(slope + width * (identity - slope), identity - (1 - width) * normal)


def follow(system: Dynamics, free: State, belief: Any) -> tuple[Any, Equalities | None]:
    """Fits the spread of a `Belief` or a `Factored` to its mean, which the constraint made of `free`."""
    if not system.may_have_equalities:
        return belief, None
    found = _equalities(system, free, belief)
    cov = linalg.symmetrize(linalg.congruence(found.slope, belief.cov))
    # A variance that cancels may round to below zero.
    fields = {"cov": cov - jax.lax.stop_gradient(linalg.dense(jnp.minimum(linalg.diagonal(cov), 0)))}
    if belief.unknown is not None:
        fields["unknown"] = diffuse.transform(found.slope, belief.unknown)
    if isinstance(belief, square_root.Factored):
        fields["root"] = matmul(found.slope, belief.root)
    return belief._replace(**fields), found


def confine(system: Dynamics, belief: Any) -> tuple[Any, Equalities | None]:
    """A `Belief` or a `Factored` within the constraint."""
    if not system.has_constraint:
        return belief, None
    return follow(system, belief.mean, belief._replace(mean=_allowed(system, belief.mean)))
