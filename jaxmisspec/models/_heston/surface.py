"""Prices of fixed calls as piecewise polynomials in the variance, built once per parameter value.

The pieces reach from zero to the variance at which every call is worth the whole forward. So no variance is
out of range, and the filter's step needs no Fourier integral and no branch, which `vmap` would always run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .fourier import covered_call
from .heston_parameters import Heston

_PIECES = 8
_TERMS = 12
_NODES = 96
# Pieces are even in (v + shift)^-_WARP: nearly a logarithm, a little finer at realistic variances.
_WARP = 0.05
# The last piece ends where a call is within exp(-_SATURATION) of the forward.
_SATURATION = 20.0

# Chebyshev points that include both ends, so that neighbouring pieces meet.
_POINTS = -np.cos(np.pi * np.arange(_TERMS) / (_TERMS - 1))
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))


class Surface(NamedTuple):
    """Undiscounted call prices over the forward."""

    coefficients: Float[Array, "pieces terms contracts"]
    shift: Float[Array, ""]
    density: Float[Array, ""]


def tabulate(
    p: Heston, log_moneyness: Float[Array, " contracts"], maturity: Float[Array, " contracts"]
) -> Surface:
    """Fit the pieces for calls with these values of log(F / K) and years to expiry."""
    dtype = jnp.result_type(*p, log_moneyness)
    # Where the pieces lie does not change the prices, so it carries no derivative.
    fixed, shortest = jax.lax.stop_gradient(p), maturity.min()
    # Prices stop being smooth near v = -kappa theta T, which sets the scale of the first piece.
    shift = jnp.maximum(fixed.kappa * fixed.theta * shortest, 1e-7)
    # A call nears the forward at least as fast as exp(-v / (8 (1 / T + kappa + sigma))).
    top = 8 * _SATURATION * (1 / shortest + fixed.kappa + fixed.sigma)
    density = _PIECES / _warp(top, shift)
    positions = jnp.asarray(np.arange(_PIECES)[:, None] + (_POINTS + 1) / 2, dtype)
    variances = shift * jnp.expm1(-jnp.log1p(-positions / density) / _WARP)
    covered = jax.vmap(lambda k, t: covered_call(p, variances.ravel(), k, t, _NODES), out_axes=1)
    values = 1 - covered(log_moneyness, maturity).reshape(_PIECES, _TERMS, -1)
    # Taking out the level first keeps the change of basis accurate in float32.
    level = values[:, _TERMS // 2]
    coefficients = jnp.matmul(jnp.asarray(_TO_POWERS, dtype), values - level[:, None], precision="highest")
    return Surface(coefficients.at[:, 0].add(level), shift, density)


def _warp(variance: Float[Array, ""], shift: Float[Array, ""]) -> Float[Array, ""]:
    return -jnp.expm1(-_WARP * jnp.log1p(variance / shift))


def evaluate(surface: Surface, variance: Float[Array, ""]) -> Float[Array, " contracts"]:
    """The calls at one variance. A negative variance counts as zero."""
    position = surface.density * _warp(jnp.where(variance < 0, 0.0, variance), surface.shift)
    position = jnp.where(position > _PIECES, _PIECES, position)
    index = jnp.minimum(position.astype(jnp.int32), _PIECES - 1)
    t = 2 * (position - index) - 1
    coefficients = jax.lax.dynamic_index_in_dim(surface.coefficients, index, keepdims=False)
    return (coefficients * _powers(t)[:, None]).sum(axis=0)


def _powers(t: Float[Array, ""]) -> Float[Array, " terms"]:
    """1, t, t², ... by repeated squaring, which is a smaller graph than Horner's rule and faster than pow."""
    powers = jnp.ones(_TERMS, t.dtype)
    for bit in range((_TERMS - 1).bit_length()):
        powers = powers * jnp.where(np.arange(_TERMS) >> bit & 1 == 1, t, 1.0)
        t = t * t
    return powers
