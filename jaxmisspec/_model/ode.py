"""Turns a differential equation into a transition, and its noise into a covariance."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._base import checks, linalg
from .._base.linalg import Covariance
from .._kalman.linear import State, linearize
from .._xla import jax_settings
from .function import ModelFunction
from .matrix_exponential import Flow, linear_flow
from .model import StateFunction, _covariance, as_pytree_function

TimeStep = float | Callable[[PyTree], Any]

# Runge-Kutta turns a decay into growth once the rate times the substep passes this.
_STABILITY_LIMIT = 2.785
# The exponential method is far off if this many times the substeps change a state's move by this share.
_REFINEMENT, _MOST_CHANGE = 4, 0.1


def checked_step(dt: TimeStep) -> Any:
    """`dt` as a field of a pytree."""
    if callable(dt):
        return as_pytree_function("dt", dt, "of u")
    if isinstance(dt, jax.core.Tracer):
        return dt
    if np.ndim(dt) or np.asarray(dt).dtype.kind not in "fiu" or not 0 <= dt < math.inf:
        raise ValueError(
            f"dt must be one positive number, or zero, not {dt!r}. For a step that varies, put it in "
            '`inputs` and pass a function such as lambda u: u["dt"].'
        )
    return np.asarray(dt, float)


def step_of_row(dt: Any, u: PyTree, dtype: Any) -> Float[Array, ""]:
    step = dt(u) if callable(dt) else dt
    if step is None:
        raise ValueError("dt gives None. Pass each row's time step in `inputs`.")
    step = jnp.asarray(step, dtype)
    if step.size != 1:
        raise ValueError(f"dt gives shape {step.shape}, but must give one number for a row of `inputs`.")
    return step.reshape(())


def _as_state(x: ArrayLike) -> State:
    return jnp.atleast_1d(jnp.asarray(x)) * 1.0


class _Integrator(ModelFunction):
    derivative: StateFunction
    dt: Any
    substeps: int = eqx.field(static=True)

    def __init__(self, derivative: StateFunction, dt: TimeStep, substeps: int) -> None:
        self.dt = checked_step(dt)
        self.derivative = as_pytree_function("derivative", derivative, "(p, x, u)")
        self.substeps = checks.whole_number("substeps", substeps, 1)

    def rate(self, p: PyTree, x: State, u: PyTree) -> State:
        value = jnp.atleast_1d(jnp.asarray(self.derivative(p, x, u), x.dtype))
        if value.shape != x.shape:
            raise ValueError(f"derivative gives shape {value.shape}, but the state has shape {x.shape}.")
        return value

    def repeat(self, substep: Callable[[Any, Array], Any], first: Any, u: PyTree, dtype: Any) -> Any:
        h = step_of_row(self.dt, u, dtype) / self.substeps
        if self.substeps == 1:
            return substep(first, h)
        return jax.lax.fori_loop(0, self.substeps, lambda _, carry: substep(carry, h), first)

    def flow(
        self, p: PyTree, x: State, u: PyTree, h: Array, intensity: Callable[[State], Covariance]
    ) -> Flow:
        """The exact flow from x of the equation, linearised where the mean will be after half of the step."""

        def rate(state: State, u: PyTree) -> State:
            return self.rate(p, state, u)

        value, slope = linearize(rate, x, u)
        half = linear_flow(slope, value, jnp.zeros_like(x), h / 2).shift
        value, slope = linearize(rate, x + half, u)
        return linear_flow(slope, value - linalg.matvec(slope, half), intensity(x + half), h)


class _RungeKutta(_Integrator):
    def _substep(self, p: PyTree, state: State, u: PyTree, h: Array) -> State:
        k1 = self.rate(p, state, u)
        k2 = self.rate(p, state + h / 2 * k1, u)
        k3 = self.rate(p, state + h / 2 * k2, u)
        return state + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(p, state + h * k3, u))

    @jax_settings.own_settings()
    def __call__(self, p: PyTree, x: State, u: PyTree) -> State:
        x = _as_state(x)
        return self.repeat(lambda state, h: self._substep(p, state, u, h), x, u, x.dtype)

    def is_too_long(self, p: PyTree, x: State, u: PyTree, moves: State) -> Bool[Array, ""]:
        """Whether a substep is beyond the method's stability."""

        def substep(carry: tuple[State, Array], h: Array) -> tuple[State, Array]:
            middle = carry[0] + h / 2 * self.rate(p, carry[0], u)
            slope = h / _STABILITY_LIMIT * jax.jacfwd(lambda at: self.rate(p, at, u))(middle)
            # The mean of the eigenvalues' fourth powers never overstates the largest, in any units.
            square = linalg.matmul(slope, slope)
            is_unstable = jnp.isfinite(slope).all() & ~(jnp.abs(jnp.sum(square * square.T)) <= len(x))
            end = self._substep(p, carry[0], u, h) if self.substeps > 1 else middle
            return end, carry[1] | is_unstable

        return self.repeat(substep, (x, jnp.zeros((), bool)), u, x.dtype)[1]


