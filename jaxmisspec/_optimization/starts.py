"""Where further starts of a fit are put, and where they ended."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32

from .._base import checks
from .._base.backend import Array, each, namespace
from .._model.coordinates import Coordinates, Vector

# A parameter with one bound starts within this many e-folds of its given value.
_E_FOLDS = 3
# One with none starts within this many times the size of its given value.
_SIZES = 2
_CPU_WIDTH, _GPU_WIDTH = 8, 256
_MOST_VALUES_SIDE_BY_SIDE = 2**16
# On a χ² scale, and in standard errors.
_SAME_VALUE, _SAME_PLACE = 0.1, 0.3


@functools.partial(jax.jit, static_argnums=(1, 2))
def latin_hypercube(
    key_data: UInt32[Any, " 2"], shape: tuple[int, int], dtype: Any
) -> Float[Array, "count free"]:
    """Shares of each parameter's range, which is cut into as many parts as there are starts: one for each."""
    order, offset = jax.random.split(jax.random.wrap_key_data(key_data, impl="threefry2x32"))
    parts = jnp.argsort(jax.random.uniform(order, shape), axis=0).astype(dtype)
    return (parts + jax.random.uniform(offset, shape, dtype, 0.05, 0.95)) / shape[0]


def spread(coordinates: Coordinates, shares: Float[Array, "count free"]) -> Float[Array, "count free"]:
    """The points at these shares of the parameters' ranges."""
    xp, start = namespace(shares, coordinates.start), coordinates.start
    reach = np.where(coordinates.is_unbounded, _SIZES, _E_FOLDS).astype(start.dtype)
    around = start[None] + reach[None] * (2 * shares - 1)
    return xp.where(coordinates.is_boxed[None], xp.log(shares) - xp.log1p(-shares), around)


def in_batches(fit: Callable[[Vector], Any], points: Float[Array, "starts free"], values: int) -> Any:
    """`vmap(fit)(points)`, a few at a time on a CPU, where a wide batch waits for its slowest fit."""
    if namespace(points) is np:
        return each(fit, points)
    count, on_cpu = len(points), jax.default_backend() == "cpu"
    width = min(count, min(_CPU_WIDTH, _MOST_VALUES_SIDE_BY_SIDE // values) if on_cpu else _GPU_WIDTH)
    if width <= 1:
        return jax.lax.map(fit, points)
    padded = jnp.pad(points, ((0, -count % width), (0, 0)), mode="edge")
    with checks.side_by_side(width, "starts"):
        groups = jax.lax.map(jax.vmap(fit), padded.reshape(-1, width, points.shape[1]))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], groups)


class LocalMinimum(NamedTuple):
    """Where some of a fit's starts ended.

    Attributes:
        params: The parameters there.
        gap: How much worse it is than the best, on a χ² scale: twice the loss in log-likelihood.
        starts: How many starts reached it.
    """

    params: Any
    gap: float
    starts: int


class Ends(NamedTuple):
    values: Float[Any, "starts free"]
    gaps: Float[Any, " starts"]
    converged: Bool[Any, " starts"]

    def minima(self, stderr: Float[np.ndarray, " free"]) -> list[LocalMinimum]:
        """On the host: the distinct minima, the best first, each with its free values."""
        values, gaps, left = (np.array(part) for part in self)
        minima = []
        while left.any():
            best = np.argmin(np.where(left, gaps, np.inf))
            is_near = ((np.abs(values - values[best]) <= _SAME_PLACE * stderr) | (stderr == 0)).all(axis=1)
            is_same = left & is_near & (gaps - gaps[best] < _SAME_VALUE)
            is_same[best] = True
            minima.append(LocalMinimum(values[best], float(gaps[best]), int(is_same.sum())))
            left &= ~is_same
        return minima
