"""The extended Kalman filter: one step, and the scan over all rows."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._base.linalg import Covariance
from .._base.status import Status, StatusCode, first_of, status_if, status_of_rows
from .._data.problem import Problem
from .._model.model import EKF
from .._model.system import System, linearize
from .._xla import fusion
from . import diffuse, factored
from .factored import Factored
from .update import Belief, Surprise, update, without_missing

Channels = Float[Array, " channels"]
Carried = TypeVar("Carried", Belief, Factored)

# Each predicted variance is raised by this many of its own rounding errors.
_MARGIN = 4


class Step(NamedTuple):
    """All that one row yields. XLA drops whatever the caller does not keep."""

    prior: Any  # A `Belief` or a `Factored`, as the step was given
    posterior: Any
    change: Float[Array, " states"]  # In the mean, before the constraint
    observed: Bool[Array, " channels"]
    innovation: Channels  # 0 where missing, as are the other residuals
    interpolation: Channels
    surprise: Surprise
    slope: Float[Array, "channels states"]
    noise: Covariance
    is_sound: Bool[Array, ""]

    @property
    def predicted(self) -> Belief:
        return factored.fold(self.prior)

    @property
    def updated(self) -> Belief:
        return factored.fold(self.posterior)

    @property
    def is_imprecise(self) -> Bool[Array, ""]:
        if not isinstance(self.prior, Factored):
            return jnp.zeros((), bool)
        return jnp.any(self.scored & factored.is_imprecise(self.prior, self.slope, self.surprise.variance))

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
        variance = noise - jnp.sum(linalg.matmul(self.slope, self.posterior.cov) * self.slope, axis=1)
        if isinstance(self.posterior, Factored):
            variance -= jnp.sum(linalg.matmul(self.slope, self.posterior.root) ** 2, axis=1)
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


def predict(system: System, belief: Carried, u: PyTree, is_first: Any) -> tuple[Carried, Bool[Array, ""]]:
    """The belief one row on, and whether the noise's variances were valid."""
    mean, slope = linearize(system.transition, belief.mean, u)
    noise = system.transition_cov(belief.mean, u)
    cov, unknown = linalg.congruence(slope, belief.cov) + linalg.dense(noise), belief.unknown
    if len(mean) > 1:
        # The margin keeps the matrix semidefinite through an update that removes most of it.
        cov *= (1 + _MARGIN * linalg.epsilon(cov) * np.eye(len(mean))).astype(cov.dtype)
    if unknown is not None:
        # The first row's state is the diffuse one, as in statsmodels, so the transition may be singular.
        unknown = jnp.where(is_first, jnp.eye(len(mean), dtype=mean.dtype), diffuse.transform(slope, unknown))
        cov = jnp.where(is_first, 0, cov)
    if isinstance(belief, Factored):
        belief = belief._replace(root=linalg.matmul(slope, belief.root))
    fields: dict[str, Any] = {"mean": mean, "cov": linalg.symmetrize(cov), "unknown": unknown}
    return belief._replace(**fields), jnp.all(linalg.diagonal(noise) >= 0)


