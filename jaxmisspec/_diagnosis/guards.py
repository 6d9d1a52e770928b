"""First, do no harm: what a term must pass, beyond its test, before it is added.

Each guard gives a reason.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._screening.survey import Survey
from .._terms.term import Term
from .fitter import Fit
from .performance import Errors, blocks_of, folds_of, held_out, in_sample, rmse
from .surveying import Surveyor, estimate_of

# Ratios of root mean squares. Beyond the first a run is worse. One stretch that a held-out fit must
# extrapolate to can give the second, and no luck explains the third.
_WORSE, _MUCH_WORSE, _FAR_WORSE = 1.1, 1.5, 2.0
_SLIGHTLY_WORSE = 1.01
_MENDED = 1e-3  # The structure test's p-value
_STEADY, _MOST = 1.5, 0.75  # Standard errors, and a share of the blocks
# A channel runs free well if its error is below this share of its sd. One that wanders has no run to spoil.
_GOOD_RUN = 0.6
# The least share of a free run's held-out mean square that a term for simulation must remove.
_WORTHWHILE = 0.03
# In ranges of the data: how far beyond them a replay may go and still be within reach.
_REACH = 1.0
# A response is notable above this share of a channel's sd, and has vanished below this share of what it was.
_NOTABLE, _VANISHED, _MOST_INPUTS = 0.1, 0.2, 6


def touches_exact(term: Term, survey: Survey) -> list[int]:
    """The exact equations that it would change."""
    port, place = term._target
    if term._may_touch_exact or port == "parameter" or place < 0:
        return []
    touched = (
        survey.uses[:, survey.states + place] if port == "input" else np.arange(len(survey.uses)) == place
    )
    return np.flatnonzero(touched & survey.equations.is_exact).tolist()


def _common(ours: Errors, theirs: Errors) -> tuple[Errors, Errors]:
    is_missing = np.isnan(ours) | np.isnan(theirs)
    return np.where(is_missing, np.nan, ours), np.where(is_missing, np.nan, theirs)


def runs_worse(fits: list[Fit]) -> list[bool]:
    """Whether each one's free run is clearly worse than another's that runs well."""
    y = np.ma.masked_invalid(fits[0].setting.series.y)
    errors = np.nan_to_num([rmse(in_sample(fit).free_run) for fit in fits], nan=0, posinf=np.inf)
    best = errors.min(axis=0)
    is_worse = np.any((errors > _MUCH_WORSE * best) & (best < _GOOD_RUN * y.std(axis=0).filled(0)), axis=1)
    return (is_worse & ~is_worse.all()).tolist()


def states_moved(fit: Fit, before: Fit) -> Float[np.ndarray, " states"]:
    """How far the smoothed states lie from those before, in their own standard deviations."""
    n, is_used = fit.setting.extension.shape.states, before.run.coverage.scored.any(axis=1)
    ours, theirs = (one.disturbances.means[is_used, :n].astype(float) for one in (fit, before))
    spread = np.sqrt(
        theirs.var(axis=0) + np.maximum(before.disturbances.variances[is_used, :n], 0).mean(axis=0)
    )
    return np.sqrt(np.mean((ours - theirs) ** 2, axis=0)) / np.maximum(spread, 1e-300)


def _bends_variance(fit: Fit, before: Fit) -> str | None:
    """Terms in the mean that predict even their own rows worse have gained through the variance."""
    if fit.runs_free or any(term._is_noise for term in fit.terms if term not in before.terms):
        return None
    ratios = np.divide(*map(rmse, _common(in_sample(fit).one_step, in_sample(before).one_step)))
    is_worse = ratios.min() > 1 and ratios.max() > _SLIGHTLY_WORSE
    return "it predicts the next row worse, and only imitates a changing variance" if is_worse else None


class Guards:
    def __init__(self, unrepaired: Fit, surveyor: Surveyor) -> None:
        self.unrepaired, self.setting, self.surveyor = unrepaired, unrepaired.setting, surveyor
        self.words = self.setting.words
        y = np.ma.masked_invalid(np.where(unrepaired.outliers, np.nan, self.setting.series.y).astype(float))
        self._sds, self._lowest, self._highest = (
            own.filled(0) for own in (y.std(axis=0), y.min(axis=0), y.max(axis=0))
        )

    def objection(self, fit: Fit, before: Fit, is_placed: bool = False) -> str | None:
        """To the last term of `fit`, which `before` lacks. `is_placed` says that the caller put it there."""
        if not is_placed and (exact := touches_exact(fit.terms[-1], self.surveyor(before))):
            return f"it would change {self.words.place(exact[0])}, which is taken as exact (see `exact=`)"
        estimate = estimate_of(fit, -1)
        if not abs(estimate.size) > estimate.stderr:
            return "its size is smaller than its own error, so it stands in for something else"
        return self._on_other_rows(fit, before) or self.harm(fit, before)

    def harm(self, fit: Fit, *others: Fit) -> str | None:
        """Beside these fits, and beside the unrepaired one."""
        earlier = dict.fromkeys([*others, self.unrepaired])
        reasons = (self._spoils_run(fit, one) or _bends_variance(fit, one) for one in earlier)
        return next(filter(None, reasons), None) or self._leaves_reach(fit) or self._deafens(fit)

    def _on_other_rows(self, fit: Fit, before: Fit) -> str | None:
        ours, theirs = held_out(fit), held_out(before)
        if not fit.runs_free:
            runs = _common(ours.one_step, theirs.one_step)
            if np.any(self._is_steady_loss(fit, runs) & ~(rmse(runs[0]) <= _WORSE * rmse(runs[1]))):
                return "it predicts the rows that it was not fitted on worse"
            if fit.terms[-1]._count < 3:
                return None
            # Many values can follow any misfit. They must foretell some too.
            gained = np.where(self._is_within_span(fit, before), theirs.deviance - ours.deviance, 0)
            gains = np.array([np.nansum(gained[block]) for block in blocks_of(fit)])
            helps = gains.sum() > 0 or np.mean(gains > 0) > _MOST
            return None if helps else "it does not help on the rows that it was not fitted on"
        squares = self._block_squares(fit, *_common(ours.free_run, theirs.free_run))
        gains = np.mean((squares[1] - squares[0]) / np.maximum(squares[1].sum(axis=0), 1e-300), axis=1)
        helps = gains.sum() > _WORTHWHILE and (np.sum(gains > 0) > 1 or fit.terms[-1]._is_tied)
        return (
            None
            if helps or not np.isfinite(squares[1]).all()
            else "it does not help a free run on held-out rows"
        )

    def _is_within_span(self, fit: Fit, before: Fit) -> Bool[np.ndarray, "rows 1"]:
        """Whether the fit that left a row out saw the last term's variables on both sides of that row's.

        A state that only falls, such as a charge, would otherwise have a true curve judged by its ends.
        """
        survey = self.surveyor(before)
        values, is_within = survey.values[1][:, list(fit.terms[-1]._variables)], np.ones(survey.rows, bool)
        for is_out in (fold.any(axis=1) for fold in folds_of(fit)):
            seen, own = values[survey.is_used & ~is_out], values[is_out]
            is_within[is_out] = ((seen.min(axis=0) <= own) & (own <= seen.max(axis=0))).all(axis=1)
        return is_within[:, None]

    def _block_squares(self, fit: Fit, *runs: Errors) -> Float[np.ndarray, "runs blocks channels"]:
        return np.array(
            [[np.nansum(np.where(block, run, 0) ** 2, axis=0) for block in blocks_of(fit)] for run in runs]
        )

    def _is_steady_loss(self, fit: Fit, runs: tuple[Errors, Errors]) -> np.ndarray:
        """In each channel: whether the first run is worse by more than the blocks differ."""
        losses = np.subtract(*self._block_squares(fit, *runs))
        return losses.mean(axis=0) > _STEADY * losses.std(axis=0, ddof=1) / len(losses) ** 0.5

    def _spoils_run(self, fit: Fit, before: Fit) -> str | None:
        # No run can know where a parameter wanders, so one long run is a poor judge of a walk that mends the
        # filter.
        walks = any(term._is_noise and term._target[0] == "parameter" for term in fit.terms)
        whole = _FAR_WORSE if walks and fit.assessment.structure.test.p_of_dynamics > _MENDED else _WORSE
        for where, measure, limit in (("", in_sample, whole), (" on held-out rows", held_out, _MUCH_WORSE)):
            runs = _common(measure(fit).free_run, measure(before).free_run)
            ours, theirs = map(rmse, runs)
            is_clear = (
                ((theirs < _GOOD_RUN * self._sds) & ~(ours <= limit * theirs))
                | (self._is_steady_loss(fit, runs) & bool(where))
                | ~(ours < _FAR_WORSE * np.maximum(theirs, self._sds))
            )
            for channel in np.flatnonzero(np.isfinite(theirs) & ~(ours <= _WORSE * theirs) & is_clear):
                name = self.words.channels[channel]
                if not np.isfinite(ours[channel]):
                    return f"the free run of {name} diverges with it{where}"
                return (
                    f"it takes the error of {name} in a free run{where} from {theirs[channel]:.3g} to "
                    f"{ours[channel]:.3g}"
                )
        return None

    def _inputs_with(self, changed: dict[int, Any]) -> PyTree:
        leaves, structure = jax.tree.flatten(self.setting.series.inputs)
        leaves = [np.array(leaf, order="C") for leaf in leaves]
        for column, values in changed.items():
            leaf, entry = self.setting.extension.shape.columns[column]
            leaves[leaf].reshape(len(leaves[leaf]), -1)[:, entry] = values
        return jax.tree.unflatten(structure, leaves)

    def _driving(self) -> list[int]:
        """The input columns that vary, other than a step's length or a clock."""
        table, n = self.surveyor.inputs, self.setting.extension.shape.states
        steps = np.diff(table, axis=0)[self.setting.ages[1:] > 0]
        is_clock = (steps > 0).all(axis=0) | self.surveyor.inspection.sets_step[n:]
        return np.flatnonzero((np.ptp(table, axis=0) > 0) & ~is_clock).tolist()

    def _replays(self) -> Iterator[tuple[str, dict[int, Any]]]:
        table, ages, driving = self.surveyor.inputs, self.setting.ages, self._driving()
        records, is_late = self.setting.clock.records, ages >= self.setting.rows_to_start
        backwards = np.arange(len(ages)) + np.bincount(records)[records] - 1 - 2 * ages
        low, high = np.quantile(table, [0.01, 0.99], axis=0, method="nearest")
        rest = np.where(np.abs(np.clip(0, low, high)) <= (high - low) / 2, 0, np.median(table, axis=0))
        levels = {"reversed": table[backwards], "held high": high, "held low": low, "at rest": rest}
        for name, values in levels.items() if driving else ():
            yield name, {k: np.where(is_late, values[..., k], table[:, k]) for k in driving}

    def _predictions(self, fit: Fit, key: Any, changed: dict[int, Any]) -> Float[np.ndarray, "rows channels"]:
        """Of a free run with other inputs. NaN where there is no reading."""
        if key not in fit.notes:
            is_late = self.setting.is_late
            errors = fit.program.trace(fit.vector, is_late, self._inputs_with(changed)).errors.astype(float)
            fit.notes[key] = np.where(
                is_late & ~fit.hidden, self.setting.series.y - np.nan_to_num(errors, nan=np.inf), np.nan
            )
        return fit.notes[key]

    def _leaves_reach(self, fit: Fit) -> str | None:
        for name, changed in self._replays():
            runs = [self._predictions(one, name, changed) for one in (fit, self.unrepaired)]
            ours, theirs = (
                np.fmax.reduce(np.fmax(run - self._highest, self._lowest - run), initial=0)
                / np.maximum(self._highest - self._lowest, 1e-300)
                for run in runs
            )
            for channel in np.flatnonzero((theirs <= _REACH) & (ours > _REACH + 2 * theirs)):
                run = runs[0][:, channel]
                far = run[np.nanargmax(np.abs(run - self._lowest[channel]))]
                goes = f"goes to {far:.3g}" if abs(far) < 1e100 else "diverges"
                return (
                    f"with the inputs {name}, {self.words.channels[channel]} {goes}, far from the data, "
                    "where the unrepaired model stays near"
                )
        return None

    def responses(self, fit: Fit, column: int) -> Float[np.ndarray, " channels"]:
        """How far the free run moves when an input is higher by half of its sd."""
        values, is_late = self.surveyor.inputs[:, column], self.setting.ages >= self.setting.rows_to_start
        moved = self._predictions(fit, ("response", column), {column: values + is_late * values.std() / 2})
        return rmse(moved - (self.setting.series.y - in_sample(fit).free_run))

    def _deafens(self, fit: Fit) -> str | None:
        survey = self.surveyor(self.unrepaired)
        # A model that cannot run free, such as one that integrates its input by mistake, may respond far too
        # much.
        is_credible = rmse(in_sample(self.unrepaired).free_run) < self._sds
        for column in [k for k in self._driving() if survey.is_real_input(survey.states + k)][:_MOST_INPUTS]:
            theirs = np.minimum(self.responses(self.unrepaired, column), self._sds)
            is_notable = is_credible & (theirs > _NOTABLE * self._sds / 2)
            if (
                is_notable.any()
                and (self.responses(fit, column)[is_notable] < _VANISHED * theirs[is_notable]).all()
            ):
                return (
                    f"the model would hardly respond to {self.words.variables[survey.states + column].text} "
                    "any more"
                )
        return None
