"""Ready-made models."""

from ._heston import QuotePanel, heston, heston_from_quotes, heston_price, implied_volatility

__all__ = ["QuotePanel", "heston", "heston_from_quotes", "heston_price", "implied_volatility"]
