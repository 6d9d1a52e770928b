"""Curvature matrices: in full, or with only the blocks that records with their own parameters can fill."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from . import linalg
from .backend import Array, each, namespace, with_entries

Vector = Float[Array, " free"]


class Places(NamedTuple):
    """Where the shared parameters and each record's own stand in a vector."""

    shared: Int[Any, " shared"]
    own: Int[Any, "records own"]

    def join(self, shared: Float[Array, " shared"], own: Float[Array, "records own"]) -> Vector:
        empty = np.zeros(shared.size + own.size, own.dtype)
        return with_entries(with_entries(empty, self.shared, shared), self.own, own)


class Arrow(NamedTuple):
    """A symmetric matrix in which no record's own parameters meet another's. All work on it is linear."""

    shared: Float[Array, "shared shared"]
    cross: Float[Array, "records own shared"]
    own: Float[Array, "records own own"]
    places: Places

    def eliminated(self) -> tuple[Array, Array, Array]:
        """Each own block's inverse, how its best values follow the shared ones, and the shared inverse."""
        own = each(linalg.regular_inverse, self.own)
        follow = own @ self.cross
        left = self.shared - namespace(own).einsum("rks,rkt->st", self.cross, follow)
        return own, follow, linalg.regular_inverse(left) if left.size else left


Curvature = Float[Array, "free free"] | Arrow


def add(a: Curvature, b: Curvature, factor: Any = 1) -> Curvature:
    """a + factor · b."""
    if isinstance(a, Arrow):
        return Arrow(a.shared + factor * b[0], a.cross + factor * b[1], a.own + factor * b[2], a.places)
    return a + factor * b


def diagonal(a: Curvature) -> Vector:
    if isinstance(a, Arrow):
        return a.places.join(a.shared.diagonal(), a.own.diagonal(0, 1, 2))
    return linalg.diagonal(a)


def add_diagonal(a: Curvature, values: Vector) -> Curvature:
    if isinstance(a, Arrow):
        own = values[a.places.own][:, None] * np.eye(a.own.shape[1], dtype=values.dtype)[None]
        return a._replace(shared=a.shared + linalg.dense(values[a.places.shared]), own=a.own + own)
    return a + linalg.dense(values)


def times(a: Curvature, x: Vector) -> Vector:
    if not isinstance(a, Arrow):
        return linalg.matvec(a, x)
    shared, own = x[a.places.shared], x[a.places.own]
    return a.places.join(
        a.shared @ shared + (a.cross * own[:, :, None]).sum(axis=(0, 1)),
        a.cross @ shared + (a.own * own[:, None]).sum(axis=2),
    )


def solve(a: Curvature, x: Vector) -> Vector:
    """a⁻¹ x, kept finite where a is singular."""
    if not isinstance(a, Arrow):
        return linalg.matvec(linalg.regular_inverse(a), x)
    own, follow, inverse = a.eliminated()
    shared = inverse @ (x[a.places.shared] - (follow * x[a.places.own][:, :, None]).sum(axis=(0, 1)))
    return a.places.join(shared, (own * x[a.places.own][:, None]).sum(axis=2) - follow @ shared)


def inverse_diagonal(a: Arrow) -> Vector:
    own, follow, inverse = a.eliminated()
    variances = own.diagonal(0, 1, 2) + namespace(own).einsum("rks,st,rkt->rk", follow, inverse, follow)
    return a.places.join(inverse.diagonal(), variances)
