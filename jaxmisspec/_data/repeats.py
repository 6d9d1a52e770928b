"""Spares a call that is like an earlier one the reading of its arguments, the most of its cost.

Only the parameters' values and the readings may differ, and neither is checked. So the caller must fall
back on the ordinary way if the compiled code reports any fault.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._xla import switch
from .._xla.cache import Clearable
from .._xla.compiling import compiled, is_plain_call
from .arrays import default_dtype
from .problem import Problem

_MOST_KEPT, _MOST_READINGS = 32, 2**15
_FLOATS = (float, np.float64)


class _Earlier(NamedTuple):
    model: weakref.ref[Any]  # Removes this entry before another object can take the model's id
    call: Callable[..., Any]
    blank: np.ndarray  # The padded y, all missing


class Call(NamedTuple):
    key: Hashable
    leaves: list[Any]
    y: Any


def recognise(model: Any, params: Any, y: Any, *options: Any) -> Call | None:
    """None unless the call is plain, with float64 arrays and numbers, and plain options."""
    if not (type(y) is np.ndarray or isinstance(y, jax.Array)) or y.dtype != np.float64:
        return None
    if not (switch.is_tuned() and is_plain_call() and default_dtype() == np.float64):
        return None
    leaves, structure = jax.tree.flatten(params)
    shapes = tuple(() if type(leaf) in _FLOATS else _shape_of_floats(leaf) for leaf in leaves)
    if None in shapes or not all(option is None or type(option) in (str, int) for option in options):
        return None
    return Call((id(model), structure, shapes, y.shape, options), leaves, y)


def _shape_of_floats(leaf: Any) -> tuple[int, ...] | None:
    return leaf.shape if isinstance(leaf, (np.ndarray, jax.Array)) and leaf.dtype == np.float64 else None


class Repeats:
    """Of a compiled function whose first argument is a `Problem`."""

    def __init__(self, function: compiled) -> None:
        self._function = function
        self._earlier = Clearable()

    def remember(self, call: Call, model: Any, problem: Problem, *others: Any) -> None:
        # The compiled code does not check a covariance among the parameters.
        if problem.layout.covariances or problem.y.size > _MOST_READINGS:
            return
        if not all(leaf.dtype.isnative for leaf in jax.tree.leaves(model) if isinstance(leaf, np.ndarray)):
            return
        if len(self._earlier.entries) >= _MOST_KEPT:
            self._earlier.entries.clear()
        # The caller's own model and not its copy, so that a later call sees what its arrays hold then.
        problem = problem._replace(model=model)
        function = self._function.for_other((problem.values, problem.y), problem, *others)
        key = call.key
        watch = weakref.ref(model, lambda _: self._earlier.discard(key))
        self._earlier.entries[key] = _Earlier(watch, function, np.full_like(problem.y, np.nan))

    def run(self, call: Call) -> Any:
        """None if no earlier call was like it."""
        earlier = self._earlier.entries.get(call.key)
        if earlier is None:
            return None
        y = earlier.blank.copy()
        y[: len(call.y)] = np.asarray(call.y).reshape(len(call.y), -1)
        return earlier.call(np.concatenate(call.leaves or [()], axis=None), y)
