"""Sample moments of residuals."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks, mixture
from .._base.backend import Array, each, namespace, rsqrt, with_entries
from .._base.linalg import divide
from .._data.pool import Timeline
from .._innovations.residuals import Coverage, Mask
from .._innovations.scoring import LEAST_COUNT, Scoring
from .instruments import orthonormal, with_lags

Rows = Float[Array, "rows channels"]
Stack = Float[Array, "stack rows channels"]

# Every pair of channels is compared up to this many. Beyond it, each channel meets its 8 neighbours, so
# that the moments grow linearly.
_MOST_CHANNELS_ALL_PAIRED = 16
_GAPS = range(1, 9)


def _windows(values: Rows, reach: int, shifts: np.ndarray) -> Float[Array, "shifts channels rows"]:
    """The values so many rows later, with zeros beyond their ends."""
    xp, (rows, channels) = namespace(values), values.shape
    blank = np.zeros((channels, reach), values.dtype)
    padded = xp.concatenate([blank, values.T, blank], axis=1)
    if xp is np:
        return np.array([padded[:, start : start + rows] for start in (reach + shifts).tolist()])
    return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(padded, start, rows, 1))(reach + shifts)


def lagged(values: Rows, lags: int, timeline: Timeline | None = None) -> Float[Array, "lags channels rows"]:
    """The values 1 to `lags` rows earlier, with zeros before the start of each record."""
    size = 4 * lags * values.size
    checks.fits_in_memory(f"lags={lags} on {len(values):,} rows", size, values.dtype, "Use fewer lags.")
    steps = np.arange(1, lags + 1, dtype=np.int32)
    windows = _windows(values, lags, -steps)
    return (
        windows
        if timeline is None
        else namespace(values).where(timeline.age[None, None] >= steps[:, None, None], windows, 0)
    )


def lag_sums(
    now: Rows, past: Rows, lags: int, timeline: Timeline | None = None
) -> Float[Array, "lags channels"]:
    """Σₜ now[t] · past[t − h] in each channel, for h = 1 to `lags`."""
    return (now.T[None] * lagged(past, lags, timeline)).sum(axis=2)


def _two_sided_lag_sums(stack: Stack, values: Rows, lags: int) -> Float[Array, "stack lags channels"]:
    """Each value meets one earlier and one later value at a lag. So all slopes share one table of those."""
    steps = np.arange(1, lags + 1, dtype=np.int32)
    partners = _windows(values, lags, -steps) + _windows(values, lags, steps)
    return (partners.transpose(1, 0, 2) @ stack.transpose(2, 1, 0)).transpose(2, 1, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _own_lag_sums(values: Rows, lags: int) -> Float[Array, "lags channels"]:
    return lag_sums(values, values, lags)


@_own_lag_sums.defjvp
def _own_lag_sums_and_slope(lags: int, primals: tuple[Rows], tangents: tuple[Rows]) -> tuple[Array, Array]:
    twice, slope = (_two_sided_lag_sums(rows[None], *primals, lags)[0] for rows in (*primals, *tangents))
    return twice / 2, slope


@functools.cache
def _channel_pairs(channels: int) -> tuple[np.ndarray, np.ndarray]:
    if channels <= _MOST_CHANNELS_ALL_PAIRED:
        first, second = np.triu_indices(channels, 1)
        return first, second
    first = np.concatenate([np.arange(channels - gap) for gap in _GAPS])
    return first, np.concatenate([np.arange(gap, channels) for gap in _GAPS])


def _cross_sums(first: Rows, second: Rows, timeline: Timeline | None) -> Float[Array, " products"]:
    """Sums of products of pairs of channels, at lags 0, 1 and −1."""
    xp, size = namespace(first, second), 2 * first.size * min(first.shape[1], _MOST_CHANNELS_ALL_PAIRED)
    checks.fits_in_memory(f"The products of {first.size:,} residuals", size, first.dtype, "Pass fewer rows.")
    before = lagged(second, 1, timeline)[0]
    if first.shape[1] <= _MOST_CHANNELS_ALL_PAIRED:
        i, j = _channel_pairs(first.shape[1])
        same, cross = first.T @ second, first.T @ before.T
        return xp.concatenate([same[i, j], cross[i, j], cross[j, i]])
    sides = ((first.T, second.T), (first.T, before), (before, first.T))
    return xp.concatenate([(a[:-gap] * b[gap:]).sum(axis=1) for a, b in sides for gap in _GAPS])


class Readings:
    """Counts a channel's lags in its own readings, so that a sensor that reports rarely has lags too."""

    def __init__(self, coverage: Coverage, lags: int) -> None:
        scored, timeline, dtype = coverage.scored, coverage.timeline, coverage.y.dtype
        xp, (rows, channels) = namespace(coverage.y), scored.shape
        self.lags, self.counts, self._sources = lags, scored.sum(axis=0).astype(dtype), None
        if xp is jnp or timeline is not None or not scored.all():
            places, length = xp.cumsum(scored, axis=0, dtype=np.int32) - 1, rows
            if timeline is not None:
                # Blanks between the records keep every lag inside one.
                places, length = places + lags * timeline.record[:, None], rows + lags * len(timeline.starts)
            targets = xp.where(scored, places, length), np.arange(channels, dtype=np.int32)[None]
            blank, numbers = xp.full((length + 1, channels), rows, np.int32), xp.arange(rows, dtype=np.int32)
            self._sources = with_entries(blank, targets, numbers[:, None])[:length]
        self.pair_counts = (
            xp.maximum(self.counts[None] - np.arange(1, lags + 1, dtype=dtype)[:, None], 0)
            if timeline is None
            else self.lag_sums(scored.astype(dtype))
        )

    def _packed(self, stack: Stack) -> Stack:
        if self._sources is None:
            return stack
        if namespace(stack, self._sources) is jnp:
            return jnp.take_along_axis(stack, self._sources[None], axis=1, mode="fill", fill_value=0)
        return np.take_along_axis(np.concatenate([stack, 0 * stack[:, :1]], axis=1), self._sources[None], 1)

    def lag_sums(self, values: Rows) -> Float[Array, "lags channels"]:
        packed = self._packed(values[None])[0]
        return (
            lag_sums(packed, packed, self.lags)
            if namespace(packed) is np
            else _own_lag_sums(packed, self.lags)
        )

    def two_sided_lag_sums(self, stack: Stack) -> Float[Array, "stack lags channels"]:
        """Of each of the stack against its first."""
        packed = self._packed(stack)
        return _two_sided_lag_sums(packed, packed[0], self.lags)


