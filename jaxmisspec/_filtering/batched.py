"""Gives the filter a second form, which a caller's `vmap` picks. Both give the same result, to rounding."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._core import scalars, tracing
from . import ekf

# Measured on a CPU: a narrower batch gains too little to pay for the longer compilation.
_FEWEST_SPLIT_SERIES = 64


def run(loop: ekf.Loop, is_time_invariant: bool, alone: Callable[[], Any] | None = None) -> Any:
    """What the loop keeps from each row. `alone` is a faster way to get that for one series."""
    row = jax.tree.map(lambda rows: rows[0], loop.rows)
    step = tracing.lift(loop.advance, loop.first, row, np.ones(row.y.shape, bool))
    shortcut = None if alone is None else tracing.lift(alone)

    def in_full(scan: Any, is_complete: bool, operands: Any, first: Any, rows: ekf.Row, _: Any) -> Any:
        def advance(belief: Any, row: ekf.Row) -> Any:
            observed = np.ones(row.y.shape, bool) if is_complete else ~jnp.isnan(row.y)
            return step.call(operands, belief, row, observed)

        return scan(advance, first, rows)[1]

    def one_series(*arguments: Any) -> Any:
        return in_full(jax.lax.scan, False, *arguments) if shortcut is None else shortcut.call(arguments[-1])

    def many_series(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        splits = size >= _FEWEST_SPLIT_SERIES and jax.default_backend() == "cpu"
        scan = scalars.scan if splits and scalars.can_split(step.jaxpr) else jax.lax.scan
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))

        def each(is_complete: bool) -> Any:
            return jax.vmap(functools.partial(in_full, scan, is_complete), axes)(*arguments)

        if is_time_invariant and is_batched[2].y and not any(jax.tree.leaves(is_batched[0])):
            # With no gaps, all series have the same covariances, and `vmap` then computes them once.
            kept = jax.lax.cond(jnp.isnan(arguments[2].y).any(), lambda: each(False), lambda: each(True))
        else:
            kept = each(False)
        return kept, jax.tree.map(lambda _: True, kept)

    arguments = (step.operands, loop.first, loop.rows, None if shortcut is None else shortcut.operands)
    return _with_vmap_rule(one_series, many_series)(*arguments)


def _with_vmap_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`custom_vmap` has no reverse mode, so derivatives go through the function itself."""
    batched = jax.custom_batching.custom_vmap(function)
    batched.def_vmap(rule)
    wrapped: Any = jax.custom_jvp(lambda *arguments: batched(*arguments))

    def with_derivative(values: Any, tangents: Any) -> Any:
        moves = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)
        moving, still = eqx.partition(values, moves)
        along = eqx.filter(tangents, moves)
        _, slopes = jax.jvp(lambda part: function(*eqx.combine(part, still)), (moving,), (along,))
        # A second pass: JAX needs these values on the same batch axes as without a derivative.
        return wrapped(*values), slopes

    wrapped.defjvp(with_derivative, symbolic_zeros=True)
    return wrapped
