"""Lets a call run inside a caller's `shard_map`, and on a mesh with explicit axes.

In `shard_map` JAX tracks which values vary between devices, and refuses a loop whose carry begins as a
constant and then varies. The library's work is all local to a device, so it is typed as constant inside and
as varying outside.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def _axes(value: Any) -> frozenset[Any]:
    return jax.typeof(value).manual_axis_type.varying


@functools.cache
def _retype() -> Any:
    """The identity, from varying along the axes `old` to varying along `new`."""
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("retype_varying")
    primitive.def_abstract_eval(
        lambda aval, old, new: aval.update(manual_axis_type=aval.manual_axis_type.update(varying=new))
    )
    mlir.register_lowering(primitive, lambda _, value, old, new: [value])
    ad.deflinear2(primitive, lambda slope, _, old, new: [primitive.bind(slope, old=new, new=old)])
    batching.defvectorized(primitive)
    return primitive


def on_own_shard(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    """`function(arrays)`, where an item may be None."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(arrays)
    axes: frozenset[Any] = frozenset().union(*map(_axes, jax.tree.leaves(arrays)))
    if not axes:
        return function(arrays)

    def enter(array: Any) -> Any:
        # Varying first, so that the gradient of a shared value is summed over the devices.
        array = jax.lax.pcast(array, tuple(axes - _axes(array)), to="varying")
        return _retype().bind(array, old=axes, new=frozenset())

    def leave(leaf: Any) -> Any:
        is_constant = jax.typeof(leaf).sharding.mesh.empty  # NumPy made it, and it is on no mesh.
        return leaf if is_constant else _retype().bind(leaf, old=_axes(leaf), new=axes)

    return jax.tree.map(leave, function(jax.tree.map(enter, arrays)))


def _explicit_mesh(leaves: list[Any]) -> Any:
    """The mesh whose axes JAX tracks in the types of these values, or None."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, jax.Array))
        mesh = next((own for own in meshes if own.explicit_axes), mesh)
    return mesh if mesh.explicit_axes else None


def off_explicit_axes(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    """`function(arrays)`, with the layout left to the compiler. A `vmap` keeps its batch sharded.

    On the default mesh of `jax.make_mesh`, JAX cannot batch a loop that holds a constant.
    """
    mesh = _explicit_mesh(arrays)
    if mesh is None:
        return function(arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        whole = jax.sharding.PartitionSpec()
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(arrays)


def on_one_mesh(tree: Any) -> Any:
    """Numbers beside a sharded batch, put on its mesh. JAX cannot join them to it otherwise."""
    mesh = _explicit_mesh(jax.tree.leaves(tree))
    if mesh is None:
        return tree

    def move(leaf: Any) -> Any:
        is_number = (
            isinstance(leaf, (int, float, np.ndarray, np.number, jax.Array)) and type(leaf) is not bool
        )
        return jax.sharding.reshard(leaf, jax.sharding.PartitionSpec()) if is_number else leaf

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(move, tree)
