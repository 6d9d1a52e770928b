"""Finds the outliers of a fit by its smoothed disturbances, which tell them from a jump."""

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from .._residuals import outliers
from .._screening.linear_filter import LinearFilter
from .fitter import Fit, Fitter, minimized
from .program import Flags

_MOST_SWEEPS, _MOST_REFITS = 30, 3
_MOST_HIDDEN = 0.25
# One bad reading raises the statistics of this many neighbours on each side.
_NEIGHBOURS = 2


def _nearby(values: Float[np.ndarray, "rows k"]) -> Float[np.ndarray, "rows 1"]:
    return scipy.ndimage.maximum_filter1d(values.max(axis=1), 2 * _NEIGHBOURS + 1)[:, None]


def _worst(fit: Fit) -> Flags:
    """The worst of the readings that disagree with both the earlier and the later ones."""
    errors, is_used = fit.run.residuals.standardized, fit.run.coverage.scored
    if not (
        np.isfinite(errors).all() and np.isfinite(fit.trace.cov).all()
    ):  # A wild reading may have broken the filter.
        return outliers.first_of_each_run(np.where(is_used & np.isfinite(errors), errors, np.nan))
    is_seen = ~np.isnan(fit.setting.series.y) & ~fit.hidden
    linear = LinearFilter(fit.trace, is_seen, 1.0 * is_used, fit.setting.ages == 0, False)
    found = linear.disturbances(errors[:, :, None], fit.setting.extension.shape.states)
    sizes = np.where(is_used, np.abs(found.outliers), 0)
    flags = outliers.standing_out(np.where(is_used, sizes, np.nan)) & (sizes >= _nearby(sizes))
    # Each is on the scale of its own kind, since a wrong model inflates the jumps' statistics the most.
    jumps = np.abs(found.jumps)
    excess = np.sqrt(
        np.mean(jumps**2, axis=0) / max(np.mean(sizes[is_used] ** 2) if is_used.any() else 0, 1e-300)
    )
    flags &= 1.02 * sizes >= _nearby(jumps / np.maximum(excess, 1))
    return flags & (sizes >= np.max(sizes * flags) / 2)


def find(fitter: Fitter, fit: Fit) -> Flags:
    """Afresh: what a wrong model took for an outlier, a better one may explain."""
    y = fitter.setting.series.y
    nothing = np.zeros(y.shape, bool)

    def again(_: Fit, hidden: Flags) -> Fit:
        return fit if (hidden == fit.hidden).all() else fitter.again(fit, hidden)

    def suspects(run: Fit, hidden: Flags) -> Flags:
        more = hidden | fitter.setting.with_companions(_worst(run))
        return hidden if np.sum(more & ~coded) > _MOST_HIDDEN * np.sum(~np.isnan(y)) else more

    coded = fitter.setting.codes
    if coded.any():
        coded = fitter.setting.with_companions(
            outliers.codes(y, again(fit, nothing).run.residuals.standardized)
        )
    sweeps = 0 if fitter.scoring.outliers else _MOST_SWEEPS
    return outliers.set_aside(again(fit, coded), coded, suspects, again, sweeps)[1]


def set_aside(fitter: Fitter, fit: Fit) -> Fit:
    def again(last: Fit, hidden: Flags) -> Fit | None:
        later = minimized(fitter.again(last, hidden))
        return later if np.isfinite(later.deviance) else None

    return outliers.set_aside(fit, fit.hidden, lambda last, _: find(fitter, last), again, _MOST_REFITS)[0]
