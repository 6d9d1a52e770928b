"""Heston's stochastic volatility model: prices, the paper's set-up, and real quote tables."""

from .black import implied_volatility
from .daily_calls import heston
from .panel import QuotePanel, heston_from_quotes
from .pricing import heston_price

__all__ = ["QuotePanel", "heston", "heston_from_quotes", "heston_price", "implied_volatility"]
