"""How well a fit predicts: one step ahead and in a free run, on its own rows and on held-out ones."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .fitter import Fit, minimized
from .program import Flags

Errors = Float[
    np.ndarray, "rows channels"
]  # NaN where they are not counted, and infinite once a run diverges

_FOLDS, _TOLERANCE = 5, 1.0


class Performance(NamedTuple):
    one_step: Errors
    free_run: Errors
    deviance: Errors  # Of the readings, one step ahead


def _counted(errors: np.ndarray, is_counted: Flags) -> Errors:
    return np.where(is_counted, np.where(np.isfinite(errors), errors.astype(float), np.inf), np.nan)


def rmse(errors: Errors) -> Float[np.ndarray, " channels"]:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.sqrt(np.nansum(errors**2, axis=0) / np.sum(~np.isnan(errors), axis=0))


def in_sample(fit: Fit) -> Performance:
    """The free run is what `validate` gives: the filter sees each record's first rows, and then no more."""
    if "in sample" not in fit.notes:
        is_late = fit.setting.is_late
        runs = (fit.trace, fit.trace if fit.runs_free else fit.program.trace(fit.vector, is_late))
        fit.notes["in sample"] = Performance(
            *(
                _counted(own, is_late & ~fit.outliers)
                for own in (*(run.errors for run in runs), fit.run.residuals.deviance)
            )
        )
    return fit.notes["in sample"]


def blocks_of(fit: Fit) -> list[Flags]:
    """Tenths of the rows. A record's first rows stay in every fit: nothing else tells a free start."""
    is_late = fit.setting.is_late
    parts = np.array_split(np.flatnonzero(is_late.any(axis=1)), 2 * _FOLDS)
    return [np.isin(np.arange(len(is_late)), rows)[:, None] & is_late for rows in parts]


def folds_of(fit: Fit) -> list[Flags]:
    """What each held-out fit leaves out."""
    blocks = blocks_of(fit)
    return list(map(np.logical_or, blocks[:_FOLDS], blocks[_FOLDS:]))


def held_out(fit: Fit) -> Performance:
    """Each tenth of the rows under a fit that left it out, with one other. A free run spans that tenth.

    A term that is tied to a row or a record keeps its fitted values, as no other rows can tell them.
    """
    if "held out" in fit.notes:
        return fit.notes["held out"]
    program, is_held = fit.program, np.zeros(len(fit.point), bool)
    for term, places in zip(fit.terms, program.places, strict=True):
        is_held[np.concatenate([np.zeros(0, int), *places.values()])] = term._is_tied
    if program.sharing is not None:
        is_held |= program.sharing.owner >= 0
    one_step, free_run, deviance = np.full((3, *fit.hidden.shape), np.nan)
    effort, run = program.effort, fit.run

    def leave_out(block: Flags) -> None:
        whole: Any = run
        vector = fit.vector
        if fit.minimum is not None and len(fit.point):
            other = minimized(
                fit,
                effort.held_out_steps,
                _TOLERANCE,
                is_counted=~block,
                is_held=is_held,
                keeps_slopes=effort.is_sparing,
            )
            whole, vector = other.run.trace, other.vector  # The pass with no reading left out
        errors = whole.trace.errors
        one_step[block], deviance[block] = errors[block], whole.residuals.deviance[block]
        free_run[block] = (errors if fit.runs_free else program.trace(vector, block).errors)[block]

    list(effort.each(leave_out, folds_of(fit)))
    is_counted = fit.setting.is_late & ~fit.outliers
    fit.notes["held out"] = Performance(
        *(_counted(own, is_counted) for own in (one_step, free_run, deviance))
    )
    return fit.notes["held out"]
