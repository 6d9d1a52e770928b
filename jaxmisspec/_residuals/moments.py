"""Sample moments of residuals."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import checks, mixture
from .._base.linalg import divide
from .._data.pool import Timeline
from .instruments import orthonormal, with_lags
from .scoring import LEAST_COUNT, Coverage, Scoring

Rows = Float[Array, "rows channels"]
Mask = Bool[Array, "rows channels"]

# Every pair of channels is compared up to this many. Beyond it, each channel meets its 8 neighbours, so
# that the moments grow linearly.
_MOST_CHANNELS_ALL_PAIRED = 16
_GAPS = range(1, 9)


def _windows(padded: Float[Array, "channels length"], starts: np.ndarray, size: int, axis: int) -> Array:
    return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(padded, start, size, axis))(starts)


def lagged(values: Rows, lags: int, timeline: Timeline | None = None) -> Float[Array, "lags channels rows"]:
    """The values 1 to `lags` rows earlier, with zeros before the start of each record."""
    size = 4 * lags * values.size
    checks.fits_in_memory(f"lags={lags} on {len(values):,} rows", size, values.dtype, "Use fewer lags.")
    steps = np.arange(1, lags + 1, dtype=np.int32)
    windows = _windows(jnp.pad(values.T, ((0, 0), (lags, 0))), lags - steps, len(values), 1)
    return (
        windows
        if timeline is None
        else jnp.where(timeline.age[None, None] >= steps[:, None, None], windows, 0)
    )


def lag_sums(
    now: Rows, past: Rows, lags: int, timeline: Timeline | None = None
) -> Float[Array, "lags channels"]:
    """Σₜ now[t] · past[t − h] in each channel, for h = 1 to `lags`."""
    return jnp.sum(now.T[None] * lagged(past, lags, timeline), axis=2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _own_lag_sums(values: Rows, lags: int) -> Float[Array, "lags channels"]:
    return lag_sums(values, values, lags)


@_own_lag_sums.defjvp
def _own_lag_sums_and_slope(lags: int, primals: tuple[Rows], tangents: tuple[Rows]) -> tuple[Array, Array]:
    """Each value meets one earlier and one later value at a lag. So all slopes share one table of those."""
    (values,), (slope,) = primals, tangents
    padded, steps = jnp.pad(values.T, ((0, 0), (lags, lags))), np.arange(1, lags + 1, dtype=np.int32)
    partners = _windows(padded, lags - steps, len(values), 1) + _windows(padded, lags + steps, len(values), 1)
    total = functools.partial(jnp.einsum, "lcr,rc->lc", partners, precision="highest")
    return total(values) / 2, total(slope)


def _channel_pairs(channels: int) -> tuple[np.ndarray, np.ndarray]:
    if channels <= _MOST_CHANNELS_ALL_PAIRED:
        first, second = np.triu_indices(channels, 1)
        return first, second
    first = np.concatenate([np.arange(channels - gap) for gap in _GAPS])
    return first, np.concatenate([np.arange(gap, channels) for gap in _GAPS])


def _cross_sums(values: Rows, timeline: Timeline | None) -> Float[Array, " products"]:
    """Sums of products of pairs of channels, at lags 0, 1 and −1."""
    size = 2 * values.size * min(values.shape[1], _MOST_CHANNELS_ALL_PAIRED)
    checks.fits_in_memory(
        f"The products of {values.size:,} residuals", size, values.dtype, "Pass fewer rows."
    )
    before = lagged(values, 1, timeline)[0]
    if values.shape[1] <= _MOST_CHANNELS_ALL_PAIRED:
        i, j = _channel_pairs(values.shape[1])
        same, cross = values.T @ values, values.T @ before.T
        return jnp.concatenate([same[i, j], cross[i, j], cross[j, i]])
    sides = ((values.T, values.T), (values.T, before), (before, values.T))
    pairs = ((a[:-gap], b[gap:]) for a, b in sides for gap in _GAPS)
    return jnp.concatenate([jnp.sum(a * b, axis=1) for a, b in pairs])


class Readings:
    """Counts a channel's lags in its own readings, so that a sensor that reports rarely has lags too."""

    def __init__(self, coverage: Coverage, lags: int) -> None:
        scored, timeline, dtype = coverage.scored, coverage.timeline, coverage.y.dtype
        (rows, channels), places = scored.shape, jnp.cumsum(scored, axis=0, dtype=jnp.int32) - 1
        length = rows
        if timeline is not None:
            # Blanks between the records keep every lag inside one.
            places, length = places + lags * timeline.record[:, None], rows + lags * len(timeline.starts)
        targets = jnp.where(scored, places, length), np.arange(channels, dtype=np.int32)[None]
        blank = jnp.full((length, channels), rows, jnp.int32)
        self._sources = blank.at[targets].set(jnp.arange(rows, dtype=jnp.int32)[:, None], mode="drop")
        self.lags, self.counts = lags, scored.sum(axis=0).astype(dtype)
        self.pair_counts = (
            jnp.maximum(self.counts[None] - np.arange(1, lags + 1, dtype=dtype)[:, None], 0)
            if timeline is None
            else self.lag_sums(scored.astype(dtype))
        )

    def lag_sums(self, values: Rows) -> Float[Array, "lags channels"]:
        packed = jnp.take_along_axis(values, self._sources, axis=0, mode="fill", fill_value=0)
        return _own_lag_sums(packed, self.lags)


def trusted(values: Rows, standardized: Rows, outliers: float) -> Rows:
    """Residuals that fade out as their readings are doubted, with variance 1 if none is bad."""
    if not outliers:
        return values
    return values * mixture.trust(standardized**2, outliers) * mixture.expectations(outliers).square ** -0.5


