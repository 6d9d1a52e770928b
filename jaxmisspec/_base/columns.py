"""Inputs that came from a frame: one float array, which remembers its columns' names and types.

The array is the only leaf, so saved studies and states cannot tell it from a bare array.
"""

import contextvars
import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from . import checks

# The kinds of column. A ROUNDED one holds integers that are too large for the float array.
REAL, INTEGER, BOOLEAN, ROUNDED = "real", "integer", "boolean", "rounded"

_asked: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("asked", default=None)


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """A table or one of its rows. `u["gear"]` is a column in its own type; all else acts on the array."""

    values: Float[Any, "*rows columns"]
    names: tuple[str | None, ...] | None  # None for a Series, which has no axis of columns
    kinds: tuple[str, ...]

    __array_ufunc__ = None  # So that NumPy's `w @ u` comes to `__rmatmul__`

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self._column(key)
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return jnp.stack([self._column(name) for name in key], axis=-1)
        if isinstance(key, slice) and self.values.ndim == 1 + (self.names is not None):
            return dataclasses.replace(self, values=self.values[key])  # Some rows of a table
        return self.values[key]

    def _column(self, name: str) -> Any:
        if (asked := _asked.get()) is not None:
            asked.append(name)
        name = name.strip()  # As the header's names are
        known = [own for own in self.names or () if own is not None]
        if name not in known:
            remedy = checks.suggestion(name, known) if known else "Give a DataFrame with that column."
            raise ValueError(f"The inputs have no column {name!r}. {remedy}")
        if known.count(name) > 1:
            raise ValueError(f"The inputs have several columns named {name!r}. Give each its own name.")
        position = (self.names or ()).index(name)
        return _as_kind(self.values[..., position], self.kinds[position], f"column {name!r}")

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        return getattr(self.values, name)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)


def _add_operators() -> None:
    def forward(operation: Callable[..., Any], order: int) -> Callable[..., Any]:
        return lambda *operands: operation(*bare(operands[::order]))

    for name in ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow"):
        setattr(Columns, f"__{name}__", forward(getattr(operator, name), 1))
        setattr(Columns, f"__r{name}__", forward(getattr(operator, name), -1))
    for name in ("neg", "pos", "abs", "lt", "le", "gt", "ge", "eq", "ne"):
        setattr(Columns, f"__{name}__", forward(getattr(operator, name), 1))


@dataclasses.dataclass(frozen=True)
class _NoKey:
    """Adds nothing to a leaf's path, which a monitor's saved state holds."""

    def __str__(self) -> str:
        return ""


_add_operators()
jax.tree_util.register_pytree_with_keys(
    Columns,
    lambda table: ([(_NoKey(), table.values)], (table.names, table.kinds)),
    lambda header, leaves: Columns(next(iter(leaves)), *header),
)


def is_columns(value: Any) -> bool:
    return isinstance(value, Columns)


def has_columns(tree: PyTree) -> bool:
    return any(map(is_columns, jax.tree.leaves(tree, is_leaf=is_columns)))


def _convert(function: Callable[[Columns], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda node: function(node) if is_columns(node) else node, tree, is_leaf=is_columns)


def bare(tree: PyTree) -> PyTree:
    """The tree with a float array for each table."""
    return _convert(lambda table: table.values, tree)


def _as_kind(values: Any, kind: str, what: str) -> Any:
    if kind == ROUNDED:
        raise ValueError(
            f"The inputs' {what} holds integers too large to be exact in {values.dtype}. Subtract an offset "
            "from it, or make it a column of floats."
        )
    return values if kind == REAL else values.astype(bool if kind == BOOLEAN else jnp.result_type(int))


def _typed(row: Columns) -> Any:
    if row.names is not None:
        return row
    if (asked := _asked.get()) is not None:
        asked.append(None)
    return _as_kind(row.values, row.kinds[0], "series")


def _as_named_tracer(row: Columns) -> Any:
    """The row as a true JAX value that also takes names, since `jax.lax` accepts no stand-in for one."""
    if row.names is None:
        return _typed(row)
    tracer = jnp.copy(row.values)
    members = {"__slots__": (), "__getitem__": lambda _, key: row[key]}
    tracer.__class__ = type(type(tracer).__name__, (type(tracer),), members)
    return tracer


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a model's function in traced code. Its last argument, the inputs, is bare if that will do."""
    if not (arguments and has_columns(arguments[-1])):
        return function(*arguments)
    *others, inputs = arguments
    try:
        return function(*others, bare(inputs))
    except (TypeError, IndexError, ValueError) as error:
        failure: Exception = error
    asked: list[Any] = []
    token = _asked.set(asked)
    try:
        return function(*others, _convert(_typed, inputs))
    except Exception as error:
        # A function that asks for no column has a fault of its own, which is clearest on the bare array.
        failure = error if asked else failure
    finally:
        _asked.reset(token)
        if (outer := _asked.get()) is not None:  # This call lies within another.
            outer += asked
    try:
        return function(*others, _convert(_as_named_tracer, inputs))
    except Exception:
        if Columns.__name__ in str(failure):
            failure.add_note("Where u is read by name too, give jnp.asarray(u) to what needs an array.")
    raise failure
