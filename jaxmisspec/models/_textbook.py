"""The paper's two small models, and the local level."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.model import StateSpaceModel

Params = dict[str, Any]
State = Float[Array, " 1"]

# The functions stand at module level so that equal models share their compiled code.


def _decay(p: Params, x: State, u: Any) -> State:
    return p["gamma"] * x


def _gain(p: Params, x: State, u: Any) -> State:
    return p["alpha"] * x


def _root(p: Params, x: State, u: Any) -> State:
    return p["alpha"] * jnp.sqrt(x - p["gamma"])


def _identity(p: Params, x: State, u: Any) -> State:
    return x


def _level_var(p: Params, x: State, u: Any) -> Float[Array, ""]:
    return p["level_var"]


def _observation_var(p: Params, x: State, u: Any) -> Float[Array, ""]:
    return p["observation_var"]


def ar1(transition_var: float = 0.1, observation_var: float = 0.2) -> StateSpaceModel:
    """x = gamma·x + noise and y = alpha·x + noise, from the stationary law. The paper has (0.9, 3).

    Returns:
        A model with one state and one channel.
    """
    bounds = {"gamma": (-1, 1), "alpha": (0, None)}
    return StateSpaceModel(_decay, _gain, transition_var, observation_var, 0.0, "stationary", bounds)


def square_root(transition_var: float = 0.1, observation_var: float = 0.2) -> StateSpaceModel:
    """x = alpha·√(x − gamma) + noise and y = x + noise, from N(24.992, 0.13).

    That start is near the stationary law at the paper's alpha = 5 and gamma = 0.008. The data fix only one
    combination of the two, so correct `alpha` alone.

    Returns:
        A model with one state and one channel.
    """
    return StateSpaceModel(
        _root, _identity, transition_var, observation_var, 24.992, 0.13, {"alpha": (0, None)}
    )


def local_level() -> StateSpaceModel:
    """A random walk with variance `level_var`, seen with variance `observation_var`, from a diffuse start.

    Returns:
        A model with one state and one channel.
    """
    bounds = {"observation_var": (0, None), "level_var": (0, None)}
    return StateSpaceModel(_identity, _identity, _level_var, _observation_var, 0.0, "diffuse", bounds)
