"""Turns a differential equation into a transition, and its noise into a covariance."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._base import checks, columns, linalg
from .._base.linalg import Covariance
from .._kalman.linear import State, linearize
from .._xla import jax_settings
from .function import ModelFunction
from .hold import HOLDS, Ramp, as_ramp, checked_time, row_of, with_clock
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
    step = dt(row_of(u)) if callable(dt) else dt
    if step is None:
        raise ValueError("dt gives None. Pass each row's time step in `inputs`.")
    step = jnp.asarray(step, dtype)
    if step.size != 1:
        raise ValueError(f"dt gives shape {step.shape}, but must give one number for a row of `inputs`.")
    return step.reshape(())


def _as_state(x: ArrayLike) -> State:
    return jnp.atleast_1d(jnp.asarray(x)) * 1.0


class _Moment(NamedTuple):
    """Stands in for `u` where the inputs move within the step."""

    inputs: Ramp
    length: Float[Array, ""]
    left: Float[Array, ""]  # The share of the step that is still to go


def _value_at(function: StateFunction, p: PyTree, x: State, u: PyTree) -> Any:
    """`p` may be a `Ramp` too, for what moves along with the inputs."""
    if not isinstance(u, _Moment):
        return function(p, x, u)
    return columns.call(function, p.at(u.left) if isinstance(p, Ramp) else p, x, u.inputs.at(u.left))


class _Integrator(ModelFunction):
    derivative: StateFunction
    dt: Any
    substeps: int = eqx.field(static=True)
    hold: str = eqx.field(static=True)
    time: str | int | None = eqx.field(static=True)

    def __init__(self, derivative: StateFunction, dt: TimeStep, substeps: int, hold: str, time: Any) -> None:
        self.dt = checked_step(dt)
        self.derivative = as_pytree_function("derivative", derivative, "(p, x, u)")
        self.substeps = checks.whole_number("substeps", substeps, 1)
        self.hold, self.time = checks.one_of("hold", hold, HOLDS), checked_time(time)

    @property
    def _reads_last(self) -> bool:
        return self.hold == "linear"

    @property
    def moves_inputs(self) -> bool:
        return self._reads_last or self.time is not None

    def begun(self, u: PyTree, dtype: Any, last: PyTree = None) -> PyTree:
        """The inputs at the step's start, as the other methods take them."""
        if not self.moves_inputs:
            return row_of(u)
        row, length = row_of(u), step_of_row(self.dt, u, dtype)
        ramp = as_ramp(u if last is None else Ramp(u, last)) if self._reads_last else Ramp(row, row)
        ramp = ramp if self.time is None else with_clock(ramp, self.time, length)
        return _Moment(ramp, length, jnp.ones((), dtype))

    def length(self, u: PyTree, dtype: Any) -> Float[Array, ""]:
        return u.length if isinstance(u, _Moment) else step_of_row(self.dt, u, dtype)

    def later(self, u: PyTree, substeps: Any) -> PyTree:
        if not isinstance(u, _Moment):
            return u
        return u._replace(left=u.left - jnp.asarray(substeps, u.left.dtype) / self.substeps)

    def rate(self, p: PyTree, x: State, u: PyTree) -> State:
        value = jnp.atleast_1d(jnp.asarray(_value_at(self.derivative, p, x, u), x.dtype))
        if value.shape != x.shape:
            raise ValueError(f"derivative gives shape {value.shape}, but the state has shape {x.shape}.")
        return value

    def repeat(self, substep: Callable[[Any, PyTree, Array], Any], first: Any, u: PyTree, dtype: Any) -> Any:
        h = self.length(u, dtype) / self.substeps
        if self.substeps == 1:
            return substep(first, u, h)
        return jax.lax.fori_loop(
            0, self.substeps, lambda k, carry: substep(carry, self.later(u, k), h), first
        )

    def autonomous(self, p: PyTree, x: State, u: PyTree) -> tuple[Callable[[State, PyTree], State], State]:
        """The rate and the state. If inputs move, the share of the step that is left is a last state."""
        if not isinstance(u, _Moment):
            return lambda state, u: self.rate(p, state, u), x

        def rate(state: State, u: _Moment) -> State:
            pace = linalg.divide(-1, u.length, u.length != 0)
            return jnp.append(self.rate(p, state[:-1], u._replace(left=state[-1])), pace)

        return rate, jnp.append(x, u.left)

    def flow(
        self, p: PyTree, x: State, u: PyTree, h: Array, intensity: Callable[[State], Covariance]
    ) -> Flow:
        """The exact flow from x of the equation, linearised where the mean will be after half of the step."""
        n, (rate, x) = len(x), self.autonomous(p, x, u)
        value, slope = linearize(rate, x, u)
        half = linear_flow(slope, value, jnp.zeros_like(x), h / 2).shift
        value, slope = linearize(rate, x + half, u)
        drift, noise = value - linalg.matvec(slope, half), intensity((x + half)[:n])
        if len(x) == n:
            return linear_flow(slope, drift, noise, h)
        growth, shift, cov = linear_flow(slope, drift, jnp.pad(noise, (0, 1)), h)
        return Flow(growth[:n, :n], shift[:n], cov[:n, :n])


