"""Inputs as instruments: a right model's residuals do not correlate with what was known beforehand.

A wrong gain on an input moves the residuals' own moments only at second order, so without these such a
parameter is found slowly and its standard error is too small.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._data.pool import Series, Timeline

# Wider inputs describe the observations, as an option chain does, and would drown the other moments.
_MOST_COLUMNS = 8
_MOST_LAGGED_MOMENTS = 20


def input_columns(inputs: PyTree, dtype: jnp.dtype) -> Float[Array, "rows columns"] | None:
    """All inputs side by side, less their first row, so that a constant one is exactly zero."""
    leaves = [leaf.reshape(len(leaf), -1).astype(dtype) for leaf in jax.tree.leaves(inputs)]
    if not any(leaf.size for leaf in leaves):
        return None
    columns = jnp.concatenate(leaves, axis=1)
    return columns - columns[:1]


def instruments_of(problem: Series) -> Float[Array, "rows instruments"] | None:
    """The input columns. A model that draws its own inputs may tie them to its noise, and has none."""
    columns = input_columns(problem.inputs, problem.y.dtype)
    if columns is None or columns.shape[1] > _MOST_COLUMNS or problem.model.simulator is not None:
        return None
    largest = jnp.abs(columns).max(axis=0, keepdims=True)
    return linalg.divide(columns, largest, largest > 0)


def with_lags(
    columns: Float[Array, "rows columns"],
    is_active: Bool[Array, " lags"],
    channels: int,
    timeline: Timeline | None,
) -> Float[Array, "rows instruments"]:
    """The columns at lag 0 and at the active lags: at least one, and no more than keeps the moments few."""
    lags = min(len(is_active), max(1, _MOST_LAGGED_MOMENTS // (columns.shape[1] * channels)))
    padded = jnp.pad(columns, ((lags, 0), (0, 0)), mode="edge")
    earlier = [padded[lags - lag : -lag] for lag in range(1, lags + 1)]
    if timeline is not None:
        first = columns[timeline.starts][timeline.record]
        earlier = [jnp.where(timeline.age[:, None] > i, rows, first) for i, rows in enumerate(earlier)]
    earlier = [jnp.where(is_active[i], rows, 0) for i, rows in enumerate(earlier)]
    return jnp.concatenate([columns, *earlier], axis=1)


def orthonormal(
    instruments: Float[Array, "rows k"], present: Float[Array, " rows"]
) -> tuple[Float[Array, "k rows"], Bool[Array, " k"]]:
    """The instruments, made orthonormal and centred on one channel's rows, and which of them are new."""
    basis = jnp.concatenate([present[None], instruments.T * present[None]])
    inner = linalg.matmul(basis, basis.T)
    pivots, transform = linalg.eliminate(inner, jnp.eye(len(inner), dtype=inner.dtype))
    is_new = pivots > linalg.epsilon(inner) ** 0.5 * linalg.diagonal(inner)
    scale = jnp.where(is_new, jax.lax.rsqrt(jnp.where(is_new, pivots, 1)), 0)
    return linalg.matmul((transform * scale[:, None])[1:], basis), is_new[1:]
