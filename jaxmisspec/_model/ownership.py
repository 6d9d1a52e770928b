"""Parameters that each record has for itself."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .parameters import Layout


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PooledLayout(Layout):
    """`base`, with a leading axis of records on each own leaf. Bounds name entries of `base`."""

    base: Layout
    is_own: tuple[bool, ...]  # For each leaf
    records: int

    @functools.cached_property
    def _sources(self) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]]:
        """For each entry, the one of `base` that it is a copy of, and its record: -1 if it is shared."""
        origins, owners, start = [np.zeros(0, int)], [np.zeros(0, int)], 0
        for shape, is_own in zip(self.base.shapes, self.is_own, strict=True):
            size, records = (
                0 if shape is None else math.prod(shape),
                np.arange(self.records) if is_own else [-1],
            )
            origins.append(np.tile(start + np.arange(size), len(records)))
            owners.append(np.repeat(records, size))
            start += size
        return np.concatenate(origins), np.concatenate(owners)

    @property
    def origins(self) -> Int[np.ndarray, " entries"]:
        return self._sources[0]

    @property
    def owners(self) -> Int[np.ndarray, " entries"]:
        return self._sources[1]

    def find(self, name: Any, argument: str) -> list[int]:
        """A name of `base` stands for that entry in every record."""
        return np.flatnonzero(np.isin(self.origins, self.base.find(name, argument))).tolist()

    @functools.cached_property
    def covariances(self) -> list[Int[np.ndarray, "n n"]]:
        found = [(np.flatnonzero(np.isin(self.origins, one)), one.shape) for one in self.base.covariances]
        return [matrix for entries, shape in found for matrix in entries.reshape(-1, *shape)]

    def of_record(self, params: PyTree, record: Int[Array, ""]) -> PyTree:
        """One record's parameters, in the structure of `base`."""
        pairs = zip(jax.tree.leaves(params), self.is_own, strict=True)
        leaves = [jnp.asarray(leaf)[record] if is_own else leaf for leaf, is_own in pairs]
        return jax.tree.unflatten(self.structure, leaves)

    def spread(self, given: Layout, values: Float[Any, " given"]) -> Float[Any, " entries"]:
        """The values, with a leaf that was given once repeated for each record."""
        positions = jax.tree.leaves(given.tree(np.arange(len(values))))
        pairs = zip(positions, self.shapes, strict=True)
        wide = [np.broadcast_to(leaf, shape).ravel() for leaf, shape in pairs if shape is not None]
        return values[np.concatenate([np.zeros(0, int), *wide])]


@functools.lru_cache(maxsize=64)
def pooled(base: Layout, is_own: tuple[bool, ...], records: int) -> PooledLayout:
    pairs = zip(base.shapes, is_own, strict=True)
    shapes = tuple((records, *shape) if own and shape is not None else shape for shape, own in pairs)
    return PooledLayout(base.structure, shapes, base.constants, base.bounds, base, is_own, records)


def own_leaves(layout: Layout, own: tuple[str, ...]) -> tuple[bool, ...]:
    is_own = np.zeros(len(layout.names), bool)
    for name in own:
        is_own[layout.find(name, "own")] = True
    leaves = list(zip(jax.tree.leaves(layout.tree(is_own)), layout.shapes, strict=True))
    if any(shape is not None and flags.any() and not flags.all() for flags, shape in leaves):
        raise ValueError(f"own={own!r} names a part of an array. Make that part a parameter of its own.")
    return tuple(shape is not None and bool(flags.any()) for flags, shape in leaves)
