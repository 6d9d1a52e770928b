"""Works on a function's traced form, to run the same arithmetic in a way that XLA compiles better."""

import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.linalg import FUSED_PRODUCT_SIZE
from . import switch

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
else:
    ClosedJaxpr = Jaxpr = JaxprEqn = Any

_PLAIN_TYPES = {
    "bool",
    "float32",
    "float64",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
_CONTINUOUS = {
    "abs", "add", "broadcast_in_dim", "concatenate", "cos", "div", "dot_general", "exp", "integer_pow", "log",
    "max", "min", "mul", "neg", "reduce_sum", "reshape", "sin", "slice", "sqrt", "square", "squeeze", "stack",
    "sub", "tanh", "transpose", "unstack",
}  # fmt: skip


class Lifted(NamedTuple):
    """A function whose closed-over tracers have become its first argument, `operands`."""

    call: Callable[..., Any]
    operands: dict[int, Any]
    jaxpr: Jaxpr

    @property
    def has_effects(self) -> bool:
        return bool(self.jaxpr.effects)


def lift(function: Callable[..., Any], *arguments: Any) -> Lifted:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    operands = {i: value for i, value in enumerate(traced.consts) if isinstance(value, jax.core.Tracer)}
    jaxpr, consts = traced.jaxpr, [None if i in operands else c for i, c in enumerate(traced.consts)]

    def call(operands: dict[int, Any], *arguments: Any) -> Any:
        filled = [operands.get(i, value) for i, value in enumerate(consts)]
        outputs = jax.core.eval_jaxpr(jaxpr, filled, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return Lifted(call, operands, jaxpr)


def is_constant(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the function's outputs can be computed without its arguments."""
    from jax.interpreters.partial_eval import dce_jaxpr

    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return not any(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def may_jump(function: Callable[..., Any], *arguments: Any) -> bool:
    """False only if the function is made of operations that are known to be continuous."""

    def is_continuous(jaxpr: Jaxpr) -> bool:
        return all(
            is_continuous(equation.params["jaxpr"].jaxpr)
            if equation.primitive.name == "jit"
            else equation.primitive.name in _CONTINUOUS
            for equation in jaxpr.eqns
        )

    return not (switch.is_tuned() and is_continuous(jax.make_jaxpr(function)(*arguments).jaxpr))


def interpret(
    traced: ClosedJaxpr,
    arguments: list[Any],
    apply: Callable[[JaxprEqn, list[Any]], Any],
    constant: Callable[[Any, Any], Any],
) -> list[Any]:
    """Evaluate with `apply` for each equation. `constant` converts a value, given its abstract type."""
    from jax.extend.core import Literal

    jaxpr = traced.jaxpr
    values = {v: constant(value, v.aval) for v, value in zip(jaxpr.constvars, traced.consts, strict=True)}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Any:
        return constant(variable.val, variable.aval) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(variable) for variable in equation.invars])
        results = results if equation.primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def bind(equation: JaxprEqn, operands: Any) -> Any:
    with equation.ctx.manager:
        return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))


def _is_unset(parameter: Any) -> bool:
    return parameter is None or (isinstance(parameter, jax.sharding.NamedSharding) and parameter.mesh.empty)


def is_understood(equation: Any, known: Collection[str]) -> bool:
    """Whether a rewriter that heeds the `known` parameters may replace the equation."""
    types = [getattr(variable.aval, "dtype", None) for variable in (*equation.invars, *equation.outvars)]
    return all(str(dtype) in _PLAIN_TYPES for dtype in types) and all(
        name in known or _is_unset(value) for name, value in equation.params.items()
    )


def is_plain_product(equation: Any) -> bool:
    """Whether a `dot_general` is a sum of products in one type, with no algorithm of its own."""
    if not is_understood(equation, ("dimension_numbers", "precision", "preferred_element_type")):
        return False
    types = {str(variable.aval.dtype) for variable in (*equation.invars, *equation.outvars)}
    precision = equation.params.get("precision")
    levels = precision if isinstance(precision, tuple) else (precision,)
    is_level = all(level is None or isinstance(level, jax.lax.Precision) for level in levels)
    return (
        is_level
        and types != {"bool"}
        and (len(types) == 1 or str(equation.outvars[0].aval.dtype) == "float64")
    )


def align_factors(xp: Any, a: Any, b: Any, dimension_numbers: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """The operands of a `dot_general`, shaped so that it is their product summed over the axes returned."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    shared = tuple(range(len(a_summed) + len(a_batch)))
    a, b = xp.moveaxis(a, (*a_summed, *a_batch), shared), xp.moveaxis(b, (*b_summed, *b_batch), shared)
    wide_a = a.reshape(a.shape + (1,) * (b.ndim - len(shared)))
    return wide_a, xp.expand_dims(b, tuple(range(len(shared), a.ndim))), shared[: len(a_summed)]


def multiplications(product: JaxprEqn) -> int:
    (summed, _), _ = product.params["dimension_numbers"]
    left, result = product.invars[0].aval, product.outvars[0].aval
    return result.size * math.prod(left.shape[axis] for axis in summed)  # type: ignore[attr-defined]


def _fused_product(equation: Any, *factors: Any) -> Array:
    """XLA hands a product of matrices to a library from about 4 × 4, and then does not fuse the loop."""
    a, b = (jnp.asarray(factor, equation.outvars[0].aval.dtype) for factor in factors)
    a, b, summed = align_factors(jnp, a, b, equation.params["dimension_numbers"])
    return jnp.sum(a * b, summed, dtype=a.dtype)


def _computed_once(wave: Array) -> Array:
    """XLA takes a sine to be cheap and repeats it at each use. It never repeats a division, here by 1."""
    return wave / jnp.maximum(jax.lax.stop_gradient(wave), 1)


def _apply_tuned(equation: Any, operands: list[Any]) -> Any:
    name = equation.primitive.name
    if (
        name == "dot_general"
        and is_plain_product(equation)
        and 0 < multiplications(equation) <= FUSED_PRODUCT_SIZE
    ):
        return _fused_product(equation, *operands)
    result = bind(equation, operands)
    is_wave = name in ("sin", "cos") and is_understood(equation, ())
    return _computed_once(result) if is_wave else result


def call_tuned(function: Callable[[Array], tuple[Array, ...]], x: Array) -> list[Array]:
    """`function(x)`, with the operations that would slow a small loop rewritten."""
    if not switch.is_tuned():
        return list(function(x))
    return interpret(jax.make_jaxpr(function)(x), [x], _apply_tuned, lambda value, _: value)
