"""The paper's Heston model: a hidden variance seen through nine call prices a day."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base import checks
from ..._model.function import ModelFunction
from ..._model.model import EKF, StateSpaceModel
from ..._xla import jax_settings
from . import dynamics, surface
from .heston_parameters import BOUNDS, Heston, as_float, read

_RATE = 0.05
_FIRST_SPOT = 100.0
_MATURITIES = np.repeat([0.1, 0.5, 1.0], 3)
_STRIKES = np.tile([0.9, 1.0, 1.1], 3)


def heston(noise_sd: float = 0.01) -> StateSpaceModel:
    """The paper's Heston model, with parameters `kappa`, `theta`, `sigma` and `rho`.

    The state is the variance, one trading day (1/252) a row, started from its stationary law. The nine
    channels are calls: strikes of 90%, 100% and 110% of the spot at 0.1 years, then the same at 0.5 and at
    1 year, with an interest rate of 5%. `inputs` is each day's spot, of shape (N,). `simulate` draws the
    variance exactly and returns the spot path, from 100, as its `inputs`; a path given to it is kept, and
    the variance is then drawn independently of it. The filter makes three update passes by default.

    Args:
        noise_sd: The standard deviation of the error on each price, in the units of the spot.

    Returns:
        A model with one state and nine channels.

    Raises:
        ValueError: `noise_sd` is not one positive number or nine.
    """
    if not isinstance(noise_sd, jax.core.Tracer):
        if np.shape(noise_sd) not in ((), _STRIKES.shape):
            raise ValueError(f"noise_sd must be one number or nine, but has shape {np.shape(noise_sd)}.")
        if not all(0 < sd < math.inf for sd in np.ravel(noise_sd)):
            raise ValueError(f"noise_sd must be positive and finite, such as 0.01, but is {noise_sd}.")
    sd = jnp.broadcast_to(as_float(noise_sd), _STRIKES.shape)
    return StateSpaceModel(
        transition=_transition,
        observation=_observation,
        transition_cov=_transition_cov,
        observation_cov=sd**2,
        initial_mean=dynamics.initial_mean,
        initial_cov=dynamics.initial_cov,
        bounds=BOUNDS,
        constraint=dynamics.keep_positive,
        prepare=_prepare,
        simulator=_Simulator(sd),
        method=EKF(iterations=3),
    )


class _Prepared(NamedTuple):
    heston: Heston
    calls: surface.Surface


@jax_settings.own_settings()
def _prepare(params: Mapping[str, Any]) -> _Prepared:
    p = read(params)
    return _Prepared(p, _tabulate(p))


@jax.jit
def _tabulate(p: Heston) -> surface.Surface:
    dtype = jnp.result_type(*p)
    log_moneyness = _RATE * _MATURITIES - np.log(_STRIKES)
    return surface.tabulate(p, jnp.asarray(log_moneyness, dtype), jnp.asarray(_MATURITIES, dtype))


def _transition(p: _Prepared, x: Float[Array, "1"], spot: Any) -> Float[Array, "1"]:
    return dynamics.conditional_mean(p.heston, x, dynamics.TRADING_DAY)


def _transition_cov(p: _Prepared, x: Float[Array, "1"], spot: Any) -> Float[Array, "1"]:
    return dynamics.conditional_variance(p.heston, x, dynamics.TRADING_DAY)


@jax_settings.own_settings()
def _observation(p: _Prepared, x: Float[Array, "1"], spot: Any) -> Float[Array, "9"]:
    if not eqx.is_array_like(spot) or jnp.size(spot) != 1:
        raise ValueError(
            "models.heston() needs each day's spot as inputs, an array of shape (N,). "
            "For simulated data, pass the simulation's .inputs."
        )
    # With no dividend the discounted forward is the spot.
    return jnp.reshape(spot, ()) * surface.evaluate(p.calls, x[0])


class _Simulator(ModelFunction):
    noise_sd: Float[Array, "9"]

    @jax_settings.own_settings()
    def __call__(
        self, p: _Prepared, key: PRNGKeyArray, steps: int, spots: Float[Array, " steps"] | None
    ) -> tuple[Float[Array, "steps 1"], Float[Array, "steps 9"], Float[Array, " steps"]]:
        size = 170 * steps  # Measured: most of it is the pricing of all days at once.
        checks.fits_in_memory(
            f"A simulation of {steps:,} days", size, jnp.result_type(float), "Use fewer steps."
        )
        variance_key, noise_key = jax.random.split(key)
        path = dynamics.variance_path(p.heston, variance_key, jnp.full(steps, dynamics.TRADING_DAY))
        normals = jax.random.normal(noise_key, (steps, 1 + _STRIKES.size), path.dtype)
        if spots is None:
            returns = dynamics.log_returns(p.heston, normals[:, 0], path, dynamics.TRADING_DAY, _RATE)
            spots = _FIRST_SPOT * jnp.exp(jnp.cumsum(returns))
        states = path[1:, None]
        prices = jax.vmap(_observation, in_axes=(None, 0, 0))(p, states, spots)
        return states, prices + self.noise_sd.astype(prices.dtype) * normals[:, 1:], spots
