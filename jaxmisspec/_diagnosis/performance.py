"""How well each stage of a diagnosis predicts: one step ahead, and in a free run."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .fitter import Fit, Flags

_MOST_ROWS_TO_START = 50


class Performance(NamedTuple):
    """Errors of prediction, NaN where they are not counted."""

    one_step: Float[np.ndarray, "rows channels"]
    free_run: Float[np.ndarray, "rows channels"]

    @classmethod
    def of(cls, fit: Fit, outliers: Flags, start: int) -> "Performance":
        setting = fit.fitter.setting
        is_late = np.broadcast_to((setting.ages >= start)[:, None], outliers.shape)
        is_counted = is_late & ~outliers & ~np.isnan(setting.series.y)
        runs = (
            fit.fitter.trace(fit.terms, fit.point, fit.hidden | hidden).errors for hidden in (False, is_late)
        )
        return cls(*(np.where(is_counted, np.where(np.isfinite(e), e, np.inf), np.nan) for e in runs))


def rows_to_start(fit: Fit) -> int:
    """How many rows of each record the filter sees before a free run."""
    setting = fit.fitter.setting
    typical = len(setting.ages) // int(np.sum(setting.ages == 0))
    return max(
        setting.scoring.burn_in, min(_MOST_ROWS_TO_START, max(typical // 10, setting.variables.states))
    )


def rmse(errors: Float[np.ndarray, "rows channels"]) -> Float[np.ndarray, " channels"]:
    """Infinite for a run that diverged."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.sqrt(np.nansum(errors**2, axis=0) / np.sum(~np.isnan(errors), axis=0))


def free_run_deviance(fit: Fit) -> float:
    """Of a run that sees no reading after its start, less a constant.

    A fit learns the start from all rows. An unstable term can use that to steer the run to the data.
    """
    errors = Performance.of(fit, fit.hidden, rows_to_start(fit)).free_run
    counts = np.sum(~np.isnan(errors), axis=0)
    with np.errstate(divide="ignore"):
        return float(np.sum(2 * counts * np.log(np.where(counts > 0, rmse(errors), 1))))