class _RungeKutta(_Integrator):
    def _substep(self, p: PyTree, state: State, u: PyTree, h: Array) -> State:
        middle, end = self.later(u, 0.5), self.later(u, 1)
        k1 = self.rate(p, state, u)
        k2 = self.rate(p, state + h / 2 * k1, middle)
        k3 = self.rate(p, state + h / 2 * k2, middle)
        return state + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(p, state + h * k3, end))

    @jax_settings.own_settings()
    def __call__(self, p: PyTree, x: State, u: PyTree, last: PyTree = None) -> State:
        x = _as_state(x)
        return self.repeat(functools.partial(self._substep, p), x, self.begun(u, x.dtype, last), x.dtype)

    def is_too_long(self, p: PyTree, x: State, u: PyTree, moves: State) -> Bool[Array, ""]:
        """Whether a substep is beyond the method's stability."""

        def substep(carry: tuple[State, Array], u: PyTree, h: Array) -> tuple[State, Array]:
            middle = carry[0] + h / 2 * self.rate(p, carry[0], u)
            slope = h / _STABILITY_LIMIT * jax.jacfwd(lambda at: self.rate(p, at, self.later(u, 0.5)))(middle)
            # The mean of the eigenvalues' fourth powers never overstates the largest, in any units.
            square = linalg.matmul(slope, slope)
            is_unstable = jnp.isfinite(slope).all() & ~(jnp.abs(jnp.sum(square * square.T)) <= len(x))
            end = self._substep(p, carry[0], u, h) if self.substeps > 1 else middle
            return end, carry[1] | is_unstable

        return self.repeat(substep, (x, jnp.zeros((), bool)), self.begun(u, x.dtype), x.dtype)[1]


class _RolledRungeKutta(_RungeKutta):
    """The stages as a loop, for a derivative so long that four copies of it take seconds to compile."""

    def _substep(self, p: PyTree, state: State, u: PyTree, h: Array) -> State:
        def stage(carry: tuple[State, State], weights: Array) -> tuple[tuple[State, State], None]:
            slope = self.rate(p, state + h * weights[0] * carry[0], self.later(u, weights[0]))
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
    def __call__(self, p: PyTree, x: State, u: PyTree, last: PyTree = None) -> State:
        x = _as_state(x)
        return self.repeat(functools.partial(self._substep, p), x, self.begun(u, x.dtype, last), x.dtype)

    def is_too_long(self, p: PyTree, x: State, u: PyTree, moves: State) -> Bool[Array, ""]:
        """Whether shorter substeps end elsewhere. `moves` are each state's largest in any row."""
        u = self.begun(u, x.dtype)

        def end(count: Array) -> State:
            h, share = (own / count.astype(x.dtype) for own in (self.length(u, x.dtype), self.substeps))
            return jax.lax.fori_loop(
                0, count, lambda k, state: self._substep(p, state, self.later(u, k * share), h), x
            )

        coarse, fine = jax.lax.map(end, np.array([1, _REFINEMENT], np.int32) * self.substeps)
        slack = _MOST_CHANGE * jnp.fmax(moves, jnp.abs(fine - x)) + linalg.epsilon(x) ** 0.5 * jnp.abs(x)
        return jnp.any(jnp.isfinite(fine) & ~(jnp.abs(coarse - fine) <= slack))


