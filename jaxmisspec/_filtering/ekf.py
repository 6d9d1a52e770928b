"""The extended Kalman filter: one step, and the scan over all rows."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core import fusion, linalg
from .._core.linalg import Covariance
from .._core.model import EKF
from .._core.problem import Problem
from .._core.status import Status, StatusCode, first_of, status_if, status_of_rows
from .._core.system import System, linearize
from . import diffuse
from .update import Belief, Surprise, update

Channels = Float[Array, " channels"]


class Step(NamedTuple):
    """All that one row yields. XLA drops whatever the caller does not keep."""

    predicted: Belief
    updated: Belief
    observed: Bool[Array, " channels"]
    innovation: Channels  # 0 where missing, as are the other residuals
    interpolation: Channels
    surprise: Surprise
    slope: Float[Array, "channels states"]
    noise: Covariance
    is_sound: Bool[Array, ""]

    @property
    def scored(self) -> Bool[Array, " channels"]:
        """The residuals that say something about the model: observed, and not spent on a diffuse start."""
        is_diffuse = self.surprise.is_diffuse
        return self.observed if is_diffuse is None else self.observed & ~is_diffuse

    @property
    def standardized(self) -> Channels:
        value = self.surprise.error * jax.lax.rsqrt(self.surprise.variance)
        return value if self.surprise.is_diffuse is None else jnp.where(self.scored, value, 0)

    @property
    def scaled_interpolation(self) -> Channels:
        """ζ over its standard deviation. A channel with no noise has no ζ, and gives `standardized`."""
        noise = linalg.diagonal(self.noise)
        variance = noise - jnp.sum(linalg.matmul(self.slope, self.updated.cov) * self.slope, axis=1)
        is_usable = self.observed & (noise > 0) & (variance > linalg.epsilon(noise) ** 0.6 * noise)
        scaled = self.interpolation * jax.lax.rsqrt(jnp.where(is_usable, variance, 1))
        return jnp.where(is_usable, scaled, self.standardized)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        error, variance, is_diffuse = self.surprise
        square = error**2 / variance if is_diffuse is None else jnp.where(is_diffuse, 0, error**2 / variance)
        return -0.5 * jnp.sum(jnp.where(self.observed, square + jnp.log(variance) + math.log(2 * math.pi), 0))


def start(system: System) -> tuple[Belief, Status]:
    """The belief about x_0. Pass `is_first=True` to the step that follows."""
    if system.states > linalg.MOST_FUSED_STATES:
        fusion.decline()
    cov, status = system.initial_cov()
    return Belief(system.initial_mean, cov, cov if system.start == "diffuse" else None), status


def predict(system: System, belief: Belief, u: PyTree, is_first: Any) -> tuple[Belief, Bool[Array, ""]]:
    """The belief one row on, and whether the noise's variances were valid."""
    mean, slope = linearize(system.transition, belief.mean, u)
    noise = system.transition_cov(belief.mean, u)
    cov, unknown = linalg.congruence(slope, belief.cov) + linalg.dense(noise), belief.unknown
    if len(mean) > 1:
        # Raising each variance by a few of its own rounding errors keeps the matrix semidefinite.
        cov *= (1 + 4 * linalg.epsilon(cov) * np.eye(len(mean))).astype(cov.dtype)
    if unknown is not None:
        # The first row's state is the diffuse one, as in statsmodels, so the transition may be singular.
        unknown = jnp.where(is_first, jnp.eye(len(mean), dtype=mean.dtype), diffuse.transform(slope, unknown))
        cov = jnp.where(is_first, 0, cov)
    return Belief(mean, linalg.symmetrize(cov), unknown), jnp.all(linalg.diagonal(noise) >= 0)


def interpolation(
    innovation: Channels,
    slope: Float[Array, "channels states"],
    change: Array,
    noise: Covariance,
    observed: Array,
) -> Channels:
    """ζ = R S⁻¹ v, with no inverse. It is exactly zero in a channel that has no noise."""
    return jnp.where(observed & (linalg.diagonal(noise) != 0), innovation - linalg.matvec(slope, change), 0)


