"""The base of all laws, with the integrals that a filter needs of any."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._base import linalg
from .._base.results import replaced
from . import _quadrature as quadrature
from ._quadrature import Conditioned, Number


class Tails(NamedTuple):
    """The chances of a reading below y, at y, and above y."""

    below: Any
    at: Any
    above: Any


class Range(NamedTuple):
    holds: Callable[[Any], Any]
    words: str


FINITE = Range(lambda value: abs(value) < math.inf, "finite")
POSITIVE = Range(lambda value: (value > 0) & (value < math.inf), "finite and above 0")


class Law(eqx.Module):
    """The law of a reading y, given its signal η. Subclass it for your own.

    Declare each argument as a field. The methods are written in JAX for one reading, and find each argument
    as a number on `self`, whatever the caller gave. The density should have one peak in the signal.

    Attributes:
        is_discrete: A class variable. True if the readings are whole numbers.
    """

    is_discrete: ClassVar[bool] = False
    # Whether the signal shows only in a reading's size, so that the tests must look at that.
    _sets_size: ClassVar[bool] = False
    _has_slow_cdf: ClassVar[bool] = True
    _ranges: ClassVar[dict[str, Range]] = {}

    @abc.abstractmethod
    def log_density(self, y: Number, signal: Number) -> Number:
        """The log of the density of y, or of its probability. It needs two derivatives in the signal."""

    @abc.abstractmethod
    def cdf(self, y: Number, signal: Number) -> Number:
        """The probability of a reading of at most y."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, signal: Number) -> Number:
        """One random reading."""

    @abc.abstractmethod
    def moments(self, signal: Number) -> tuple[Number, Number]:
        """The reading's mean and variance."""

    def support(self) -> tuple[Any, Any]:
        """The least and the greatest reading. The default is 0 and ∞ if discrete, and else −∞ and ∞."""
        return 0.0 if self.is_discrete else -math.inf, math.inf

    def information(self, signal: Number) -> Number:
        """The Fisher information about the signal in one reading. It need only be rough.

        The default is the mean's squared slope over the variance. Give your own if the signal sets no mean.
        """
        (_, variance), (slope, _) = jax.jvp(self._moments, (signal,), (jnp.ones_like(signal),))
        return linalg.divide(slope, variance, variance > 0) * slope

    def __check_init__(self) -> None:
        for name, value in self._arguments.items():
            if callable(value) or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
                continue
            array = np.asarray(value)
            if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
                raise TypeError(
                    f"{self._title(name)} must be a number, one for each channel, or a function (p, u), not "
                    f"{value!r:.60}. For one that changes by row, put it in `inputs` and read it from u."
                )
            if not np.all(self._range(name).holds(array)):
                raise ValueError(f"{self._title(name)} must be {self._range(name).words}, not {value!r}.")

    @classmethod
    def _has_slow_tails(cls) -> bool:
        return cls._has_slow_cdf and cls._tails is Law._tails

    def _title(self, name: str) -> str:
        return f"{type(self).__name__}'s {name}"

    def _range(self, name: str) -> Range:
        return self._ranges.get(name, FINITE)

    @property
    def _arguments(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self) if not field.metadata.get("static"))
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _with_each(self, change: Callable[[str, Any], Any]) -> "Law":
        """With `change(name, argument)` in place of each argument."""
        return replaced(self, **{name: change(name, value) for name, value in self._arguments.items()})

    def _accepts(self, y: Number) -> Bool[Array, ""]:
        least, most = self.support()
        return (y >= least) & (y <= most) & ((y == jnp.floor(y)) | (not self.is_discrete))

    def _on_readings(self) -> str:
        """On the host: which readings it takes, and the remedy."""
        least, most = map(float, self.support())
        kind = "whole numbers" if self.is_discrete else "readings"
        span = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        return f"{type(self).__name__} takes {kind} {span}. Correct the reading, or mark it with NaN."

    def _moments(self, signal: Number) -> tuple[Number, Number]:
        mean, variance = (jnp.asarray(moment, signal.dtype) for moment in self.moments(signal))
        return mean, variance

    def _log_density(self, y: Number, signal: Number) -> Number:
        return jnp.asarray(self.log_density(y, signal), signal.dtype)

    def _condition(self, y: Number, mean: Number, variance: Number) -> Conditioned:
        return quadrature.condition(functools.partial(self._log_density, y), mean, variance)

    def _locate(self, y: Number, guess: Number) -> tuple[Number, Number]:
        """The signal's mean and variance after a diffuse start and one reading. Infinite if it is no help.

        The prior is Jeffreys's: under a flat one, a count of 0 would leave no law.
        """
        tiny = float(np.finfo(guess.dtype).tiny)

        def log_density(signal: Number) -> Number:
            return self._log_density(y, signal) + jnp.log(self.information(signal) + tiny) / 2

        return quadrature.locate(log_density, guess)

    def _tails_given(self, y: Number, signal: Number) -> Tails:
        at = jnp.exp(self._log_density(y, signal)) if self.is_discrete else jnp.zeros_like(signal)
        cdf = _differentiable(lambda law, *rest: jnp.asarray(law.cdf(*rest), signal.dtype), self, y, signal)
        return Tails(jnp.maximum(cdf - at, 0), at, jnp.maximum(1 - cdf, 0))

    def _tails(self, y: Number, mean: Number, variance: Number, after: Conditioned) -> Tails:
        """Over the belief about the signal. The nodes crowd where the reading has put it."""
        sd = linalg.safe_sqrt(variance)
        centre = sd * after.score
        nodes, weights = quadrature.two_scales(centre, jnp.sqrt(after.kept), jnp.abs(centre) + 7)
        weights *= quadrature.normal_density(nodes)
        given = jax.vmap(self._tails_given, (None, 0))(y, mean + sd * nodes)
        below, above = jnp.sum(weights * given.below), jnp.sum(weights * given.above)
        at = jnp.exp(after.log_density) if self.is_discrete else jnp.zeros_like(mean)
        return from_one_side(above < below, jnp.minimum(below, above), at)

    def _predict(self, mean: Number, variance: Number) -> tuple[Number, Number]:
        """The reading's mean and variance, over the belief about the signal."""
        nodes, weights = (
            part.astype(mean.dtype) for part in (quadrature.EVEN_NODES, quadrature.EVEN_WEIGHTS)
        )
        means, variances = jax.vmap(self._moments)(mean + linalg.safe_sqrt(variance) * nodes)
        centre = jnp.sum(weights * means)
        return centre, jnp.sum(weights * (variances + (means - centre) ** 2))


