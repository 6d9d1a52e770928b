"""The result of `detect_innovations`, and what a log alone can say about Q and R."""

import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int

from .._base import tables
from .._data.labels import optional_import
from .._residuals import outliers, patterns
from .detection import Detection

# A fault is named only at this share of the level, since several kinds are tried.
_SHARE = 0.2
_MOST_NAMED = 5
_BATCHES = 10
# Outliers that hold this share of a channel's squares bend every other figure.
_NOTABLE_OUTLIERS = 0.1
_FIRST_READINGS = 3

# By whether the innovations follow one another, and whether they are too large (1) or too small (-1). If
# Q / R is too low and one of them is too low, Q is. The other three follow in the same way.
_ADVICE = {
    (True, 1): "raise Q",
    (True, 0): "raise Q against R",
    (True, -1): "lower R",
    (False, 1): "raise R",
    (False, 0): "lower Q against R",
    (False, -1): "lower Q",
}


def _stands_out_in_batches(values: Float[np.ndarray, " readings"], level: float) -> bool:
    """A t-test of the mean that holds for correlated values too."""
    means = np.array([part.mean() for part in np.array_split(values, min(_BATCHES, len(values)))])
    limit = -scipy.special.stdtrit(len(means) - 1, level / 2)
    return bool(abs(means.mean()) * math.sqrt(len(means)) > limit * means.std(ddof=1))


