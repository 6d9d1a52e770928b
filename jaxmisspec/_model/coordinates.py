"""Unconstrained coordinates for the free parameters: logit between two bounds, log from one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .parameters import Entries, Layout

Vector = Float[Array, " free"]


class Coordinates:
    """A parameter with no bound is measured in units of its given value, so that no size is special."""

    def __init__(self, layout: Layout, values: Float[Array, " entries"], free: Entries) -> None:
        self.layout, self.values, self.free = layout, values, free
        self.given = values[np.array(free, int)]
        lower, upper = layout.limits[:, list(free)].astype(values.dtype)
        self.is_boxed = np.isfinite(lower) & np.isfinite(upper)
        self.is_unbounded = np.isinf(lower) & np.isinf(upper)
        self._anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
        # The signed length from the anchor that a coordinate's growth is multiplied by.
        self._span = np.where(self.is_boxed, upper - lower, np.where(np.isinf(lower), -1, 1)).astype(
            values.dtype
        )
        self._size = jnp.where(self.given == 0, 1, jnp.abs(self.given))
        self.start = self.point_of(values)

    def point_of(self, values: Float[Array, " entries"]) -> Vector:
        own = values[np.array(self.free, int)]
        share = (own - self._anchor) / self._span
        return self._choose(jnp.log(share) - jnp.log1p(-share), jnp.log(share), own / self._size)

    def _choose(self, boxed: Any, one_sided: Any, unbounded: Any) -> Array:
        return jnp.where(self.is_boxed, boxed, jnp.where(self.is_unbounded, unbounded, one_sided))

    def natural(self, point: Vector) -> Vector:
        """The parameters' own values."""
        bounded = jnp.where(self.is_unbounded, 0, point)
        share = jnp.where(self.is_boxed, jax.nn.sigmoid(bounded), jnp.exp(bounded))
        return jnp.where(self.is_unbounded, point * self._size, self._anchor + self._span * share)

    def slope(self, point: Vector) -> Vector:
        """The derivative of each value in its coordinate."""
        return jax.jvp(self.natural, (point,), (jnp.ones_like(point),))[1]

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
