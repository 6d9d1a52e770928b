"""The law of a standardised reading that may be bad: Cauchy with probability `share`, and else normal."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .backend import namespace, sigmoid, while_loop

Errors = Float[Any, "*shape"]

_EM_STEPS = 20
# A bad reading has at least this many times the variance of a good one.
_NARROWEST_BAD = 9


def _densities(square: Errors, share: float) -> tuple[Errors, Errors]:
    """Of a good and of a bad reading, each times its share and √(2π)."""
    xp = namespace(square)
    # The limit keeps the derivatives finite, however wild the reading.
    square = xp.minimum(square, float(np.finfo(xp.result_type(square, 1.0)).max) ** (1 / 3))
    return (1 - share) * xp.exp(-square / 2), share * math.sqrt(2 / math.pi) / (1 + square)


def trust(square: Errors, share: float) -> Errors:
    """The probability that a reading is good, given its standardised error's square."""
    good, bad = _densities(square, share)
    return good / (good + bad)


def density(square: Errors, share: float) -> Errors:
    """The density, times √(2π)."""
    good, bad = _densities(square, share)
    return good + bad


def deviance(square: Errors, share: float) -> Errors:
    """−2 log of the density, less log 2π. With no bad readings it is the square."""
    return -2 * namespace(square).log(density(square, share)) if share else square


def pull(error: Errors, share: float) -> Errors:
    """Half the derivative of `deviance` in the standardised error: the influence function."""
    if not share:
        return error
    weight = trust(error**2, share)
    return error * (weight + 2 * (1 - weight) / (1 + error**2))


def trust_derivative(error: Errors, share: float) -> Errors:
    """In the standardised error."""
    weight = trust(error**2, share)
    return weight * (1 - weight) * error * (2 / (1 + error**2) - 1)


def fitted_pull(error: Errors, scored: Any, share: float) -> Errors:
    """`pull` under the law that each channel's errors show: two normals, whose shares and widths EM fits."""
    xp, square = namespace(error), namespace(error).minimum(error**2, 1e12)

    def total(values: Errors) -> Errors:
        return xp.where(scored, values, 0).sum(axis=0, keepdims=True)

    def chance_of_bad(shares: Errors, narrow: Errors, wide: Errors) -> Errors:
        odds = xp.log(shares / (1 - shares) * (narrow / wide) ** 0.5) + square * (1 / narrow - 1 / wide) / 2
        return sigmoid(odds)

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        bad = chance_of_bad(*carry[1:])
        narrow = (total((1 - bad) * square) + 1) / (total(1 - bad) + 1)
        wide = xp.maximum(total(bad * square) / (total(bad) + 1e-6), _NARROWEST_BAD * narrow)
        return carry[0] + 1, (total(bad) / (counts + 1)).clip(1e-4, 0.5), narrow, wide

    counts = total(xp.ones_like(square))
    first = np.int32(0), *(xp.full_like(counts, value) for value in (share, 1, 100))
    _, shares, narrow, wide = while_loop(lambda carry: carry[0] < _EM_STEPS, improve, first, xp)
    bad = chance_of_bad(shares, narrow, wide)
    return error.clip(-1e6, 1e6) * (1 - bad + bad * narrow / wide)


class Expectations(NamedTuple):
    """For a standard normal error e with trust w, for each unit of trust."""

    square: float  # The mean of (w e)²
    square_variance: float  # The variance of (w e)² − square · w
    location_information: float  # The deviance's bend in the mean, as a share of a Gaussian's
    scale_information: float  # The same in the variance


@functools.cache
def expectations(share: float) -> Expectations:
    error = np.linspace(-10, 10, 4001)
    chance, weight = np.exp(-(error**2) / 2), trust(error**2, share)
    chance /= chance @ weight
    square = chance @ (weight * error) ** 2
    values = (
        square,
        chance @ ((weight * error) ** 2 - square * weight) ** 2,
        chance @ np.gradient(pull(error, share), error),
        chance @ (error * np.gradient(error * pull(error, share), error)) / 2,
    )
    return Expectations(*map(float, values))
