"""Laws of real numbers."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._base import linalg
from ._law import POSITIVE, Law, Range, Tails, from_one_side
from ._quadrature import Conditioned, Nodes, Number, normal_cdf, normal_density, stirling_error

_MIXTURE = np.linspace(0, 1, 40)
# In standard deviations. A limit further off than this changes no moment.
_FAR = 12.0


def _log_normal(error: Array, variance: Any) -> Array:
    return -(error**2 / variance + jnp.log(2 * math.pi * variance)) / 2


def _normal_tails(z: Number) -> Tails:
    return Tails(normal_cdf(z), jnp.zeros_like(z), normal_cdf(-z))


def _draw_normal(key: PRNGKeyArray, like: Number) -> Number:
    return jax.random.normal(key, jnp.shape(like), jnp.result_type(like))


class Normal(Law):
    """N(η, variance), for a Gaussian channel beside others that are not.

    Attributes:
        variance: Above 0.
    """

    variance: Any
    _has_slow_cdf: ClassVar[bool] = False
    _ranges: ClassVar[dict[str, Range]] = {"variance": POSITIVE}

    def log_density(self, y: Number, signal: Number) -> Number:
        return _log_normal(y - signal, self.variance)

    def cdf(self, y: Number, signal: Number) -> Number:
        return self._tails_given(y, signal).below

    def draw(self, key: PRNGKeyArray, signal: Number) -> Number:
        return signal + jnp.sqrt(self.variance) * _draw_normal(key, signal)

    def moments(self, signal: Number) -> tuple[Number, Number]:
        return signal, self.variance

    def _condition(self, y: Number, mean: Number, variance: Number) -> Conditioned:
        total = variance + self.variance
        return Conditioned(_log_normal(y - mean, total), (y - mean) / total, self.variance / total)

    def _locate(self, y: Number, guess: Number) -> tuple[Number, Number]:
        return y, self.variance

    def _tails_given(self, y: Number, signal: Number) -> Tails:
        return _normal_tails((y - signal) / jnp.sqrt(self.variance))

    def _tails(self, y: Number, mean: Number, variance: Number, after: Conditioned) -> Tails:
        return _normal_tails((y - mean) / jnp.sqrt(variance + self.variance))

    def _predict(self, mean: Number, variance: Number) -> tuple[Number, Number]:
        return mean, variance + self.variance


class StudentT(Law):
    """η plus `scale` times Student's t, for noise with heavy tails.

    Attributes:
        df: The degrees of freedom, above 0. At 2 or fewer a reading has an infinite variance.
        scale: Above 0. The noise's variance is scale² · df / (df − 2).
    """

    df: Any
    scale: Any
    _ranges: ClassVar[dict[str, Range]] = {"df": POSITIVE, "scale": POSITIVE}

    def log_density(self, y: Number, signal: Number) -> Number:
        return jax.scipy.stats.t.logpdf(y, self.df, signal, self.scale)

    def cdf(self, y: Number, signal: Number) -> Number:
        t = (y - signal) / self.scale
        tail = jax.scipy.special.betainc(self.df / 2, 0.5, self.df / (self.df + t**2)) / 2
        return jnp.where(t < 0, tail, 1 - tail)

    def draw(self, key: PRNGKeyArray, signal: Number) -> Number:
        return signal + self.scale * jax.random.t(key, self.df, jnp.shape(signal), jnp.result_type(signal))

    def moments(self, signal: Number) -> tuple[Number, Number]:
        factor = linalg.divide(self.df, self.df - 2, self.df > 2)
        return signal, jnp.where(self.df > 2, self.scale**2 * factor, jnp.inf)

    def information(self, signal: Number) -> Number:
        return (self.df + 1) / (self.df + 3) / self.scale**2

    def _mixture(self, error: Number, variance: Number) -> tuple[Nodes, Nodes]:
        """The noise as a mixture of Gaussians: their log weights and variances.

        Given each, the update is Kalman's. So the sum is right where the posterior has two modes.
        """
        shape, square = self.df / 2, error**2 / (variance + self.scale**2)
        margin = 14 / shape + jnp.sqrt(28 / shape)
        # An outlier draws on far wider ones.
        further = jnp.log1p((error / self.scale) ** 2 * (square / (square + self.df)) / self.df)
        least, most = (
            -jnp.minimum(margin + further, -0.4 * math.log(np.finfo(error.dtype).tiny)),
            jnp.log1p(margin),
        )
        log_precisions = least + (most - least) * _MIXTURE.astype(error.dtype)
        constant = 0.5 - shape * jnp.log1p(0.5 / shape) - stirling_error(shape)
        constant += jnp.log(
            shape * (most - least) * float(_MIXTURE[1]) / jnp.sqrt(2 * math.pi * (shape + 0.5))
        )
        log_weights = constant + shape * (log_precisions - jnp.expm1(log_precisions))
        return log_weights, self.scale**2 * jnp.exp(-log_precisions)

    def _condition(self, y: Number, mean: Number, variance: Number) -> Conditioned:
        log_weights, noises = self._mixture(y - mean, variance)
        totals = variance + noises
        scores = (y - mean) / totals
        logs = log_weights - scores * (y - mean) / 2
        top = jax.lax.stop_gradient(logs.max())
        weights = jnp.exp(logs - top) * jax.lax.rsqrt(2 * math.pi * totals)
        total = weights.sum()
        score = jnp.sum(weights * scores) / total
        kept = jnp.sum(weights * (noises / totals + variance * (scores - score) ** 2)) / total
        return Conditioned(top + jnp.log(total), score, kept)

    def _locate(self, y: Number, guess: Number) -> tuple[Number, Number]:
        return y, 1 / self.information(y)

    def _tails(self, y: Number, mean: Number, variance: Number, after: Conditioned) -> Tails:
        log_weights, noises = self._mixture(y - mean, variance)
        distance = jnp.where(y > mean, y - mean, mean - y)
        tail = jnp.sum(jnp.exp(log_weights) * normal_cdf(-distance * jax.lax.rsqrt(variance + noises)))
        return from_one_side(y > mean, tail, jnp.zeros_like(tail))

    def _predict(self, mean: Number, variance: Number) -> tuple[Number, Number]:
        return mean, variance + self.moments(mean)[1]


class Censored(Law):
    """N(η, variance), cut off at a limit (the Tobit model). A reading at a limit means "there or beyond".

    Attributes:
        variance: Above 0.
        lower: The least reading, such as a detection limit. None for no limit.
        upper: The greatest, such as where a sensor saturates.
    """

    variance: Any
    lower: Any = None
    upper: Any = None
    _has_slow_cdf: ClassVar[bool] = False
    _ranges: ClassVar[dict[str, Range]] = {
        "variance": POSITIVE,
        "lower": Range(lambda value: value < math.inf, "a number"),
        "upper": Range(lambda value: value > -math.inf, "a number"),
    }

    def __check_init__(self) -> None:
        are_known = all(isinstance(limit, (int, float, list, np.ndarray)) for limit in self.support())
        if are_known and not np.all(np.less(*self.support())):
            raise ValueError(f"Censored's lower must be below its upper, not {self.lower} and {self.upper}.")

    def support(self) -> tuple[Any, Any]:
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    def _slack(self, y: Number) -> Number:
        """A limit that the model computes may round otherwise than the one in the data."""
        return 8 * linalg.epsilon(jnp.asarray(y)) * jnp.abs(y)

    def _side(self, y: Number) -> Number:
        """−1 at the lower limit, 1 at the upper, and 0 between."""
        (lower, upper), slack = self.support(), self._slack(y)
        return jnp.where(y <= lower + slack, -1, jnp.where(y >= upper - slack, 1, jnp.zeros_like(y)))

    def _accepts(self, y: Number) -> Bool[Array, ""]:
        (lower, upper), slack = self.support(), self._slack(y)
        return (y >= lower - slack) & (y <= upper + slack)

    def _on_readings(self) -> str:
        lower, upper = map(float, self.support())
        return (
            f"Censored takes readings from {lower:g} to {upper:g}. Give one that was beyond a limit as that "
            "limit, with np.clip, or correct the limit."
        )

    def log_density(self, y: Number, signal: Number) -> Number:
        return self._condition(y, signal, jnp.zeros_like(signal)).log_density

    def cdf(self, y: Number, signal: Number) -> Number:
        tails = self._tails_given(y, signal)
        return tails.below + tails.at

    def draw(self, key: PRNGKeyArray, signal: Number) -> Number:
        return jnp.clip(signal + jnp.sqrt(self.variance) * _draw_normal(key, signal), *self.support())

    def moments(self, signal: Number) -> tuple[Number, Number]:
        return self._predict(signal, jnp.zeros_like(signal))

    def _limits(self, mean: Number, sd: Number) -> tuple[Number, Number]:
        """In standard deviations from the mean."""
        low, high = (jnp.clip(limit - mean, -_FAR * sd, _FAR * sd) / sd for limit in self.support())
        return low, high

    def information(self, signal: Number) -> Number:
        a, b = self._limits(signal, jnp.sqrt(self.variance))
        between = jnp.where(a > 0, normal_cdf(-a) - normal_cdf(-b), normal_cdf(b) - normal_cdf(a))
        ends = (normal_density(z) * (z + normal_density(z) / normal_cdf(z)) for z in (a, -b))
        return (between + sum(ends)) / self.variance

    def _condition(self, y: Number, mean: Number, variance: Number) -> Conditioned:
        side, total = self._side(y), variance + self.variance
        z = side * (mean - y) * jax.lax.rsqrt(total)
        log_chance = jax.scipy.special.log_ndtr(z)
        hazard = jnp.exp(_log_normal(z, 1.0) - log_chance)
        left = jnp.clip(1 - hazard * (hazard + z), 0, 1)
        return Conditioned(
            jnp.where(side == 0, _log_normal(y - mean, total), log_chance),
            jnp.where(side == 0, (y - mean) / total, side * hazard * jax.lax.rsqrt(total)),
            (self.variance + jnp.where(side == 0, 0, variance * left)) / total,
        )

    def _locate(self, y: Number, guess: Number) -> tuple[Number, Number]:
        return y, jnp.where(self._side(y) == 0, self.variance, jnp.inf)

    def _tails_given(self, y: Number, signal: Number) -> Tails:
        return self._tails(y, signal, jnp.zeros_like(signal), None)

    def _tails(self, y: Number, mean: Number, variance: Number, after: Any) -> Tails:
        side, (below, _, above) = (
            self._side(y),
            _normal_tails((y - mean) / jnp.sqrt(variance + self.variance)),
        )
        at = jnp.where(side < 0, below, jnp.where(side > 0, above, 0))
        return Tails(jnp.where(side < 0, 0, below), at, jnp.where(side > 0, 0, above))

    def _predict(self, mean: Number, variance: Number) -> tuple[Number, Number]:
        sd = jnp.sqrt(variance + self.variance)
        a, b = self._limits(mean, sd)
        below, above, at_a, at_b = normal_cdf(a), normal_cdf(-b), normal_density(a), normal_density(b)
        first = a * below + b * above + at_a - at_b
        second = 1 + (a**2 - 1) * below + (b**2 - 1) * above + a * at_a - b * at_b
        return jnp.clip(mean + sd * first, *self.support()), sd**2 * jnp.maximum(second - first**2, 0)


class Volatility(Law):
    """N(0, e^η), for returns whose log variance is the signal."""

    _sets_size: ClassVar[bool] = True
    _has_slow_cdf: ClassVar[bool] = False

    def log_density(self, y: Number, signal: Number) -> Number:
        return -(y**2 * jnp.exp(-signal) + signal + math.log(2 * math.pi)) / 2

    def cdf(self, y: Number, signal: Number) -> Number:
        return self._tails_given(y, signal).below

    def draw(self, key: PRNGKeyArray, signal: Number) -> Number:
        return jnp.exp(signal / 2) * _draw_normal(key, signal)

    def moments(self, signal: Number) -> tuple[Number, Number]:
        return jnp.zeros_like(signal), jnp.exp(signal)

    def information(self, signal: Number) -> Number:
        return jnp.full_like(signal, 0.5)

    def _locate(self, y: Number, guess: Number) -> tuple[Number, Number]:
        """From the moments of the log of χ²(1)."""
        log_square = 2 * jnp.log(jnp.where(y == 0, 1, jnp.abs(y)))
        return log_square + float(np.euler_gamma) + math.log(2), jnp.where(
            y == 0, jnp.inf, 0 * y + math.pi**2 / 2
        )

    def _tails_given(self, y: Number, signal: Number) -> Tails:
        return _normal_tails(y * jnp.exp(-signal / 2))

    def _predict(self, mean: Number, variance: Number) -> tuple[Number, Number]:
        return jnp.zeros_like(mean), jnp.exp(mean + variance / 2)
