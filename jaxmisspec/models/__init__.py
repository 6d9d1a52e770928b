"""Ready-made models."""

from ._heston import QuotePanel, heston, heston_from_quotes, heston_price, implied_volatility
from ._textbook import ar1, local_level, square_root

__all__ = [
    "QuotePanel",
    "ar1",
    "heston",
    "heston_from_quotes",
    "heston_price",
    "implied_volatility",
    "local_level",
    "square_root",
]
