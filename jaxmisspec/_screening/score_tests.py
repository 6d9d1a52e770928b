"""Score (Lagrange multiplier) tests on standardised innovations, less what the fit can do as well."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Bool, Float

from .._base import linalg, mixture
from .._innovations.scoring import Scoring
from .._residuals.patterns import EDGE, variance_step
from .._residuals.sensitivity import Sensitivity
from .._residuals.sizes import standard_sizes

Regressors = Float[np.ndarray, "rows channels k"]

_CLIP = 3.0


def log_tail(statistic: float, degrees: float) -> float:
    """log P(χ² > statistic), also where that underflows."""
    tail = scipy.special.chdtrc(degrees, max(statistic, 0))
    if tail > 1e-300 or math.isnan(tail):
        return math.log(tail)
    return (degrees / 2 - 1) * math.log(statistic / 2) - statistic / 2 - math.lgamma(degrees / 2)


def orthonormal_basis(
    columns: Float[np.ndarray, "values k"], epsilon: float
) -> Float[np.ndarray, "values rank"]:
    sizes = np.linalg.norm(columns, axis=0)
    unit = columns[:, sizes > 0] / sizes[sizes > 0]
    values, vectors = np.linalg.eigh(unit.T @ unit)
    is_kept = values > epsilon**0.75
    return unit @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))


class Regression(NamedTuple):
    """Of the residuals on some regressors."""

    sums: Float[np.ndarray, " k"]
    gram: Float[np.ndarray, "k k"]
    squares: Float[np.ndarray, " k"]  # Of the regressors, before what the fitted values can do was taken out
    rounding: float

    @property
    def floors(self) -> Float[np.ndarray, " k"]:
        """Below this, what is left of a regressor's square is rounding."""
        return self.rounding * self.squares

    def part(self, chosen: object) -> "Regression":
        places = np.arange(len(self.sums))[chosen]  # type: ignore[call-overload]
        return Regression(
            self.sums[places], self.gram[np.ix_(places, places)], self.squares[places], self.rounding
        )

    def solved(self) -> tuple[float, int, Float[np.ndarray, " k"]]:
        """The χ² statistic, its degrees of freedom, and the coefficients."""
        scale = linalg.divide(1, self.floors**0.5, self.floors > 0)
        values, vectors = np.linalg.eigh(self.gram * np.outer(scale, scale))
        along = (vectors.T @ (self.sums * scale))[values > 1]
        sizes = along / values[values > 1]
        return float(along @ sizes), len(along), scale * (vectors[:, values > 1] @ sizes)


class Break(NamedTuple):
    """The likeliest row at which something steps."""

    statistic: float
    row: int  # Counted from its record's start
    size: float
    path: Float[np.ndarray, " ages"]  # The signed root of the statistic, for each row


