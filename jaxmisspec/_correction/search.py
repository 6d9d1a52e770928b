"""Finds a fit's minimum from each start, and tries again where it has strayed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.status import Status, StatusCode
from .._model.coordinates import Vector
from .landscape import Landscape
from .minimize import Minimum, minimize
from .starts import Ends, in_batches, spread


class Found(NamedTuple):
    minimum: Minimum
    fell_back: Bool[Array, ""]  # On the objective's anchor
    ends: Ends | None = None


def _from(landscape: Landscape, start: Vector) -> Found:
    """If an anchored objective gets lost, or its anchor contradicts it, the anchor alone is fitted."""
    if not landscape.kind.is_anchored:
        return Found(minimize(landscape.evaluate, landscape, start), jnp.bool_(False))

    def attempt(carry: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        last, attempts = carry
        minimum = minimize(lambda point: landscape.evaluate(point, attempts > 0), landscape, start)
        return minimum._replace(steps=last.steps + minimum.steps), attempts + 1

    def is_due(carry: tuple[Minimum, Array]) -> Array:
        last, attempts = carry
        code = last.status.code
        is_lost = (code == int(StatusCode.STALLED)) | (code == int(StatusCode.NO_MINIMUM))
        return (attempts == 0) | ((attempts == 1) & (is_lost | (last.status.ok & last.has_strayed)))

    # A loop, so that both attempts share one compiled optimiser.
    zero, number = jnp.int32(0), jnp.zeros((), start.dtype)
    blank = Minimum(
        start, number, number, jnp.zeros(len(start), bool), zero, Status(zero, zero), jnp.bool_(False)
    )
    minimum, attempts = jax.lax.while_loop(is_due, attempt, (blank, zero))
    return Found(minimum, attempts > 1)


def search(landscape: Landscape, start: Float[Array, " entries"]) -> Found:
    """The best minimum. Further starts are spread around the given values."""
    coordinates, options = landscape.coordinates, landscape.options
    if options.starts == 1:
        return _from(landscape, coordinates.point_of(start))
    others = spread(coordinates, options.starts - 1, options.key_data)
    points = jnp.concatenate([coordinates.point_of(start)[None], others])
    every = in_batches(lambda point: _from(landscape, point), points, landscape.series.y.size)
    minima, converged = every.minimum, ~every.minimum.status.failed
    index = jnp.argmin(jnp.where(converged | ~converged.any(), minima.value, jnp.inf))
    best = jax.tree.map(lambda leaf: leaf[index], every)
    gaps = (minima.value - best.minimum.value) / best.minimum.unit
    return best._replace(ends=Ends(jax.vmap(coordinates.natural)(minima.point), gaps, converged))
