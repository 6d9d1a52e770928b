"""Keeps what a diffuse start leaves of its uncertainty as a square root, apart from the covariance.

A regressor such as 1e6 + t correlates its coefficient with the intercept to within 1e-12 of 1. A covariance
then has four digits left for all that the data say, where a square root has ten.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._base.linalg import Covariance, divide, dot, matvec, outer
from . import diffuse
from .update import Belief, Surprise, independent_channels, joseph, rounding_of_variance


class Factored(NamedTuple):
    """The `Belief` whose covariance is cov + root rootᵀ. `cov` is what a known first state would leave.

    A column of `root` is zero until an observation removes that column from `unknown`.
    """

    mean: Float[Array, " states"]
    cov: Float[Array, "states states"]
    unknown: Float[Array, "states states"]
    root: Float[Array, "states states"]
    doubt: Any = None


def where_it_helps(first: Belief) -> Belief | Factored:
    if first.unknown is None or len(first.mean) == 1:
        return first
    return Factored(first.mean, first.cov, first.unknown, jnp.zeros_like(first.cov), first.doubt)


def fold(belief: Belief | Factored) -> Belief:
    if isinstance(belief, Belief):
        return belief
    return Belief(
        belief.mean, belief.cov + linalg.matmul(belief.root, belief.root.T), belief.unknown, belief.doubt
    )


def update(
    prior: Factored,
    innovation: Float[Array, " channels"],
    slope: Float[Array, "channels states"],
    noise: Covariance,
    skip_known: bool = False,
) -> tuple[Factored, Surprise]:
    """As `update_by_channel`, with Potter's update for the root."""

    def absorb(carry: tuple[Factored, Array], channel: tuple[Array, ...]) -> tuple[tuple, Surprise]:
        ((shift, cov, unknown, root, _), largest), (v, h, r) = carry, channel
        error, spread, loading = v - dot(h, shift), matvec(cov, h), matvec(root.T, h)
        inner, root_spread = dot(h, spread) + r, matvec(root, loading)
        has_inner = (inner > rounding_of_variance(prior.cov, h, r)) | (r > 0) & (inner > 0)
        variance = inner + dot(loading, loading)
        is_informative = variance != 0
        if skip_known:
            has_inner = inner > rounding_of_variance(prior.cov, h, r)
            largest = jnp.maximum(largest, jnp.sum(jnp.abs(root), axis=1))
            rounding = linalg.epsilon(root) ** 0.75 * dot(jnp.abs(h), largest)
            is_informative = has_inner | (dot(loading, loading) > rounding**2)
        # An inner variance that is only rounding error counts as zero.
        is_counted = has_inner | (inner == 0)
        total = jnp.where(is_counted, variance, dot(loading, loading))
        gain = divide(jnp.where(is_counted, spread, 0) + root_spread, total, is_informative & (total != 0))
        is_diffuse, diffuse_gain, diffuse_variance, rest = diffuse.observe(unknown, h)
        gain = jnp.where(is_diffuse, diffuse_gain, gain)

        inner_gain = divide(spread, inner, has_inner)
        inner_sd, sd = linalg.safe_sqrt(jnp.where(has_inner, inner, 0)), linalg.safe_sqrt(total)
        potter = divide(
            root_spread / jnp.where(total > 0, sd + inner_sd, 1) + inner_gain * inner_sd, sd, total > 0
        )
        root -= outer(jnp.where(is_diffuse, gain, jnp.where(is_informative, potter, 0)), loading)
        is_freed = is_diffuse & diffuse.column_seen(unknown, h)
        root = jnp.where(is_freed[None], ((inner_gain - gain) * inner_sd)[:, None], root)
        # A root has no derivative at zero, so there the covariance takes the whole gain, and carries it.
        cov = joseph(cov, jnp.where(inner == 0, gain, inner_gain), h, r)
        surprise = Surprise(error, jnp.where(is_diffuse, diffuse_variance, variance), is_diffuse)
        return (Factored(shift + gain * error, cov, rest, root), largest), surprise

    zeros = jnp.zeros_like(prior.mean)
    channels = independent_channels(innovation, slope, noise)
    (posterior, _), surprise = linalg.short_scan(
        absorb, (prior._replace(mean=zeros, doubt=None), zeros), channels
    )
    return posterior, surprise


def is_imprecise(
    prior: Factored, slope: Float[Array, "channels states"], variance: Float[Array, " channels"]
) -> Bool[Array, " channels"]:
    """Whether a prediction's sd is the difference of terms so large that even the root loses it."""
    terms = linalg.matmul(jnp.abs(slope), jnp.abs(prior.root))
    return 400 * linalg.epsilon(terms) ** 1.5 * jnp.sum(terms**2, axis=1) > variance
