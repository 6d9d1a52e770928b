"""The update for readings with a law: the Gaussian belief takes on the exact posterior's mean and variance.

The `Step` describes the Gaussian update that is equal to it: see `_pseudo_reading`.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._base import linalg
from .._base.linalg import divide, dot, matvec, outer
from ..laws._law import Law
from ..laws._quadrature import Number
from ..laws._quantiles import Signal
from . import diffuse, exact, square_root
from .batch_cond import only_if
from .linear import Channels, Dynamics, Linear, State
from .step import Carried, Step, _without_idle_margin, interpolation, moved
from .update import Surprise

# A reading that keeps more of the variance takes this much as a Gaussian one, and gives the rest back.
_MOST_KEPT = 1 - 2**-6
_NODES, _WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6


def _pseudo_reading(law: Law, mean: Number, variance: Number, score: Number) -> tuple[Number, Number]:
    """The error and the noise's variance of a Gaussian reading that moves the mean as this one does.

    The noise is the one that gives the law's expected information, so it is known before the reading, and
    the standardised error is the score over its standard deviation. In derivatives the pseudo-reading is
    held, as a real one is, and its noise follows the law's arguments alone.
    """
    held, spread = jax.lax.stop_gradient((mean, variance))
    informations = jax.vmap(law.information)(held + jnp.sqrt(spread) * _NODES.astype(mean.dtype))
    least = float(np.finfo(mean.dtype).tiny) ** 0.45
    noises = 1 / jnp.clip(informations, least, 1 / least).astype(mean.dtype)
    weights = _WEIGHTS.astype(mean.dtype) / (spread + noises)
    noise = jnp.sum(weights * noises) / jnp.sum(weights)
    return jax.lax.stop_gradient(score * (spread + noise)) - (mean - held), noise


def _absorb(belief: Any, law: Law, y: Number, value: Number, h: State, blur: Number, is_seen: Array) -> Any:
    """One channel. The belief's mean is the change so far, and `blur` is white noise on the signal."""
    mean, spread = value + dot(h, belief.mean), matvec(belief.cov, h)
    variance = dot(h, spread) + blur
    if isinstance(belief, square_root.Factored):
        loading = matvec(belief.root.T, h)
        spread, variance = spread + matvec(belief.root, loading), variance + dot(loading, loading)
    variance = jnp.where(variance < 0, 0, variance)
    after = law._condition(y, mean, variance)
    error, noise = _pseudo_reading(law, mean, variance, after.score)

    is_used, kept = is_seen & (variance > 0), jnp.where(after.kept < _MOST_KEPT, after.kept, _MOST_KEPT)
    change, back = spread * after.score, divide(after.kept - kept, variance, is_used)
    equal_noise, total, is_diffuse = blur + variance * kept / (1 - kept), variance + noise, None
    if belief.unknown is not None:
        is_diffuse, gain, factor, _ = diffuse.observe(belief.unknown, h)
        is_diffuse &= is_seen

        def locate() -> tuple[Number, Number]:
            centre, width = law._locate(y, jax.lax.stop_gradient(mean))
            return jnp.where(is_diffuse, centre, 0), jnp.where(is_diffuse, width, 1)

        centre, width = only_if(is_diffuse, locate, (jnp.zeros_like(y), jnp.ones_like(y)))
        tells = width < jnp.inf  # If not, the start stays diffuse, and the reading has a log density of 0.
        first = (tells, jnp.where(tells, centre - mean, 0), jnp.where(tells, width, 1))
        is_used, error, noise = jax.tree.map(
            functools.partial(jnp.where, is_diffuse), first, (is_used, error, noise)
        )
        change, back = jnp.where(is_diffuse, gain * error, change), jnp.where(is_diffuse, 0, back)
        equal_noise = jnp.where(is_diffuse, blur + noise, equal_noise)
        total = jnp.where(is_diffuse, jnp.where(tells, factor, 1 / (2 * math.pi)), total)

    updated = exact.gain_of_channel(
        belief, error, jnp.where(is_used, h, 0), jnp.where(is_used, equal_noise, 1)
    )[0]
    updated = updated._replace(
        mean=belief.mean + jnp.where(is_seen, change, 0), cov=updated.cov + back * outer(spread, spread)
    )
    surprise = Surprise(jnp.where(is_seen, error, 0), jnp.where(is_seen, total, 1), is_diffuse)
    return updated, (surprise, Signal(mean, variance, after), mean - value + error, blur + noise)


def condition(
    system: Dynamics,
    predicted: Carried,
    observation: Linear,
    y: Channels,
    u: PyTree,
    observed: Bool[Array, " channels"],
    offset: State | None = None,
) -> Step:
    """As `step.condition`. `observation` is the signal's, and its noise is what a straight line misses."""
    value, slope, blur = observation
    if offset is not None:
        value -= matvec(slope, offset)
    laws, y = system.laws(u).where(observed, y)
    start = predicted._replace(mean=jnp.zeros_like(predicted.mean))
    change, (surprise, signal, innovation, noise) = laws.scan(
        _absorb, start, y, value, slope, linalg.diagonal(blur), observed
    )
    mean, innovation = (
        moved(system, predicted.mean, change.mean, observed),
        jnp.where(observed, innovation, 0),
    )
    updated = change._replace(mean=mean, cov=_without_idle_margin(predicted.cov, change.cov, slope, noise))
    step = Step(
        predicted,
        updated,
        change.mean,
        observed,
        innovation,
        interpolation(innovation, slope, change.mean, noise, observed),
        surprise,
        slope,
        noise,
        jnp.all(jnp.isfinite(mean + linalg.diagonal(square_root.fold(change).cov))),
        prediction=value,
        signal=signal,
        blur=linalg.diagonal(blur),
    )
    return step._replace(is_sound=step.is_sound & jnp.isfinite(step.log_likelihood))
