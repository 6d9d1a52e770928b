"""Judges a term on rows that it was not fitted on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .fitter import Fit
from .performance import rows_to_start

_BLOCKS, _STEPS = 5, 6
# The least share of a free run's mean square that a term must remove.
_WORTHWHILE = 0.03


class HeldOut(NamedTuple):
    """For each block of rows, under a fit that left it out."""

    deviances: Float[np.ndarray, " blocks"]
    squares: Float[np.ndarray, "blocks channels"]  # Of the errors, in the units of y

    @classmethod
    def of(cls, fit: Fit) -> "HeldOut":
        deviances, squares = [], []
        is_scored = fit.run.coverage.scored.any(axis=1)
        # A record's first rows stay in every fit: nothing else tells a free start.
        is_late = is_scored & (fit.fitter.setting.ages >= rows_to_start(fit))
        rows = np.flatnonzero(is_late if 2 * is_late.sum() > is_scored.sum() else is_scored)
        for block in np.array_split(rows, _BLOCKS):
            is_counted = ~np.isin(np.arange(len(fit.hidden)), block)
            other = fit.fitter.fit(
                fit.terms, fit.point, fit.hidden, steps=_STEPS, tolerance=0.3, is_counted=is_counted
            )
            errors, variances = other.run.residuals[:2]
            deviances.append(other.deviances[block].sum())
            squares.append(np.sum((errors**2 * variances)[block], axis=0))
        return cls(np.array(deviances), np.array(squares))

    def is_clearly_worse_than(self, other: "HeldOut") -> bool:
        """One step ahead. Fitting a needless value costs about 1 in deviance, which is no clear loss."""
        return not np.sum(self.deviances - other.deviances) < 4

    def free_run_gain(self, other: "HeldOut") -> float:
        """The share of the mean square that it removes. 0 if that is slight, or from one block alone."""
        scale = np.maximum(other.squares.sum(axis=0), np.finfo(float).tiny)
        gains = np.mean((other.squares - self.squares) / scale, axis=1)
        return float(gains.sum()) if gains.sum() > _WORTHWHILE and np.sum(gains > 0) > 1 else 0.0
