"""The exact diffuse start (Durbin and Koopman, 2012, chapters 5 and 6), in square-root form.

The columns of B span the directions of the state that nothing has been observed about. Each observation
that sees one removes exactly one column, and "sees" is judged by cancellation, never against a fixed
threshold, so the units do not matter.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg

Unknown = Float[Array, "states states"]


def without_rounding(value: Array, magnitude: Array) -> Array:
    return jnp.where(jnp.abs(value) < linalg.epsilon(value) ** 0.75 * magnitude, 0, value)


def transform(slope: Float[Array, "rows states"], unknown: Unknown) -> Float[Array, "rows states"]:
    """slope · B, with exact zeros where the terms cancel."""
    return without_rounding(linalg.matmul(slope, unknown), linalg.matmul(jnp.abs(slope), jnp.abs(unknown)))


def first_row(
    slope: Float[Array, "states states"],
    cov: Float[Array, "states states"],
    is_diffuse: Bool[np.ndarray, " states"],
) -> tuple[Unknown, Float[Array, "states states"]]:
    """B and the finite covariance at the first row, given its prediction's slope and covariance."""
    # The first row's state is the diffuse one, as in statsmodels, so the transition may be singular.
    unknown = jnp.asarray(np.diag(is_diffuse), cov.dtype)
    if is_diffuse.all():
        return unknown, jnp.zeros_like(cov)
    # Unless a diffuse x_0 drives a state that has a start of its own: that one then moves with it.
    drives = jnp.any(np.outer(~is_diffuse, is_diffuse) & (slope != 0))
    is_kept = drives | np.outer(~is_diffuse, ~is_diffuse)
    return jnp.where(drives, jnp.where(is_diffuse[None], slope, 0), unknown), jnp.where(is_kept, cov, 0)


def column_seen(unknown: Unknown, h: Float[Array, " states"]) -> Bool[Array, " states"]:
    """Marks the column that `observe` removes."""
    return np.arange(len(h)) == jnp.argmax(jnp.abs(transform(h[None], unknown)[0]))


def observe(
    unknown: Unknown, h: Float[Array, " states"]
) -> tuple[Bool[Array, ""], Float[Array, " states"], Float[Array, ""], Unknown]:
    """Whether h·x is diffuse; if so its gain and the factor on κ in its variance; and what stays unknown."""
    loading = transform(h[None], unknown)[0]
    variance = linalg.dot(loading, loading)
    is_diffuse = variance > 0
    variance = jnp.where(is_diffuse, variance, 1)
    gain = linalg.matvec(unknown, loading) / variance
    if len(h) == 1:
        return is_diffuse, gain, variance, jnp.where(is_diffuse, 0, unknown)
    # A Householder reflection gathers all that h sees into one column, which is then dropped.
    is_pivot = column_seen(unknown, h)
    mirror = loading / jnp.sqrt(variance)
    mirror = mirror + jnp.where(is_pivot, jnp.where(mirror < 0, -1, 1), 0)
    change = linalg.outer(linalg.matvec(unknown, mirror), 2 * mirror / linalg.dot(mirror, mirror))
    rest = jnp.where(is_pivot[None], 0, without_rounding(unknown - change, jnp.abs(unknown)))
    return is_diffuse, gain, variance, jnp.where(is_diffuse, rest, unknown)


def total_cov(cov: Float[Array, "n n"], unknown: Float[Array, "n states"] | None) -> Float[Array, "n n"]:
    """The covariance as users see it: infinite where nothing is known yet."""
    if unknown is None:
        return cov
    infinite = transform(unknown, unknown.T)
    return jnp.where(infinite == 0, cov, jnp.where(infinite > 0, jnp.inf, -jnp.inf))
