"""Ready-made models."""

from ._heston import QuotePanel, heston, heston_from_quotes, heston_price, implied_volatility
from ._structural import structural
from ._textbook import ar1, local_level, square_root
from ._tracking import constant_velocity
from ._with_laws import sir, stochastic_volatility

__all__ = [
    "QuotePanel",
    "ar1",
    "constant_velocity",
    "heston",
    "heston_from_quotes",
    "heston_price",
    "implied_volatility",
    "local_level",
    "sir",
    "square_root",
    "stochastic_volatility",
    "structural",
]
