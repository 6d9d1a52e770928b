"""Turns a differential equation into a transition."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .model import StateFunction, as_pytree_function


class _RungeKutta(eqx.Module):
    derivative: StateFunction
    dt: Any
    substeps: int = eqx.field(static=True)

    def __call__(self, p: PyTree, x: Float[Array, " states"], u: PyTree) -> Float[Array, " states"]:
        h = jnp.asarray(self.dt(u) if callable(self.dt) else self.dt, x.dtype) / self.substeps

        def slope(state: Array) -> Array:
            value = jnp.atleast_1d(jnp.asarray(self.derivative(p, state, u), x.dtype))
            if value.shape != x.shape:
                raise ValueError(f"derivative gives shape {value.shape}, but the state has shape {x.shape}.")
            return value

        def substep(_: Any, state: Array) -> Array:
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            return state + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + h * k3))

        return substep(0, x) if self.substeps == 1 else jax.lax.fori_loop(0, self.substeps, substep, x)


def discretize(
    derivative: StateFunction, dt: float | Callable[[PyTree], Any], *, substeps: int = 1
) -> StateFunction:
    """A `transition` that integrates dx/dt = derivative(p, x, u) over one row, by classical Runge-Kutta.

    Args:
        derivative: `(p, x, u)` to dx/dt. The input is held constant over the row.
        dt: The time step, or a function of that row's input, such as `lambda u: u["dt"]`.
        substeps: Runge-Kutta steps for each row. Raise it until the results stop changing.
    """
    step: Any = dt
    if callable(dt):
        step = as_pytree_function("dt", dt, "of u")
    elif not isinstance(dt, jax.core.Tracer):
        if np.ndim(dt) or not 0 < dt < math.inf:
            raise ValueError(
                f"dt must be one positive number, not {dt!r}. For a step that varies, put it in `inputs` and "
                'pass a function such as lambda u: u["dt"].'
            )
        step = np.asarray(dt, float)
    derivative = as_pytree_function("derivative", derivative, "(p, x, u)")
    return _RungeKutta(derivative, step, checks.whole_number("substeps", substeps, 1))