def as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """`poisson` takes no other kind of key. With a batch of `rbg` keys, a rejection sampler never ends."""
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")


def from_one_side(is_above: Bool[Array, ""], tail: Number, at: Number) -> Tails:
    other = jnp.maximum(1 - tail - at, 0)
    return Tails(jnp.where(is_above, other, tail), at, jnp.where(is_above, tail, other))


def _differentiable(function: Callable[..., Number], *arguments: Any) -> Number:
    """The value, with differences for a derivative where JAX has none, as for the shapes of `betainc`."""
    leaves, structure = jax.tree.flatten(arguments)

    def of(values: list[Number]) -> Number:
        return function(*jax.tree.unflatten(structure, values))

    try:
        jax.eval_shape(lambda values: jax.jvp(of, (values,), (values,)), leaves)
    except (ValueError, TypeError, NotImplementedError):
        held = jax.lax.stop_gradient(leaves)
        value = total = of(held)
        for i, (leaf, fixed) in enumerate(zip(leaves, held, strict=True)):
            step = linalg.epsilon(fixed) ** 0.4 * jnp.where(fixed == 0, 1, jnp.abs(fixed))
            slope = (of([*held[:i], fixed + step, *held[i + 1 :]]) - value) / step
            total += jnp.where(jnp.isfinite(slope), slope, 0) * (leaf - fixed)
        return total
    return of(leaves)
