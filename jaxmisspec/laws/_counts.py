"""Laws of whole numbers. Their densities are written so that counts in the millions lose no digits."""

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from . import _quadrature as quadrature
from ._law import POSITIVE, Law, Range, Tails, as_threefry, from_one_side
from ._quadrature import Conditioned, Number, stirling_error

# JAX draws a Poisson count in float32, which distorts it from about here on.
_LARGEST_EXACT_MEAN = 2000.0


def _floats(*values: Any) -> list[Array]:
    """All in the type of the last, which is the signal."""
    dtype = jnp.result_type(values[-1] * 1.0)
    return [jnp.asarray(value, dtype) for value in values]


def _log_binomial(successes: Number, failures: Number, log_odds: Number) -> Number:
    is_swapped = successes > failures
    few, many = jnp.where(is_swapped, failures, successes), jnp.where(is_swapped, successes, failures)
    total, shift = (
        few + many,
        jnp.where(is_swapped, -log_odds, log_odds) - jnp.log((few + 0.5) / (many + 0.5)),
    )
    at_peak = (
        jnp.log((total + 0.5) / (many + 0.5) / (2 * math.pi * (few + 0.5))) / 2
        + (0.5 - total * jnp.log1p(0.5 / (total + 0.5)))
        + (stirling_error(total) - stirling_error(few) - stirling_error(many))
    )
    near = jnp.where(shift < 60, shift, 60)
    return (
        at_peak
        + few * shift
        - total * (jnp.log1p((few + 0.5) / (total + 1) * jnp.expm1(near)) + (shift - near))
    )


def _draw_poisson(key: PRNGKeyArray, mean: Number) -> Number:
    keys = jax.random.split(as_threefry(key))
    is_small, z = mean < _LARGEST_EXACT_MEAN, jax.random.normal(keys[0], mean.shape, mean.dtype)
    small = jax.random.poisson(keys[1], jnp.where(is_small, mean, 0)).astype(mean.dtype)
    return jnp.where(is_small, small, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6))  # Cornish-Fisher


class _Count(Law):
    """A count is at most k just when its signal is below a random threshold, whose density is plain.

    So the chance of a tail needs no incomplete gamma or beta function, which is slow for large counts.
    """

    is_discrete: ClassVar[bool] = True

    @abc.abstractmethod
    def _threshold(self, k: Number, signal: Number) -> tuple[Number, Number]:
        """The log of its density over the probability of k, and the rate at which its longer tail falls."""

    def _tails(self, y: Number, mean: Number, variance: Number, after: Conditioned) -> Tails:
        is_above = after.score > 0
        is_empty = jnp.where(is_above, y >= self.support()[1], y == 0)
        k = jnp.where(is_empty, 0, jnp.where(is_above, y, y - 1))
        rate = jnp.maximum(self._threshold(k, mean)[1], 1e-3)
        blur = 1e-5 / jnp.maximum(rate, 1)  # Lets the nodes resolve a signal that is known
        width = jnp.sqrt(variance * after.kept + blur)
        reach = 14 / rate + 8 / jnp.sqrt(rate) + 4 * width
        nodes, weights = quadrature.two_scales(mean + variance * after.score, width, reach)
        density = jnp.exp(self.log_density(k, nodes) + self._threshold(k, nodes)[0])
        passes = quadrature.normal_cdf(
            jnp.where(is_above, 1, -1) * (mean - nodes) / jnp.sqrt(variance + blur)
        )
        tail = jnp.where(is_empty, 0, jnp.sum(weights * density * passes))
        return from_one_side(is_above, tail, jnp.exp(after.log_density))


class Poisson(_Count):
    """Counts of mean e^η."""

    def log_density(self, y: Number, signal: Number) -> Number:
        y, signal = _floats(y, signal)
        shift = signal - jnp.log(y + 0.5)
        at_peak = -jnp.log(2 * math.pi * (y + 0.5)) / 2 - stirling_error(y)
        return at_peak + y * shift - (y + 0.5) * jnp.expm1(shift)

    def cdf(self, y: Number, signal: Number) -> Number:
        y, signal = _floats(y, signal)
        return jax.scipy.special.gammaincc(y + 1, jnp.exp(signal))

    def draw(self, key: PRNGKeyArray, signal: Number) -> Number:
        return _draw_poisson(key, jnp.exp(signal))

    def moments(self, signal: Number) -> tuple[Number, Number]:
        return jnp.exp(signal), jnp.exp(signal)

    def _locate(self, y: Number, guess: Number) -> tuple[Number, Number]:
        return jax.scipy.special.digamma(y + 0.5), jax.scipy.special.polygamma(1, y + 0.5)

    def _threshold(self, k: Number, signal: Number) -> tuple[Number, Number]:
        return signal, k + 1

    def _predict(self, mean: Number, variance: Number) -> tuple[Number, Number]:
        rate = jnp.exp(mean + variance / 2)
        return rate, rate + rate**2 * jnp.expm1(variance)


