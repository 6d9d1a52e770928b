"""Finds a fit's minimum from each start, and tries again where it has strayed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.backend import Array, each, on_host, while_loop
from .._base.status import Status, StatusCode
from .._data.pool import Series, is_past
from .._model.coordinates import Vector
from .landscape import Landscape
from .minimize import Method, Minimum, minimize
from .options import FitOptions
from .starts import Ends, in_batches, latin_hypercube, spread


class Found(NamedTuple):
    minimum: Minimum
    fell_back: Bool[Array, ""]  # On the objective's anchor
    ends: Ends | None = None


def _from(landscape: Landscape, start: Vector, method: Method) -> Found:
    """If an anchored objective gets lost, or its anchor contradicts it, the anchor alone is fitted."""
    if not landscape.kind.is_anchored:
        return Found(minimize(landscape.evaluate, landscape, start, method), np.False_)

    def attempt(carry: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        last, attempts = carry
        minimum = minimize(lambda point: landscape.evaluate(point, attempts > 0), landscape, start, method)
        return minimum._replace(steps=last.steps + minimum.steps), attempts + 1

    def is_due(carry: tuple[Minimum, Array]) -> Array:
        last, attempts = carry
        code = last.status.code
        is_lost = (code == int(StatusCode.STALLED)) | (code == int(StatusCode.NO_MINIMUM))
        return (attempts == 0) | ((attempts == 1) & (is_lost | (last.status.ok & last.has_strayed)))

    # A loop, so that both attempts share one compiled optimiser.
    zero: Array = np.int32(0)
    number = np.zeros((), start.dtype)
    blank = Minimum(
        start, number, number, number, np.zeros(len(start), bool), zero, Status(zero, zero), np.False_
    )
    minimum, attempts = while_loop(is_due, attempt, (blank, zero), landscape.xp)
    return Found(minimum, attempts > 1)


def method_of(series: Series, options: FitOptions) -> Method:
    if options.optimizer is None:
        return Method(options.max_steps)
    has_data = ~jnp.isnan(series.y).all(axis=1) & is_past(series, options.scoring.burn_in)
    return Method(options.max_steps, options.optimizer, has_data.sum().astype(series.y.dtype))


def search(
    landscape: Landscape, series: Series, options: FitOptions, start: Float[Array, " entries"]
) -> Found:
    """The best minimum. Further starts are spread around the given values."""
    coordinates, xp, method = landscape.coordinates, landscape.xp, method_of(series, options)
    if xp is jnp:  # The fit is a study's or a given optimiser's, or has taken over a long loop.
        landscape.expected_passes = np.inf
    first = coordinates.point_of(start[np.array(options.free)])
    if options.starts == 1:
        return _from(landscape, first, method)
    shares = on_host(latin_hypercube(options.key_data, (options.starts - 1, len(first)), first.dtype))
    points = xp.concatenate([first[None], spread(coordinates, shares)])
    every = in_batches(lambda point: _from(landscape, point, method), points, series.y.size)
    minima, converged = every.minimum, ~every.minimum.status.failed
    index = xp.argmin(xp.where(converged | ~converged.any(), minima.value, np.inf))
    best = jax.tree.map(lambda leaf: leaf[index], every)
    gaps = (minima.value - best.minimum.value) / best.minimum.unit
    return best._replace(ends=Ends(each(coordinates.natural, minima.point), gaps, converged))
