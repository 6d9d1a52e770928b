"""How slopes along a few directions give the gradient and the curvature in all free parameters.

No record reads another's own parameters. So one direction moves an own parameter in all records at once,
and each record's rows give the slope in its own.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base import linalg
from .._base.arrow import Arrow, Curvature, Places, Vector
from .._base.backend import Array, each, namespace, segment_sum, with_entries
from .._model.ownership import PooledLayout
from .._model.parameters import Entries, Layout

Rows = Float[Array, "rows channels"]
Slopes = Float[Array, "directions rows channels"]
Terms = Float[Array, " terms"]
Matrix = Float[Array, "free free"]

# Measured on a CPU: a few products with a vector take a fifth of the time of one with a thin matrix.
_MOST_BY_ROWS = 4


def linearize_terms(
    terms: Callable[[Rows], Terms], values: Rows, slopes: Slopes
) -> tuple[Terms, Float[Array, "directions terms"]]:
    """A function of the residuals, and its derivative along each direction."""
    return jax.vmap(lambda slope: jax.jvp(terms, (values,), (slope,)), out_axes=(None, 0))(slopes)


def gram(slopes: Float[Array, "free ..."]) -> Matrix:
    flat = slopes.reshape(len(slopes), math.prod(slopes.shape[1:]))
    if 1 < len(flat) <= _MOST_BY_ROWS and namespace(flat) is jnp:
        return jnp.stack([linalg.matvec(flat, row) for row in flat])
    return linalg.matmul(flat, flat.T)


def least_squares(
    terms: Terms, jacobian: Float[Array, "free terms"]
) -> tuple[Float[Array, ""], Vector, Matrix]:
    return (terms**2).sum(), 2 * linalg.matvec(jacobian, terms), 2 * gram(jacobian)


class Sharing(NamedTuple):
    """The directions are the shared parameters, and then the own ones."""

    places: Places
    direction: Int[np.ndarray, " free"]
    owner: Int[np.ndarray, " free"]  # -1 for a shared parameter

    @property
    def directions(self) -> int:
        return len(self.places.shared) + self.places.own.shape[1]


@functools.lru_cache(maxsize=64)
def sharing_of(layout: Layout, free: Entries) -> Sharing | None:
    """None if no free parameter is a record's own."""
    if not isinstance(layout, PooledLayout) or (owner := layout.owners[list(free)]).max(initial=-1) < 0:
        return None
    order = np.argsort(owner, kind="stable")
    shared, own = np.split(order, [int(np.sum(owner < 0))])
    own, direction = own.reshape(layout.records, -1), np.zeros(len(free), int)
    direction[shared], direction[own] = np.arange(len(shared)), len(shared) + np.arange(own.shape[1])
    return Sharing(Places(shared, own), direction, owner)


def moves_of(sharing: Sharing | None, free: int, dtype: Any) -> Float[np.ndarray, "directions free"]:
    """Which parameters each direction moves."""
    if sharing is None:
        return np.eye(free, dtype=dtype)
    return (np.arange(sharing.directions)[:, None] == sharing.direction[None]).astype(dtype)


class Directions:
    """One direction for each free parameter."""

    shared: Any = slice(None)  # The directions of the shared parameters
    shared_places: Any = slice(None)  # Those parameters among the free ones

    def total(self, shares: Float[Array, "directions rows"]) -> Vector:
        return shares.sum(axis=1)

    def gram(self, slopes: Slopes) -> Curvature:
        return gram(slopes)

    def sum_of_squares(
        self, function: Any, values: Rows, slopes: Slopes
    ) -> tuple[Float[Array, ""], Vector, Curvature]:
        """The value, the gradient, and Gauss-Newton's curvature. `function` has `with_slopes`."""
        return least_squares(*function.with_slopes(values, slopes))

    def in_full(self, slopes: Slopes) -> Float[Array, "free rows channels"]:
        return slopes

    def with_shared(self, every: Vector, shared: Float[Array, " shared"]) -> Vector:
        """`every`, with the shared parameters' entries replaced."""
        return shared

    def undo_own_fits(self, values: Rows, slopes: Slopes, information: Callable[[], Any]) -> Rows:
        return values


class ByRecord(Directions):
    def __init__(self, sharing: Sharing, record: Int[Array, " rows"]) -> None:
        self.sharing, self.places, self.record = sharing, sharing.places, record
        self.shared, self.shared_places = slice(len(self.places.shared)), self.places.shared
        self.own = slice(len(self.places.shared), None)

    def _by_record(self, rows: Float[Array, "rows ..."]) -> Float[Array, "records ..."]:
        return segment_sum(rows, self.record, len(self.places.own))

    def total(self, shares: Float[Array, "directions rows"]) -> Vector:
        return self.places.join(shares[self.shared].sum(axis=1), self._by_record(shares[self.own].T))

    def gram(self, slopes: Slopes) -> Curvature:
        blocks = self._by_record((slopes[self.own, None] * slopes[None]).sum(axis=3).transpose(2, 0, 1))
        return Arrow(gram(slopes[self.shared]), blocks[..., self.shared], blocks[..., self.own], self.places)

    def sum_of_squares(
        self, function: Any, values: Rows, slopes: Slopes
    ) -> tuple[Float[Array, ""], Vector, Curvature]:
        """The curvature is the shared parameters' alone: one record moves a sum over all of them little."""
        total, pulls = jax.value_and_grad(lambda values: jnp.sum(function(values) ** 2))(values)
        shared = super().sum_of_squares(function, values, slopes[self.shared])[2]
        zeros = jnp.zeros((*self.places.own.shape, len(slopes)), values.dtype)
        curvature = Arrow(jnp.asarray(shared), zeros[..., self.shared], zeros[..., self.own], self.places)
        return total, self.total(jnp.sum(slopes * pulls[None], axis=2)), curvature

    def in_full(self, slopes: Slopes) -> Float[Array, "free rows channels"]:
        owner = self.sharing.owner.astype(np.int32)[:, None]
        is_moved = (owner < 0) | (owner == self.record[None])
        return namespace(slopes).where(is_moved[:, :, None], slopes[self.sharing.direction], 0)

    def with_shared(self, every: Vector, shared: Float[Array, " shared"]) -> Vector:
        return with_entries(every, self.places.shared, shared)

    def sandwich(self, information: Arrow, shares: Float[Array, "directions rows"]) -> Vector:
        """The variances that each row's share of the gradient implies. One record has too few rows: 0."""
        xp = namespace(shares)
        _, follow, inverse = information.eliminated()
        left = shares[self.shared] - xp.einsum("tks,kt->st", follow[self.record], shares[self.own])
        return self.with_shared(
            xp.zeros(len(self.sharing.owner), shares.dtype), xp.sum((inverse @ left) ** 2, axis=1)
        )

    def undo_own_fits(self, values: Rows, slopes: Slopes, information: Callable[[], Any]) -> Rows:
        """The residuals, with each record's own parameters moved by a fixed draw of their errors.

        A fit to a short record takes some of its noise out, which over many records reads as structure.
        `information` gives the precision of the free parameters.
        """
        xp = namespace(values)
        roots = each(lambda block: linalg.root(linalg.regular_inverse(block)), information().own)
        draws = np.random.default_rng(0).normal(size=self.places.own.shape).astype(values.dtype)
        moves = xp.einsum("rkl,rl->rk", roots, draws)
        return values + xp.einsum("tk,ktm->tm", moves[self.record], slopes[self.own])