def _without_idle_margin(
    before: Float[Array, "n n"], after: Float[Array, "n n"], slope: Float[Array, "m n"], noise: Channels
) -> Float[Array, "n n"]:
    """Takes `predict`'s margin back from each variance that the update hardly changed.

    Such a state forgets slowly, so its margins would add up: to 5% in 100,000 rows of float32. The margin
    stays where a sensor is precise enough to see it.
    """
    if len(after) == 1:
        return after
    margin, old = _MARGIN * linalg.epsilon(after), linalg.diagonal(before)
    is_unseen = jnp.all(256 * margin * slope**2 * old[None] <= noise[:, None], axis=0)
    is_idle = is_unseen[None] & (jnp.abs(after - before) < before / 128) & np.eye(len(after), dtype=bool)
    return jnp.where(is_idle, after * (1 - margin), after)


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
    system: System, method: EKF, belief: Carried, y: Channels, u: PyTree, is_first: Any, observed: Any = None
) -> Step:
    """Predict with this row's input, then update with its observation."""
    predicted, is_valid = predict(system, belief, u, is_first)
    observed = ~jnp.isnan(y) if observed is None else observed

    def update_around(x: Float[Array, " states"], offset: Float[Array, " states"] | None) -> Step:
        value, slope = linearize(system.observation, x, u)
        noise = system.observation_cov(x, u)
        innovation = system.residual(jnp.where(observed, y, 0), value)
        if offset is not None:
            innovation += linalg.matvec(slope, offset)
        innovation = jnp.where(observed, innovation, 0)
        if isinstance(predicted, Factored):
            change, surprise = factored.update(
                predicted, *without_missing(innovation, slope, noise, observed)
            )
        else:
            change, surprise = update(predicted, innovation, slope, noise, observed)
        mean, variances = system.constrain(predicted.mean + change.mean), linalg.diagonal(noise)
        residual = interpolation(innovation, slope, change.mean, noise, observed)
        channels_are_sound = (
            (surprise.variance > 0) & (surprise.variance < jnp.inf) & ~(observed & (variances < 0))
        )
        updated = change._replace(
            mean=mean, cov=_without_idle_margin(predicted.cov, change.cov, slope, variances)
        )
        is_finite = jnp.isfinite(mean + linalg.diagonal(factored.fold(change).cov))
        is_sound = is_valid & jnp.all(channels_are_sound) & jnp.all(is_finite)
        return Step(
            predicted, updated, change.mean, observed, innovation, residual, surprise, slope, noise, is_sound
        )

    if method.iterations == 1:
        return update_around(predicted.mean, None)
    # A loop, so that the observation is compiled once however many passes there are.
    once = jax.jit(update_around)

    def again(_: Any, carry: tuple[Step, Array]) -> tuple[Step, Array]:
        result = once(carry[0].posterior.mean, carry[1])
        return result, system.constrained_change(predicted.mean, result.change)

    blank = jax.tree.map(jnp.zeros_like, once.eval_shape(predicted.mean, predicted.mean))
    return jax.lax.fori_loop(
        0, method.iterations, again, (blank._replace(posterior=predicted), blank.change)
    )[0]


class Row(NamedTuple):
    y: Channels
    u: PyTree
    is_first: Bool[Array, ""] | None


class Loop(NamedTuple):
    """The arguments of the scan over all rows, which gives what is kept and whether each step was sound."""

    advance: Callable[..., tuple[Any, tuple[Any, Bool[Array, ""]]]]
    first: Any  # A `Belief` or a `Factored`
    rows: Row
    status_of_start: Status

    def status(self, is_sound: Bool[Array, " rows"]) -> Status:
        return first_of(self.status_of_start, status_of_rows(~is_sound, StatusCode.NOT_FINITE))


def loop_of(system: System, problem: Problem, keep: Callable[[Step], Any]) -> Loop:
    def advance(belief: Carried, row: Row, observed: Any = None) -> tuple[Carried, tuple[Any, Array]]:
        result = step(system, problem.method, belief, *row, observed)
        return result.posterior, (keep(result), result.is_sound)

    first, status = start(system)
    is_first = None if first.unknown is None else jnp.arange(len(problem.y)) == 0
    return Loop(advance, factored.where_it_helps(first), Row(problem.y, problem.inputs, is_first), status)


def scan_to_end(system: System, problem: Problem, keep: Callable[[Step], Any]) -> tuple[Any, Any, Status]:
    """Filter every row: the last `posterior`, what `keep` takes from each step, stacked, and the status."""
    loop = loop_of(system, problem, keep)
    last, (kept, is_sound) = fusion.as_one_kernel(lambda: jax.lax.scan(loop.advance, loop.first, loop.rows))
    return last, kept, loop.status(is_sound)


def scan(system: System, problem: Problem, keep: Callable[[Step], Any]) -> tuple[Any, Status]:
    return scan_to_end(system, problem, keep)[1:]


def observation_cov(
    belief: Belief | Factored, slope: Float[Array, "channels states"], noise: Covariance
) -> Float[Array, "channels channels"]:
    """S = H P Hᵀ + R."""
    cov = linalg.symmetrize(linalg.congruence(slope, belief.cov)) + linalg.dense(noise)
    if isinstance(belief, Factored):
        loadings = linalg.matmul(slope, belief.root)
        cov += linalg.matmul(loadings, loadings.T)
    return diffuse.total_cov(
        cov, None if belief.unknown is None else diffuse.transform(slope, belief.unknown)
    )


def state_cov(belief: Belief | Factored) -> Float[Array, "states states"]:
    """The covariance as users see it."""
    return diffuse.total_cov(factored.fold(belief).cov, belief.unknown)


def status_of_precision(y: Float[Array, "rows channels"], variances: Float[Array, "rows channels"]) -> Status:
    """Flags data whose rounding error passes a twentieth of the sd of their prediction error."""
    return status_if(jnp.any((20 * linalg.epsilon(y) * y) ** 2 > variances), StatusCode.LOW_PRECISION)
