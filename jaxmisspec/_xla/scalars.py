"""Runs a small loop on single numbers, so that under `vmap` each one is a long vector.

XLA vectorises the last axis. In a batch of 2 × 2 matrices that axis has length 2, and most of the time goes
into indexing. Split into entries, the same arithmetic runs along the batch, and known terms drop out.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import tracing
from .tracing import Jaxpr, JaxprEqn

# An object array of scalars: NumPy ones where the value is known, and tracers elsewhere.
Entries = np.ndarray

# Compile time grows with the scalar operations in a step. Four states and two channels fit.
_MOST_OPERATIONS = 2000
ELEMENTWISE = {
    "abs", "add", "add_any", "and", "atan", "atan2", "convert_element_type", "cos", "div", "eq", "exp",
    "expm1", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min",
    "mul", "ne", "neg", "not", "one_minus_square", "or", "pow", "rsqrt", "select_n", "sign", "sin", "sqrt",
    "square", "stop_gradient", "sub", "tan", "tanh",
}  # fmt: skip
_ON_KNOWN: dict[str, Any] = {"add": np.add, "eq": np.equal, "mul": np.multiply, "sub": np.subtract}


def _entries(scalars: Any, shape: tuple[int, ...]) -> Entries:
    return np.fromiter(scalars, object).reshape(shape)


def _split(array: Any, aval: Any) -> Entries:
    array = array if isinstance(array, jax.core.Tracer) else np.asarray(array, aval.dtype)
    return _entries((array[index] for index in np.ndindex(aval.shape)), aval.shape)


def _each(function: Callable[..., Any], *operands: Entries) -> Entries:
    aligned = np.broadcast(*operands)
    return _entries(itertools.starmap(function, aligned), aligned.shape)


def _is(value: Any, number: int) -> bool:
    return isinstance(value, np.generic) and value == number


def _add(a: Any, b: Any) -> Any:
    return b if _is(a, 0) else a if _is(b, 0) else a + b


def _multiply(a: Any, b: Any) -> Any:
    # A known zero does not drop out: times NaN or infinity, it is NaN.
    if isinstance(a, np.generic) and isinstance(b, np.generic):
        with np.errstate(all="ignore"):
            return np.multiply(a, b)  # type: ignore[call-overload]
    return a if _is(b, 1) else b if _is(a, 1) else a * b


def _apply_to_scalars(equation: Any, *operands: Any) -> Any:
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    is_known = [isinstance(operand, np.generic) for operand in operands]
    if name == "select_n" and is_known[0]:
        return operands[1 + int(operands[0])]
    if (
        name == "convert_element_type"
        and all(is_known)
        and np.can_cast(operands[0].dtype, dtype, "same_kind")
    ):
        return operands[0].astype(dtype)
    if name in _ON_KNOWN and all(is_known):
        with np.errstate(all="ignore"):
            return _ON_KNOWN[name](*operands).astype(dtype)
    if name in ("add", "add_any", "mul") and operands[0].dtype == dtype:
        return (_multiply if name == "mul" else _add)(*operands)
    return tracing.bind(equation, operands)


def _reduce(function: Callable[[Any, Any], Any], entries: Entries, axes: Any) -> Entries:
    moved = np.moveaxis(entries, axes, range(len(axes)))
    rows = moved.reshape(-1, *moved.shape[len(axes) :])
    return functools.reduce(functools.partial(_each, function), (rows[i, ...] for i in range(len(rows))))


def _dot(a: Entries, b: Entries, dimension_numbers: Any, **_: Any) -> Entries:
    a, b, summed = tracing.align_factors(np, a, b, dimension_numbers)
    return _reduce(_add, _each(_multiply, a, b), summed)


def _broadcast(a: Entries, shape: Any, broadcast_dimensions: Any, **_: Any) -> Entries:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(a.transpose(np.argsort(broadcast_dimensions)), new), shape)


def _slice(a: Entries, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Entries:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[index]


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "dot_general": _dot,
    "iota": lambda dtype, shape, dimension, **_: _entries(np.indices(shape, dtype)[dimension].flat, shape),
    "jit": lambda *operands, jaxpr, **_: tracing.interpret(jaxpr, list(operands), _apply, _split),
    "reduce_and": lambda a, axes, **_: _reduce(jnp.logical_and, a, axes),
    "reduce_sum": lambda a, axes, **_: _reduce(_add, a, axes),
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(
        new_sizes
    ),
    "slice": _slice,
    "split": lambda a, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions, **_: a.squeeze(dimensions),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "unstack": lambda a, axis, **_: [np.take(a, [i], axis).squeeze(axis) for i in range(a.shape[axis])],
}
# The parameters that the rules heed, or that cannot change a value. Any other must be unset.
PARAMETERS = {
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "concatenate": ("dimension",),
    "convert_element_type": ("new_dtype", "weak_type"),
    "dot_general": ("dimension_numbers", "precision", "preferred_element_type"),
    "integer_pow": ("y",),
    "iota": ("dtype", "shape", "dimension"),
    "jit": (
        "jaxpr", "name", "inline", "keep_unused", "donated_invars", "ctx_mesh", "compiler_options_kvs",
        "in_shardings", "out_shardings", "in_layouts", "out_layouts",
    ),
    "reduce_and": ("axes",),
    "reduce_sum": ("axes",),
    "reshape": ("new_sizes", "dimensions"),
    "slice": ("start_indices", "limit_indices", "strides"),
    "split": ("sizes", "axis"),
    "squeeze": ("dimensions",),
    "stack": ("axis",),
    "transpose": ("permutation",),
    "unstack": ("axis",),
}  # fmt: skip


def _apply(equation: JaxprEqn, operands: list[Entries]) -> Any:
    if equation.primitive.name in ELEMENTWISE:
        return _each(functools.partial(_apply_to_scalars, equation), *operands)
    return RULES[equation.primitive.name](*operands, **equation.params)


def _operations(jaxpr: Any) -> float:
    """How many scalar operations a step has. Infinite if one of them cannot be split."""
    sizes = [variable.aval.size for variable in (*jaxpr.constvars, *jaxpr.invars)]
    total = np.inf if 0 in sizes or sum(sizes) > _MOST_OPERATIONS else 0
    for equation in jaxpr.eqns:
        name, avals = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
        if (name not in ELEMENTWISE and name not in RULES) or any(aval.size == 0 for aval in avals):
            return np.inf
        if not tracing.is_understood(equation, PARAMETERS.get(name, ())):
            return np.inf
        if name == "jit":
            total += _operations(equation.params["jaxpr"].jaxpr)
        elif name == "dot_general":
            is_plain = tracing.is_plain_product(equation) and len({aval.dtype for aval in avals}) == 1
            total += tracing.multiplications(equation) if is_plain else np.inf
        elif name in ELEMENTWISE:
            total += avals[-1].size
    return total


def can_split(step: Jaxpr) -> bool:
    return _operations(step) <= _MOST_OPERATIONS


def scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> tuple[Any, Any]:
    """`lax.scan`, entry by entry, for a step that `can_split`."""
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(carry, jax.tree.map(lambda leaf: leaf[0], rows))
    carried = jax.tree.leaves(carry)

    def advance(carry: list[list[Any]], row: list[list[Any]]) -> tuple[Any, Any]:
        arguments = [_entries(flat, a.shape) for flat, a in zip(carry + row, traced.in_avals, strict=True)]
        results = [list(entries.flat) for entries in tracing.interpret(traced, arguments, _apply, _split)]
        return results[: len(carried)], results[len(carried) :]

    first = [list(jnp.ravel(leaf)) for leaf in carried]
    columns = [list(jnp.reshape(leaf, (len(leaf), -1)).T) for leaf in jax.tree.leaves(rows)]
    last, kept = jax.lax.scan(advance, first, columns)
    leaves = [
        jnp.stack(flat, axis=-1).reshape(flat[0].shape + aval.shape)
        for flat, aval in zip(last + kept, traced.out_avals, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
