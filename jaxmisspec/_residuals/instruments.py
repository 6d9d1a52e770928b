"""Inputs as instruments: a right model's residuals do not correlate with what was known beforehand.

A wrong gain on an input moves the residuals' own moments only at second order, so without these such a
parameter is found slowly and its standard error is too small.
"""

from jaxtyping import Bool, Float

from .._base import linalg
from .._base.backend import Array, namespace, rsqrt
from .._data.pool import Timeline

_MOST_LAGGED_MOMENTS = 20


def with_lags(
    columns: Float[Array, "rows columns"],
    is_active: Bool[Array, " lags"],
    channels: int,
    timeline: Timeline | None,
) -> Float[Array, "rows instruments"]:
    """The columns at lag 0 and at the active lags: at least one, and no more than keeps the moments few."""
    xp = namespace(columns, is_active)
    lags = min(len(is_active), max(1, _MOST_LAGGED_MOMENTS // (columns.shape[1] * channels)))
    padded = xp.pad(columns, ((lags, 0), (0, 0)), mode="edge")
    earlier = [padded[lags - lag : -lag] for lag in range(1, lags + 1)]
    if timeline is not None:
        first = columns[timeline.starts][timeline.record]
        earlier = [xp.where(timeline.age[:, None] > i, rows, first) for i, rows in enumerate(earlier)]
    earlier = [xp.where(is_active[i], rows, 0) for i, rows in enumerate(earlier)]
    return xp.concatenate([columns, *earlier], axis=1)


def orthonormal(
    instruments: Float[Array, "rows k"], present: Float[Array, " rows"]
) -> tuple[Float[Array, "k rows"], Bool[Array, " k"]]:
    """The instruments, made orthonormal and centred on one channel's rows, and which of them are new."""
    xp = namespace(instruments, present)
    basis = xp.concatenate([present[None], instruments.T * present[None]])
    inner = linalg.matmul(basis, basis.T)
    pivots, transform = linalg.eliminate(inner, xp.eye(len(inner), dtype=inner.dtype))
    is_new = pivots > linalg.epsilon(inner) ** 0.5 * linalg.diagonal(inner)
    scale = xp.where(is_new, rsqrt(xp.where(is_new, pivots, 1)), 0)
    return linalg.matmul((transform * scale[:, None])[1:], basis), is_new[1:]
