"""Black's formula and its inverse."""

import math
import warnings

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._xla import jax_settings
from .heston_parameters import as_float
from .ranges import call_flags, common_shape, in_range

# The bracket on volatility × √maturity. Above it every price equals its upper bound to rounding.
_BRACKET = (1e-9, 40.0)


@jax_settings.own_settings()
def implied_volatility(
    price: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    call: ArrayLike = True,
) -> Float[Array, "..."]:
    """The Black-Scholes volatility that gives each price, broadcast and differentiable.

    The arguments after `price` are those of `heston_price`. A price at its intrinsic value gives zero, and
    a missing price stays NaN. A price outside the no-arbitrage bounds, or at expiry, has no implied
    volatility: it gives NaN, with a warning outside `jit` and `vmap`.

    Returns:
        The volatilities, in the broadcast shape of the arguments.
    """
    market = {
        "spot": as_float(spot),
        "strike": as_float(strike),
        "maturity": as_float(maturity),
        "rate": as_float(rate),
        "dividend": as_float(dividend),
    }
    prices, flags = as_float(price), call_flags(call)
    common_shape(market | {"price": prices, "call": flags})
    volatility = _from_spot(prices, in_range(market), flags, **market)
    warn_of_unreachable(prices, volatility)
    return volatility


def warn_of_unreachable(price: Float[Array, "..."], volatility: Float[Array, "..."]) -> None:
    """Say how many prices had no implied volatility, where values are known."""
    if isinstance(volatility, jax.core.Tracer):
        return
    count = int(jnp.sum(jnp.isnan(volatility) & ~jnp.isnan(price)))
    if count:
        warnings.warn(
            f"{count} of {volatility.size} prices are at expiry or outside the no-arbitrage bounds, so their "
            "implied volatility is NaN. Check the rate, the dividend and which options are calls.",
            RuntimeWarning,
            stacklevel=3,
        )


@jax.jit
def _from_spot(
    price: Float[Array, "..."],
    valid: Bool[Array, "..."],
    call: Bool[Array, "..."],
    *,
    spot: Float[Array, "..."],
    strike: Float[Array, "..."],
    maturity: Float[Array, "..."],
    rate: Float[Array, "..."],
    dividend: Float[Array, "..."],
) -> Float[Array, "..."]:
    forward = spot * jnp.exp((rate - dividend) * maturity)
    volatility = black_volatility(price * jnp.exp(rate * maturity), forward, strike, maturity, call)
    return jnp.where(valid, volatility, jnp.nan)


@jax.jit
@jax_settings.own_settings()
def black_volatility(
    price: Float[Array, "..."],
    forward: Float[Array, "..."],
    strike: Float[Array, "..."],
    maturity: Float[Array, "..."],
    call: Bool[Array, "..."],
) -> Float[Array, "..."]:
    """Implied volatility from an undiscounted price, with no checks."""
    # One comparison makes every choice, so that derivatives are right exactly at the money too.
    above = strike >= forward
    least, most = jnp.where(above, forward, strike), jnp.where(above, strike, forward)
    intrinsic = jnp.where(call == above, 0.0, most - least)
    value = (price - intrinsic) / least
    rounding = 4 * jnp.finfo(value.dtype).eps * jnp.where(intrinsic > 0, most / least, 0.0)
    inside = (value > rounding) & (value < 1) & (maturity > 0)
    target, distance = jnp.broadcast_arrays(jnp.where(inside, value, 0.5), jnp.log(most / least))
    volatility = _deviation(target, distance) / jnp.sqrt(jnp.where(inside, maturity, 1.0))
    return jnp.where(inside, volatility, jnp.where((abs(value) <= rounding) & (maturity > 0), 0.0, jnp.nan))


def normal_cdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return 0.5 * erfc(-x / math.sqrt(2))


def normal_pdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def _time_value(deviation: Float[Array, "..."], distance: Float[Array, "..."]) -> Float[Array, "..."]:
    """The out-of-the-money price over min(F, K), at |log(F / K)| = distance."""
    d1 = deviation / 2 - distance / deviation
    return normal_cdf(d1) - jnp.exp(distance) * normal_cdf(d1 - deviation)


@jax.custom_jvp
def _deviation(value: Float[Array, "..."], distance: Float[Array, "..."]) -> Float[Array, "..."]:
    """Invert _time_value by bisection, which cannot fail in the wings as Newton's method does."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        above = _time_value(middle, distance) > value
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    start = jnp.full_like(value, _BRACKET[0]), jnp.full_like(value, _BRACKET[1])
    return jax.lax.fori_loop(0, jnp.finfo(value.dtype).nmant + 6, halve, start)[0]


@_deviation.defjvp
@jax_settings.own_settings()
def _deviation_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (value, distance), (d_value, d_distance) = primals, tangents
    deviation = _deviation(value, distance)
    d1 = deviation / 2 - distance / deviation
    slope = jnp.exp(distance) * normal_cdf(d1 - deviation)
    return deviation, (d_value + slope * d_distance) / normal_pdf(d1)
