"""Finds the outliers of a fit by its smoothed disturbances, which tell them from a jump."""

from typing import Any

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from .._innovations.jacobians import Jacobians
from .._residuals import outliers
from .._screening.linear_filter import LinearFilter
from .fitter import Fit, Fitter, minimized
from .program import Flags
from .setting import Setting

_MOST_SWEEPS = 30
_MOST_HIDDEN = 0.25
# One bad reading raises the statistics of this many neighbours on each side.
_NEIGHBOURS = 2


def _nearby(values: Float[np.ndarray, "rows k"]) -> Float[np.ndarray, "rows 1"]:
    return scipy.ndimage.maximum_filter1d(values.max(axis=1), 2 * _NEIGHBOURS + 1)[:, None]


def _worst(setting: Setting, run: Jacobians, hidden: Flags) -> Flags:
    """The worst of the readings that disagree with both the earlier and the later ones."""
    errors, is_used = run.residuals.standardized, run.coverage.scored
    if not (
        np.isfinite(errors).all() and np.isfinite(run.trace.cov).all()
    ):  # A wild reading may have broken the filter.
        return outliers.first_of_each_run(np.where(is_used & np.isfinite(errors), errors, np.nan))
    if run.residuals.quantile is not None:
        return outliers.first_of_each_run(np.where(is_used, run.residuals.quantile, np.nan))
    is_seen = ~np.isnan(setting.series.y) & ~hidden
    linear = LinearFilter(run.trace, is_seen, 1.0 * is_used, setting.ages == 0, False)
    found = linear.disturbances(errors[:, :, None], setting.extension.shape.states)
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
    setting = fitter.setting
    y, coded = setting.series.y, setting.codes

    def again(_: Any, hidden: Flags) -> Any:
        return fit.run if (hidden == fit.hidden).all() else fit.program.on(hidden).residuals(fit.vector)

    def suspects(run: Jacobians, hidden: Flags) -> Flags:
        more = hidden | setting.with_companions(_worst(setting, run, hidden))
        return hidden if np.sum(more & ~coded) > _MOST_HIDDEN * np.sum(~np.isnan(y)) else more

    if coded.any():
        unhidden = again(None, np.zeros(y.shape, bool))
        coded = setting.with_companions(outliers.codes(y, unhidden.residuals.standardized))
    sweeps = 0 if fitter.scoring.outliers else _MOST_SWEEPS
    return outliers.set_aside(again(None, coded), coded, suspects, again, sweeps)[1]


def set_aside(fitter: Fitter, fit: Fit) -> Fit:
    effort = fit.program.effort

    def again(last: Fit, hidden: Flags) -> Fit | None:
        later = minimized(fitter.again(last, hidden), effort.refit_steps)
        return later if np.isfinite(later.deviance) else None

    return outliers.set_aside(
        fit, fit.hidden, lambda last, _: find(fitter, last), again, effort.refits_for_outliers
    )[0]
