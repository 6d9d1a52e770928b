"""Gives the filter a second form, which a caller's `vmap` picks. Both give the same result, to rounding."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._kalman.update import Belief
from .._xla import scalars, tracing
from .._xla.vmap_rule import call_with_vmap_rule
from . import recursion

# Measured on a CPU: a narrower batch gains too little to pay for the longer compilation.
_FEWEST_SPLIT_SERIES = 64


class _Arguments(NamedTuple):
    first: Belief
    rows: recursion.Row
    of_step: dict[int, Any]
    of_shortcut: dict[int, Any] | None


def run(
    loop: recursion.Loop, has_fixed_gains: bool, keeps_last: bool, alone: Callable[[], Any] | None = None
) -> Any:
    """The result of the loop's scan. `alone` is a faster way to get that for one series."""
    row = jax.tree.map(lambda rows: rows[0], loop.rows)
    step = tracing.lift(loop.advance, loop.first, row, np.ones(row.y.shape, bool))
    shortcut = None if alone is None else tracing.lift(alone)

    def wanted(last: Any, kept: Any) -> tuple[Any, Any]:
        return last if keeps_last else None, kept

    def in_full(scan: Any, is_complete: bool, arguments: _Arguments) -> Any:
        def advance(belief: Belief, row: recursion.Row) -> Any:
            observed = np.ones(row.y.shape, bool) if is_complete else ~jnp.isnan(row.y)
            return step.call(arguments.of_step, belief, row, observed)

        return wanted(*scan(advance, arguments.first, arguments.rows))

    def one_series(arguments: _Arguments) -> Any:
        if shortcut is None:
            return in_full(jax.lax.scan, False, arguments)
        return wanted(*shortcut.call(arguments.of_shortcut))

    def many_series(size: int, axes: _Arguments, arguments: _Arguments) -> Any:
        splits = size >= _FEWEST_SPLIT_SERIES and jax.default_backend() == "cpu"
        scan = scalars.scan if splits and scalars.can_split(step.jaxpr) else jax.lax.scan

        def each(is_complete: bool) -> Any:
            return jax.vmap(functools.partial(in_full, scan, is_complete), (axes,))(arguments)

        if has_fixed_gains and axes.rows.y is not None and not jax.tree.leaves(axes.of_step):
            # With no gaps, all series have the same covariances, and `vmap` then computes them once.
            return jax.lax.cond(jnp.isnan(arguments.rows.y).any(), lambda: each(False), lambda: each(True))
        return each(False)

    arguments = _Arguments(loop.first, loop.rows, step.operands, shortcut.operands if shortcut else None)
    if step.has_effects:
        return one_series(arguments)
    return call_with_vmap_rule(one_series, many_series, arguments)
