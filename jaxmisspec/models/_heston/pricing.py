"""European option prices under Heston."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._xla import jax_settings
from .fourier import covered_call
from .heston_parameters import Heston, as_float, read
from .ranges import call_flags, common_shape, in_range

_NODES = 96
# Each contract holds several complex arrays of _NODES entries, so long tables go in batches.
_BATCH = 4096


@jax_settings.own_settings()
def heston_price(
    params: Mapping[str, Any],
    variance: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    call: ArrayLike = True,
) -> Float[Array, "..."]:
    """Price European options under Heston's model, broadcast over every argument.

    Args:
        params: `kappa`, `theta`, `sigma` and `rho`, named as in QuantLib. `sigma` may be zero.
        variance: The current variance, so 0.04 for a volatility of 20%.
        spot: The price of the underlying.
        strike: The strike, in the units of `spot`.
        maturity: Years to expiry. Zero gives the payoff.
        rate: The continuously compounded interest rate.
        dividend: The continuously compounded dividend yield.
        call: True for a call, False for a put.

    Returns:
        Prices within their no-arbitrage bounds, differentiable in every numeric argument. A value out of
        range raises `ValueError`; under `jit` or `vmap`, where it cannot, its price is NaN.
    """
    p = read(params)
    market = {
        "variance": as_float(variance),
        "spot": as_float(spot),
        "strike": as_float(strike),
        "maturity": as_float(maturity),
        "rate": as_float(rate),
        "dividend": as_float(dividend),
    }
    numbers = p._asdict() | market
    flags = call_flags(call)
    common_shape(numbers | {"call": flags})
    return _price(p, in_range(numbers), flags, **market)


@jax.jit
def _price(
    p: Heston,
    valid: Bool[Array, "..."],
    call: Bool[Array, "..."],
    *,
    variance: Float[Array, "..."],
    spot: Float[Array, "..."],
    strike: Float[Array, "..."],
    maturity: Float[Array, "..."],
    rate: Float[Array, "..."],
    dividend: Float[Array, "..."],
) -> Float[Array, "..."]:
    forward = spot * jnp.exp((rate - dividend) * maturity)
    price = jnp.exp(-rate * maturity) * forward_price(p, variance, forward, strike, maturity, call)
    return jnp.where(valid, price, jnp.nan)


def forward_price(
    p: Heston,
    variance: Float[Array, "..."],
    forward: Float[Array, "..."],
    strike: Float[Array, "..."],
    maturity: Float[Array, "..."],
    call: Bool[Array, "..."],
    nodes: int = _NODES,
) -> Float[Array, "..."]:
    """Undiscounted prices, with no checks."""
    arguments = (*p, variance, jnp.log(forward / strike), maturity)
    dtype, shape = jnp.result_type(*arguments), jnp.broadcast_shapes(*(a.shape for a in arguments))
    flat = [jnp.broadcast_to(a.astype(dtype), shape).ravel() for a in arguments]

    def one(row: list[Array]) -> Float[Array, ""]:
        *values, v, k, t = row
        return covered_call(Heston(*values), v[None], k, t, nodes)[0]

    share = jax.lax.map(one, flat, batch_size=_BATCH) if flat[0].size > _BATCH else jax.vmap(one)(flat)
    covered = forward * share.reshape(shape)
    # Rounding can push a far wing past its bound, which would be a negative price.
    most = jnp.minimum(forward, strike)
    covered = jnp.where((covered > most) | (maturity == 0), most, jnp.where(covered < 0, 0.0, covered))
    return jnp.where(call, forward, strike) - covered
