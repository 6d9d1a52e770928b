"""Readings on a curved set, such as unit quaternions, whose `residual` has fewer entries than they have.

The filter's channels are then the residual's entries: coordinates in the tangent space at the prediction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._base.backend import namespace
from .._kalman.linear import Channels, Linear, linearize
from .._xla import jax_settings
from .._xla.cache import Clearable
from . import structure

Readings = Float[Array, " readings"]

_NEWTON_STEPS, _MOST_KEPT = 5, 64
_needs = Clearable()


def _uneven(size: int, dtype: Any) -> Float[np.ndarray, " size"]:
    return (0.5 + np.sqrt(np.arange(2, size + 2)) % 0.7).astype(dtype)


def beside(y: Readings) -> Readings:
    """Next to y. A rotation vector, as usually written, has no value or no derivative at no rotation."""
    return y + linalg.epsilon(y) ** 0.5 * _uneven(len(y), y.dtype) * (1 + jnp.abs(jax.lax.stop_gradient(y)))


class Tangent(NamedTuple):
    function: Callable[[Array, Array], Any]
    needs: Bool[np.ndarray, "channels readings"]  # Whether an entry depends on a reading

    def residual(self, y: Readings, predicted: Readings) -> Channels:
        return jnp.atleast_1d(jnp.asarray(self.function(y, predicted), predicted.dtype))

    def innovation(self, y: Readings, predicted: Readings) -> Channels:
        """An entry that needs a missing reading means nothing, but is finite."""
        return self.residual(jnp.where(jnp.isnan(y), beside(predicted), y), predicted)

    def around(self, y: Readings, centre: Readings) -> Channels:
        """The residual, for a y that may be the centre itself."""
        return self.residual(y, beside(centre)) - self.residual(centre, beside(centre))

    def _linear(self, y: Readings, predicted: Readings) -> tuple[Channels, Float[Array, "channels readings"]]:
        return linearize(self.residual, y, predicted)

    def slope(self, predicted: Readings) -> Float[Array, "channels readings"]:
        """From a small change in the readings to the channels."""
        return self._linear(beside(predicted), predicted)[1]

    def basis(self, predicted: Readings) -> Float[Array, "readings channels"]:
        """From the channels to the least change in the readings."""
        return _right_inverse(self.slope(predicted))

    def moved(self, predicted: Readings, change: Channels) -> Readings:
        """To first order, the readings that have this residual."""
        return predicted + linalg.matvec(self.basis(predicted), change)

    def with_residual(self, predicted: Readings, wanted: Channels) -> Readings:
        """The readings that have this residual, by Newton's method."""

        def closer(_: Any, y: Readings) -> Readings:
            value, slope = self._linear(y, predicted)
            step = linalg.matvec(_right_inverse(slope), wanted - value)
            return jnp.where(jnp.isfinite(step).all(), y + step, y)

        return jax.lax.fori_loop(0, _NEWTON_STEPS, closer, self.moved(predicted, wanted))

    def in_readings(self, observation: Linear) -> Linear:
        basis = self.basis(observation.value)
        return Linear(
            observation.value,
            linalg.matmul(basis, observation.slope),
            linalg.congruence(basis, observation.noise),
        )

    def _where_needed(self, values: Any) -> Any:
        """With an axis of channels before that of the readings."""
        needs = self.needs.reshape(*[1] * (values.ndim - 1), *self.needs.shape)
        return namespace(values).where(needs, values[..., None, :], np.zeros((), values.dtype))

    def observed(self, is_there: Bool[Any, "*rows readings"]) -> Bool[Any, "*rows channels"]:
        return ~self._where_needed(~is_there).any(axis=-1)

    def stand_in(self, y: Float[Any, "*rows readings"]) -> Float[Any, "*rows channels"]:
        """A mean of the readings that each channel needs. It has their size, their gaps and their repeats."""
        weights = self.needs * _uneven(y.shape[-1], float)
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(y.dtype)
        return (self._where_needed(y) * weights.reshape(*[1] * (y.ndim - 1), *weights.shape)).sum(axis=-1)

    def readings_of(self, flags: Bool[np.ndarray, "rows channels"]) -> Bool[np.ndarray, "rows readings"]:
        return flags @ self.needs

    @property
    def sources(self) -> tuple[int | None, ...]:
        """For each channel, the one reading that it alone needs, if that is all that it needs."""
        is_own = self.needs & (self.needs.sum(axis=0) == 1) & (self.needs.sum(axis=1) == 1)[:, None]
        return tuple(int(np.argmax(row)) if row.any() else None for row in is_own)


def _right_inverse(slope: Float[Array, "channels readings"]) -> Float[Array, "readings channels"]:
    return linalg.matmul(slope.T, linalg.regular_inverse(linalg.matmul(slope, slope.T)))


@jax_settings.own_settings()
def _find_needs(residual: Any, readings: int) -> Bool[np.ndarray, "channels readings"] | None:
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    points = np.random.default_rng(0).uniform(0.2, 0.5, (2, readings)).astype(dtype)
    try:
        shape = jax.eval_shape(lambda *pair: jnp.atleast_1d(jnp.asarray(residual(*pair))), *points).shape
    except Exception:  # The filter raises it in its place, once it has checked the shape of y.
        return None
    if len(shape) != 1 or not 0 < shape[0] < readings:
        return None
    every = np.ones((shape[0], readings), bool)
    if any(map(eqx.is_array, jax.tree.leaves(residual))):  # Their values may change from call to call.
        return every
    slope = structure.at_arbitrary_values(
        jax.jacfwd(Tangent(residual, every).residual), *map(jnp.asarray, points)
    )
    return every if slope is None else (slope != 0) | ~slope.any(axis=1, keepdims=True)


def tangent_of(model: Any, readings: int) -> Tangent | None:
    """None unless the model's residual has fewer entries than so many readings."""
    if model.residual is None or readings == 1:
        return None
    leaves, form = jax.tree.flatten(model.residual)
    key = form, readings, *(leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves)
    if (needs := _needs.entries.get(key, key)) is key:
        if len(_needs.entries) >= _MOST_KEPT:
            _needs.entries.clear()
        needs = _needs.entries[key] = _find_needs(model.residual, readings)
    return None if needs is None else Tangent(model.residual, needs)


def by_channel(model: Any, y: Float[Any, "*rows readings"]) -> Float[Any, "*rows channels"]:
    """y, or what stands in for it beside the residuals."""
    tangent = tangent_of(model, y.shape[-1])
    return y if tangent is None else tangent.stand_in(y)


def without(model: Any, y: Float[Any, "rows readings"], hidden: Any) -> Float[np.ndarray, "rows readings"]:
    """y with gaps in these channels."""
    tangent = tangent_of(model, y.shape[-1])
    return np.where(hidden if tangent is None else tangent.readings_of(np.asarray(hidden)), np.nan, y)
