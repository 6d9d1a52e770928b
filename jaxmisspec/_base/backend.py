"""Lets one piece of code run on NumPy arrays, where nothing is compiled, and on JAX's, under a transform."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

Value = TypeVar("Value")
Array = Any  # JAX's or NumPy's

_ON_HOST = frozenset({np.ndarray, np.float64, np.float32, np.bool_, np.int32, np.int64, float, int, bool})


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else `numpy`."""
    for array in arrays:
        if type(array) not in _ON_HOST and isinstance(array, jax.Array):
            return jnp
    return np


def select(condition: Any, if_true: Value, if_false: Value) -> Value:
    """One of two like pytrees."""
    if namespace(condition) is np:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def while_loop(
    goes_on: Callable[[Value], Any], body: Callable[[Value], Value], carry: Value, xp: Any
) -> Value:
    if xp is jnp:
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def with_entries(array: Any, places: Any, values: Any) -> Any:
    """A copy of the array, with these values at those places."""
    if namespace(array, places, values) is jnp:
        return jnp.asarray(array).at[places].set(values)
    array = array.copy()
    array[places] = values
    return array


def segment_sum(rows: Any, segments: Any, count: int) -> Any:
    """The sum of the rows in each segment. The segments are in order, and none is empty."""
    if namespace(rows, segments) is jnp:
        return jax.ops.segment_sum(rows, segments, count, indices_are_sorted=True)
    return np.add.reduceat(rows, np.searchsorted(segments, np.arange(count)))


def sigmoid(x: Any) -> Any:
    return jax.nn.sigmoid(x) if namespace(x) is jnp else scipy.special.expit(x)


def rsqrt(x: Any) -> Any:
    return jax.lax.rsqrt(x) if namespace(x) is jnp else x**-0.5


def each(function: Callable[..., Any], *arrays: Any) -> Any:
    """`vmap` over the leading axis."""
    if namespace(*arrays) is jnp:
        return jax.vmap(function)(*arrays)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, *arrays))


def on_host(tree: Value) -> Value:
    """With NumPy arrays wherever the values are known, so that work on them compiles nothing."""
    return jax.tree.map(
        lambda leaf: (
            np.asarray(leaf)
            if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
            else leaf
        ),
        tree,
    )