def step(
    system: System, method: EKF, belief: Belief, y: Channels, u: PyTree, is_first: Any, observed: Any = None
) -> Step:
    """Predict with this row's input, then update with its observation."""
    predicted, is_valid = predict(system, belief, u, is_first)
    observed = ~jnp.isnan(y) if observed is None else observed

    def update_around(x: Float[Array, " states"]) -> Step:
        value, slope = linearize(system.observation, x, u)
        noise = system.observation_cov(x, u)
        innovation = system.residual(jnp.where(observed, y, 0), value)
        if x is not predicted.mean:
            innovation -= linalg.matvec(slope, predicted.mean - x)
        innovation = jnp.where(observed, innovation, 0)
        change, surprise = update(predicted, innovation, slope, noise, observed)
        mean, variances = system.constrain(predicted.mean + change.mean), linalg.diagonal(noise)
        residual = interpolation(innovation, slope, change.mean, noise, observed)
        channels_are_sound = (
            (surprise.variance > 0) & (surprise.variance < jnp.inf) & ~(observed & (variances < 0))
        )
        is_sound = (
            is_valid & jnp.all(channels_are_sound) & jnp.all(jnp.isfinite(mean + linalg.diagonal(change.cov)))
        )
        updated = change._replace(mean=mean)
        return Step(predicted, updated, observed, innovation, residual, surprise, slope, noise, is_sound)

    if method.iterations == 1:
        return update_around(predicted.mean)
    # A loop, so that the observation is compiled once however many passes there are.
    once = jax.jit(update_around)
    blank = jax.tree.map(jnp.zeros_like, once.eval_shape(predicted.mean))
    first = blank._replace(updated=predicted)
    return jax.lax.fori_loop(0, method.iterations, lambda _, last: once(last.updated.mean), first)


class Row(NamedTuple):
    y: Channels
    u: PyTree
    is_first: Bool[Array, ""] | None


class Loop(NamedTuple):
    """The arguments of the scan over all rows, which gives what is kept and whether each step was sound."""

    advance: Callable[..., tuple[Belief, tuple[Any, Bool[Array, ""]]]]
    first: Belief
    rows: Row
    status_of_start: Status

    def status(self, is_sound: Bool[Array, " rows"]) -> Status:
        return first_of(self.status_of_start, status_of_rows(~is_sound, StatusCode.NOT_FINITE))


def loop_of(system: System, problem: Problem, keep: Callable[[Step], Any]) -> Loop:
    def advance(belief: Belief, row: Row, observed: Any = None) -> tuple[Belief, tuple[Any, Array]]:
        result = step(system, problem.method, belief, *row, observed)
        return result.updated, (keep(result), result.is_sound)

    first, status = start(system)
    is_first = None if first.unknown is None else jnp.arange(len(problem.y)) == 0
    return Loop(advance, first, Row(problem.y, problem.inputs, is_first), status)


def scan_to_end(system: System, problem: Problem, keep: Callable[[Step], Any]) -> tuple[Belief, Any, Status]:
    """Filter every row: the last belief, what `keep` takes from each step, stacked, and the status."""
    loop = loop_of(system, problem, keep)
    last, (kept, is_sound) = fusion.as_one_kernel(lambda: jax.lax.scan(loop.advance, loop.first, loop.rows))
    return last, kept, loop.status(is_sound)


def scan(system: System, problem: Problem, keep: Callable[[Step], Any]) -> tuple[Any, Status]:
    return scan_to_end(system, problem, keep)[1:]


def observation_cov(
    belief: Belief, slope: Float[Array, "channels states"], noise: Covariance
) -> Float[Array, "channels channels"]:
    """S = H P Hᵀ + R."""
    cov = linalg.symmetrize(linalg.congruence(slope, belief.cov)) + linalg.dense(noise)
    return diffuse.total_cov(
        cov, None if belief.unknown is None else diffuse.transform(slope, belief.unknown)
    )


def status_of_precision(y: Float[Array, "rows channels"], variances: Float[Array, "rows channels"]) -> Status:
    """Flags data whose rounding error passes a twentieth of the sd of their prediction error."""
    return status_if(jnp.any((20 * linalg.epsilon(y) * y) ** 2 > variances), StatusCode.LOW_PRECISION)