def trusted(values: Rows, standardized: Rows, outliers: float) -> Rows:
    """Residuals that fade out as their readings are doubted, with variance 1 if none is bad."""
    if not outliers:
        return values
    return values * mixture.trust(standardized**2, outliers) * mixture.expectations(outliers).square ** -0.5


class Moments:
    """The moments that are 0 for N(0, I) white noise, each scaled to variance 1 by its own count."""

    def __init__(self, scoring: Scoring, coverage: Coverage) -> None:
        scored, instruments, self.timeline = coverage.scored, coverage.instruments, coverage.timeline
        self.readings, present = Readings(coverage, scoring.lags), scored.astype(coverage.y.dtype)
        self.scored, self.outliers, self.xp = scored, scoring.outliers, namespace(coverage.y)
        xp, self.counts, channels = self.xp, self.readings.counts, scored.shape[1]
        own, (i, j) = np.tile(np.arange(channels), scoring.lags), _channel_pairs(channels)
        self.first, self.second = np.concatenate([own, i, i, j]), np.concatenate([own, j, j, i])

        pair_counts = xp.where(scoring.active_lags_by_channel(scored), self.readings.pair_counts, 0).ravel()
        if channels > 1:
            pair_counts = xp.concatenate([pair_counts, _cross_sums(present, present, self.timeline)])
        self.has_channel, self.has_pairs = self.counts >= LEAST_COUNT, pair_counts >= LEAST_COUNT
        self._divisors = xp.maximum(self.counts, 1)
        # A channel's own mean square is in the divisor of its autocorrelations: Ljung and Box's correction.
        inflation = xp.where(self.first == self.second, 1 + 2 / self._divisors[self.first], 1)
        self.pair_scale = xp.sqrt(divide(inflation, pair_counts, self.has_pairs))

        # How many moments have enough data. The others are 0.
        self.basis, self.size = None, 2 * self.has_channel.sum() + self.has_pairs.sum()
        if instruments is not None:
            present = xp.where(self.has_channel[:, None], present.T, 0)
            instruments = with_lags(instruments, scoring.active_lags(scored), channels, self.timeline)
            self.basis, has_instrument = each(functools.partial(orthonormal, instruments), present)
            self.size += has_instrument.sum()

    def _product_sums(self, values: Rows) -> Float[Array, " products"]:
        own = self.readings.lag_sums(values).ravel()
        if values.shape[1] == 1:
            return own
        return self.xp.concatenate([own, _cross_sums(values, values, self.timeline)])

    def _mean_square(self, values: Rows) -> Float[Array, " channels"]:
        return self.xp.where(self.has_channel, (values**2).sum(axis=0) / self._divisors, 1)

    def good_counts(self, standardized: Rows) -> Float[Array, " channels"]:
        """How many of each channel's readings the filter trusts."""
        return self.xp.where(self.scored, mixture.trust(standardized**2, self.outliers), 0).sum(axis=0)

    def _correlations(
        self, stack: Stack, products: Array, mean_square: Array
    ) -> list[Float[Array, "stack k"]]:
        """The means, the pairs and the instruments, which are linear in the stack and its products."""
        inverse_rms = rsqrt(mean_square)
        scales = self.xp.where(self.has_channel, inverse_rms * rsqrt(self._divisors), 0)
        pair_scale = self.pair_scale * inverse_rms[self.first] * inverse_rms[self.second]
        parts = [stack.sum(axis=1) * scales[None], products * pair_scale[None]]
        if self.basis is not None:
            sums = (self.basis @ stack.transpose(2, 1, 0)) * inverse_rms[:, None, None]
            parts.append(sums.reshape(-1, len(stack)).T)
        return parts

    def _levels(self, standardized: Rows, mean_square: Array) -> tuple[Array, Array, Array]:
        """Each channel's log mean square, what scales it to variance 1, and the readings that it counts."""
        xp = self.xp
        if not self.outliers:
            return xp.log(mean_square), xp.sqrt(self.counts / 2), self.counts
        usual, good = mixture.expectations(self.outliers), xp.maximum(self.good_counts(standardized), 1)
        ratio = xp.where(self.has_channel, mean_square * self.counts / good, 1)
        return xp.log(ratio), xp.sqrt(good * (usual.square**2 / usual.square_variance)), good

    def __call__(self, standardized: Rows) -> Float[Array, " moments"]:
        values = trusted(standardized, standardized, self.outliers)
        mean_square = self._mean_square(values)
        means, *others = self._correlations(values[None], self._product_sums(values)[None], mean_square)
        levels, scales, _ = self._levels(standardized, mean_square)
        return self.xp.concatenate([means, (levels * scales)[None], *others], axis=1)[0]

    def with_slopes(
        self, standardized: Rows, slopes: Stack
    ) -> tuple[Float[Array, " moments"], Float[Array, "stack moments"]]:
        """The moments and their derivative along each slope. NumPy has no autodiff, so it is written out."""
        xp, share, values, along = self.xp, self.outliers, standardized, slopes
        if share:
            values, of_trust = trusted(values, values, share), mixture.trust_derivative(standardized, share)
            weights = mixture.trust(standardized**2, share) + standardized * of_trust
            along = slopes * (weights * mixture.expectations(share).square ** -0.5)[None]
        # Both sides of a product move. So the values' own row holds twice the products.
        stack, mean_square = xp.concatenate([values[None], along]), self._mean_square(values)
        products = self.readings.two_sided_lag_sums(stack).reshape(len(stack), -1)
        if values.shape[1] > 1:

            def both_sides(rows: Rows) -> Array:
                return _cross_sums(rows, values, self.timeline) + _cross_sums(values, rows, self.timeline)

            products = xp.concatenate([products, each(both_sides, stack)], axis=1)
        means, pairs, *instruments = self._correlations(stack, products, mean_square)
        of_rms = xp.where(self.has_channel, 1 / (mean_square * self._divisors), 0)[None] * (
            along * values[None]
        ).sum(axis=1)
        levels, scales, good = self._levels(standardized, mean_square)
        of_levels = 2 * of_rms
        if share:
            of_good = xp.where(self.has_channel & (good > 1), 1 / good, 0)[None] * (
                slopes * of_trust[None]
            ).sum(1)
            of_levels += of_good * (levels / 2 - 1)[None]
        terms = [means[0], levels * scales, pairs[0] / 2, *(part[0] for part in instruments)]
        jacobian = [
            means[1:] - means[:1] * of_rms,
            of_levels * scales[None],
            pairs[1:] - pairs[:1] / 2 * (of_rms[:, self.first] + of_rms[:, self.second]),
            *(
                part[1:] - part[:1] * of_rms.repeat(part.shape[1] // len(scales), axis=1)
                for part in instruments
            ),
        ]
        return xp.concatenate(terms), xp.concatenate(jacobian, axis=1)

    def relative_squares(self, standardized: Rows) -> Rows:
        """Each square over its channel's mean square; 0 in a channel with too few values."""
        values = trusted(standardized, standardized, self.outliers)
        return self.xp.where(self.has_channel[None], values**2 / self._mean_square(values)[None], 0)

    def variances(self, standardized: Rows) -> Float[Array, " moments"]:
        """Each moment's variance as the data show it. Heavy tails and bursts of noise raise it above 1."""
        squares = self.relative_squares(standardized)
        parts = [
            self.xp.ones_like(self.counts),
            ((squares**2).sum(axis=0) / self._divisors - 1) / 2,
            self._product_sums(squares) * self.pair_scale**2,
        ]
        if self.basis is not None:
            parts.append((self.basis**2 * squares.T[:, None]).sum(axis=2).ravel())
        return self.xp.concatenate(parts)


def centered(values: Rows, scored: Mask) -> Rows:
    xp = namespace(values)
    counts = xp.maximum(scored.sum(axis=0), 1).astype(values.dtype)
    return xp.where(scored, values - (values.sum(axis=0) / counts)[None], 0)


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
