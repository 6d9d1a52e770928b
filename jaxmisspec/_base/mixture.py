"""The law of a standardised reading that may be bad: Cauchy with probability `share`, and else normal."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

Errors = Float[Any, "*shape"]


def _densities(square: Errors, share: float, xp: Any) -> tuple[Errors, Errors]:
    """Of a good and of a bad reading, each times its share and √(2π)."""
    # The limit keeps the derivatives finite, however wild the reading.
    square = xp.minimum(square, float(np.finfo(xp.result_type(square, 1.0)).max) ** (1 / 3))
    return (1 - share) * xp.exp(-square / 2), share * math.sqrt(2 / math.pi) / (1 + square)


def trust(square: Errors, share: float, xp: Any = jnp) -> Errors:
    """The probability that a reading is good, given its standardised error's square."""
    good, bad = _densities(square, share, xp)
    return good / (good + bad)


def density(square: Errors, share: float, xp: Any = jnp) -> Errors:
    """The density, times √(2π)."""
    good, bad = _densities(square, share, xp)
    return good + bad


def deviance(square: Errors, share: float, xp: Any = jnp) -> Errors:
    """−2 log of the density, less log 2π. With no bad readings it is the square."""
    return -2 * xp.log(density(square, share, xp)) if share else square


class Expectations(NamedTuple):
    """For a standard normal error e with trust w, for each unit of trust."""

    square: float  # The mean of (w e)²
    square_variance: float  # The variance of (w e)² − square · w
    location_information: float  # The deviance's bend in the mean, as a share of a Gaussian's
    scale_information: float  # The same in the variance


@functools.cache
def expectations(share: float) -> Expectations:
    error = np.linspace(-10, 10, 4001)
    chance, weight = np.exp(-(error**2) / 2), trust(error**2, share, np)
    chance /= chance @ weight
    square = chance @ (weight * error) ** 2
    pull = np.gradient(deviance(error**2, share, np), error) / 2
    values = (
        square,
        chance @ ((weight * error) ** 2 - square * weight) ** 2,
        chance @ np.gradient(pull, error),
        chance @ (error * np.gradient(error * pull, error)) / 2,
    )
    return Expectations(*map(float, values))
