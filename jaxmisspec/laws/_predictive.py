"""The law of readings not yet seen: their moments and their bands."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg
from ._channels import ChannelLaws, Values
from ._law import Law, Tails
from ._quadrature import EVEN_NODES, EVEN_WEIGHTS, Number

_ORDERS = np.arange(1, 25)
_HERMITE = np.polynomial.hermite_e.hermevander(EVEN_NODES, _ORDERS[-1])[:, 1:] * EVEN_WEIGHTS[:, None]
_HERMITE /= np.sqrt([float(math.factorial(order)) for order in _ORDERS])
# A quantile is sought within sinh of this many standard deviations.
_REACH = 16.0


def _tails(law: Law, y: Number, mean: Number, variance: Number) -> Tails:
    return law._tails(y, mean, variance, law._condition(y, mean, variance))


def _quantile(law: Law, mean: Number, variance: Number, share: Number) -> Number:
    """The least reading with at least this share of the law at or below it."""
    centre, spread = law._predict(mean, variance)
    scale = jnp.sqrt(jnp.where(spread < jnp.inf, spread, variance + 1 / law.information(mean)))

    def reading(place: Number) -> Number:
        y = jnp.clip(centre + scale * jnp.sinh(place), *law.support())
        return jnp.floor(y) if law.is_discrete else y

    def halve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, steps = carry
        middle = (low + high) / 2
        tails = _tails(law, reading(middle), mean, variance)
        is_enough = jnp.where(share < 0.5, tails.below + tails.at >= share, tails.above <= 1 - share)
        is_enough = jnp.where(jnp.isnan(sum(tails)), middle > 0, is_enough)
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high), steps + 1

    def goes_on(carry: tuple[Array, ...]) -> Bool[Array, ""]:
        low, high, steps = carry
        # The first `low` may itself be the least count.
        is_settled = law.is_discrete & (reading(high) - reading(low) <= (low > -_REACH).astype(low.dtype))
        return ~is_settled & (steps < np.finfo(mean.dtype).nmant * 3 // 4 + 5)

    far = jnp.full_like(mean, _REACH)
    first: tuple[Any, ...] = (-far, far, np.int32(0))
    return reading(jax.lax.while_loop(goes_on, halve, first)[1])


class Predictive(NamedTuple):
    """Each channel's law over the belief about its signal, whose variance is infinite while it is diffuse."""

    laws: ChannelLaws
    mean: Values
    variance: Values

    @property
    def _finite(self) -> Values:
        return jnp.where(self.variance == jnp.inf, 0, jnp.maximum(self.variance, 0))

    def moments(self) -> tuple[Values, Values]:
        means, variances = self.laws.map(lambda law, *own: law._predict(*own), self.mean, self._finite)
        return means, jnp.where(self.variance == jnp.inf, jnp.inf, variances)

    def cov(self, of_signals: Float[Array, "channels channels"]) -> Float[Array, "channels channels"]:
        """Of one row's readings. Between channels it is Mehler's series in their signals' correlation."""
        own, sds = self.moments()[1], linalg.safe_sqrt(self._finite)
        if len(own) == 1:
            return own[None]

        def at(node: Any) -> Values:
            return self.laws.map(lambda law, signal: law._moments(signal)[0], self.mean + sds * node)

        means = jax.vmap(at)(EVEN_NODES.astype(own.dtype))
        terms = linalg.matmul(_HERMITE.T.astype(own.dtype), means - means[len(means) // 2][None])
        scales = linalg.outer(sds, sds)
        correlations = linalg.divide(jnp.where(scales > 0, of_signals, 0), scales, scales > 0)
        cov = jax.lax.scan(
            lambda later, term: (correlations * (later + linalg.outer(term, term)), None),
            jnp.zeros_like(scales),
            terms,
            reverse=True,
        )[0]
        return jnp.where(
            np.eye(len(own), dtype=bool), own[None], jnp.where(jnp.isinf(of_signals), of_signals, cov)
        )

    def interval(self, level: Number) -> tuple[Values, Values]:
        def limit(law: Law, mean: Number, variance: Number, share: Number, is_diffuse: Array) -> Number:
            least, most = (jnp.asarray(end, mean.dtype) for end in law.support())
            widest = jnp.where(share < 0.5, least, most)
            return jnp.where(is_diffuse, widest, _quantile(law, mean, variance, share))

        def side(share: Number) -> Values:
            shares = jnp.full_like(self.mean, share)
            return self.laws.map(limit, self.mean, self._finite, shares, self.variance == jnp.inf)

        lower, upper = jax.lax.map(side, jnp.stack([1 - level, 1 + level]) / 2)
        return lower, upper

    def holds(self, y: Values, level: float) -> Bool[Array, "*rows channels"]:
        """Whether each reading lies within `interval`."""
        laws, y = self.laws.where(~jnp.isnan(y), y)
        tails = laws.map(_tails, y, self.mean, self._finite)
        return jnp.minimum(tails.below, tails.above) + tails.at >= (1 - level) / 2
