"""Unconstrained coordinates for the free parameters: logit between two bounds, log from one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base import linalg
from .._base.backend import Array, each, namespace, sigmoid, with_entries
from .._base.linalg import Covariance
from .parameters import Entries, Layout

Vector = Float[Array, " free"]
Matrix = Float[Array, "n n"]


def _factor(matrix: Matrix) -> Matrix:
    """With matrix = L D Lᵀ, D on the diagonal and L below it."""
    pivots, upper = linalg.eliminate(matrix, matrix)
    return namespace(matrix).where(np.eye(len(matrix), dtype=bool), pivots[None], upper.T / pivots[None])


def _lower(factors: Matrix, diagonal: int = 1) -> Matrix:
    xp = namespace(factors)
    return xp.where(np.eye(len(factors), dtype=bool), diagonal, xp.tril(factors))


def _multiply(factors: Matrix) -> Matrix:
    return linalg.congruence(_lower(factors), linalg.diagonal(factors))


def _multiply_tangent(factors: Matrix, change: Matrix) -> Matrix:
    half = linalg.matmul(_lower(change, 0) * linalg.diagonal(factors)[None], _lower(factors).T)
    return half + half.T + linalg.congruence(_lower(factors), linalg.diagonal(change))


def _factor_sizes(matrix: Matrix) -> Matrix:
    sds = linalg.diagonal(matrix) ** 0.5
    return linalg.outer(sds, 1 / sds)


def _entry_sizes(matrix: Matrix) -> Matrix:
    sds = linalg.diagonal(matrix) ** 0.5
    return linalg.outer(sds, sds)


class Coordinates:
    """A parameter with no bound is measured in units of its given value, so that no size is special.

    `matrices` has the places of each covariance's entries. If it is `factored` it moves as L D Lᵀ, which no
    step can make indefinite.
    """

    def __init__(
        self,
        given: Vector,
        limits: Float[np.ndarray, "2 free"],
        matrices: Sequence[Int[np.ndarray, "n n"]] = (),
        factored: bool = True,
    ) -> None:
        self.given, self.limits, self.matrices, self._factored = given, limits, matrices, factored
        self._stacks = [
            np.stack([one for one in matrices if len(one) == size]) for size in {*map(len, matrices)}
        ]
        lower, upper = limits.astype(given.dtype)
        self.is_boxed = np.isfinite(lower) & np.isfinite(upper)
        self.is_unbounded = np.isinf(lower) & np.isinf(upper)
        self._anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
        # The signed length from the anchor that a coordinate's growth is multiplied by.
        self._span = np.where(self.is_boxed, upper - lower, np.where(np.isinf(lower), -1, 1)).astype(
            given.dtype
        )
        sizes = self._on_matrices(_factor_sizes if factored else _entry_sizes, given)
        self._size = namespace(given).where(sizes == 0, 1, abs(sizes))
        self.start = self.point_of(given)

    @classmethod
    def of(
        cls, layout: Layout, values: Float[Array, " entries"], free: Entries, factored: bool = True
    ) -> "Coordinates":
        matrices = [
            np.searchsorted(free, layout.leaders[one]) for one in layout.covariances if one[0, 0] in free
        ]
        return cls(values[np.array(free, int)], layout.limits[:, list(free)], matrices, factored)

    @property
    def orientation(self) -> Int[np.ndarray, " free"]:
        """Whether each value rises or falls as its coordinate grows."""
        return np.where(self.is_unbounded | (self._span > 0), 1, -1)

    def _on_matrices(self, function: Callable[..., Matrix], *vectors: Vector) -> Vector:
        """The last vector, with `function` of the vectors' matrices in place of its own."""
        result = vectors[-1]
        for places in self._stacks:
            rows, columns = np.tril_indices(places.shape[1])
            changed = each(function, *(vector[places] for vector in vectors))
            result = with_entries(result, places[:, rows, columns], changed[:, rows, columns])
        return result

    def point_of(self, own: Vector) -> Vector:
        xp, own = namespace(own, self.given), self._on_matrices(_factor, own) if self._factored else own
        # The branches that are not chosen must have finite derivatives too.
        share = xp.where(self.is_unbounded, 0.5, (own - self._anchor) / self._span)
        odds = xp.log(share) - xp.log1p(-xp.where(self.is_boxed, share, 0))
        return xp.where(self.is_unbounded, own / self._size, odds)

    def _factors_and_slopes(self, point: Vector) -> tuple[Vector, Vector]:
        xp = namespace(point, self.given)
        bounded = xp.where(self.is_unbounded, 0, point)
        length = self._span * xp.where(self.is_boxed, sigmoid(bounded), xp.exp(bounded))
        return (
            xp.where(self.is_unbounded, point * self._size, self._anchor + length),
            xp.where(
                self.is_unbounded, self._size, xp.where(self.is_boxed, length * sigmoid(-bounded), length)
            ),
        )

    def natural(self, point: Vector) -> Vector:
        """The parameters' own values."""
        own = self._factors_and_slopes(point)[0]
        return self._on_matrices(_multiply, own) if self._factored else own

    def slope(self, point: Vector) -> Vector:
        """The derivative of each value in its coordinate, except in a factored covariance."""
        return self._factors_and_slopes(point)[1]

    def with_tangents(
        self, point: Vector, moves: Float[Any, "k free"]
    ) -> tuple[Vector, Float[Array, "k free"]]:
        """`natural`, and its derivative along each move of the coordinates."""
        own, slopes = self._factors_and_slopes(point)
        tangents = moves * slopes[None]
        if not (self._factored and self._stacks):
            return own, tangents
        tangents = each(lambda tangent: self._on_matrices(_multiply_tangent, own, tangent), tangents)
        return self._on_matrices(_multiply, own), tangents

    def errors(self, point: Vector, covariance: Covariance) -> Vector:
        """The values' standard errors, from the coordinates' covariance."""
        if self._stacks:
            jacobian = self.with_tangents(point, np.eye(len(point), dtype=point.dtype))[1].T
            return linalg.diagonal(linalg.congruence(jacobian, covariance)) ** 0.5
        return linalg.diagonal(covariance) ** 0.5 * abs(self.slope(point))

    def heads_for_bound(self, point: Vector, gradient: Vector) -> Bool[Array, " free"]:
        """Whether downhill leads to the nearer bound."""
        return (
            namespace(point, gradient).where(self.is_boxed, gradient * point < 0, gradient > 0)
            & ~self.is_unbounded
        )

    def distance(self, point: Vector) -> Vector:
        """How far a point is from the start, in e-folds."""
        xp, length = namespace(point, self.given), abs(point - self.start)
        return xp.where(self.is_unbounded, xp.log1p(length), length)
