"""The residual checks that people know from statsmodels and MATLAB."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int, PyTree

from .._base.backend import namespace, on_host
from .._base.linalg import divide
from .._innovations.residuals import Coverage, Mask, input_columns
from .._residuals import moments
from .._residuals.moments import Rows
from .._residuals.statistics import chi_square_tail

# Columns of `inputs` beyond these are not checked: an option chain, say, has hundreds.
_MOST_INPUT_COLUMNS = 32


class ChiSquareTest(eqx.Module):
    """One test for each channel.

    Attributes:
        statistic: About χ² under a right model.
        degrees_of_freedom: Its degrees of freedom.
    """

    statistic: Float[Array, " channels"]
    degrees_of_freedom: Int[Array, " channels"]

    @property
    def p_value(self) -> Float[Array, " channels"]:
        """The chance of a larger statistic under a right model."""
        return jax.device_put(chi_square_tail(*on_host((self.statistic, self.degrees_of_freedom))))


class InnovationSize(eqx.Module):
    """The normalised innovation squared (NIS), vᵀ S⁻¹ v.

    Attributes:
        values: The NIS of each row; NaN where nothing was scored.
        counts: The channels scored in each row, which are its degrees of freedom.
        level: The level of the two-sided bounds.
    """

    values: Float[Array, " rows"]
    counts: Int[Array, " rows"]
    level: Float[Array, ""]

    @property
    def mean(self) -> Float[Array, ""]:
        """The NIS for each observed value: 1 if the filter's variances are right."""
        values, counts = on_host((self.values, self.counts))
        return jax.device_put(
            namespace(values).nansum(values, axis=-1) / counts.sum(axis=-1).astype(values.dtype)
        )

    def _quantiles(self, counts: Any, level: Any) -> tuple[np.ndarray, np.ndarray]:
        tail = np.asarray(level) / 2
        return scipy.special.chdtri(counts, 1 - tail), scipy.special.chdtri(counts, tail)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Where `mean` lies under a right model. Not available under a transform."""
        total = np.sum(np.asarray(self.counts), axis=-1)
        lower, upper = self._quantiles(total, self.level)
        return lower / total, upper / total

    @property
    def row_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each of `values` lies under a right model. Not available under a transform."""
        return self._quantiles(np.asarray(self.counts), self.level[..., None])


class InputCorrelation(eqx.Module):
    """The residuals against present and past inputs. A link means that their effect is modelled wrongly.

    Attributes:
        correlations: Of each channel with each of the first 32 input columns, at lags 0 to `lags`.
        p_value: For each channel, from its largest correlation, with Bonferroni's correction.
    """

    correlations: Float[Array, "lags+1 channels inputs"]
    p_value: Float[Array, " channels"]


def autocorrelations(
    values: Rows, coverage: Coverage, lags: int
) -> tuple[Float[Array, "lags channels"], Array]:
    """The autocorrelations about the mean, and each one's standard deviation under a right model."""
    xp = namespace(values)
    values, readings = moments.centered(values, coverage.scored), moments.Readings(coverage, lags)
    total, count = xp.sum(values**2, axis=0)[None], readings.counts[None]
    variance = divide(readings.pair_counts, count * (count + 2), count > 0)
    return divide(readings.lag_sums(values), total, total > 0), xp.sqrt(variance)


def ljung_box(
    correlations: Float[Array, "lags channels"], sds: Float[Array, "lags channels"], active: Any, fitted: int
) -> ChiSquareTest:
    xp = namespace(correlations)
    is_used = active & (sds > 0)
    statistic = xp.sum(divide(correlations, sds, is_used) ** 2, axis=0)
    return ChiSquareTest(statistic, xp.maximum(is_used.sum(axis=0) - fitted, 0))


def jarque_bera(values: Rows, scored: Mask) -> ChiSquareTest:
    xp = namespace(values)
    values, count = moments.centered(values, scored), xp.maximum(scored.sum(axis=0), 1).astype(values.dtype)
    variance = xp.sum(values**2, axis=0) / count
    unit = divide(values, xp.sqrt(variance), variance > 0)
    skewness, kurtosis = xp.sum(unit**3, axis=0) / count, xp.sum(unit**4, axis=0) / count
    return ChiSquareTest(count / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4), xp.where(variance > 0, 2, 0))


def innovation_size(standardized: Rows, scored: Mask, level: Array) -> InnovationSize:
    xp = namespace(standardized)
    counts, values = scored.sum(axis=1), xp.sum(standardized**2, axis=1)
    return InnovationSize(xp.where(counts > 0, values, xp.nan), counts, level)


def input_correlation(values: Rows, coverage: Coverage, inputs: PyTree, lags: int) -> InputCorrelation | None:
    xp = namespace(values)
    columns, scored = input_columns(inputs, values.dtype), coverage.scored
    if columns is None:
        return None
    columns, has_data = columns[:, :_MOST_INPUT_COLUMNS], scored.any(axis=1, keepdims=True)
    columns -= xp.sum(xp.where(has_data, columns, 0), axis=0, keepdims=True) / coverage.rows
    past = xp.concatenate([columns.T[None], moments.lagged(columns, lags, coverage.timeline)])
    values, present = moments.centered(values, scored), scored.astype(values.dtype)
    spread = xp.sum(values**2, axis=0)[:, None] * (past**2 @ present).mT
    correlations = divide((past @ values).mT, xp.sqrt(spread), spread > 0)
    largest = xp.abs(correlations).max(axis=(0, 2)) * xp.sqrt(present.sum(axis=0))
    tests = xp.maximum((spread > 0).sum(axis=(0, 2)), 1)
    return InputCorrelation(
        correlations, xp.minimum(tests * (scipy if xp is np else jax.scipy).special.erfc(largest / 2**0.5), 1)
    )
