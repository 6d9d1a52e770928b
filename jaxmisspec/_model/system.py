"""A model at one parameter value, with every function's output checked and brought to one shape."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import checks, columns, linalg
from .._base.linalg import Covariance
from .._base.status import Clue, Status, StatusCode, first_of, status_if, status_of_rows, with_clue
from .._kalman.linear import State, linearize
from ..laws._channels import ChannelLaws
from . import hold, structure
from .function import ModelFunction
from .model import StateSpaceModel, check_state_count, is_start_by_state, start_by_state
from .ode import _Integrator, step_of_row
from .tangent import tangent_of


class System:
    """Lives inside traced code only. `inputs` has all rows; the methods take one row, `u`.

    Loop over these `inputs`, and not over those that were given: a linear hold adds each row's last.
    """

    def __init__(
        self, model: StateSpaceModel, params: PyTree, inputs: PyTree, dtype: Any, is_exact: bool = False
    ) -> None:
        inputs = hold.ramps(inputs) if model._has_linear_hold else inputs
        self.model, self.dtype, self.inputs, self._is_exact = model, dtype, inputs, is_exact
        self.first_input = jax.tree.map(lambda rows: rows[0], inputs)
        self.has_constraint, self.has_residual = model.constraint is not None, model.residual is not None
        self.has_law = model.observation_law is not None
        self.p = params
        if model.prepare is not None:
            self.p = self._call("prepare")
        self.initial_mean = self._vector("initial_mean", self._call("initial_mean"))
        self.states = len(self.initial_mean)
        self.is_fused = self.states <= linalg.MOST_FUSED_STATES
        self.readings = jax.eval_shape(self.observation, self.initial_mean, self.first_input).shape[0]
        self.tangent = tangent_of(model, self.readings)
        self.channels = self.readings if self.tangent is None else len(self.tangent.needs)
        checks.room_for_states(self.states, self.channels, dtype)
        self._start = self._call("initial_cov")
        by_state = start_by_state(self._start) if is_start_by_state(self._start) else None
        check_state_count(model, by_state, self.states)
        if isinstance(self._start, str):
            by_state = start_by_state([self._start]) * self.states
        kinds = np.array(
            [entry if isinstance(entry, str) else "" for entry in by_state or [""] * self.states]
        )
        self.is_diffuse, self.is_stationary = kinds == "diffuse", kinds == "stationary"
        if by_state is not None:
            self._start = [0.0 if isinstance(entry, str) else entry for entry in by_state]
        self.checks_noises = True
        # A fixed time step was checked when it was given.
        extension = model._extension
        own = model if extension is None or extension.slots is not None else extension.base
        fields = (own.transition, own.transition_cov)
        self.has_feedback = extension is not None and extension.reads_innovations
        self._timed = [field for field in fields if isinstance(field, _Integrator) and callable(field.dt)]
        self.defers_stability = False  # Whether a second run checks Runge-Kutta's, and only on suspicion
        # Factors on the transition's and the observation's noise, to ask whether their level is wrong.
        self.noise_factors: Float[Array, " 2"] | None = None

    @functools.cached_property
    def may_have_equalities(self) -> bool:
        if not self.has_constraint or self.states == 1:
            return False

        def constrain(parts: Any, x: State) -> State:
            return self._vector("constraint", parts[0](parts[1], x), self.states)

        jax.eval_shape(self.constrain, self.initial_mean)  # Its faults are raised in our words.
        return structure.may_tie_states(constrain, (self.model.constraint, self.p), self.initial_mean)

    @functools.cached_property
    def may_be_exact(self) -> bool:
        field = self.model.observation_cov
        if self._is_exact or self.channels == 1 or not callable(field) or isinstance(field, ModelFunction):
            return self._is_exact

        def noise(function: Any, *arguments: Any) -> Covariance:
            return self._covariance("observation_cov", self.channels, columns.call(function, *arguments))

        jax.eval_shape(self.observation_cov, self.initial_mean, self.first_input)
        u = hold.row_of(self.first_input)
        return structure.is_always_singular(noise, field, self.p, self.initial_mean, u)

    def inputs_after(self, inputs: PyTree) -> PyTree:
        """Further rows, in the form of `inputs`."""
        return hold.ramps(inputs, hold.last_row(self.inputs)) if self.model._has_linear_hold else inputs

    def _call(self, name: str, *args: Any) -> Any:
        return self._evaluate(name, getattr(self.model, name), *args)

    def _evaluate(self, name: str, field: Any, *args: Any) -> Any:
        if not callable(field):
            return field
        if args and not hold.reads_last(field):
            args = *args[:-1], hold.row_of(args[-1])
        try:
            with hold.in_model():
                return columns.call(field, self.p, *args) if args else field(self.p)
        except KeyError as error:
            raise ValueError(
                f"The model's {name} looked up {error}, which is not in params or inputs. Add it, or check "
                "its spelling."
            ) from error
        except TypeError as error:
            if args and hold.row_of(args[-1]) is None and "NoneType" in str(error):
                raise TypeError(
                    f"The model's {name} seems to use u, so it needs `inputs`: {error}"
                ) from error
            error.add_note(f"This came from the model's {name}.")
            raise

    def reads_bare_inputs(self) -> bool:
        """Whether a frame's float array will do for the model, without its columns' names and types."""
        x, u = self.initial_mean, columns.bare(self.first_input)
        if self.model._has_linear_hold and not all(hold.are_real(self.inputs)):
            return False
        try:
            for function in (self.transition, self.observation, self.transition_cov, self.observation_cov):
                jax.eval_shape(function, x, u)
            if self.has_law:
                jax.eval_shape(self.laws, u)
        except (TypeError, IndexError, ValueError):
            return False
        return True

    def _vector(self, name: str, value: Any, size: int | None = None) -> Float[Array, " size"]:
        vector = jnp.atleast_1d(jnp.asarray(value, self.dtype))
        if vector.ndim != 1 or size not in (None, len(vector)):
            wanted = "a vector" if size is None else f"shape ({size},), the length of initial_mean"
            raise ValueError(f"The model's {name} gives shape {vector.shape}, but must give {wanted}.")
        return vector

    def _covariance(self, name: str, size: int, value: Any) -> Covariance:
        cov = jnp.asarray(value, self.dtype)
        if cov.shape not in ((), (size,), (size, size)):
            raise ValueError(
                f"The model's {name} has shape {cov.shape}. Give a scalar, a diagonal of shape ({size},) or "
                f"a matrix of shape ({size}, {size})."
                + " It is the covariance of the residual."
                * (name == "observation_cov" and size < self.readings)
            )
        return jnp.broadcast_to(cov.ravel(), (size,)) if cov.size == 1 else cov

    def transition(self, x: State, u: PyTree) -> State:
        return self._vector("transition", self._call("transition", x, u), self.states)

    def observation(self, x: State, u: PyTree) -> Float[Array, " channels"]:
        return self._vector("observation", self._call("observation", x, u))

    def transition_cov(self, x: State, u: PyTree) -> Covariance:
        cov = self._covariance("transition_cov", self.states, self._call("transition_cov", x, u))
        return cov if self.noise_factors is None else cov * self.noise_factors[0]

    def observation_cov(self, x: State, u: PyTree) -> Covariance:
        if self.has_law:
            return self._noise_on_signal(x, u)
        cov = self._covariance("observation_cov", self.channels, self._call("observation_cov", x, u))
        return cov if self.noise_factors is None else cov * self.noise_factors[1]

    def _noise_on_signal(self, x: State, u: PyTree) -> Covariance:
        """There is none, unless a repair has added it or a test asks whether it is missing."""
        variances, extension = jnp.zeros(self.channels, self.dtype), self.model._extension
        if extension is not None:
            variances = extension.observation_cov(self.p, x, u)
        return variances if self.noise_factors is None else variances + (self.noise_factors[1] - 1)

    def laws(self, u: PyTree) -> ChannelLaws:
        assert self.model.observation_law is not None
        return ChannelLaws.of(
            self.model.observation_law,
            self.channels,
            lambda *argument: self._evaluate(*argument, u),
            self.dtype,
        )

    def laws_by_row(self, inputs: PyTree, rows: int) -> ChannelLaws:
        return jax.vmap(self.laws, axis_size=rows)(inputs)

    def probe_of_laws(self, x: State, u: PyTree) -> list[Float[Array, " size"]]:
        """Nothing for a Gaussian model, whose saved states and studies hold no such values."""
        return [self.laws(u).probe(self.observation(x, u))] if self.has_law else []

    def status_of_laws(self, inputs: PyTree, rows: int) -> Status:
        """Whether the laws' arguments are in range in every row."""
        has_bad_law = self.laws_by_row(inputs, rows).faults(jnp.zeros((rows, self.channels), self.dtype))[0]
        return status_of_rows(has_bad_law.any(axis=1), StatusCode.BAD_LAW)

    def status_of_readings(self, y: Float[Array, "rows channels"], inputs: PyTree) -> Status:
        """Whether the laws' arguments are in range, and the laws can give these readings."""
        has_bad_law, is_bad = self.laws_by_row(inputs, len(y)).faults(y)
        return first_of(
            status_of_rows(has_bad_law.any(axis=1), StatusCode.BAD_LAW),
            status_of_rows(is_bad.any(axis=1), StatusCode.BAD_READING),
        )

    def _least_step(self, u: PyTree) -> Float[Array, ""]:
        return functools.reduce(jnp.minimum, [self.time_step(field, u) for field in self._timed])

    def time_step(self, integrator: _Integrator, u: PyTree) -> Float[Array, ""]:
        return columns.call(lambda row: step_of_row(integrator.dt, row, self.dtype), u)

    def goes_forward(self, u: PyTree) -> Bool[Array, ""] | bool:
        return ~(self._least_step(u) < 0) if self._timed else True

    def status_of_steps(self, inputs: PyTree, rows_before: Any = 0) -> Status:
        """Names the first negative time step."""
        if not (jax.tree.leaves(inputs) and self._timed):
            return status_if(False, StatusCode.NEGATIVE_STEP)
        steps = jax.lax.stop_gradient(jax.vmap(self._least_step)(inputs))
        row = status_of_rows(steps < 0, StatusCode.NEGATIVE_STEP).step
        status = status_if(row >= 0, StatusCode.NEGATIVE_STEP, row + rows_before)
        return with_clue(status, StatusCode.NEGATIVE_STEP, Clue(status.step, steps[row]))

    def feedback(self, x: State, squares: Float[Array, " channels"]) -> State:
        """The state after a row whose standardised innovations have these squares, as in GARCH."""
        return self.model._extension.feedback(self.p, x, squares)

    def constrain(self, x: State) -> State:
        if self.model.constraint is None:
            return x
        return self._vector("constraint", self._call("constraint", x), self.states)

    def constrained_change(self, x: State, change: State) -> State:
        """How far `constrain(x + change)` lies from x. A projection moves the state, and a wrap does not."""
        if self.model.constraint is None:
            return change
        free = x + change
        jump = self.constrain(free) - free
        # Along its own jump a projection is flat, while a wrap follows its argument. One side may hold the
        # seam, so both are tried. These are differences, as a constraint need not have a derivative.
        point, nudge = jax.lax.stop_gradient((free, jump * linalg.epsilon(x) ** (1 / 3)))
        centre = self.constrain(point)
        above, below = (self.constrain(point + side) - centre - side for side in (nudge, -nudge))
        is_wrap = jnp.minimum(jnp.abs(above), jnp.abs(below)) < jnp.abs(nudge) / 16
        return change + jnp.where(is_wrap, 0, jump)

    def residual(self, y: Float[Array, " channels"], predicted: Float[Array, " channels"]) -> Array:
        if self.model.residual is None:
            return y - predicted
        difference = self._vector("residual", self.model.residual(y, predicted))
        if len(difference) != self.channels:
            raise ValueError(
                f"The model's residual gives shape {difference.shape}, but must give {y.shape}, or fewer "
                "entries."
            )
        return difference

    def innovation(self, y: Array, predicted: Array, observed: Bool[Array, " channels"]) -> Array:
        if self.tangent is not None:
            return self.tangent.innovation(y, predicted)
        return self.residual(jnp.where(observed, y, 0), predicted)

    def initial_cov(self) -> tuple[Float[Array, "states states"], Status]:
        """The finite part of the covariance of x_0, and whether all three covariances are valid there."""
        cov = self._covariance("initial_cov", self.states, self._start)
        status = first_of(self.status_of_noises(), _status_of_cov(cov, StatusCode.BAD_INITIAL_COV))
        if not self.is_stationary.any():
            return linalg.dense(cov), status
        x, u = self.initial_mean, self.first_input
        slope, noise = linearize(self.transition, x, u)[1], linalg.dense(self.transition_cov(x, u))
        # The stationary states are taken as a system of their own.
        block = np.outer(self.is_stationary, self.is_stationary)
        long_run, is_stable = _stationary_cov(jnp.where(block, slope, 0), jnp.where(block, noise, 0))
        return jnp.where(block, long_run, linalg.dense(cov)), first_of(
            status, status_if(~is_stable, StatusCode.NOT_STATIONARY)
        )

    def status_of_noises(self) -> Status:
        """Whether both noises are covariances in the first row, and no time step is negative."""
        if not self.checks_noises:
            return status_if(False, StatusCode.OK)
        x, u = self.initial_mean, self.first_input
        # A transition that fails here is the first row's failure, and no fault of the noise.
        predicted = jax.lax.stop_gradient(self.transition(x, u))
        observation_cov = self.observation_cov(jnp.where(jnp.isfinite(predicted), predicted, x), u)
        return first_of(
            self.status_of_steps(self.inputs),
            _status_of_cov(self.transition_cov(x, u), StatusCode.BAD_TRANSITION_COV),
            _status_of_cov(observation_cov, StatusCode.BAD_OBSERVATION_COV),
        )


def _status_of_cov(cov: Covariance, code: StatusCode) -> Status:
    return status_if(~linalg.is_covariance(jax.lax.stop_gradient(cov)), code)


def _stationary_cov(
    slope: Float[Array, "n n"], noise: Covariance
) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """Solves P = A P Aᵀ + Q by doubling, which keeps P semidefinite in any units."""
    if len(slope) == 1:
        return linalg.dense(noise) / ((1 - slope) * (1 + slope)), jnp.abs(slope[0, 0]) < 1

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, cov = carry
        return (linalg.matmul(power, power), cov + linalg.congruence(power, cov)), None

    # A root nearer to 1 than this many doublings resolve cannot be told from a unit root.
    doublings = jnp.finfo(slope.dtype).nmant * 7 // 8
    (power, cov), _ = jax.lax.scan(double, (slope, linalg.dense(noise)), length=doublings)
    return linalg.symmetrize(cov), jnp.all(jnp.abs(power * power.T) < linalg.epsilon(slope) ** 2)
