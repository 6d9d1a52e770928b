"""A point whose velocity is a random walk in continuous time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import checks, linalg
from .._data.arrays import default_dtype
from .._model.function import ModelFunction
from .._model.model import StateSpaceModel
from .._model.ode import TimeStep, checked_step, step_of_row
from .._model.system import State
from ._textbook import Params


def _for_each_axis(p: Params, name: str, x: State) -> Float[Array, " axes"]:
    value, axes = jnp.asarray(p[name]), len(x) // 2
    if value.shape not in ((), (axes,)):
        raise ValueError(f"{name} has shape {value.shape}. Give one number, or one for each of {axes} axes.")
    return jnp.broadcast_to(value, (axes,))


class _Coast(ModelFunction):
    dt: Any

    def __call__(self, p: Params, x: State, u: Any) -> State:
        position, velocity = jnp.split(x, 2)
        return jnp.concatenate([position + step_of_row(self.dt, u, x.dtype) * velocity, velocity])


class _AccelerationNoise(ModelFunction):
    dt: Any

    def __call__(self, p: Params, x: State, u: Any) -> Float[Array, "states states"]:
        dt = step_of_row(self.dt, u, x.dtype)
        gained = linalg.dense(_for_each_axis(p, "velocity_var", x)) * dt
        return jnp.block([[gained * dt**2 / 3, gained * dt / 2], [gained * dt / 2, gained]])


def _position(p: Params, x: State, u: Any) -> Float[Array, " axes"]:
    return x[: len(x) // 2]


def _position_noise(p: Params, x: State, u: Any) -> Float[Array, " axes"]:
    return _for_each_axis(p, "observation_var", x)


def constant_velocity(dimensions: int = 2, dt: TimeStep = 1.0) -> StateSpaceModel:
    """A point with white noise for its acceleration, whose position is read, from a diffuse start.

    The state is all the positions, then all the velocities. `velocity_var` is the variance that a velocity
    gains in a unit of time, and `observation_var` that of a reading. Each is a number, or one for each axis.

    Args:
        dimensions: The number of axes, and of channels.
        dt: The time step, or a function of that row's input, such as `lambda u: u["dt"]`. It may be zero.

    Returns:
        A model with 2 × `dimensions` states and `dimensions` channels.

    Raises:
        ValueError: `dimensions` is below 1, or too large for the memory.
    """
    step, states = checked_step(dt), 2 * checks.whole_number("dimensions", dimensions, 1)
    checks.room_for_states(states, states // 2, default_dtype())
    bounds = {"observation_var": (0, None), "velocity_var": (0, None)}
    return StateSpaceModel(
        _Coast(step),
        _position,
        _AccelerationNoise(step),
        _position_noise,
        np.zeros(states),
        "diffuse",
        bounds,
        state_names=[f"{part}[{axis}]" for part in ("position", "velocity") for axis in range(states // 2)],
    )