class Scores:
    """`colour` deflates the statistics of a free run, whose errors are far from independent."""

    def __init__(
        self, run: Sensitivity, scoring: Scoring, ages: np.ndarray, epsilon: float, is_bounded: bool
    ) -> None:
        share, runs_free, self.has_law = scoring.outliers, scoring.runs_free, bool(scoring.laws)
        self.scored: Bool[np.ndarray, "rows channels"] = run.coverage.scored
        self.ages, self._rounding, errors = ages, epsilon**0.55, run.residuals.standardized
        self.weights = self.scored * (np.sqrt(mixture.trust(errors**2, share)) if share else 1.0)
        self.colour = 1.0
        of_mean, of_variance = run.in_full().prediction_slopes()
        if runs_free:
            self.colour = long_run_ratio(errors)
            self.weights = self.weights / np.sqrt(
                np.maximum(_mean_squares(errors, self.scored), 1e-300) * self.colour
            )
        power = 1 if runs_free else 2
        # A value at its bound seems able to take out a correlation at lag 1, and is not. This is its χ².
        link = np.sum(errors[1:] * errors[:-1]) / max(np.sum(errors**2), 1e-300)
        self.hidden_colour = float(is_bounded * self.scored.sum() * link**2)
        # The errors in the mean and then in the variance, and their slopes: a score is a sum of products.
        slopes = np.stack([-of_mean, of_variance / 2**0.5], axis=1) * self.weights
        self.effects: Regressors = np.moveaxis(slopes[:, 0], 0, -1)  # Of each fitted value on the mean
        basis = orthonormal_basis(np.nan_to_num(slopes.reshape(len(slopes), 2 * errors.size).T), epsilon)

        def unexplained(own: np.ndarray) -> Float[np.ndarray, "rows channels"]:
            values = np.stack([own, np.where(self.scored & (not runs_free), own**2 - 1, 0) / 2**0.5])
            values = (values * self.weights**power).ravel()
            return (values - basis @ (basis.T @ values))[: own.size].reshape(own.shape)

        self.errors = self._tested = self._sized = unexplained(errors)
        if self.has_law:  # A law's scores are skewed. Its quantile residuals are Gaussian, as the views need.
            self._sized, is_sized = run.residuals.quantile, np.isin(np.arange(errors.shape[1]), scoring.sized)
            self._tested = unexplained(
                np.where(is_sized & self.scored, standard_sizes(self._sized), self._sized)
            )
        self.basis: Regressors = basis[: errors.size].reshape(*errors.shape, -1)

    @functools.cached_property
    def clipped(self) -> Float[np.ndarray, "rows channels"]:
        """With variance 1 and no heavy tails, so that a test's law holds for any noise."""
        values = self._tested
        for _ in range(2):
            values = np.clip(
                values / np.sqrt(np.maximum(_mean_squares(values, self.scored), 1e-300)), -_CLIP, _CLIP
            )
        return values / np.sqrt(np.maximum(_mean_squares(values, self.scored), 1e-300))

    @functools.cached_property
    def rows_worth_one(self) -> float:
        return long_run_ratio(self.clipped)

    @functools.cached_property
    def spreads(self) -> Float[np.ndarray, "rows channels"]:
        """The squared ranks of the errors' sizes, with mean 0 and variance 1.

        No tail can pass as a variance.
        """
        values = np.zeros(self.errors.shape)
        for channel, is_scored in enumerate(self.scored.T):
            if is_scored.sum() > 2:
                ranks = scipy.stats.rankdata(np.abs(self._sized[is_scored, channel])) ** 2
                values[is_scored, channel] = (ranks - ranks.mean()) / max(ranks.std(), 1)
        return values

    def _flat(self, regressors: Regressors) -> tuple[np.ndarray, np.ndarray]:
        flat = regressors.reshape(self.errors.size, -1)
        flat = flat if np.isfinite(flat.sum()) else np.nan_to_num(flat, posinf=0, neginf=0)
        return flat, self.basis.reshape(len(flat), -1).T @ flat

    def each(self, regressors: Regressors) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """Each regressor's own χ²(1) statistic and coefficient. Both are 0 if the model has it already."""
        flat, taken = self._flat(regressors)
        sums, squares = self.errors.ravel() @ flat, np.einsum("ik,ik->k", flat, flat)
        left = squares - np.sum(taken**2, axis=0)
        sizes = linalg.divide(sums, left, left > self._rounding * squares)
        return sums * sizes, sizes

    def together(self, regressors: Regressors) -> Regression:
        flat, taken = self._flat(regressors)
        gram = flat.T @ flat
        return Regression(self.errors.ravel() @ flat, gram - taken.T @ taken, np.diag(gram), self._rounding)

    def in_channel(self, signals: Float[np.ndarray, "rows k"], channel: int) -> Regression:
        """Of one channel's clipped errors, with White's covariance, which a changing variance cannot fool."""
        signals, basis = signals * self.scored[:, channel, None], self.basis[:, channel]
        taken = basis.T @ signals
        squares, errors = np.sum(signals**2, axis=0), self.clipped[:, channel]
        left = signals - basis @ taken
        # What the projection moved into the other channels and the variances has unit noise.
        elsewhere = taken.T @ (taken - (basis.T @ basis) @ taken)
        return Regression(
            errors @ left, (left * errors[:, None] ** 2).T @ left + elsewhere, squares, self._rounding
        )

    def _from_each_row(self, values: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "ages ..."]:
        if len(values) > self.ages.max() + 1:
            by_age = np.zeros((self.ages.max() + 1, *values.shape[1:]))
            np.add.at(by_age, self.ages, values)
            values = by_age
        return np.cumsum(values[::-1], axis=0)[::-1]

    def _break(self, sums: np.ndarray, squares: np.ndarray, taken: np.ndarray) -> Break:
        left = squares - taken
        is_inside = (np.abs(squares / max(squares[0], 1e-300) - 0.5) <= 0.5 - EDGE) & (
            left > self._rounding * squares
        )
        path = linalg.divide(sums, np.sqrt(np.abs(left)), is_inside)
        row = int(np.argmax(np.abs(path)))
        return Break(float(path[row] ** 2), row, float(sums[row] / left[row]) if path[row] else 0.0, path)

    def break_in(self, regressor: Float[np.ndarray, "rows channels"], is_robust: bool = False) -> Break:
        """Where its coefficient steps, from the rows' cumulated scores (Nyblom, 1989)."""
        errors = self.clipped if is_robust else self.errors
        crosses = np.einsum("tm,tmk->tk", regressor, self.basis)
        sums, squares = (
            self._from_each_row(np.sum(regressor * other, axis=1)) for other in (errors, regressor)
        )
        taken = self._from_each_row(crosses)
        # Clipping undoes a little of the projection.
        sums = sums - taken @ np.einsum("tm,tmk->k", errors, self.basis) * is_robust
        return self._break(sums, squares, np.sum(taken**2, axis=1))

    def break_in_variance(self, channels: list[int]) -> Break:
        """From the cumulated sums of `spreads`."""
        sums = self._from_each_row(self.spreads[:, channels].sum(axis=1))
        counts = self._from_each_row(self.scored[:, channels].sum(axis=1).astype(float))
        return self._break(sums, counts, counts**2 / max(counts[0], 1))

    def likeliest_variance_step(self, channels: list[int]) -> tuple[int, float]:
        """The row and the factor. Cumulated sums find a step well, but place it too near the middle."""
        parts = (self._sized[:, channels] ** 2, self.scored[:, channels])
        return variance_step(*(np.bincount(self.ages, part.sum(axis=1)) for part in parts))[:2]

    def variance_against(self, signals: Float[np.ndarray, "rows k"], channel: int) -> Regression:
        """Breusch and Pagan's test, on `spreads`."""
        is_scored = self.scored[:, channel]
        kept = signals[is_scored]
        centred = kept - kept.mean(axis=0) if len(kept) else kept
        squares = np.sum(kept**2, axis=0)
        return Regression(
            self.spreads[is_scored, channel] @ centred, centred.T @ centred, squares, self._rounding
        )

    def spread_among(
        self, regressor: Float[np.ndarray, "rows channels"], records: np.ndarray
    ) -> tuple[float, int]:
        """The χ² statistic that its coefficient differs among the records, and its degrees of freedom."""
        sums, squares = (
            np.bincount(records, np.sum(regressor * other, axis=1)) for other in (self.clipped, regressor)
        )
        is_used = squares > self._rounding * squares.max()
        if is_used.sum() < 2:
            return 0.0, 1
        sums, squares = sums[is_used], squares[is_used]
        return float(np.sum(sums**2 / squares) - sums.sum() ** 2 / squares.sum()), len(sums) - 1


def _mean_squares(values: np.ndarray, scored: np.ndarray) -> Float[np.ndarray, "1 channels"]:
    return np.sum(values**2, axis=0, keepdims=True) / np.maximum(scored.sum(axis=0, keepdims=True), 1)


def long_run_ratio(values: Float[np.ndarray, "rows channels"]) -> float:
    """How many rows are worth one independent row, by the autocorrelation at lag 1."""
    values = values[values.any(axis=1)]
    memory = np.sum(values[1:] * values[:-1]) / max(np.sum(values**2), 1e-300)
    return float(np.clip((1 + memory) / max(1 - memory, 1e-9), 1, max(len(values) / 20, 1)))
