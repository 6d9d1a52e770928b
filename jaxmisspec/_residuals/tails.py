"""A charge for residuals whose variance lies in a few rows.

Correlations are divided by the mean square, so one giant residual makes them all vanish. The charge is what
keeps that from passing as white. It is zero for all but about 1 Gaussian series in 50, so it takes no degree
of freedom. Light tails are not charged: they mislead no test.
"""

import math
from typing import Any

from jaxtyping import Float

from .._base.backend import Array, namespace
from .moments import Moments, Rows

# Of exp(−e²/2) for a standard normal e: its mean, and the variance that is left once e² is known.
_PEAK_MEAN, _PEAK_VARIANCE = 1 / math.sqrt(2), 1 / math.sqrt(3) - 9 / 16
_MOST_DOUBTED = 0.25


def largest_usual_square(count: Any) -> Any:
    """The largest of `count` squared normal values passes this about once in 100 times."""
    xp = namespace(count)
    return 2 * xp.log(xp.maximum(count, 1)) + 6


def _excess(square: Array, limit: Any) -> Array:
    """How far a square passes its limit, rounded off so that the derivative is continuous."""
    xp = namespace(square)
    beyond = xp.maximum(square - limit, 0)
    return beyond**2 / (beyond + 1)


def _charge_for_doubt(moments: Moments, standardized: Rows) -> Float[Array, ""]:
    """A filter that allows for outliers could pass any model by doubting most readings."""
    xp = namespace(standardized)
    counts, most = moments.counts, max(_MOST_DOUBTED, 2 * moments.outliers)
    beyond = xp.maximum((1 - most) * counts - moments.good_counts(standardized), 0)
    return xp.sum(_excess(beyond**2 / (most * xp.maximum(counts, 1)), 2))


def charge(moments: Moments, standardized: Rows) -> Float[Array, ""]:
    """On a χ² scale: for each residual that is too large, and each channel with too many near zero."""
    xp = namespace(standardized)
    if moments.outliers:
        return _charge_for_doubt(moments, standardized)
    squares, counts = moments.relative_squares(standardized), moments.counts
    # A missing value's square is 0, so it adds nothing to this sum.
    peak = 1 + xp.sum(xp.expm1(-squares / 2), axis=0) / xp.maximum(counts, 1)
    shape = xp.where(moments.has_channel, counts * xp.maximum(peak - _PEAK_MEAN, 0) ** 2, 0)
    of_shapes = _excess(shape / _PEAK_VARIANCE, 2 * math.log(len(counts)) + 6)
    return xp.sum(of_shapes) + xp.sum(_excess(squares, largest_usual_square(counts.sum())))