class _RolledRungeKutta(_RungeKutta):
    """The stages as a loop, for a derivative so long that four copies of it take seconds to compile."""

    def _substep(self, p: PyTree, state: State, u: PyTree, h: Array) -> State:
        def stage(carry: tuple[State, State], weights: Array) -> tuple[tuple[State, State], None]:
            slope = self.rate(p, state + h * weights[0] * carry[0], u)
            return (slope, carry[1] + weights[1] * slope), None

        zeros, tableau = jnp.zeros_like(state), np.array([[0, 1], [3, 2], [3, 2], [6, 1]], state.dtype) / 6
        return state + h * jax.lax.scan(stage, (zeros, zeros), tableau)[0][1]


def rolled(integrator: _Integrator) -> _Integrator:
    if not isinstance(integrator, _RungeKutta):
        return integrator
    other = object.__new__(_RolledRungeKutta)
    other.__dict__.update(vars(integrator))
    return other


class _Exponential(_Integrator):
    def _substep(self, p: PyTree, state: State, u: PyTree, h: Array) -> State:
        return state + self.flow(p, state, u, h, jnp.zeros_like).shift

    @jax_settings.own_settings()
    def __call__(self, p: PyTree, x: State, u: PyTree) -> State:
        x = _as_state(x)
        return self.repeat(lambda state, h: self._substep(p, state, u, h), x, u, x.dtype)

    def is_too_long(self, p: PyTree, x: State, u: PyTree, moves: State) -> Bool[Array, ""]:
        """Whether shorter substeps end elsewhere. `moves` are each state's largest in any row."""

        def end(count: Array) -> State:
            h = step_of_row(self.dt, u, x.dtype) / count.astype(x.dtype)
            return jax.lax.fori_loop(0, count, lambda _, state: self._substep(p, state, u, h), x)

        coarse, fine = jax.lax.map(end, np.array([1, _REFINEMENT], np.int32) * self.substeps)
        slack = _MOST_CHANGE * jnp.fmax(moves, jnp.abs(fine - x)) + linalg.epsilon(x) ** 0.5 * jnp.abs(x)
        return jnp.any(jnp.isfinite(fine) & ~(jnp.abs(coarse - fine) <= slack))


class _IntegratedNoise(_Integrator):
    intensity: Any

    def __init__(self, derivative: StateFunction, dt: TimeStep, substeps: int, intensity: Any) -> None:
        super().__init__(derivative, dt, substeps)
        self.intensity = _covariance("intensity", intensity, "(p, x, u)")

    @jax_settings.own_settings()
    def __call__(self, p: PyTree, x: State, u: PyTree) -> Float[Array, "states states"]:
        x = _as_state(x)
        size = len(x)

        def intensity(state: State) -> Covariance:
            cov = jnp.asarray(
                self.intensity(p, state, u) if callable(self.intensity) else self.intensity, x.dtype
            )
            if cov.shape not in ((), (size,), (size, size)):
                raise ValueError(
                    f"intensity has shape {cov.shape}. Give a scalar, a diagonal of shape ({size},) or a "
                    f"matrix of shape ({size}, {size}), with zeros for the states that no noise drives."
                )
            return cov if cov.ndim else jnp.broadcast_to(cov, (size,))

        def substep(carry: tuple[State, Array], h: Array) -> tuple[State, Array]:
            state, cov = carry
            flow = self.flow(p, state, u, h, intensity)
            return state + flow.shift, flow.cov if self.substeps == 1 else flow.carried(cov)

        return linalg.symmetrize(self.repeat(substep, (x, jnp.zeros((size, size), x.dtype)), u, x.dtype)[1])


def discretize(
    derivative: StateFunction, dt: TimeStep, *, substeps: int = 1, stiff: bool = False
) -> StateFunction:
    """A `transition` that integrates dx/dt = derivative(p, x, u) over one row, by classical Runge-Kutta.

    Args:
        derivative: `(p, x, u)` to dx/dt. The input is held constant over the row.
        dt: The time step, or a function of that row's input, such as `lambda u: u["dt"]`.
        substeps: Steps for each row. Raise it until the results stop changing.
        stiff: Use the exponential method of `discretize_noise` instead. It costs more, and is exact for a
            linear derivative over a step of any length. A stiff nonlinear one still needs substeps.

    Returns:
        A function `(p, x, u)` to the next state, of shape (n,). A call that runs it names a step that is
        negative, or far too long for the system, in its `status`.

    Raises:
        ValueError: If a fixed `dt` is negative or not one number, or `substeps` is below 1.
    """
    return (_Exponential if stiff else _RungeKutta)(derivative, dt, substeps)


def discretize_noise(
    derivative: StateFunction, intensity: ArrayLike | StateFunction, dt: TimeStep, *, substeps: int = 1
) -> StateFunction:
    """A `transition_cov`: the covariance that dx = derivative(p, x, u) dt + white noise gains over one row.

    It is exact for a linear derivative over a step of any length, zero included. A nonlinear one is
    linearised along the path of the mean, at the middle of each substep.

    Args:
        derivative: `(p, x, u)` to dx/dt, as for `discretize`.
        intensity: The covariance that the noise adds in a unit of time, or its spectral density: a scalar, a
            diagonal, a matrix, or a function `(p, x, u)` that gives one.
        dt: The time step, or a function of that row's input, such as `lambda u: u["dt"]`.
        substeps: Steps for each row. They matter only if the Jacobian or the intensity depends on the state,
            and the error then falls with their square.
    """
    return _IntegratedNoise(derivative, dt, substeps, intensity)
