"""Finds the records that do not fit the others."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Float

from .._base.backend import Array, namespace, segment_sum
from . import moments
from .sensitivity import Sensitivity

# The chance of naming any record when all follow one model.
_LEVEL = 0.01


class RecordSums(NamedTuple):
    """Each record's residuals, regressed on what could differ between records."""

    counts: Float[Any, " records"]
    squares: Float[Any, " records"]
    products: Float[Any, "records regressors"]
    weights: Float[Any, "records regressors"]

    @classmethod
    def of(cls, run: Sensitivity, values: Float[Array, "rows channels"]) -> "RecordSums | None":
        """The regressors are each channel's mean, the last residual, and each shared parameter's effect."""
        xp = namespace(values)
        timeline, present = run.coverage.timeline, run.coverage.scored.astype(values.dtype)
        if timeline is None:
            return None
        before = moments.lagged(values, 1, timeline)[0].T * present
        others = xp.concatenate([before[None], run.prediction_slopes()[0][run.directions.shared]])
        rows = cls(
            present.sum(axis=1),
            xp.sum(values**2, axis=1),
            xp.concatenate([values, xp.sum(others * values[None], axis=2).T], axis=1),
            xp.concatenate([present, xp.sum(others**2, axis=2).T], axis=1),
        )
        return jax.tree.map(lambda part: segment_sum(part, timeline.record, len(timeline.starts)), rows)

    def odd(self) -> list[int]:
        """On the host: the records that differ from the median one by more than chance, the oddest first."""
        counts, squares, products, weights = (np.asarray(part, float) for part in self)
        used = np.flatnonzero(counts > 0)
        if len(used) < 2 or not np.isfinite(squares).all():
            return []
        counts, squares, products, weights = counts[used], squares[used], products[used], weights[used]
        scale = max(np.median(squares / scipy.special.chdtri(counts, 0.5)), np.finfo(float).tiny)
        tails = scipy.special.chdtr(counts, squares / scale), scipy.special.chdtrc(counts, squares / scale)
        sizes = [scipy.special.ndtri(np.minimum(*tails))]
        for product, weight in zip(products.T, weights.T, strict=True):
            if (weight > 0).any():
                usual = np.median(product[weight > 0] / weight[weight > 0])
                spread = np.sqrt(weight * np.maximum(scale, squares / counts))
                sizes.append((product - usual * weight) / np.where(weight > 0, spread, 1))
        # The median is itself an estimate, and a loose one among few records.
        largest = np.abs(sizes).max(axis=0) / np.sqrt(1 + 2 / len(used))
        limit = -scipy.special.ndtri(_LEVEL / 2 / np.size(sizes))
        return [int(used[i]) for i in np.argsort(-largest, kind="stable") if largest[i] > limit]
