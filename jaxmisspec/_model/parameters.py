"""Parameters as one named vector, whatever pytree they came in."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base import checks
from .._base.backend import namespace
from .._xla import shards
from .._xla.compiling import is_plain_call
from .bounds import COVARIANCE, Bounds
from .model import StateSpaceModel

# Positions in the parameter vector.
Entries = tuple[int, ...]

_ROUNDING = 1e-6  # A matrix may have been computed in float32.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each entry of a parameter pytree stands in the vector, with its name and bounds."""

    structure: Any
    shapes: tuple[tuple[int, ...] | None, ...]  # None for a leaf that is no number
    constants: tuple[Any, ...]  # Such leaves: an activation function, say
    bounds: Bounds

    @functools.cached_property
    def _named_leaves(self) -> list[tuple[str, tuple[int, ...]]]:
        numbered = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        paths = [path for path, _ in jax.tree.leaves_with_path(numbered)]
        pairs = zip(paths, self.shapes, strict=True)
        return [(_leaf_name(path), shape) for path, shape in pairs if shape is not None]

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self._named_leaves
            for index in np.ndindex(shape)
        )

    def find(self, name: Any, argument: str) -> list[int]:
        """The entries that a name stands for: one entry, a leaf or a subtree."""
        leaves = [leaf for leaf, shape in self._named_leaves for _ in range(math.prod(shape))]
        for wanted in (str(name), str(name).replace(", ", ",")):
            found = [i for i, pair in enumerate(zip(self.names, leaves, strict=True)) if wanted in pair]
            found = found or [
                i for i, leaf in enumerate(leaves) if leaf.startswith((f"{wanted}.", f"{wanted}["))
            ]
            if found:
                return found
        known = list(dict.fromkeys([*leaves, *self.names]))
        raise ValueError(
            f"{argument} names {name!r}, which is not in params. {checks.suggestion(name, known)}"
        )

    def by_entry(self, named: Mapping[str, Any], argument: str) -> list[tuple[list[int], Any]]:
        """Each name's entries with its value, broad names first so that narrow ones override them."""
        pairs = [(self.find(name, argument), value) for name, value in named.items()]
        return sorted(pairs, key=lambda pair: -len(pair[0]))

    @functools.cached_property
    def limits(self) -> Float[np.ndarray, "2 entries"]:
        """Lower and upper bounds."""
        limits = np.tile([[-np.inf], [np.inf]], len(self.names))
        for entries, interval in self.by_entry(self.bounds, "The model's `bounds`"):
            if interval != COVARIANCE:
                limits[:, entries] = np.array(interval)[:, None]
        for matrix in self.covariances:
            limits[0, np.diag(matrix)] = 0
        return limits

    @functools.cached_property
    def covariances(self) -> list[Int[np.ndarray, "n n"]]:
        """The entries of each matrix that is bounded as a covariance."""
        matrices, shapes = [], dict(self._named_leaves)
        for name in (name for name, bound in self.bounds.items() if bound == COVARIANCE):
            entries, shape = self.find(name, "The model's `bounds`"), shapes.get(name)
            if shape is None or len(shape) != 2 or shape[0] != shape[1]:
                fault = "is not one whole array" if shape is None else f"has shape {shape}"
                raise ValueError(
                    f'bounds[{name!r}] is "covariance", but {name!r} {fault}. Make it a square matrix, or '
                    "bound variances with (0, None)."
                )
            matrices.append(np.reshape(entries, shape))
            for other in self.bounds.keys() - {name}:
                if set(self.find(other, "The model's `bounds`")) <= set(entries):
                    raise ValueError(f"bounds[{other!r}] lies within the covariance {name!r}. Remove it.")
        return matrices

    @functools.cached_property
    def leaders(self) -> Int[np.ndarray, " entries"]:
        """The entry that each one takes its value from: above a covariance's diagonal, the one below."""
        leaders = np.arange(len(self.names))
        for matrix in self.covariances:
            leaders[matrix] = np.maximum(matrix, matrix.T)
        return leaders

    def tree(self, values: Float[Any, "*batch entries"]) -> PyTree:
        """The user's structure, filled from a vector. Batch axes stay in front."""
        is_on_device = isinstance(values, jax.Array) and not isinstance(values, jax.core.Tracer)
        parts = (_split_in_one_call if is_on_device else _split)(values, self.shapes)
        leaves = [
            constant if part is None else part for part, constant in zip(parts, self.constants, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def tree_with(
        self, values: Float[Array, " entries"], free: Entries, new: Float[Array, " free"]
    ) -> PyTree:
        """`tree` with the free entries replaced. A leaf with none of them carries no derivative."""
        if not free:
            return self.tree(values)
        is_free = self.mask(free)
        leaves = zip(
            jax.tree.leaves(self.tree(is_free)),
            jax.tree.leaves(self.tree(values)),
            jax.tree.leaves(self.tree(self.replace(values, free, new))),
            self.shapes,
            strict=True,
        )
        chosen = [moved if shape is not None and mask.any() else old for mask, old, moved, shape in leaves]
        return jax.tree.unflatten(self.structure, chosen)

    def mask(self, entries: Entries) -> np.ndarray:
        return np.isin(self.leaders, entries)

    def replace(self, values: Any, free: Entries, new: Any) -> Float[Array, " entries"]:
        """`values`, a vector or a scalar, with the free entries replaced."""
        if len(free) == len(self.names):
            return new
        positions = np.minimum(np.searchsorted(free, self.leaders), len(free) - 1)
        return namespace(values, new).where(self.mask(free), new[positions], values)


def _split(values: Float[Any, "*batch entries"], shapes: tuple[tuple[int, ...] | None, ...]) -> list[Any]:
    parts, stop = [], 0
    for shape in shapes:
        start, stop = stop, stop + (0 if shape is None else math.prod(shape))
        parts.append(None if shape is None else values[..., start:stop].reshape(values.shape[:-1] + shape))
    return parts


_split_in_one_call = jax.jit(_split, static_argnums=1)


def _leaf_name(path: tuple[Any, ...]) -> str:
    name = ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            name = f"{name or 'params'}[{key.idx}]"
        else:
            name += ("." if name else "") + jax.tree_util.keystr((key,), simple=True)
    return name or "params"


_layout = functools.lru_cache(maxsize=256)(Layout)


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, (jax.Array, np.ndarray, np.generic)):
        return jnp.issubdtype(leaf.dtype, jnp.floating) or jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, (int, float)) and not isinstance(leaf, bool)


