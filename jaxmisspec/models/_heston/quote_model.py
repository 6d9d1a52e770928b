"""A Heston model of contracts that change from row to row, and so come in `inputs`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._model.model import EKF, StateSpaceModel
from ..._xla import jax_settings
from . import dynamics
from .heston_parameters import BOUNDS, Heston, as_float, read
from .pricing import forward_price

# Fewer than the public pricer uses: the error is still far below any tick.
_NODES = 48


class Contracts(NamedTuple):
    """What is quoted in each row and channel. An empty cell holds a placeholder that prices finitely."""

    elapsed: Float[Array, "*rows"]
    forward: Float[Array, "*rows m"]
    discount: Float[Array, "*rows m"]
    strike: Float[Array, "*rows m"]
    maturity: Float[Array, "*rows m"]
    call: Bool[Array, "*rows m"]
    noise_unit: Float[Array, "*rows m"]


class _PreparedQuotes(NamedTuple):
    heston: Heston
    noise: Float[Array, ""]


def quote_model() -> StateSpaceModel:
    """The same model for every table, so that tables of one shape share a compilation."""
    return StateSpaceModel(
        transition=_transition,
        observation=_observation,
        transition_cov=_transition_cov,
        observation_cov=_observation_cov,
        initial_mean=dynamics.initial_mean,
        initial_cov=dynamics.initial_cov,
        bounds=BOUNDS | {"noise": (0.0, None)},
        constraint=_keep_positive,
        prepare=_prepare,
        simulator=_simulate,
        method=EKF(iterations=3),
    )


@jax_settings.own_settings()
def _prepare(params: Mapping[str, Any]) -> _PreparedQuotes:
    p = read(params)
    if "noise" not in params:
        raise ValueError(
            "params lacks noise, the scale of the quote errors. Start from 0.01, one volatility point, "
            'with noise="vega", or from 1.0, one half spread, with noise="spread".'
        )
    return _PreparedQuotes(p, as_float(params["noise"]))


def _contracts(inputs: Any) -> Contracts:
    if not isinstance(inputs, Contracts):
        raise ValueError("This model reads each day's contracts from inputs: pass the panel's .inputs.")
    return inputs


def _transition(p: _PreparedQuotes, x: Float[Array, "1"], u: Contracts) -> Float[Array, "1"]:
    return dynamics.conditional_mean(p.heston, x, _contracts(u).elapsed)


def _transition_cov(p: _PreparedQuotes, x: Float[Array, "1"], u: Contracts) -> Float[Array, "1"]:
    return dynamics.conditional_variance(p.heston, x, _contracts(u).elapsed)


@jax_settings.own_settings()
def _observation(p: _PreparedQuotes, x: Float[Array, "1"], u: Contracts) -> Float[Array, " m"]:
    u = _contracts(u)
    return u.discount * forward_price(p.heston, x[0], u.forward, u.strike, u.maturity, u.call, _NODES)


def _observation_cov(p: _PreparedQuotes, x: Float[Array, "1"], u: Contracts) -> Float[Array, " m"]:
    return (p.noise * _contracts(u).noise_unit) ** 2


def _keep_positive(p: _PreparedQuotes, x: Float[Array, "1"]) -> Float[Array, "1"]:
    """A rounded floor: real quotes do push the variance to zero, and a kink there stalls the optimiser."""
    width = 0.01 * p.heston.theta
    return dynamics.keep_positive(p, width * jax.nn.softplus(x / width))


@jax_settings.own_settings()
def _simulate(
    p: _PreparedQuotes, key: PRNGKeyArray, steps: int, inputs: Contracts
) -> tuple[Float[Array, "steps 1"], Float[Array, "steps m"], Contracts]:
    variance_key, noise_key = jax.random.split(key)
    states = dynamics.variance_path(p.heston, variance_key, _contracts(inputs).elapsed)[1:, None]
    prices = jax.lax.map(lambda row: _observation(p, *row), (states, inputs))
    noise = p.noise * inputs.noise_unit * jax.random.normal(noise_key, prices.shape, prices.dtype)
    return states, prices + noise, inputs
