"""Laws for readings that are not Gaussian, for a model's `observation_law`.

The model's `observation` then gives each channel's signal η, such as a log rate. Every argument of a law is
a number, an array with one for each channel, or a function `(p, u)` that gives either.
"""

from ._continuous import Censored, Normal, StudentT, Volatility
from ._counts import Binomial, NegativeBinomial, Poisson
from ._law import Law

__all__ = ["Binomial", "Censored", "Law", "NegativeBinomial", "Normal", "Poisson", "StudentT", "Volatility"]
