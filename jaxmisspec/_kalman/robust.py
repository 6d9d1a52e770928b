"""The update for readings that may be bad: each channel moves the state by as much as it is trusted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import linalg, mixture
from .._base.linalg import Covariance, divide, outer
from . import exact
from .linear import Channels
from .update import Surprise


class Judgement(NamedTuple):
    surprise: Surprise
    trust: Float[Array, "*channels"]  # The probability that the reading is good
    density: Float[Array, "*channels"]  # The mixture's, at the standardised error, times √(2π)


def square_of(surprise: Surprise) -> Float[Array, "*channels"]:
    """The squared standardised error, kept finite. A reading that a diffuse start takes has none."""
    largest = float(np.finfo(surprise.error.dtype).max)
    error = jnp.clip(surprise.error, -0.1 * largest**0.5, 0.1 * largest**0.5)
    square = jnp.minimum(error**2 / surprise.variance, largest**0.25)
    return square if surprise.is_diffuse is None else jnp.where(surprise.is_diffuse, 0, square)


def _absorb(
    belief: Any, v: Array, h: Array, r: Array, floor: Array | None, share: float, is_alone: bool
) -> tuple[Any, Judgement, Array]:
    """One channel: the belief, whose mean is the change so far, the judgement, and the weight that it got."""
    if floor is None:
        updated, surprise = exact.gain_of_channel(belief, v, h, r)
    else:
        updated, surprise = exact.absorb(belief, v, h, r, floor)
    square, is_diffuse = square_of(surprise), surprise.is_diffuse
    weight = trust = mixture.trust(square, share)
    density = mixture.density(square, share)
    if not is_alone:
        # The 1% of doubt in a plain reading would hide a precise neighbour's noise, and shrink its residual.
        weight = weight**3 / (weight**3 + (1 - weight) ** 3)
    if is_diffuse is not None:
        weight, density = jnp.where(is_diffuse, 1, weight), jnp.where(is_diffuse, 1, density)
    # The mixture's covariance, as the Gaussian one plus a term that is never negative.
    gain, left = updated.mean, (1 - weight) * (1 + weight * square) * surprise.variance
    mean, cov = belief.mean + gain * (weight * surprise.error), updated.cov + left * outer(gain, gain)
    return updated._replace(mean=mean, cov=cov), Judgement(surprise, trust, density), weight


def update(
    prior: Any,
    innovation: Channels,
    slope: Float[Array, "channels states"],
    noise: Covariance,
    share: float,
    may_be_exact: bool,
) -> tuple[Any, Judgement]:
    """As `update_by_channel`, for a `Belief` or a `Factored`."""
    start, channels = prior._replace(mean=jnp.zeros_like(prior.mean)), len(innovation)
    floors = None
    if may_be_exact:
        # Doubt leaves an exact reading some variance, until that is less than the mean's own rounding.
        rounding = 16 * linalg.epsilon(slope) * linalg.matvec(jnp.abs(slope), jnp.abs(prior.mean))
        floors = exact.floors(noise) + jnp.where(linalg.diagonal(noise) == 0, rounding**2, 0)
    if noise.ndim == 1:
        return linalg.short_scan(
            lambda belief, row: _absorb(belief, row[0], row[1], row[2], row[3], share, channels == 1)[:2],
            start,
            (innovation, slope, noise, floors),
        )
    floor = 4 * channels * linalg.epsilon(noise) * jnp.abs(linalg.diagonal(noise))

    # `linalg.eliminate`, but a reading is taken out of the later ones only as far as it is trusted.
    def absorb_and_clear(carry: tuple[Any, Array], index: Any) -> tuple[tuple[Any, Array], Judgement]:
        belief, table = carry
        row = table[index]
        pivot = jnp.where(jnp.abs(row[index]) < floor[index], 0, row[index])
        reading = row[channels], row[channels + 1 :], pivot, None if floors is None else floors[index]
        belief, judgement, weight = _absorb(belief, *reading, share, False)
        multipliers = divide(weight * table[:, index], pivot, (np.arange(channels) > index) & (pivot > 0))
        return (belief, table - outer(multipliers, row)), judgement

    table = jnp.concatenate([noise, innovation[:, None], slope], axis=1)
    (posterior, _), judgement = linalg.short_scan(absorb_and_clear, (start, table), np.arange(channels))
    return posterior, judgement


def update_in_order(
    prior: Any,
    innovation: Channels,
    slope: Float[Array, "channels states"],
    noise: Covariance,
    share: float,
    turns: Any,
    may_be_exact: bool = False,
) -> tuple[Any, Judgement]:
    """`update`, with the channels taken in the order of `turns`, if any. The results keep their places."""
    if turns is None:
        return update(prior, innovation, slope, noise, share, may_be_exact)

    def pick(array: Array, positions: Array) -> Array:
        return array.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)

    noise = pick(noise, turns.order) if noise.ndim == 1 else pick(pick(noise, turns.order).T, turns.order)
    posterior, judgement = update(
        prior, pick(innovation, turns.order), pick(slope, turns.order), noise, share, may_be_exact
    )
    return posterior, jax.tree.map(lambda field: pick(field, turns.places), judgement)