def flatten(model: StateSpaceModel, params: PyTree, dtype: Any) -> tuple[Layout, Float[Any, " entries"]]:
    """The layout of the parameters and their values. Integers become floats."""
    if not isinstance(model, StateSpaceModel):
        hint = " Call it to build the model." if callable(model) else ""
        raise TypeError(f"model must be a StateSpaceModel, not {type(model).__name__}.{hint}")
    leaves, structure = jax.tree.flatten(params if is_plain_call() else shards.on_one_mesh(params))
    shapes = tuple(np.shape(leaf) if is_number(leaf) else None for leaf in leaves)
    constants = tuple(leaf if shape is None else None for leaf, shape in zip(leaves, shapes, strict=True))
    if any(constant is not None for constant in constants):
        _check_constants(params)
    numbers = [leaf for leaf, shape in zip(leaves, shapes, strict=True) if shape is not None]
    xp: Any = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in numbers) else np
    values = xp.concatenate([xp.asarray(leaf, dtype).ravel() for leaf in numbers or [()]])
    return _layout(structure, shapes, constants, model.bounds), values


def _check_constants(params: PyTree) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        if not (is_number(leaf) or callable(leaf) or isinstance(leaf, bool)):
            raise TypeError(
                f"Parameter {_leaf_name(path)!r} is {leaf!r}. params must be a dict (or another pytree) of "
                "real numbers and arrays."
            )


def check_values(layout: Layout, values: np.ndarray, interior: Entries = ()) -> None:
    """Refuse values outside their bounds, and `interior` entries on them."""
    lower, upper = layout.limits.astype(values.dtype)
    for index in np.flatnonzero(~((lower < values) & (values < upper))):
        value, bounds = values[index], f"bounds ({lower[index]:g}, {upper[index]:g})"
        given = f"Parameter {layout.names[index]!r} = {value:g}"
        if not np.isfinite(value):
            raise ValueError(f"{given} is not finite. Give it a number.")
        if not lower[index] <= value <= upper[index]:
            raise ValueError(f"{given} is outside its {bounds}. Move it inside them, or widen them.")
        if index in interior:
            raise ValueError(f"{given} is on one of its {bounds}. Start strictly inside them, or freeze it.")
    for matrix in layout.covariances:
        _check_covariance(layout.names[matrix[0, 0]], values[matrix], matrix[0, 0] in interior)


def _check_covariance(first_entry: str, matrix: np.ndarray, is_free: bool) -> None:
    scale = np.sqrt(np.maximum(np.diag(matrix), np.finfo(matrix.dtype).tiny))
    unit = matrix / np.outer(scale, scale)
    lowest, name = np.linalg.eigvalsh(unit)[0], first_entry.rpartition("[")[0]
    if np.abs(unit - unit.T).max() > _ROUNDING or lowest < -_ROUNDING:
        raise ValueError(
            f"Parameter {name!r} is not a covariance: it must be symmetric and positive semidefinite. Give "
            "variances and covariances, not a Cholesky factor."
        )
    if is_free and lowest < 16 * np.finfo(matrix.dtype).eps:
        raise ValueError(f"The covariance {name!r} is singular. Add a little to its diagonal, or freeze it.")


def select_free(model: StateSpaceModel, layout: Layout, free: str | Iterable[str] | None) -> Entries:
    """The entries that `free` names, or by default all that the model does not freeze."""
    if free is None:
        frozen = {i for name in model.frozen for i in layout.find(name, "The model's `frozen`")}
        return _distinct(layout, [i for i in range(len(layout.names)) if i not in frozen])
    if not isinstance(free, Iterable) or isinstance(free, Mapping):
        raise TypeError(f"free must be a name or a list of names, not {free!r}.")
    names = [free] if isinstance(free, str) else free
    return _distinct(layout, [i for name in names for i in layout.find(name, "free")])


def _distinct(layout: Layout, entries: list[int]) -> Entries:
    """In order, and without the upper half of a covariance."""
    chosen = set(layout.leaders[entries].tolist())
    for matrix in layout.covariances:
        if len({entry in chosen for entry in layout.leaders[matrix].flat}) > 1:
            name = layout.names[matrix[0, 0]].rpartition("[")[0]
            raise ValueError(f"Only a part of the covariance {name!r} is free. Free or freeze all of it.")
    return tuple(sorted(chosen))