class InnovationDetection(Detection):
    """A `Detection` of a log. It has no model, so `names`, `scores` and `noise_scores` are empty.

    `residuals` holds each innovation over its own standard deviation. If `covs` had only variances,
    the bounds of `nis` take the channels as uncorrelated.

    Attributes:
        bias: The mean of each channel's residuals: 0 for a right filter.
        bias_p_value: Its two-sided t-test.
        variance_ratio: Their mean square, or each channel's own NIS: 1 for a right filter.
        variance_p_value: Its two-sided χ² test. Like the t-test, it takes the residuals as white.
    """

    _verdicts: ClassVar[tuple[str, str]] = (
        "No evidence that the filter is wrong",
        "The filter is inconsistent",
    )

    bias: Float[Array, " channels"] = eqx.field(kw_only=True)
    bias_p_value: Float[Array, " channels"] = eqx.field(kw_only=True)
    variance_ratio: Float[Array, " channels"] = eqx.field(kw_only=True)
    variance_p_value: Float[Array, " channels"] = eqx.field(kw_only=True)
    _standardized: Float[Any, "rows channels"] | None = eqx.field(kw_only=True)

    @property
    def advice(self) -> str | None:
        """What to do to Q and R, such as "raise Q". None unless the log supports it: see the summary."""
        return self._findings()[1] if self.misspecified else None

    def to_frame(self) -> Any:
        """The tests of each channel, as a pandas frame."""
        columns = {title: np.asarray(column) for title, column in self._channel_columns().items()}
        columns |= {"bias": np.asarray(self.bias), "NIS": np.asarray(self.variance_ratio)}
        columns["lag-1 autocorr."] = np.asarray(self.autocorrelations)[0]
        return optional_import("pandas", "pandas").DataFrame(columns, self.labels.channels(len(self.bias)))

    @property
    def _counts(self) -> Int[np.ndarray, " channels"]:
        return np.sum(~np.isnan(np.asarray(self.residuals)), axis=0)

    def _channel_columns(self) -> dict[str, Any]:
        return {
            "bias": [f"{round(value, 2) + 0:.3g}" for value in np.asarray(self.bias).tolist()],
            "bias p": self.bias_p_value,
            "NIS": [f"{value:.3g}" for value in np.asarray(self.variance_ratio)],
            "NIS p": self.variance_p_value,
            **super()._channel_columns(),
        }

    def _on_size(self) -> str:
        if self._standardized is not None:
            return super()._on_size()
        return "covs holds only variances, so each channel was tested alone."

    def _of(self, flags: Bool[np.ndarray, " channels"]) -> str:
        if len(flags) == 1:
            return "The innovations"
        names = [name for name, flag in zip(self.labels.channels(len(flags)), flags, strict=True) if flag]
        more = [f"{len(names) - _MOST_NAMED} more"] * (len(names) > _MOST_NAMED)
        return f"The innovations of {tables.listing(names[:_MOST_NAMED] + more)}"

    def _on_outliers(self) -> str:
        flags, values = self.outliers, np.asarray(self.residuals)
        text = f"There are outliers or heavy tails, at {outliers.name_rows(flags, values, self.labels)}."
        if flags[np.flatnonzero(~np.isnan(values).all(axis=1))[:_FIRST_READINGS]].any():
            text += " A wrong start, or too small a first P, would explain the first."
        return text

    def _memory(self, limit: float) -> tuple[Float[np.ndarray, " channels"], Bool[np.ndarray, " channels"]]:
        """The sign of each clear lag-1 autocorrelation, and whether there is any clear autocorrelation."""
        first, sds = np.asarray(self.autocorrelations)[0], np.asarray(self.autocorrelation_sds)[0]
        signs = np.sign(first) * (np.abs(first) > -scipy.special.ndtri(limit / 2) * sds)
        return signs, (signs != 0) | (np.asarray(self.ljung_box.p_value) < limit)

    def _size(self, limit: float, is_coloured: Any) -> tuple[Float[np.ndarray, " channels"], float | None]:
        """The sign of each variance's clear error, and the factor that all may share."""
        squares, ratios = np.asarray(self.residuals, float) ** 2, np.asarray(self.variance_ratio, float)
        # Heavy tails and autocorrelation make a mean square less sure.
        variances = np.maximum(np.nanvar(squares / ratios, axis=0), 2) / self._counts
        variances *= 1 + 2 * is_coloured * np.sum(np.asarray(self.autocorrelations) ** 2, axis=0)
        margins = -scipy.special.ndtri(limit / 2) * np.sqrt(variances)
        common = float(np.average(ratios, weights=self._counts))
        is_shared = np.all(np.abs(np.log(ratios / common)) <= margins)
        return np.sign(ratios - 1) * (np.abs(np.log(ratios)) > margins), common if is_shared else None

    def _sentences(self, *cases: tuple[Any, str]) -> list[str]:
        return [f"{self._of(flags)} {words}." for flags, words in cases if flags.any()]

    def _on_pairs(self, limit: float) -> list[str]:
        """The pair of channels that is furthest from the correlation that `covs` gives it."""
        if self._standardized is None or len(self.bias) == 1:
            return []
        values, seen = np.nan_to_num(self._standardized), 1.0 * ~np.isnan(self._standardized)
        values = values / np.sqrt(np.sum(values**2, axis=0) / self._counts)
        scores = np.triu(np.abs(values.T @ values) / np.sqrt(np.maximum(seen.T @ seen, 1)), 1)
        if scores.max() < -scipy.special.ndtri(limit / len(scores)):
            return []
        pair = np.isin(np.arange(len(scores)), np.unravel_index(np.argmax(scores), scores.shape))
        return [f"{self._of(pair)} have another correlation with each other than covs says."]

    def _on_lacks(self, limit: float, is_coloured: Any) -> list[str]:
        """Faults that no Q or R mends."""
        values, test = np.asarray(self.residuals, float), self._verdict.whole.test
        # Autocorrelation widens the laws of these tests, by about this factor.
        widening = 1 + 2 * is_coloured * np.abs(np.asarray(self.autocorrelations, float)).sum(axis=0)
        is_biased = np.array([_stands_out_in_batches(own[~np.isnan(own)], limit) for own in values.T])
        links = np.asarray(getattr(self.input_correlation, "p_value", np.ones(len(widening))))
        is_linked = links <= limit**widening
        found = self._sentences(
            (
                is_biased & (np.asarray(self.bias_p_value) < limit),
                "have a mean: look for an offset or a drift that the model lacks",
            ),
            (
                is_linked,
                "correlate with the inputs: their effect is modelled wrongly, or an input was computed from "
                "its own row's reading",
            ),
            ((links < limit) & ~is_linked.any(), "may correlate with the inputs: check their effect first"),
        )
        log_level = widening.max() * math.log(limit * len(widening))
        if test.log_p_of_variance < log_level:
            found.append(patterns.on_variance(values, self.labels))
        if test.log_p_of_season < log_level:
            found += filter(None, [patterns.on_season(values, self.labels)])
        return found

    def _findings(self) -> tuple[list[str], str | None]:
        """Sentences on why the test rejects, and the advice."""
        whole, limit = self._verdict.whole, _SHARE * float(self.level) / len(self.bias)
        if self.outliers.any() and whole.outlier_share >= _NOTABLE_OUTLIERS:
            rest = "They bend the other tests and pull the filter. If they are bad readings, gate them."
            return [self._on_outliers(), rest], None
        memory, is_coloured = self._memory(limit)
        size, factor = self._size(limit, is_coloured)
        found = self._sentences(
            (size > 0, "are larger than the filter claims"), (size < 0, "are smaller than the filter claims")
        )
        if lacks := self._on_lacks(limit, is_coloured):  # Tuning would only hide those.
            return lacks + found, None
        found += self._sentences(
            (memory > 0, "follow one another, as when the gain is too low"),
            (memory < 0, "alternate in sign, as when the gain is too high"),
            (is_coloured & (memory == 0), "are autocorrelated beyond the first lag"),
        )
        if whole.test.has_heavy_tails:
            found.append(
                self._on_outliers() if self.outliers.any() else "The tails are heavier than Gaussian."
            )
        if np.ptp(size) == 2 or np.ptp(memory) == 2 or np.any(is_coloured & (memory == 0)):
            return found, None
        if memory.any():
            # A size says which of the two it is only in the channels that show the wrong gain.
            return found, _ADVICE[bool(memory.max() > 0), int(np.sign(size[memory != 0].sum()))]
        if size.any() and factor is not None:
            found.append("No autocorrelation is clear, so the gain may be right.")
            return found, f"multiply Q and R by {float(f'{factor:.2g}'):g}"
        return found or self._on_pairs(limit), None

    def _explanation(self) -> tuple[str, None]:
        found, advice = self._findings()
        if advice is not None:
            found.append(
                f"Advice: {advice}. That takes the dynamics as right, the states as smooth from row to row, "
                "and the sensors' noise as white, which a log cannot check."
            )
        return " ".join(found or ["No single fault stands out, so there is no advice on Q or R."]), None
