"""Lets a function run in another form under `vmap`, and still be differentiated as it was written.

`jax.custom_batching.custom_vmap` has no reverse mode. Wrapped in `custom_jvp` it gets one, which fails on a
function that branches. So this is a primitive of its own, which every derivative replaces by the function.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# A function of flat arrays, and what gives its batched form from the batch's size and each array's axis.
Flat = Callable[..., list[Any]]
Rule = Callable[[int, tuple[int | None, ...]], Flat]

_primitive = Primitive("call_with_vmap_rule")
_primitive.multiple_results = True


def _bind(arrays: Any, written: Flat, fast: Flat, rule: Rule | None) -> list[Any]:
    avals = tuple(jax.make_jaxpr(fast)(*arrays).out_avals)
    return _primitive.bind(*arrays, written=written, fast=fast, rule=rule, avals=avals)


def _run(*arrays: Any, fast: Flat, **_: Any) -> list[Any]:
    return fast(*arrays)


def _differentiate(arrays: Any, tangents: Any, *, written: Flat, **_: Any) -> tuple[Any, Any]:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moving(part: dict[int, Any]) -> list[Any]:
        return written(*(part.get(i, array) for i, array in enumerate(arrays)))

    values, slopes = jax.jvp(of_moving, ({i: arrays[i] for i in moving},), (moving,))
    return values, [ad.Zero(jax.typeof(s)) if s.dtype == jax.dtypes.float0 else s for s in slopes]


def _batch(
    batch: Any, arrays: Any, axes: Any, *, written: Flat, fast: Flat, rule: Rule | None, avals: Any
) -> tuple[list[Any], list[int | None]]:
    axes = tuple(axes)
    if all(axis is None for axis in axes):
        return _bind(arrays, written, fast, rule), [None] * len(avals)
    fast = jax.jit(jax.vmap(fast, axes) if rule is None else rule(batch.size, axes))
    return _bind(arrays, jax.vmap(written, axes), fast, None), [0] * len(avals)


_primitive.def_impl(_run)
_primitive.def_abstract_eval(lambda *_, avals, **__: avals)
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_primitive] = _differentiate
batching.fancy_primitive_batchers[_primitive] = _batch


def call_with_vmap_rule(
    function: Callable[[Any], Any], rule: Callable[[int, Any, Any], Any], tree: Any
) -> Any:
    """`function(tree)`, which the innermost `vmap` computes as `rule(size, axes, tree)`.

    The rule puts the batch first in every output. Neither may close over a tracer or have a side effect.
    """
    arrays, structure = jax.tree.flatten(tree)
    jitted = jax.jit(function)

    def flatten(of_tree: Callable[[Any], Any]) -> Flat:
        return lambda *arrays: jax.tree.leaves(of_tree(jax.tree.unflatten(structure, arrays)))

    def flat_rule(size: int, axes: tuple[int | None, ...]) -> Flat:
        return flatten(functools.partial(rule, size, jax.tree.unflatten(structure, axes)))

    outputs = _bind(arrays, flatten(jitted), flatten(jitted), flat_rule)
    return jax.tree.unflatten(jax.tree.structure(jitted.eval_shape(tree)), outputs)
