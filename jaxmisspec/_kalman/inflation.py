"""Tells a real jump in the state from a broken sensor, when a channel is doubted row after row.

The state is then widened until the channel is believed, but only where no trusted channel can refute it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import linalg
from .._base.linalg import divide, dot, matmul, matvec, outer
from . import robust
from .batch_cond import only_if
from .linear import Channels
from .step import Step
from .update import Belief

Square = Float[Array, "states states"]
Flags = Bool[Array, " channels"]

# Widening sets in between these many doubted readings in a row. Each row then adds count / 5 of the variance.
_ONSET, _FULL, _FASTEST = 4.0, 6.0, 4.0
_LONGEST_COUNT = 2**20
# A channel is a witness until it is doubted twice, or is silent for twice its last gap and these rows.
_MOST_DOUBT_OF_WITNESS, _PATIENCE = 1.5, 12
# The share of a jump's variance that the witnesses must leave unrefuted.
_REFUTED, _UNREFUTED = 0.05, 0.15


class Turns(NamedTuple):
    """The order in which the channels are judged. One that is judged first can mislead the rest."""

    order: Int[Array, " channels"]
    places: Int[Array, " channels"]  # Its inverse


class Doubt(NamedTuple):
    counts: Channels  # Doubted readings in a row, softly
    widening: Square  # To add to the covariance before the next prediction
    # With one channel there are none of these.
    turns: Turns | None
    silences: Int[Array, " channels"] | None  # Rows since the last reading
    gaps: Int[Array, " channels"] | None  # Rows that were missing before that one


def blank(states: int, channels: int, dtype: Any) -> Doubt:
    counts, widening = jnp.zeros(channels, dtype), jnp.zeros((states, states), dtype)
    if channels == 1:
        return Doubt(counts, widening, None, None, None)
    order = jnp.arange(channels, dtype=jnp.int32)
    return Doubt(counts, widening, Turns(order, order), jnp.full_like(order, _PATIENCE + 1), 0 * order)


def _ramp(value: Array, low: float, high: float) -> Array:
    share = jnp.clip((value - low) * (1 / (high - low)), 0, 1)
    return share**2 * (3 - 2 * share)


def revise(doubt: Doubt, step: Step, transition: Square, share: float) -> Doubt:
    """The doubt after this step. `transition` is the slope of its prediction."""
    assert step.trust is not None
    trust, cov = step.trust, step.updated.cov
    longest = jnp.minimum(doubt.counts + 1, _LONGEST_COUNT)
    counts = (1 - trust) * longest
    doubt = doubt._replace(counts=jnp.where(step.observed, counts, doubt.counts))
    if doubt.silences is not None and doubt.gaps is not None:
        doubt = doubt._replace(
            silences=jnp.where(step.observed, 0, jnp.minimum(doubt.silences + 1, _LONGEST_COUNT)),
            gaps=jnp.where(step.observed, doubt.silences, doubt.gaps),
        )
    has_room = jnp.all(step.predicted.cov < float(np.finfo(cov.dtype).max) ** 0.5)
    if step.slope.size == 1:
        # From the count before this row, so that the next row need not wait for it.
        urge = jnp.where(has_room & step.observed & (step.slope[0] != 0), _urge(longest), 0)
        return doubt._replace(widening=(urge * (1 - trust))[0] * cov)
    is_doubted = step.observed & (counts > _ONSET) & has_room
    return only_if(
        is_doubted.any(), lambda: _widen(doubt, step, transition, is_doubted, trust > 0.5, share), doubt
    )


def _urge(counts: Channels) -> Channels:
    return _ramp(counts, _ONSET, _FULL) * jnp.minimum(counts * 0.2, _FASTEST)


def _widen(
    doubt: Doubt, step: Step, transition: Square, is_doubted: Flags, is_trusted: Flags, share: float
) -> Doubt:
    cov, slope = step.updated.cov, jnp.where(jnp.isfinite(step.slope), step.slope, 0)
    spreads = _variances(slope, cov)
    is_doubted &= spreads > 0
    if doubt.silences is None or doubt.gaps is None:
        seen = _explained(cov, _ahead(slope, transition), jnp.zeros(1, cov.dtype), is_doubted)
        return doubt._replace(widening=_urge(doubt.counts)[0] * seen)

    # Had the state jumped, it would be as uncertain as `cov` times this.
    errors, noise = step.innovation - matvec(slope, step.change), linalg.diagonal(step.noise)
    squares = robust.square_of(
        step.surprise._replace(error=errors, variance=jnp.where(is_doubted, spreads, 1))
    )
    jump = jnp.max(jnp.where(is_doubted, squares, 1))
    is_witness = (doubt.counts < _MOST_DOUBT_OF_WITNESS) & (doubt.silences <= 2 * doubt.gaps + _PATIENCE)
    turns, urges = _turns(jnp.where(doubt.counts > _ONSET, doubt.counts, 0)), _urge(doubt.counts)
    if len(slope) > 2:
        # The doubted go first, by rotation, as one of them may be broken too.
        rotation = (np.arange(len(slope), dtype=np.int32) + jnp.max(doubt.counts).astype(jnp.int32)) % len(
            slope
        )
        appeal = _turns(jnp.where(is_doubted, rotation, len(slope)))
        wide = Belief(step.change, 4 * jump * cov)
        rows = jnp.where(step.observed[:, None], slope, 0), jnp.where(step.observed, noise, 1)
        judged = robust.update_in_order(*jax.lax.stop_gradient((wide, errors, *rows)), share, appeal)[1]
        is_refuted = step.observed & (judged.trust < 0.5)
        is_outvoted = jnp.any(is_witness & is_refuted) & (
            is_refuted.sum() < jnp.sum(step.observed & ~is_trusted)
        )
        is_witness &= ~(is_outvoted & is_refuted)
        turns = jax.tree.map(lambda new, old: jnp.where(is_outvoted, new, old), appeal, turns)
        urges = jnp.where(is_outvoted, 4 * jump, urges)

    views = _ahead(slope, transition)
    free = cov - _explained(cov, views, jnp.where(is_witness, noise, 0) / jump, is_witness)
    gates = _ramp(divide(_variances(slope, free), spreads, is_doubted), _REFUTED, _UNREFUTED)
    seen = _explained(free, views, jnp.zeros_like(noise), gates > 0)
    turns = jax.tree.map(lambda new, old: jnp.where(is_doubted.any(), new, old), turns, doubt.turns)
    return doubt._replace(widening=jnp.max(urges * gates) * seen, turns=turns)


def _variances(slope: Float[Array, "channels states"], cov: Square) -> Channels:
    return jnp.sum(matmul(slope, cov) * slope, axis=1)


def _turns(keys: Array) -> Turns:
    """A stable sort by comparisons, which can stand inside a fused loop."""
    index = np.arange(len(keys), dtype=np.int32)
    is_before = (keys[None] < keys[:, None]) | (keys[None] == keys[:, None]) & (index[None] < index[:, None])
    places = jnp.sum(is_before, axis=1, dtype=jnp.int32)
    return Turns(
        jnp.sum(jnp.where(places[None] == index[:, None], index[None], 0), axis=1, dtype=jnp.int32), places
    )


def _ahead(slope: Float[Array, "channels states"], transition: Square) -> Float[Array, "4 channels states"]:
    """What each channel sees of this state now, and 1, 4 and 16 rows on: a position shows a velocity."""
    views = [slope, matmul(slope, transition)]
    for _ in range(2):
        transition = matmul(transition, transition)
        transition = matmul(transition, transition)
        views.append(matmul(slope, transition))
    stacked = jnp.stack(views)
    return jnp.where(jnp.isfinite(stacked**2), stacked, 0)


def _explained(
    cov: Square, views: Float[Array, "4 channels states"], noise: Channels, is_used: Flags
) -> Square:
    """The part of the covariance that these readings would remove."""

    def absorb(removed: Square, reading: tuple[Array, Array, Array]) -> tuple[Square, None]:
        h, r, counts = reading
        spread = matvec(cov - removed, h)
        variance, size = dot(h, spread), dot(jnp.abs(h), matvec(jnp.abs(cov), jnp.abs(h)))
        counts &= variance > linalg.epsilon(cov) ** 0.5 * size
        return removed + outer(spread, divide(spread, variance + r, counts)), None

    readings = views.reshape(-1, len(cov)), jnp.tile(noise, len(views)), jnp.tile(is_used, len(views))
    return jax.lax.scan(absorb, jnp.zeros_like(cov), readings)[0]