class NegativeBinomial(_Count):
    """Counts of mean e^η, with variance mean + mean² / dispersion.

    Attributes:
        dispersion: Above 0. The larger it is, the nearer the law is to Poisson's.
    """

    dispersion: Any
    _ranges: ClassVar[dict[str, Range]] = {"dispersion": POSITIVE}

    def log_density(self, y: Number, signal: Number) -> Number:
        y, size, signal = _floats(y, self.dispersion, signal)
        return _log_binomial(y, size, signal - jnp.log(size)) - jnp.log1p(y / size)

    def cdf(self, y: Number, signal: Number) -> Number:
        y, size, signal = _floats(y, self.dispersion, signal)
        return jax.scipy.special.betainc(size, y + 1, jax.nn.sigmoid(jnp.log(size) - signal))

    def draw(self, key: PRNGKeyArray, signal: Number) -> Number:
        (size, signal), keys = _floats(self.dispersion, signal), jax.random.split(key)
        factor = jax.random.gamma(keys[0], size, signal.shape, signal.dtype) / size
        return _draw_poisson(keys[1], jnp.exp(signal) * factor)

    def moments(self, signal: Number) -> tuple[Number, Number]:
        mean = jnp.exp(signal)
        return mean, mean + mean**2 / self.dispersion

    def information(self, signal: Number) -> Number:
        return self.dispersion * jax.nn.sigmoid(signal - jnp.log(self.dispersion))

    def _threshold(self, k: Number, signal: Number) -> tuple[Number, Number]:
        size = self.dispersion
        return jnp.log(size + k) + jax.nn.log_sigmoid(signal - jnp.log(size)), jnp.minimum(k + 1, size)

    def _predict(self, mean: Number, variance: Number) -> tuple[Number, Number]:
        rate = jnp.exp(mean + variance / 2)
        return rate, rate + rate**2 * (jnp.expm1(variance) + jnp.exp(variance) / self.dispersion)


class Binomial(_Count):
    """The successes in some trials. η is the log odds of a success.

    Attributes:
        trials: A whole number. For one that changes by row, give a function such as
            `lambda p, u: u["tested"]`.
    """

    trials: Any
    _ranges: ClassVar[dict[str, Range]] = {
        "trials": Range(lambda value: (value >= 0) & (value % 1 == 0), "a whole number of at least 0")
    }

    def log_density(self, y: Number, signal: Number) -> Number:
        y, trials, signal = _floats(y, self.trials, signal)
        return _log_binomial(y, trials - y, signal)

    def cdf(self, y: Number, signal: Number) -> Number:
        y, trials, signal = _floats(y, self.trials, signal)
        cdf = jax.scipy.special.betainc(jnp.maximum(trials - y, 1), y + 1, jax.nn.sigmoid(-signal))
        return jnp.where(y >= trials, 1, cdf)

    def draw(self, key: PRNGKeyArray, signal: Number) -> Number:
        trials, signal = _floats(self.trials, signal)
        return jax.random.binomial(key, trials, jax.nn.sigmoid(signal), dtype=signal.dtype)

    def moments(self, signal: Number) -> tuple[Number, Number]:
        return self.trials * jax.nn.sigmoid(signal), self.information(signal)

    def support(self) -> tuple[Any, Any]:
        return 0.0, self.trials

    def information(self, signal: Number) -> Number:
        return self.trials * jax.nn.sigmoid(signal) * jax.nn.sigmoid(-signal)

    def _on_readings(self) -> str:
        return (
            f"Binomial takes the number of successes, a whole number from 0 to its trials, here "
            f"{float(self.trials):g}. Correct the reading or `trials`, or mark the reading with NaN. "
            "Multiply a proportion by its trials, and round it."
        )

    def _locate(self, y: Number, guess: Number) -> tuple[Number, Number]:
        shapes = jnp.stack([y, self.trials - y]) + 0.5
        means, variances = jax.scipy.special.digamma(shapes), jax.scipy.special.polygamma(1, shapes)
        return means[0] - means[1], jnp.where(self.trials > 0, variances.sum(), jnp.inf)

    def _threshold(self, k: Number, signal: Number) -> tuple[Number, Number]:
        failures = jnp.maximum(self.trials - k, 1)
        return jnp.log(failures) + jax.nn.log_sigmoid(signal), jnp.minimum(k + 1, failures)
