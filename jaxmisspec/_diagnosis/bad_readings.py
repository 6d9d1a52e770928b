"""Sets outliers aside, and tells a jump from the tail of the noise."""

import numpy as np
import scipy.ndimage
import scipy.special
from jaxtyping import Float

from .._residuals.outliers import first_of_each_run, standing_out
from . import screen
from .fitter import Fit, Flags
from .screen import Linearised

_MOST_SWEEPS, _MOST_REFITS = 30, 3
_MOST_HIDDEN = 0.25
# One bad reading raises the statistics of this many neighbours on each side.
_NEIGHBOURS = 2
_DEGREES = np.array([2, 2.5, 3, 4, 5, 6, 8, 11, 15, 20, 30, 50, 1e6])
_CLEAR_JUMP, _MOST_CLEAR_JUMPS = 6.0, 5


def _nearby(values: Float[np.ndarray, "rows k"]) -> Float[np.ndarray, "rows 1"]:
    return scipy.ndimage.maximum_filter1d(values.max(axis=1), 2 * _NEIGHBOURS + 1)[:, None]


def _sweep(fit: Fit, hidden: Flags) -> Flags:
    """The worst of the readings that disagree with both the earlier and the later ones."""
    trace = fit.fitter.trace(fit.terms, fit.point, hidden) if (hidden != fit.hidden).any() else fit.trace
    setting = fit.fitter.setting
    is_used = (trace.standardized != 0) & (setting.ages >= setting.scoring.burn_in)[:, None]
    if not np.isfinite(trace.standardized).all():  # A wild reading may be what broke the filter.
        return first_of_each_run(
            np.where(is_used & np.isfinite(trace.standardized), trace.standardized, np.nan)
        )
    columns = np.zeros((*hidden.shape, len(fit.point) + 1), fit.point.dtype)
    columns[:, :, 0] = trace.standardized
    found = screen.disturbances(Linearised(trace, columns, setting.ages == 0))
    sizes = np.where(is_used, np.abs(found.outliers), 0)
    flags = standing_out(np.where(is_used, sizes, np.nan)) & (sizes >= _nearby(sizes))
    # Each is on the scale of its own kind, since a wrong model inflates the jumps' statistics the most.
    jumps = np.abs(found.jumps)
    excess = np.sqrt(
        np.mean(jumps**2, axis=0) / max(np.mean(sizes[is_used] ** 2) if is_used.any() else 0, 1e-300)
    )
    flags &= 1.02 * sizes >= _nearby(jumps / np.maximum(excess, 1))
    return flags & (sizes >= np.max(sizes * flags) / 2)


def find(fit: Fit) -> Flags:
    """Afresh: what a wrong model took for an outlier, a better one may explain."""
    hidden, setting = fit.fitter.nothing_hidden, fit.fitter.setting
    for _ in range(0 if setting.scoring.outliers else _MOST_SWEEPS):
        more = hidden | _sweep(fit, hidden)
        if (more == hidden).all() or more.sum() > _MOST_HIDDEN * np.sum(~np.isnan(setting.series.y)):
            break
        hidden = more
    return hidden


def set_aside(fit: Fit) -> Fit:
    for _ in range(_MOST_REFITS):
        hidden = find(fit)
        if (hidden == fit.hidden).all():
            break
        later = fit.fitter.fit(fit.terms, fit.point, hidden)
        fit = later if np.isfinite(later.deviance) else fit
    return fit


def log_p_of_jump(statistic: float, others: Float[np.ndarray, " rows"]) -> float:
    """By Student's t: a shock is no news where the same statistic has heavy tails in the other rows."""
    sizes, is_kept = np.abs(others), others != 0
    peaks = np.flatnonzero((sizes > _CLEAR_JUMP) & (sizes >= _nearby(sizes[:, None])[:, 0]))
    for peak in peaks if len(peaks) <= _MOST_CLEAR_JUMPS else []:
        runs = scipy.ndimage.label(sizes > 2)[0]
        is_kept &= runs != runs[peak]
    squares, degrees = sizes[is_kept][None].astype(float) ** 2, _DEGREES[:, None]
    if not squares.size:
        return 0.0
    variances = np.full(degrees.shape, squares.mean())
    for _ in range(20):
        variances = np.mean(squares * (degrees + 1) / (degrees + squares / variances), axis=1, keepdims=True)
    norms = -scipy.special.betaln(degrees / 2, 0.5) - np.log(degrees * variances) / 2
    fits = np.sum(norms - (degrees + 1) / 2 * np.log1p(squares / (degrees * variances)), axis=1)
    best = int(np.argmax(fits))
    if fits[best] - fits[-1] < 2:
        return -np.inf
    tail = 2 * scipy.special.stdtr(_DEGREES[best], -np.sqrt(statistic / variances[best, 0]))
    return float(np.log(max(tail, np.finfo(float).tiny)))
