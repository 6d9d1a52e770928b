"""Integrals over one signal, whose belief is N(mean, variance)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg

Number = Float[Array, ""]
Nodes = Float[Array, " nodes"]
OfSignal = Callable[[Number], Number]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
_MOST_STEPS = 200
_SPREAD = np.linspace(-1, 1, 48)
# Even steps, which unlike Hermite's nodes resolve a logistic curve under a wide belief.
EVEN_NODES = np.linspace(-9, 9, 64)
EVEN_WEIGHTS = np.exp(-(EVEN_NODES**2) / 2) / np.exp(-(EVEN_NODES**2) / 2).sum()


class Conditioned(NamedTuple):
    """What a reading does to the belief about its signal."""

    log_density: Any  # Of the reading, over that belief
    score: Any  # Its derivative in the mean. The mean moves by this times the variance
    kept: Any  # The share of the variance that is left. It can pass 1 if the law has heavy tails


def _slope_and_bend(log_density: OfSignal, signal: Number) -> tuple[Number, Number]:
    def slope(at: Number) -> Number:
        return jax.jvp(log_density, (at,), (jnp.ones_like(at),))[1]

    first, second = jax.jvp(slope, (signal,), (jnp.ones_like(signal),))
    return first, jnp.maximum(-second, 0)


def _mode(log_density: OfSignal, mean: Number, unit: Any, ridge: int) -> tuple[Number, Bool[Array, ""]]:
    """The a at which the slope at mean + unit · a is ridge · a, and whether there is one.

    Newton's steps, halved inside a bracket where they leave it or crawl, as they do along an exponential.
    """

    def newton(a: Number) -> tuple[Number, Number]:
        slope, bend = _slope_and_bend(log_density, mean + unit * a)
        return slope - ridge * a, unit * bend + ridge

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        a, low, high, last, steps, _ = carry
        excess, stiffness = jax.lax.stop_gradient(newton(a))
        is_short = jnp.where(jnp.isnan(excess), a < 0, excess > 0)  # An overflow lies beyond the mode.
        low, high = jnp.where(is_short, a, low), jnp.where(is_short, high, a)
        step = excess / stiffness
        is_there = (unit * excess * step < 1e-4) & (
            jnp.abs(unit * step) < 1e-2 * (1 + jnp.abs(mean + unit * a))
        )
        is_quick = (a + step > low) & (a + step < high) & ((steps == 0) | (jnp.abs(step) < jnp.abs(last) / 2))
        # In asinh of the signal's move, so that a first step of e⁵⁰ is undone in a few.
        middle = jnp.sinh((jnp.arcsinh(unit * low) + jnp.arcsinh(unit * high)) / 2) / unit
        onward = jnp.where(is_short, 1, -1) * jnp.where(steps == 0, 1 / unit, 2 * jnp.abs(last))
        safe = jax.lax.stop_gradient(jnp.where(jnp.isfinite(high - low), middle - a, onward))
        step = jnp.where(is_quick | is_there, step, safe)
        return a + step, low, high, step, steps + 1, is_there

    zero = jnp.zeros_like(mean)
    first: tuple[Any, ...] = (zero, zero - jnp.inf, zero + jnp.inf, zero, np.int32(0), np.False_)
    a, *_, is_found = jax.lax.while_loop(
        lambda carry: ~carry[5] & (carry[4] < _MOST_STEPS) & jnp.isfinite(carry[0]),
        advance,
        first,
    )
    # The loop has no derivative. One more step gives the mode's.
    excess, stiffness = newton(jnp.where(is_found, a, 0))
    return jnp.where(is_found, a + excess / stiffness, 0), is_found


def _hermite(logs: Nodes) -> tuple[Number, Number, Number]:
    """From a density's logarithms at the nodes: the log of its mass over √(2π), its mean and variance."""
    nodes, logs = _NODES.astype(logs.dtype), logs + _LOG_WEIGHTS.astype(logs.dtype)
    top = jax.lax.stop_gradient(logs.max())
    weights = jnp.exp(logs - top)
    total = weights.sum()
    centre = jnp.sum(weights * nodes) / total
    return top + jnp.log(total), centre, jnp.sum(weights * nodes**2) / total - centre**2


def condition(log_density: OfSignal, mean: Number, variance: Number) -> Conditioned:
    """By Gauss-Hermite nodes around the posterior's mode. Nodes around the prior would miss a sharp law."""
    score, is_found = _mode(log_density, mean, variance, 1)
    mode, nodes = mean + variance * score, _NODES.astype(mean.dtype)
    bend = _slope_and_bend(log_density, mode)[1]
    shrink, base = 1 / (1 + variance * bend), -variance * score**2 / 2
    # Where the signal is all but known the nodes show only rounding, and Laplace's method is exact.
    is_known = variance * (bend + score**2) < linalg.epsilon(mean) ** 0.5
    wide = jnp.where(is_known, 1, variance)
    width = jnp.where(is_known, 0, jnp.sqrt(wide * shrink))
    logs = jax.vmap(log_density)(mode + width * nodes) - score * width * nodes
    log_mass, centre, spread = _hermite(logs - jnp.where(is_known, 1, shrink) * nodes**2 / 2)
    log_mass = jnp.where(is_found, log_mass + base + jnp.log(shrink) / 2, jnp.nan)
    return Conditioned(log_mass, score + centre * width / wide, shrink * spread)


def locate(log_density: OfSignal, guess: Number) -> tuple[Number, Number]:
    """The mean and the variance of a density. If it has no mode, the guess and infinity."""
    shift, is_found = _mode(log_density, guess, 1.0, 0)
    bend = _slope_and_bend(log_density, guess + shift)[1]
    is_found &= bend > 0
    width = jax.lax.rsqrt(jnp.where(is_found, bend, 1))
    _, centre, spread = _hermite(jax.vmap(log_density)(guess + shift + width * _NODES.astype(guess.dtype)))
    return guess + shift + is_found * width * centre, jnp.where(is_found, width**2 * spread, jnp.inf)


def two_scales(centre: Number, width: Number, reach: Number) -> tuple[Nodes, Nodes]:
    """Nodes and weights for a function with a feature of this width, and tails that reach far further.

    They stay put in derivatives, or the rule's own error would have a large one where the width is small.
    """
    centre, width, reach = jax.lax.stop_gradient((centre, width, reach))
    most = jnp.arcsinh(reach / width)
    growth = jnp.exp(most * _SPREAD.astype(centre.dtype))
    spacing = most * float(_SPREAD[1] - _SPREAD[0])
    return centre + width / 2 * (growth - 1 / growth), spacing * width / 2 * (growth + 1 / growth)


def normal_density(z: Array) -> Array:
    return jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def normal_cdf(z: Array) -> Array:
    return jax.lax.erfc(-z / math.sqrt(2)) / 2


def stirling_error(count: Array) -> Array:
    """log(count!) less z log z − z + ½ log 2π, at z = count + ½. With it no large terms need cancel."""
    small, z = jnp.minimum(count, 15), count + 0.5
    direct = (
        jax.lax.lgamma(small + 1) - (small + 0.5) * (jnp.log(small + 0.5) - 1) - math.log(2 * math.pi) / 2
    )
    series = (-1 / 24 + (7 / 2880 + (-31 / 40320 + 127 / 215040 / z**2) / z**2) / z**2) / z
    return jnp.where(count < 15, direct, series)