class Whiteness:
    """The moments that are 0 for N(0, I) white noise, each scaled to variance 1 by its own count."""

    def __init__(self, scoring: Scoring, coverage: Coverage) -> None:
        scored, instruments, self.timeline = coverage.scored, coverage.instruments, coverage.timeline
        self.readings, present = Readings(coverage, scoring.lags), scored.astype(coverage.y.dtype)
        self.scored, self.outliers = scored, scoring.outliers
        self.counts, channels = self.readings.counts, scored.shape[1]
        own, (i, j) = np.tile(np.arange(channels), scoring.lags), _channel_pairs(channels)
        self.first, self.second = np.concatenate([own, i, i, j]), np.concatenate([own, j, j, i])
        pair_counts = jnp.where(scoring.active_lags_by_channel(scored), self.readings.pair_counts, 0).ravel()
        if channels > 1:
            pair_counts = jnp.concatenate([pair_counts, _cross_sums(present, self.timeline)])
        self.has_channel, self.has_pairs = self.counts >= LEAST_COUNT, pair_counts >= LEAST_COUNT
        # A channel's own mean square is in the divisor of its autocorrelations: Ljung and Box's correction.
        inflation = jnp.where(self.first == self.second, 1 + 2 / jnp.maximum(self.counts, 1)[self.first], 1)
        self.pair_scale = jnp.sqrt(divide(inflation, pair_counts, self.has_pairs))
        self.basis, self.has_instrument = None, jnp.zeros(0, bool)
        if instruments is not None:
            present = jnp.where(self.has_channel[:, None], present.T, 0)
            instruments = with_lags(instruments, scoring.active_lags(scored), channels, self.timeline)
            self.basis, self.has_instrument = jax.vmap(orthonormal, (None, 0))(instruments, present)

    @property
    def size(self) -> Array:
        """How many moments have enough data. The others are 0."""
        return 2 * self.has_channel.sum() + self.has_pairs.sum() + self.has_instrument.sum()

    def _product_sums(self, values: Rows) -> Float[Array, " products"]:
        own = self.readings.lag_sums(values).ravel()
        return own if values.shape[1] == 1 else jnp.concatenate([own, _cross_sums(values, self.timeline)])

    def _mean_square(self, values: Rows) -> Float[Array, " channels"]:
        return jnp.where(self.has_channel, jnp.sum(values**2, axis=0) / jnp.maximum(self.counts, 1), 1)

    def good_counts(self, standardized: Rows) -> Float[Array, " channels"]:
        """How many of each channel's readings the filter trusts."""
        return jnp.sum(jnp.where(self.scored, mixture.trust(standardized**2, self.outliers), 0), axis=0)

    def _levels(self, standardized: Rows, mean_square: Array) -> Float[Array, " channels"]:
        if not self.outliers:
            return jnp.log(mean_square) * jnp.sqrt(self.counts / 2)
        usual, good = mixture.expectations(self.outliers), jnp.maximum(self.good_counts(standardized), 1)
        ratio = jnp.where(self.has_channel, mean_square * self.counts / good, 1)
        return jnp.log(ratio) * jnp.sqrt(good * usual.square**2 / usual.square_variance)

    def __call__(self, standardized: Rows) -> Float[Array, " moments"]:
        values = trusted(standardized, standardized, self.outliers)
        mean_square = self._mean_square(values)
        inverse_rms = jax.lax.rsqrt(mean_square)
        means = values.sum(axis=0) * inverse_rms * jax.lax.rsqrt(jnp.maximum(self.counts, 1))
        pair_scale = self.pair_scale * inverse_rms[self.first] * inverse_rms[self.second]
        parts = [
            jnp.where(self.has_channel, means, 0),
            self._levels(standardized, mean_square),
            self._product_sums(values) * pair_scale,
        ]
        if self.basis is not None:
            parts.append(jnp.sum(self.basis * (values.T * inverse_rms[:, None])[:, None], axis=2).ravel())
        return jnp.concatenate(parts)

    def relative_squares(self, standardized: Rows) -> Rows:
        """Each square over its channel's mean square; 0 in a channel with too few values."""
        values = trusted(standardized, standardized, self.outliers)
        return jnp.where(self.has_channel[None], values**2 / self._mean_square(values)[None], 0)

    def variances(self, standardized: Rows) -> Float[Array, " moments"]:
        """Each moment's variance as the data show it. Heavy tails and bursts of noise raise it above 1."""
        squares = self.relative_squares(standardized)
        parts = [
            jnp.ones_like(self.counts),
            (jnp.sum(squares**2, axis=0) / jnp.maximum(self.counts, 1) - 1) / 2,
            self._product_sums(squares) * self.pair_scale**2,
        ]
        if self.basis is not None:
            parts.append(jnp.sum(self.basis**2 * squares.T[:, None], axis=2).ravel())
        return jnp.concatenate(parts)


def centered(values: Rows, scored: Mask) -> Rows:
    counts = jnp.maximum(scored.sum(axis=0), 1).astype(values.dtype)
    return jnp.where(scored, values - (values.sum(axis=0) / counts)[None], 0)


def autocovariances(
    values: Rows, coverage: Coverage, scoring: Scoring, weights: Float[Array, " rows"] | None = None
) -> Float[Array, "lags channels"]:
    """The paper's Γ̂(h): products about the mean, over N − 1. A gap keeps its place."""
    values, scored = centered(values, coverage.scored), coverage.scored
    sums = lag_sums(
        values if weights is None else values * weights[:, None], values, scoring.lags, coverage.timeline
    )
    divisor = jnp.maximum(scored.sum(axis=0) - 1, 1).astype(values.dtype)
    return jnp.where(scoring.active_lags(scored)[:, None], sums / divisor[None], 0)
