"""Unconstrained coordinates for the free parameters: logit between two bounds, log from one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import linalg
from .._base.linalg import Covariance
from .parameters import Entries, Layout

Vector = Float[Array, " free"]
Matrix = Float[Array, "n n"]


def _factor(matrix: Matrix) -> Matrix:
    """With matrix = L D Lᵀ, D on the diagonal and L below it."""
    pivots, upper = linalg.eliminate(matrix, matrix)
    return jnp.where(np.eye(len(matrix), dtype=bool), pivots[None], upper.T / pivots[None])


def _multiply(factors: Matrix) -> Matrix:
    lower = jnp.where(np.eye(len(factors), dtype=bool), 1, jnp.tril(factors))
    return linalg.congruence(lower, linalg.diagonal(factors))


def _factor_sizes(matrix: Matrix) -> Matrix:
    sds = jnp.sqrt(linalg.diagonal(matrix))
    return linalg.outer(sds, 1 / sds)


def _entry_sizes(matrix: Matrix) -> Matrix:
    sds = jnp.sqrt(linalg.diagonal(matrix))
    return linalg.outer(sds, sds)


class Coordinates:
    """A parameter with no bound is measured in units of its given value, so that no size is special.

    A covariance that is `factored` moves as L D Lᵀ, which no step can make indefinite.
    """

    def __init__(
        self, layout: Layout, values: Float[Array, " entries"], free: Entries, factored: bool = True
    ) -> None:
        self.layout, self.values, self.free, self._factored = layout, values, free, factored
        self.given = values[np.array(free, int)]
        # The places of the free covariances' entries, stacked by their size.
        is_free = layout.mask(free)
        matrices = [
            np.searchsorted(free, layout.leaders[one]) for one in layout.covariances if is_free[one].all()
        ]
        self._matrices = [
            np.stack([one for one in matrices if len(one) == size]) for size in {*map(len, matrices)}
        ]
        lower, upper = layout.limits[:, list(free)].astype(values.dtype)
        self.is_boxed = np.isfinite(lower) & np.isfinite(upper)
        self.is_unbounded = np.isinf(lower) & np.isinf(upper)
        self._anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
        # The signed length from the anchor that a coordinate's growth is multiplied by.
        self._span = np.where(self.is_boxed, upper - lower, np.where(np.isinf(lower), -1, 1)).astype(
            values.dtype
        )
        sizes = self._on_matrices(_factor_sizes if factored else _entry_sizes, self.given)
        self._size = jnp.where(sizes == 0, 1, jnp.abs(sizes))
        self.start = self.point_of(values)

    @property
    def has_matrices(self) -> bool:
        return bool(self._matrices)

    @property
    def orientation(self) -> Int[np.ndarray, " free"]:
        """Whether each value rises or falls as its coordinate grows."""
        return np.where(self.is_unbounded | (self._span > 0), 1, -1)

    def _on_matrices(self, function: Callable[[Matrix], Matrix], vector: Vector) -> Vector:
        for places in self._matrices:
            rows, columns = np.tril_indices(places.shape[1])
            changed = jax.vmap(function)(vector[places])
            vector = jnp.asarray(vector).at[places[:, rows, columns]].set(changed[:, rows, columns])
        return vector

    def point_of(self, values: Float[Array, " entries"]) -> Vector:
        own = values[np.array(self.free, int)]
        own = self._on_matrices(_factor, own) if self._factored else own
        # The branches that are not chosen must have finite derivatives too.
        share = jnp.where(self.is_unbounded, 0.5, (own - self._anchor) / self._span)
        odds = jnp.log(share) - jnp.log1p(-jnp.where(self.is_boxed, share, 0))
        return jnp.where(self.is_unbounded, own / self._size, odds)

    def _choose(self, boxed: Any, one_sided: Any, unbounded: Any) -> Array:
        return jnp.where(self.is_boxed, boxed, jnp.where(self.is_unbounded, unbounded, one_sided))

    def natural(self, point: Vector) -> Vector:
        """The parameters' own values."""
        bounded = jnp.where(self.is_unbounded, 0, point)
        share = jnp.where(self.is_boxed, jax.nn.sigmoid(bounded), jnp.exp(bounded))
        own = jnp.where(self.is_unbounded, point * self._size, self._anchor + self._span * share)
        return self._on_matrices(_multiply, own) if self._factored else own

    def slope(self, point: Vector) -> Vector:
        """The derivative of each value in its coordinate, except in a factored covariance."""
        return jax.jvp(self.natural, (point,), (jnp.ones_like(point),))[1]

    def errors(self, point: Vector, covariance: Covariance) -> Vector:
        """The values' standard errors, from the coordinates' covariance."""
        if self._matrices:
            return jnp.sqrt(linalg.diagonal(linalg.congruence(jax.jacfwd(self.natural)(point), covariance)))
        return jnp.sqrt(linalg.diagonal(covariance)) * jnp.abs(self.slope(point))

    def params(self, point: Vector) -> PyTree:
        return self.layout.tree_with(self.values, self.free, self.natural(point))

    def heads_for_bound(self, point: Vector, gradient: Vector) -> Bool[Array, " free"]:
        """Whether downhill leads to the nearer bound."""
        return self._choose(gradient * point < 0, gradient > 0, False)

    def distance(self, point: Vector) -> Vector:
        """How far a point is from the start, in e-folds."""
        return jnp.where(
            self.is_unbounded, jnp.log1p(jnp.abs(point - self.start)), jnp.abs(point - self.start)
        )
