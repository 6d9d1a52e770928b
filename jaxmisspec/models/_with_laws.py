"""Two models whose readings are not Gaussian: stochastic volatility, and an epidemic with counted cases."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.function import ModelFunction
from .._model.model import StateSpaceModel
from .._model.system import State
from ..laws import NegativeBinomial, Poisson, Volatility
from ._textbook import Params

# The log force of infection before the first row, in which nobody falls ill.
_NO_FORCE = -60.0


def _persist(p: Params, x: State, u: Any) -> State:
    return p["phi"] * x


def _log_variance(p: Params, x: State, u: Any) -> State:
    return x + 2 * jnp.log(p["beta"])


def _shock_variance(p: Params, x: State, u: Any) -> Float[Array, ""]:
    return p["sigma"] ** 2


def stochastic_volatility() -> StateSpaceModel:
    """y = beta · exp(h / 2) · N(0, 1), where h = phi · h + sigma · N(0, 1), from the stationary law.

    Give it returns less their mean. `beta` is their median volatility, in their own units.

    Returns:
        A model with one state, h, and the parameters `phi`, `sigma` and `beta`.
    """
    return StateSpaceModel(
        _persist,
        _log_variance,
        _shock_variance,
        initial_mean=0.0,
        initial_cov="stationary",
        bounds={"phi": (-1, 1), "sigma": (0, None), "beta": (0, None)},
        state_names="h",
        observation_law=Volatility(),
    )


def _log_infections(x: State) -> Float[Array, ""]:
    """Of S · (1 − exp(−force)), which keeps its digits and its slope when the force is tiny."""
    force = jnp.maximum(jnp.exp(x[2]), 1e-12)
    return x[0] + x[2] + jnp.log(-jnp.expm1(-force) / force)


class _Spread(ModelFunction):
    log_population: Any

    def __call__(self, p: Params, x: State, u: Any) -> State:
        infectious = jnp.logaddexp(x[1] - p["recovery"], _log_infections(x))
        force = jnp.log(p["transmission"]) + infectious - self.log_population
        return jnp.stack([x[0] - jnp.exp(x[2]), infectious, force])


class _Outbreak(ModelFunction):
    log_population: Any

    def __call__(self, p: Params) -> State:
        susceptible = self.log_population + jnp.log1p(-p["infectious"] * jnp.exp(-self.log_population))
        return jnp.stack([susceptible, jnp.log(p["infectious"]) + p["recovery"], _NO_FORCE])


def _log_cases(p: Params, x: State, u: Any) -> Float[Array, ""]:
    return jnp.log(p["reporting"]) + _log_infections(x)


def _force_variance(p: Params, x: State, u: Any) -> State:
    return jnp.array([0, 0, 1], x.dtype) * p["transmission_var"]


def _dispersion(p: Params, u: Any) -> Float[Array, ""]:
    return p["dispersion"]


def sir(population: float, *, overdispersed: bool = False) -> StateSpaceModel:
    """An SIR epidemic in a closed population, read through the cases that are reported in each row.

    A row's force of infection is `transmission` · I / population, times a log-normal noise whose log has the
    variance `transmission_var`. It infects S · (1 − exp(−force)) people, and the mean count is the share
    `reporting` of those. They are infectious from the next row on, and exp(−`recovery`) of the infectious
    stay so each row. The first row has `infectious` of them, and all others are susceptible.

    Args:
        population: How many people there are.
        overdispersed: Whether the counts are negative binomial, with the parameter `dispersion`, or Poisson.

    Returns:
        A model whose three states are the logarithms of S, I and the force.

    Raises:
        ValueError: `population` is not a number above 1.
    """
    if (
        isinstance(population, bool)
        or not isinstance(population, numbers.Real)
        or not 1 < float(population) < math.inf
    ):
        raise ValueError(f"population must be a number of people, above 1, not {population!r}.")
    positive = ["transmission", "recovery", "transmission_var", *["dispersion"] * bool(overdispersed)]
    size = np.array(math.log(population))
    return StateSpaceModel(
        _Spread(size),
        _log_cases,
        _force_variance,
        initial_mean=_Outbreak(size),
        initial_cov=0.0,
        bounds={
            **dict.fromkeys(positive, (0, None)),
            "reporting": (0, 1),
            "infectious": (0, float(population)),
        },
        state_names=["log_susceptible", "log_infectious", "log_force"],
        observation_law=NegativeBinomial(_dispersion) if overdispersed else Poisson(),
    )