class _IntegratedNoise(_Integrator):
    intensity: Any

    def __init__(self, intensity: Any, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.intensity = _covariance("intensity", intensity, "(p, x, u)")

    @jax_settings.own_settings()
    def __call__(self, p: PyTree, x: State, u: PyTree, last: PyTree = None) -> Float[Array, "states states"]:
        x = _as_state(x)
        size = len(x)

        def intensity(u: PyTree, state: State) -> Covariance:
            cov = jnp.asarray(
                _value_at(self.intensity, p, state, u) if callable(self.intensity) else self.intensity,
                x.dtype,
            )
            if cov.shape not in ((), (size,), (size, size)):
                raise ValueError(
                    f"intensity has shape {cov.shape}. Give a scalar, a diagonal of shape ({size},) or a "
                    f"matrix of shape ({size}, {size}), with zeros for the states that no noise drives."
                )
            return cov if cov.ndim else jnp.broadcast_to(cov, (size,))

        def substep(carry: tuple[State, Array], u: PyTree, h: Array) -> tuple[State, Array]:
            state, cov = carry
            flow = self.flow(p, state, u, h, functools.partial(intensity, self.later(u, 0.5)))
            return state + flow.shift, flow.cov if self.substeps == 1 else flow.carried(cov)

        first = x, jnp.zeros((size, size), x.dtype)
        return linalg.symmetrize(self.repeat(substep, first, self.begun(u, x.dtype, last), x.dtype)[1])


def discretize(
    derivative: StateFunction,
    dt: TimeStep,
    *,
    substeps: int = 1,
    stiff: bool = False,
    hold: str = "constant",
    time: str | int | None = None,
) -> StateFunction:
    """A `transition` that integrates dx/dt = derivative(p, x, u) over one row, by classical Runge-Kutta.

    Args:
        derivative: `(p, x, u)` to dx/dt.
        dt: The time step, or a function of that row's input, such as `lambda u: u["dt"]`.
        substeps: Steps for each row. Raise it until the results stop changing.
        stiff: Use the exponential method of `discretize_noise` instead. It costs more, and is exact for a
            linear derivative over a step of any length. A stiff nonlinear one still needs substeps,
            and so does one that is not linear in the inputs that move.
        hold: `"constant"` holds this row's inputs over the step (a zero-order hold). `"linear"` moves each
            from the last row's value to this row's (a first-order hold). Integers and booleans are still
            held, and so is the first row, which has no last one.
        time: The name or position of the input that holds the time at the step's end. It runs on within the
            step, under either hold.

    Returns:
        A function `(p, x, u)` to the next state, of shape (n,). A call that runs it names a step that is
        negative, or far too long for the system, in its `status`. To call it yourself under a linear hold,
        give the last row's inputs as a fourth argument.

    Raises:
        ValueError: If a fixed `dt` is negative or not one number, `substeps` is below 1, or `hold` is
            unknown.
        TypeError: If `time` is neither a name nor a position.
    """
    return (_Exponential if stiff else _RungeKutta)(derivative, dt, substeps, hold, time)


def discretize_noise(
    derivative: StateFunction,
    intensity: ArrayLike | StateFunction,
    dt: TimeStep,
    *,
    substeps: int = 1,
    hold: str = "constant",
    time: str | int | None = None,
) -> StateFunction:
    """A `transition_cov`: the covariance that dx = derivative(p, x, u) dt + white noise gains over one row.

    It is exact for a linear derivative over a step of any length, zero included. A nonlinear one is
    linearised along the path of the mean, at the middle of each substep.

    Args:
        derivative: `(p, x, u)` to dx/dt, as for `discretize`.
        intensity: The covariance that the noise adds in a unit of time, or its spectral density: a scalar, a
            diagonal, a matrix, or a function `(p, x, u)` that gives one.
        dt: The time step, or a function of that row's input, such as `lambda u: u["dt"]`.
        substeps: Steps for each row. They matter only if the Jacobian or the intensity depends on the state
            or on an input that moves, and the error then falls with their square.
        hold: As for `discretize`. Give both the same.
        time: As for `discretize`.

    Returns:
        A function `(p, x, u)` to the covariance, of shape (n, n).

    Raises:
        ValueError: As `discretize` does, or if a fixed `intensity` is no covariance.
        TypeError: If `time` is neither a name nor a position.
    """
    return _IntegratedNoise(intensity, derivative, dt, substeps, hold, time)
