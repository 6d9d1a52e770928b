"""Lets a function run in another form under `vmap`, and still be differentiated as it was written.

`jax.custom_batching.custom_vmap` has no reverse mode. Wrapped in `custom_jvp` it gets one, which fails on a
function that branches. So this is a primitive of its own, which every derivative replaces by the function.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from . import jax_settings, switch
from .tracing import ClosedJaxpr

# A function of flat arrays, and what gives its batched form from the batch's size and each array's axis.
Flat = Callable[..., list[Any]]
Rule = Callable[[int, tuple[int | None, ...]], Flat]


def _run(*arrays: Any, fast: ClosedJaxpr, **_: Any) -> list[Any]:
    return jax.core.eval_jaxpr(fast.jaxpr, fast.consts, *arrays)


@jax_settings.own_settings()
def _differentiate(arrays: Any, tangents: Any, *, written: Flat, **_: Any) -> tuple[Any, Any]:
    from jax.interpreters import ad

    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moving(part: dict[int, Any]) -> list[Any]:
        return written(*(part.get(i, array) for i, array in enumerate(arrays)))

    values, slopes = jax.jvp(of_moving, ({i: arrays[i] for i in moving},), (moving,))
    return values, [ad.Zero(jax.typeof(s)) if s.dtype == jax.dtypes.float0 else s for s in slopes]


@jax_settings.own_settings()
def _batch(
    primitive: Any, batch: Any, arrays: Any, axes: Any, *, written: Flat, fast: ClosedJaxpr, rule: Rule | None
) -> tuple[list[Any], list[int | None]]:
    axes, count = tuple(axes), len(fast.out_avals)
    if all(axis is None for axis in axes):
        return primitive.bind(*arrays, written=written, fast=fast, rule=rule), [None] * count
    written = jax.vmap(written, axes)
    form = jax.vmap(functools.partial(_run, fast=fast), axes) if rule is None else rule(batch.size, axes)
    try:
        fast = jax.make_jaxpr(jax.jit(form))(*arrays)
    except Exception as error:  # A `vmap` around the caller's `jit` runs after `compiled` has returned.
        outputs = written(*arrays)
        switch.report(error)
        return outputs, [0] * count
    return primitive.bind(*arrays, written=written, fast=fast, rule=None), [0] * count


@functools.cache
def _primitive() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("call_with_vmap_rule")
    primitive.multiple_results = True
    primitive.def_impl(_run)
    primitive.def_abstract_eval(lambda *_, fast, **__: fast.out_avals)
    mlir.register_lowering(primitive, mlir.lower_fun(_run, multiple_results=True))
    ad.primitive_jvps[primitive] = _differentiate
    batching.fancy_primitive_batchers[primitive] = functools.partial(_batch, primitive)

    def negate(x: Any) -> list[Any]:
        return [-x]

    def trial(x: Any) -> Any:
        return primitive.bind(x, written=negate, fast=jax.make_jaxpr(negate)(x), rule=None)[0]

    # JAX applies these rules when it is too late to fall back, so each is tried once here.
    with jax.core.eval_context():
        shape = jax.ShapeDtypeStruct((2,), "float32")
        jax.jit(lambda x: (jax.vmap(trial)(x), jax.jvp(trial, (x,), (x,)))).lower(shape)
    return primitive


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

    fast, shapes = jax.make_jaxpr(jitted, return_shape=True)(tree)
    outputs = _primitive().bind(*arrays, written=flatten(jitted), fast=fast, rule=flat_rule)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
