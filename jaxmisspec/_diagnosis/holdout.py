"""Judges a term on rows that it was not fitted on, and on rows that the filter has not seen."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .fitter import Fit
from .performance import Performance, rmse, rows_to_start

_BLOCKS, _STEPS = 5, 6
# The least share of a free run's mean square that a term must remove.
_WORTHWHILE = 0.03
# A forecast is clearly worse with this much more mean square, by this many standard errors.
_STRETCHES, _WORSE, _CLEAR = 20, 0.2, 1
_LARGE_GAIN = 0.5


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


def forecast_squares(fit: Fit) -> Float[np.ndarray, "stretches channels"]:
    """Of the errors in each stretch of the rows, when it is forecast from the rows before it."""
    setting, rows = fit.fitter.setting, len(fit.hidden)
    stretch, squares = np.arange(rows) * _STRETCHES // rows, np.zeros((_STRETCHES, fit.hidden.shape[1]))
    for parity in range(2):
        is_unseen = ((stretch % 2 == parity) & (setting.ages >= rows_to_start(fit)))[:, None]
        errors = fit.fitter.trace(fit.terms, fit.point, fit.hidden | is_unseen).errors.astype(float)
        is_counted = is_unseen & ~fit.hidden & ~np.isnan(setting.series.y)
        np.add.at(squares, stretch, np.where(is_counted, np.where(np.isfinite(errors), errors**2, np.inf), 0))
    return squares


def forecasts_clearly_worse(fit: Fit, before: Fit) -> bool:
    """A term can help the next row and spoil the ones after it."""
    ours, theirs = forecast_squares(fit), forecast_squares(before)
    if not np.isfinite(theirs).all():
        return False
    if not np.isfinite(ours).all():
        return True
    losses = np.mean((ours - theirs) / np.maximum(theirs.sum(axis=0), np.finfo(float).tiny), axis=1)
    if losses.sum() > max(_WORSE, _CLEAR * losses.std(ddof=1) * _STRETCHES**0.5):
        return True
    # One free run is a noisy judge, so it cannot overrule a large gain in the forecasts.
    return bool(losses.sum() > -_LARGE_GAIN) and _spoils_free_run(fit, before)


def _spoils_free_run(fit: Fit, before: Fit) -> bool:
    """In a channel that ran free well. A state that wanders has no free run to spoil."""
    start, y = rows_to_start(fit), np.ma.masked_invalid(before.setting.series.y)
    ours, theirs = (rmse(Performance.of(one, before.hidden, start).free_run) for one in (fit, before))
    ran_well = theirs < y.std(axis=0).filled(0) / 2
    return bool(ran_well.any() and np.mean(ours[ran_well] / theirs[ran_well]) > 1 + _WORSE)
