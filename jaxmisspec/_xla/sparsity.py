"""Reads from a function's traced derivative which entries of its Jacobian can be other than zero.

No value is looked at, so the pattern holds for every state, input and parameter. Each number in the trace
stands for the set of directions that reach it, held as the bits of an integer.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from . import scalars, tracing

Sets = np.ndarray  # Of Python integers

_MOVES = {
    "broadcast_in_dim", "concatenate", "reshape", "slice", "split", "squeeze", "stack", "transpose",
    "unstack",
}  # fmt: skip
_MOST_ENTRIES = 2**16


def _filled(shape: tuple[int, ...], members: int = 0) -> Sets:
    # A view, so that a large array in the model costs nothing.
    return np.broadcast_to(np.array(members, object), shape)


def _union(sets: Sets, axes: Any = None) -> Any:
    if sets.size and not any(sets.strides) and axes is None:
        return sets.flat[0]
    return np.bitwise_or.reduce(sets, axes, initial=0)


def _follow(equation: Any, operands: list[Sets]) -> Any:
    name, params, shapes = equation.primitive.name, equation.params, [v.aval.shape for v in equation.outvars]
    every = _union(np.array([_union(operand) for operand in operands], object))
    if every and all(np.prod(shape) <= _MOST_ENTRIES for shape in shapes):
        if name == "jit":
            return _trace(params["jaxpr"], operands)
        if name in scalars.ELEMENTWISE:
            return _union(np.stack(np.broadcast_arrays(*operands)), 0)
        if name == "reduce_sum":
            return _union(operands[0], tuple(params["axes"]))
        if name in _MOVES and tracing.is_understood(equation, scalars.PARAMETERS[name]):
            return scalars.RULES[name](*operands, **params)
    # Any other operation may take each of its arguments anywhere.
    results = [_filled(shape, every) for shape in shapes]
    return results if equation.primitive.multiple_results else results[0]


def _trace(traced: tracing.ClosedJaxpr, arguments: list[Sets]) -> list[Sets]:
    def apply(equation: Any, operands: list[Any]) -> Any:
        return _follow(equation, [np.asarray(operand, object) for operand in operands])

    return tracing.interpret(traced, arguments, apply, lambda _, aval: _filled(aval.shape))


def pattern(
    function: Callable[[Array, PyTree], Array], x: Float[Array, " inputs"], u: PyTree
) -> Bool[np.ndarray, "outputs inputs"]:
    """False only where the derivative of `function(x, u)` in x is zero whatever the values."""
    # x and u are arguments too, so that tracing cannot use their values.
    traced = jax.make_jaxpr(lambda way, x, u: jax.jvp(lambda at: function(at, u), (x,), (way,))[1])(x, x, u)
    if traced.effects:  # A value may pass through a mutable array, where the trace does not show it.
        return np.ones((*traced.out_avals[0].shape, len(x)), bool)
    bits = np.array([1 << index for index in range(len(x))], object)
    others = [_filled(aval.shape) for aval in traced.in_avals[1:]]
    return (_trace(traced, [bits, *others])[0][:, None] & bits[None]).astype(bool)
