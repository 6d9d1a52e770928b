"""Quantile residuals (Dunn and Smyth, 1996): a reading through its predictive law, and back by N(0, 1)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32

from ._channels import ChannelLaws, Values
from ._law import Law, Tails
from ._quadrature import Conditioned

Seed = UInt32[Any, "*shape"]
FIRST_SEED = np.uint32(0)


class Signal(NamedTuple):
    """The belief about each channel's signal before its reading, and what the reading does to it."""

    mean: Values
    variance: Values
    after: Conditioned


class Ranks(NamedTuple):
    """Where each reading stands in its predictive law."""

    tails: Tails
    marks: Seed  # Of the readings, free of units. 0 where one is missing

    @classmethod
    def of(cls, laws: ChannelLaws, y: Values, signal: Signal) -> "Ranks":
        known, filled = laws.where(~jnp.isnan(y), y)
        tails = known.map(lambda law, y, own: law._tails(y, *own), filled, signal)
        return cls(tails, marks_of(laws, y, tails))

    def residuals(self, seed: Seed = FIRST_SEED) -> tuple[Values, Seed]:
        """The residuals, and the seed of the next rows.

        A count's draw is a hash of the readings so far. So splits, gaps and padding change none, and series
        do not share their draws, whose own chance patterns would else pass for a fault of each.
        """
        seeds = seed + jnp.cumsum(self.marks.ravel(), dtype=np.uint32)
        return quantile_residuals(self.tails, seeds.reshape(self.marks.shape)), seeds[-1]


def marks_of(laws: ChannelLaws, y: Values, tails: Tails) -> Seed:
    def token(law: Law, y: Array, at: Array) -> Array:
        return jnp.minimum(y, 2**24) if law.is_discrete else (at > 0).astype(y.dtype)

    is_there: Bool[Array, "*rows channels"] = ~jnp.isnan(y)
    tokens = jax.lax.stop_gradient(laws.map(token, jnp.where(is_there, y, 0), tails.at))
    return jnp.where(is_there, scrambled(tokens.astype(np.int32).astype(np.uint32)) | 1, 0)


def scrambled(words: Seed) -> Seed:
    """Two rounds of MurmurHash3's finaliser."""
    for _ in range(2):
        words += np.uint32(0x9E3779B9)
        words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
        words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
        words ^= words >> 16
    return words


def quantile_residuals(tails: Tails, seeds: Seed) -> Values:
    """From the nearer tail, which keeps its digits. They end at 37 in float64, and at 13 in float32."""
    dtype = tails.at.dtype
    share = ((scrambled(seeds) >> 9).astype(dtype) + 0.5) / 2**23
    below, above = tails.below + share * tails.at, tails.above + (1 - share) * tails.at
    is_low = below < above
    size = jax.scipy.special.ndtri(jnp.maximum(jnp.where(is_low, below, above), 16 * np.finfo(dtype).tiny))
    return jnp.where(is_low, size, -size)
