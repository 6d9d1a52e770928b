"""Which residuals are scored, and whether there are enough of them."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from .._base.backend import Array
from .._data.labels import Labels
from .._data.pool import Series, is_past
from .._model.tangent import by_channel
from ..laws._law import Law

RESIDUALS = ("interpolation", "innovation")

# A moment of fewer values is far from normal, so it is left out.
LEAST_COUNT = 5


def default_lags(rows: Any, channels: int) -> Any:
    """One lag for every five rows, and at most 10: fewer with many channels, where lags dilute a test."""
    most = min(10, max(2, 40 // channels))
    return min(max(rows // 5, 1), most) if isinstance(rows, int) else (rows // 5).clip(1, most)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Scoring:
    objective: str
    residual: str
    lags: int
    lags_are_default: bool
    burn_in: int
    outliers: float  # The share of bad readings that the filter allows for
    needs_lags: bool
    runs_free: bool
    laws: tuple[type[Law], ...] = ()  # The kind of each channel's law, if the model has any

    @functools.cached_property
    def of_filter(self) -> "Scoring":
        """Only what a run of the filter depends on, so that other lags and objectives share its code."""
        return Scoring("", "", 0, False, self.burn_in, self.outliers, False, self.runs_free)

    @property
    def tested(self) -> tuple[str, ...]:
        """The field of `Residuals` that the tests read."""
        return ("quantile",) if self.laws else ("standardized",)

    @property
    def sized(self) -> tuple[int, ...]:
        """The channels whose signal shows only in the size of a reading."""
        return tuple(channel for channel, law in enumerate(self.laws) if law._sets_size)

    def may_be_constant(self, channels: int) -> Bool[np.ndarray, " channels"]:
        """A rare event's count may well be 0 throughout."""
        return np.array([law.is_discrete for law in self.laws] or [False] * channels)

    @property
    def fewest_values(self) -> int:
        return LEAST_COUNT if self.needs_lags else 1

    @property
    def fewest_to_vary(self) -> int:
        """A channel with this many values, all equal, has no noise to score."""
        return 2 if self.needs_lags else LEAST_COUNT

    def active_lags(self, scored: Bool[Array, "rows channels"]) -> Bool[Any, " lags"]:
        """The default follows the rows that hold data, so that padding a series changes nothing."""
        if not self.lags_are_default:
            return np.ones(self.lags, bool)
        return np.arange(self.lags) < default_lags(scored.any(axis=1).sum(), scored.shape[1])

    def active_lags_by_channel(self, scored: Bool[Array, "rows channels"]) -> Bool[Any, "lags channels"]:
        """The same for lags that are counted in each channel's own readings."""
        if not self.lags_are_default:
            return np.ones((self.lags, scored.shape[1]), bool)
        return np.arange(self.lags)[:, None] < default_lags(scored.sum(axis=0), scored.shape[1])[None]


def check_channels(series: Series, labels: Labels, scoring: Scoring) -> None:
    """Refuse a channel that has nothing to test. Traced data cannot be seen, and pass."""
    if isinstance(series.y, jax.core.Tracer):
        return
    y = by_channel(series.model, series.y[is_past(series, scoring.burn_in)])
    if not len(y):
        raise ValueError(f"burn_in={scoring.burn_in} leaves no row of any record. Lower it.")
    counts, lowest, highest = (~np.isnan(y)).sum(axis=0), np.fmin.reduce(y), np.fmax.reduce(y)
    is_constant = (
        (counts >= scoring.fewest_to_vary) & (lowest == highest) & ~scoring.may_be_constant(len(counts))
    )
    for channel in np.flatnonzero(((counts == 0) & scoring.needs_lags) | is_constant):
        fault = "all missing" if counts[channel] == 0 else f"constant at {lowest[channel]:g}"
        if labels.residuals is not None:
            raise ValueError(
                f"The columns of y that {labels.channels(y.shape[1])[channel]!r} needs are "
                f"{'constant' if counts[channel] else 'never all there'}, so it cannot be tested. Drop "
                "them from y, and from the model's observation and residual."
            )
        raise ValueError(
            f"Channel {labels.channels(y.shape[1])[channel]!r} (column {channel} of y) is {fault}, so its "
            "residuals cannot be tested. Drop it from y and from the model's observation."
        )
    if counts.max() < scoring.fewest_values:
        raise ValueError(
            f"No channel of y has more than {counts.max()} values: "
            f"at least {scoring.fewest_values} are needed."
        )
