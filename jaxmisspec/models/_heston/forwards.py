"""Each quote's forward and discount, and the Black-Scholes terms that follow from them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._quotes.quote_table import exclude, usable
from .black import black_volatility, normal_cdf, normal_pdf

if TYPE_CHECKING:
    import pandas as pd

Quotes = Float[Array, " quotes"]

NO_FORWARD = "no forward"


def add_forwards(table: pd.DataFrame) -> None:
    """Take forwards and discounts from the rates that are given, and the rest from put-call parity."""
    table["discount"] = np.exp(-table["rate"] * table["maturity"]) if "rate" in table else np.nan
    if "dividend" in table:
        table["forward"] = table["spot"] * np.exp(-table["dividend"] * table["maturity"]) / table["discount"]
        return
    names = ("strike", "mid", "call", "discount", "spot")
    strike, mid, call, discount, spot = (table[name].to_numpy(copy=True) for name in names)
    forward = np.full(len(table), np.nan)
    for labels in usable(table).groupby(["date", "expiry"]).groups.values():
        rows = np.asarray(labels)
        calls, puts = rows[call[rows]], rows[~call[rows]]
        paired, i, j = np.intersect1d(strike[calls], strike[puts], return_indices=True)
        forward[rows], discount[rows] = _parity(paired, mid[calls[i]] - mid[puts[j]], discount[rows[0]])
    # Only broken quotes imply a forward this far from the spot.
    plausible = (forward > spot / 10) & (forward < spot * 10)
    table["forward"], table["discount"] = np.where(plausible, forward, np.nan), discount
    exclude(table, ~plausible, NO_FORWARD)


def _parity(strikes: np.ndarray, call_minus_put: np.ndarray, discount: float) -> tuple[float, float]:
    """Fit C - P = D (F - K) by medians (Theil-Sen), so that one stale quote moves neither F nor D."""
    if np.isnan(discount) and len(strikes) > 1:
        i, j = np.triu_indices(len(strikes), 1)
        discount = -float(np.median((call_minus_put[i] - call_minus_put[j]) / (strikes[i] - strikes[j])))
    if not (len(strikes) and 0 < discount < 1.5):
        return np.nan, np.nan
    return float(np.median(strikes + call_minus_put / discount)), discount


def add_black_terms(table: pd.DataFrame) -> None:
    """Add each mid's implied volatility, its vega, and the forward delta of the call at its strike."""
    names = ("mid", "forward", "discount", "strike", "maturity", "call")
    # The time value of a quote deep in the money is lost in float32.
    with jax.enable_x64(True):
        terms = jax.device_get(_black_terms(*(table[name].to_numpy() for name in names)))
    table["implied_volatility"], table["vega"], table["delta"] = terms
    exclude(table, ~(table["implied_volatility"] > 0), "outside arbitrage bounds")


@jax.jit
def _black_terms(
    mid: Quotes,
    forward: Quotes,
    discount: Quotes,
    strike: Quotes,
    maturity: Quotes,
    call: Bool[Array, " quotes"],
) -> tuple[Quotes, Quotes, Quotes]:
    volatility = black_volatility(mid / discount, forward, strike, maturity, call)
    deviation = volatility * jnp.sqrt(maturity)
    d1 = jnp.log(forward / strike) / deviation + deviation / 2
    return volatility, discount * forward * normal_pdf(d1) * jnp.sqrt(maturity), normal_cdf(d1)
