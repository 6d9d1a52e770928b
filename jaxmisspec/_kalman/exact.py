"""The update for readings that may have no noise. One that is known beforehand adds nothing."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._base.linalg import Covariance, divide, dot, matvec, outer
from . import diffuse, square_root
from .linear import Channels, State
from .square_root import Factored
from .update import Surprise, independent_channels, update_by_channel

Slope = Float[Array, "channels states"]

_ROUNDINGS, _MOST_SHRINKAGE = 64, 10_000
# An error of zero has a log density of zero at this variance.
_NEUTRAL_VARIANCE = 1 / (2 * math.pi)


def _only_in_value(old: Array, new: Array) -> Array:
    """Takes out rounding, and keeps the derivative: a noise of zero may be a parameter."""
    return jax.lax.stop_gradient(new) + (old - jax.lax.stop_gradient(old))


def _rounding(array: Array) -> float:
    """The share of a variance's terms below which it is taken for zero. Earlier rows have added to it."""
    return max(_ROUNDINGS * linalg.epsilon(array), linalg.epsilon(array) ** 0.83)


def _variances(belief: Any) -> State:
    return jnp.abs(linalg.diagonal(jax.lax.stop_gradient(belief.cov)))


def gain_of_channel(belief: Any, v: Array, h: State, r: Array) -> tuple[Any, Surprise]:
    """Takes a belief whose mean is the change so far, and gives the next, whose mean is the gain."""
    gaussian: Any = square_root.update if isinstance(belief, Factored) else update_by_channel
    # With an innovation of 1, the change in the mean is the gain.
    after, surprises = gaussian(belief, jnp.ones_like(v)[None], h[None], r[None])
    is_diffuse = None if surprises.is_diffuse is None else surprises.is_diffuse[0]
    return after, Surprise(v - dot(h, belief.mean), surprises.variance[0], is_diffuse)


def absorb(
    belief: Any, v: Array, h: State, r: Array, floor: Array, inherited: Any = 0
) -> tuple[Any, Surprise]:
    """`gain_of_channel`, for a reading that may be known. A variance up to `floor` is rounding."""
    rounding, variances = _rounding(h), _variances(belief)
    size, spread = dot(h**2, variances), matvec(belief.cov, h)
    inner, is_exact = dot(h, spread), (r >= 0) & (r <= floor)
    is_known = is_exact & (inner <= rounding * size + floor + inherited) & jnp.isfinite(inner)
    if belief.unknown is not None:
        is_known &= jnp.all(diffuse.transform(h[None], belief.unknown) == 0)
    if isinstance(belief, Factored):
        is_known &= jnp.all(diffuse.transform(h[None], belief.root) ** 2 <= floor)

    after, surprise = gain_of_channel(belief, v, jnp.where(is_known, 0, h), jnp.where(is_known, 1, r))

    # A state that this reading fixes must keep no variance at all. What rounding leaves would pass for real.
    if len(h) > 1:
        share = divide(spread, inner, inner > 0) if isinstance(belief, Factored) else after.mean
        terms = (1 - share * h) ** 2 * variances + share**2 * jnp.abs(size - h**2 * variances)
        is_fixed = is_exact & (
            linalg.diagonal(after.cov) <= rounding * terms + (_ROUNDINGS * linalg.epsilon(h)) ** 2 * variances
        )
        cov = jnp.where(is_fixed[:, None] | is_fixed[None], 0, after.cov)
        after = after._replace(cov=_only_in_value(after.cov, cov))
    if isinstance(belief, Factored):
        root = jnp.where(is_exact, diffuse.without_rounding(after.root, jnp.abs(belief.root)), after.root)
        after = after._replace(root=_only_in_value(after.root, root))
    return after, Surprise(
        v - dot(h, belief.mean),
        jnp.where(is_known, _NEUTRAL_VARIANCE, surprise.variance),
        is_known if surprise.is_diffuse is None else is_known | surprise.is_diffuse,
        is_known,
    )


def floors(noise: Covariance) -> Channels:
    """What rounding may leave of each channel's variance, once the earlier ones' noise is taken out."""
    if noise.ndim == 1:
        return jnp.zeros_like(noise)
    return _ROUNDINGS * linalg.epsilon(noise) * jnp.abs(linalg.diagonal(noise))


def update(prior: Any, innovation: Channels, slope: Slope, noise: Covariance) -> tuple[Any, Surprise]:
    """As `update_by_channel`, for a `Belief` or a `Factored`."""
    errors, slopes, variances = independent_channels(innovation, slope, noise)
    if noise.ndim == 2:
        is_exact = jnp.abs(variances) <= floors(noise)
        slopes = jnp.where(is_exact[:, None], diffuse.without_rounding(slopes, jnp.abs(slope)), slopes)
        variances = _only_in_value(variances, jnp.where(is_exact, 0, variances))

    def take(belief: Any, channel: tuple[Array, ...]) -> tuple[Any, Surprise]:
        v, h, r, floor = channel
        # The rounding of the row's first covariance outlasts the updates that shrink it.
        size = dot(h**2, jnp.minimum(_variances(prior), _MOST_SHRINKAGE * _variances(belief)))
        after, surprise = absorb(belief, v, h, r, floor, _ROUNDINGS * linalg.epsilon(h) * size)
        return after._replace(mean=belief.mean + after.mean * surprise.error), surprise

    start = prior._replace(mean=jnp.zeros_like(prior.mean), doubt=None)
    last, surprise = linalg.short_scan(take, start, (errors, slopes, variances, floors(noise)))
    if len(prior.mean) > 1:
        last = last._replace(cov=_without_drift(last.cov, jnp.where((variances == 0)[:, None], slopes, 0)))
    return last, surprise


def _without_drift(cov: Float[Array, "states states"], slopes: Slope) -> Float[Array, "states states"]:
    """With no variance along what was read exactly, where a wider covariance has left its rounding."""

    def clear(cov: Array, h: Array) -> tuple[Array, None]:
        weights, spread = linalg.diagonal(cov) * h, matvec(cov, h)
        gain = divide(weights, dot(weights, h), dot(weights, h) > 0)
        change = outer(gain, spread - dot(h, spread) / 2 * gain)
        return cov - (change + change.T), None

    return _only_in_value(cov, linalg.short_scan(clear, *jax.lax.stop_gradient((cov, slopes)))[0])


def contradictions(
    surprise: Surprise, y: Channels, slope: Slope, noise: Covariance, means: tuple[State, State]
) -> Bool[Array, " channels"] | None:
    """The readings that were known, and differ by more than rounding. `means` are before and after."""
    if surprise.is_known is None:
        return None
    sizes = jnp.abs(y) + matvec(jnp.abs(slope), jnp.abs(means[0]) + jnp.abs(means[1]))
    slack = linalg.epsilon(y) ** 0.5 * sizes + 4 * jnp.sqrt(floors(noise))
    return surprise.is_known & (jnp.abs(surprise.error) > slack)
