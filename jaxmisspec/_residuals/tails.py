"""A charge for residuals whose variance lies in a few rows.

Correlations are divided by the mean square, so one giant residual makes them all vanish. The charge is what
keeps that from passing as white. It is zero for all but about 1 Gaussian series in 50, so it takes no degree
of freedom. Light tails are not charged: they mislead no test.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .moments import Rows, Whiteness

# Of exp(−e²/2) for a standard normal e: its mean, and the variance that is left once e² is known.
_PEAK_MEAN, _PEAK_VARIANCE = 1 / math.sqrt(2), 1 / math.sqrt(3) - 9 / 16
_MOST_DOUBTED = 0.25


def largest_usual_square(count: Any, xp: Any = jnp) -> Any:
    """The largest of `count` squared normal values passes this about once in 100 times."""
    return 2 * xp.log(xp.maximum(count, 1)) + 6


def _excess(square: Array, limit: Any) -> Array:
    """How far a square passes its limit, rounded off so that the derivative is continuous."""
    beyond = jnp.maximum(square - limit, 0)
    return beyond**2 / (beyond + 1)


def _charge_for_doubt(whiteness: Whiteness, standardized: Rows) -> Float[Array, ""]:
    """A filter that allows for outliers could pass any model by doubting most readings."""
    counts, most = whiteness.counts, max(_MOST_DOUBTED, 2 * whiteness.outliers)
    beyond = jnp.maximum((1 - most) * counts - whiteness.good_counts(standardized), 0)
    return jnp.sum(_excess(beyond**2 / (most * jnp.maximum(counts, 1)), 2))


def charge(whiteness: Whiteness, standardized: Rows) -> Float[Array, ""]:
    """On a χ² scale: for each residual that is too large, and each channel with too many near zero."""
    if whiteness.outliers:
        return _charge_for_doubt(whiteness, standardized)
    squares, counts = whiteness.relative_squares(standardized), whiteness.counts
    # A missing value's square is 0, so it adds nothing to this sum.
    peak = 1 + jnp.sum(jnp.expm1(-squares / 2), axis=0) / jnp.maximum(counts, 1)
    shape = jnp.where(whiteness.has_channel, counts * jnp.maximum(peak - _PEAK_MEAN, 0) ** 2, 0)
    of_shapes = _excess(shape / _PEAK_VARIANCE, 2 * math.log(len(counts)) + 6)
    return jnp.sum(of_shapes) + jnp.sum(_excess(squares, largest_usual_square(counts.sum())))
