"""Sample moments of residuals. A gap keeps its place, so lags stay lags."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import checks
from .._core.linalg import divide
from .instruments import orthonormal, with_lags
from .scoring import LEAST_COUNT, Scoring

Rows = Float[Array, "rows channels"]
Mask = Bool[Array, "rows channels"]

# Every pair of channels is compared up to this many. Beyond it, each channel meets its 8 neighbours, so
# that the moments grow linearly.
_MOST_CHANNELS_ALL_PAIRED = 16
_GAPS = range(1, 9)


def _windows(padded: Float[Array, "channels length"], starts: np.ndarray, size: int, axis: int) -> Array:
    return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(padded, start, size, axis))(starts)


def lagged(values: Rows, lags: int) -> Float[Array, "lags channels rows"]:
    """The values 1 to `lags` rows earlier, with zeros before the start."""
    size = 4 * lags * values.size
    checks.fits_in_memory(f"lags={lags} on {len(values):,} rows", size, values.dtype, "Use fewer lags.")
    return _windows(jnp.pad(values.T, ((0, 0), (lags, 0))), lags - np.arange(1, lags + 1), len(values), 1)


def lag_sums(now: Rows, past: Rows, lags: int) -> Float[Array, "lags channels"]:
    """Σₜ now[t] · past[t − h] in each channel, for h = 1 to `lags`."""
    return jnp.sum(now.T[None] * lagged(past, lags), axis=2)


def _channel_pairs(channels: int) -> tuple[np.ndarray, np.ndarray]:
    if channels <= _MOST_CHANNELS_ALL_PAIRED:
        first, second = np.triu_indices(channels, 1)
        return first, second
    first = np.concatenate([np.arange(channels - gap) for gap in _GAPS])
    return first, np.concatenate([np.arange(gap, channels) for gap in _GAPS])


def _product_sums(now: Rows, past: Rows, lags: int) -> Float[Array, " products"]:
    """Sums of products: each channel with its own past, then pairs of channels at lags 0, 1 and −1."""
    own = lag_sums(now, past, lags).ravel()
    if now.shape[1] == 1:
        return own
    before = lagged(past, 1)[0]
    if now.shape[1] <= _MOST_CHANNELS_ALL_PAIRED:
        i, j = _channel_pairs(now.shape[1])
        same, cross = now.T @ past, now.T @ before.T
        return jnp.concatenate([own, same[i, j], cross[i, j], cross[j, i]])
    sides = ((now.T, past.T), (now.T, before), (before, now.T))
    pairs = ((a[:-gap], b[gap:]) for a, b in sides for gap in _GAPS)
    return jnp.concatenate([own, *(jnp.sum(a * b, axis=1) for a, b in pairs)])


class Whiteness:
    """The moments that are 0 for N(0, I) white noise, each scaled to variance 1 by its own count."""

    def __init__(
        self, scored: Mask, scoring: Scoring, dtype: np.dtype, instruments: Array | None = None
    ) -> None:
        self.lags, self.present = scoring.lags, scored.astype(dtype)
        channels = scored.shape[1]
        self.counts = self.present.sum(axis=0)
        self.pair_counts = _product_sums(self.present, self.present, self.lags)
        own, (i, j) = np.tile(np.arange(channels), self.lags), _channel_pairs(channels)
        self.first, self.second = np.concatenate([own, i, i, j]), np.concatenate([own, j, j, i])
        wanted = jnp.concatenate(
            [jnp.repeat(scoring.active_lags(scored), channels), np.ones(3 * len(i), bool)]
        )
        self.has_channel = self.counts >= LEAST_COUNT
        self.has_pairs = wanted & (self.pair_counts >= LEAST_COUNT)
        # A channel's own mean square is in the divisor of its autocorrelations: Ljung and Box's correction.
        inflation = jnp.where(self.first == self.second, 1 + 2 / jnp.maximum(self.counts, 1)[self.first], 1)
        self.pair_scale = jnp.sqrt(divide(inflation, self.pair_counts, self.has_pairs))
        self.basis, self.has_instrument = None, jnp.zeros(0, bool)
        if instruments is not None:
            present = jnp.where(self.has_channel[:, None], self.present.T, 0)
            instruments = with_lags(instruments, scoring.active_lags(scored), channels)
            self.basis, self.has_instrument = jax.vmap(orthonormal, (None, 0))(instruments, present)

    @property
    def size(self) -> Array:
        """How many moments have enough data. The others are 0."""
        return 2 * self.has_channel.sum() + self.has_pairs.sum() + self.has_instrument.sum()

    def __call__(
        self, standardized: Rows, weights: Float[Array, " rows"] | None = None
    ) -> Float[Array, " moments"]:
        """The moments. Their derivative in the row `weights`, at 1, is each row's influence."""
        weighted, counts = standardized, self.counts
        if weights is not None:
            weighted, counts = (
                standardized * weights[:, None],
                jnp.sum(self.present * weights[:, None], axis=0),
            )
        counts = jnp.maximum(counts, 1)
        mean_square = jnp.where(self.has_channel, jnp.sum(weighted * standardized, axis=0) / counts, 1)
        inverse_rms = jax.lax.rsqrt(mean_square)
        products = _product_sums(weighted, standardized, self.lags)
        with_inputs = []
        if self.basis is not None:
            with_inputs = [jnp.sum(self.basis * (weighted * inverse_rms).T[:, None], axis=2).ravel()]
        return jnp.concatenate(
            [
                jnp.where(self.has_channel, weighted.sum(axis=0) * inverse_rms * jax.lax.rsqrt(counts), 0),
                jnp.log(mean_square) * jnp.sqrt(self.counts / 2),
                products * self.pair_scale * inverse_rms[self.first] * inverse_rms[self.second],
                *with_inputs,
            ]
        )


def centered(values: Rows, scored: Mask) -> Rows:
    counts = jnp.maximum(scored.sum(axis=0), 1).astype(values.dtype)
    return jnp.where(scored, values - values.sum(axis=0) / counts, 0)


def autocovariances(
    values: Rows, scored: Mask, scoring: Scoring, weights: Float[Array, " rows"] | None = None
) -> Float[Array, "lags channels"]:
    """The paper's Γ̂(h): products about the mean, over N − 1."""
    values = centered(values, scored)
    sums = lag_sums(values if weights is None else values * weights[:, None], values, scoring.lags)
    divisor = jnp.maximum(scored.sum(axis=0) - 1, 1).astype(values.dtype)
    return jnp.where(scoring.active_lags(scored)[:, None], sums / divisor, 0)
