"""Conditions a Gaussian belief on one row of linear observations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._base.linalg import MOST_FUSED_STATES, Covariance, divide, dot, matmul, matvec, outer
from . import diffuse

# Measured on a CPU: above this, LAPACK beats one channel at a time.
_MOST_FUSED_DENSE_CHANNELS = 12


class Belief(NamedTuple):
    """N(mean, cov + κ·B Bᵀ) as κ grows without limit, where B is `unknown`."""

    mean: Float[Array, " states"]
    cov: Float[Array, "states states"]
    unknown: Float[Array, "states states"] | None = None
    doubt: Any = None  # The `Doubt` of a filter that expects outliers


class Surprise(NamedTuple):
    """Each channel's prediction error and its variance, given the past and the earlier channels."""

    error: Float[Array, " channels"]
    variance: Float[Array, " channels"]  # The factor on κ, where `is_diffuse`
    is_diffuse: Bool[Array, " channels"] | None  # Not scored: spent on a diffuse start, or `is_known`
    is_known: Bool[Array, " channels"] | None = None  # Exact, and fixed by what was read before


def update(
    prior: Belief,
    innovation: Float[Array, " channels"],
    slope: Float[Array, "channels states"],
    noise: Covariance,
    observed: Bool[Array, " channels"],
    is_fused: bool = False,
) -> tuple[Belief, Surprise]:
    """The posterior, whose mean is the *change* in the mean. A missing channel has error 0, variance 1."""
    channels, states = slope.shape
    innovation, slope, noise = without_missing(innovation, slope, noise, observed)
    if noise.ndim == 1:
        # A joint update is cubic in the channels, and this one is linear.
        is_large = not is_fused and states > MOST_FUSED_STATES and 1 < channels <= 2 * states
    else:
        is_large = states > MOST_FUSED_STATES or channels > _MOST_FUSED_DENSE_CHANNELS
    if is_large and prior.unknown is None:
        return _update_jointly(prior, innovation, slope, noise)
    return update_by_channel(prior, innovation, slope, noise)


def without_missing(
    innovation: Float[Array, " channels"],
    slope: Float[Array, "channels states"],
    noise: Covariance,
    observed: Bool[Array, " channels"],
) -> tuple[Array, Array, Covariance]:
    """Each missing channel as a reading of unit noise alone."""
    if noise.ndim == 1:
        noise = jnp.where(observed, noise, 1)
    else:
        noise = jnp.where(observed[:, None] & observed[None], noise, np.eye(len(noise), dtype=noise.dtype))
    return jnp.where(observed, innovation, 0), jnp.where(observed[:, None], slope, 0), noise


def independent_channels(
    innovation: Float[Array, " channels"], slope: Float[Array, "channels states"], noise: Covariance
) -> tuple[Array, Array, Float[Array, " channels"]]:
    if noise.ndim == 1:
        return innovation, slope, noise
    # The transform is unit triangular, so each channel's error given the earlier ones is unchanged.
    noise, both = linalg.eliminate(noise, jnp.concatenate([innovation[:, None], slope], axis=1))
    return both[:, 0], both[:, 1:], noise


def rounding_of_variance(cov: Float[Array, "n n"], h: Float[Array, " n"], r: Array) -> Float[Array, ""]:
    return 16 * linalg.epsilon(cov) * (dot(jnp.abs(h), matvec(jnp.abs(cov), jnp.abs(h))) + r)


def joseph(
    cov: Float[Array, "n n"], gain: Float[Array, " n"], h: Float[Array, " n"], r: Array
) -> Float[Array, "n n"]:
    """One channel's update in Joseph's form, which holds for any gain and survives a wide prior."""
    if len(h) > MOST_FUSED_STATES:
        return linalg.symmetrize(_joseph_by_rank_one(cov, gain, h, r))
    kept = np.eye(len(h), dtype=h.dtype) - outer(gain, h)
    return linalg.symmetrize(linalg.congruence(kept, cov) + r * outer(gain, gain))


def _joseph_by_rank_one(cov: Array, gain: Array, h: Array, r: Array) -> Array:
    """Quadratic in the states. It never forms I - gain hᵀ, which is huge if regressors are collinear."""
    cov = cov - outer(gain, matvec(cov, h))
    return cov - outer(matvec(cov, h) - r * gain, gain)


def update_by_channel(
    prior: Belief,
    innovation: Float[Array, " channels"],
    slope: Float[Array, "channels states"],
    noise: Covariance,
    skip_known: bool = False,
) -> tuple[Belief, Surprise]:
    """One scalar update after another. `skip_known` passes over channels that have no variance left."""
    is_wide = len(prior.mean) > MOST_FUSED_STATES  # A transpose for each channel would then cost the most.

    def absorb(belief: Belief, channel: tuple[Array, Array, Array]) -> tuple[Belief, Surprise]:
        (shift, cov, unknown, _), (v, h, r) = belief, channel
        error, spread = v - dot(h, shift), matvec(cov, h)
        variance = dot(h, spread) + r
        if skip_known:
            gain = divide(spread, variance, variance > rounding_of_variance(prior.cov, h, r))
        else:
            gain = spread / (variance if unknown is None else jnp.where(variance == 0, 1, variance))
        is_diffuse = None
        if unknown is not None:
            is_diffuse, diffuse_gain, diffuse_variance, unknown = diffuse.observe(unknown, h)
            gain = jnp.where(is_diffuse, diffuse_gain, gain)
            variance = jnp.where(is_diffuse, diffuse_variance, variance)
        if len(h) == 1 and unknown is None and not skip_known:
            cov = cov * (r / variance)
        elif len(h) > 1 and unknown is not None:
            cov = linalg.symmetrize(_joseph_by_rank_one(cov, gain, h, r))
        elif is_wide:
            cov = _joseph_by_rank_one(cov, gain, h, r)
        else:
            cov = joseph(cov, gain, h, r)
        return Belief(shift + gain * error, cov, unknown), Surprise(error, variance, is_diffuse)

    start = prior._replace(mean=jnp.zeros_like(prior.mean), doubt=None)
    last, surprise = linalg.short_scan(absorb, start, independent_channels(innovation, slope, noise))
    return last._replace(cov=linalg.symmetrize(last.cov)) if is_wide else last, surprise


def _update_jointly(
    prior: Belief,
    innovation: Float[Array, " channels"],
    slope: Float[Array, "channels states"],
    noise: Covariance,
) -> tuple[Belief, Surprise]:
    spread = matmul(slope, prior.cov)
    total = matmul(spread, slope.T) + linalg.dense(noise)
    factor = jnp.linalg.cholesky(total)
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    white_spread = matmul(inverse, spread)

    def in_josephs_form(cov: Array) -> Array:
        gain = matmul(white_spread.T, inverse)
        gain_noise = gain * noise[None] if noise.ndim == 1 else matmul(gain, noise)
        return linalg.symmetrize(cov - matmul(matmul(cov, slope.T) - gain_noise, gain.T))

    cov = prior.cov - matmul(white_spread.T, white_spread)
    if noise.ndim == 1:
        # The subtraction loses the digits by which the prior outweighs the noise. If they are few, it stands.
        is_accurate = jnp.all(linalg.diagonal(total) * linalg.epsilon(total) ** 0.25 < noise)
        cov = jax.lax.cond(is_accurate, linalg.symmetrize, in_josephs_form, cov)
    else:
        cov = in_josephs_form(cov)
    # Library products: a batch of series with one gain then makes a single product of matrices.
    standardized, sd = inverse @ innovation, linalg.diagonal(factor)
    return Belief(standardized @ white_spread, cov), Surprise(standardized * sd, sd**2, None)
