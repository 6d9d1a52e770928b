"""One row of a filter, once the model's functions are linear."""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._base.linalg import Covariance
from ..laws._quantiles import Signal
from . import diffuse, exact, robust, square_root
from .linear import Channels, Dynamics, Linear, State
from .square_root import Factored
from .update import Belief, Surprise, update, without_missing

Carried = TypeVar("Carried", Belief, Factored)

# Each predicted variance is raised by this many of its own rounding errors.
_MARGIN = 4
_SCORED_FROM = ("observed", "surprise", "density", "signal")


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
    # With outliers, those of each reading's `Judgement`.
    trust: Channels | None = None
    density: Channels | None = None
    transition: Float[Array, "states states"] | None = None  # The Jacobian of the prediction that led here
    prediction: Channels | None = None  # Of each reading, observed or not
    # The exact readings that differ from what was known. None if the model has none.
    contradictions: Bool[Array, " channels"] | None = None
    # Under a law, the fields above are those of a pseudo-reading of the signal, and these are the real one's.
    signal: Signal | None = None
    blur: Channels | None = None  # The signal's variance that the state does not explain, a part of `noise`

    @property
    def predicted(self) -> Belief:
        return square_root.fold(self.prior)

    @property
    def updated(self) -> Belief:
        return square_root.fold(self.posterior)

    @property
    def is_imprecise(self) -> Bool[Array, ""]:
        if not isinstance(self.prior, Factored):
            return jnp.zeros((), bool)
        return jnp.any(self.scored & square_root.is_imprecise(self.prior, self.slope, self.surprise.variance))

    @property
    def scored(self) -> Bool[Array, " channels"]:
        """The residuals that test the model: not missing, known, or spent on a diffuse start."""
        is_diffuse = self.surprise.is_diffuse
        return self.observed if is_diffuse is None else self.observed & ~is_diffuse

    @property
    def standardized(self) -> Channels:
        value = self.surprise.error * jax.lax.rsqrt(self.surprise.variance)
        return value if self.surprise.is_diffuse is None else jnp.where(self.scored, value, 0)

    @property
    def believed_squares(self) -> Channels:
        """Of `standardized`, and what is expected of them where a reading is missing or not believed."""
        excess = jnp.where(self.scored, self.standardized**2 - 1, 0)
        return 1 + (excess if self.trust is None else self.trust * excess)

    @property
    def scaled_interpolation(self) -> Channels:
        """ζ over its standard deviation. A channel with no noise has no ζ, and gives `standardized`."""
        if self.density is not None:  # After an update that may not be believed, ζ has no known variance.
            return self.standardized
        noise = linalg.diagonal(self.noise)
        variance = noise - jnp.sum(linalg.matmul(self.slope, self.posterior.cov) * self.slope, axis=1)
        if isinstance(self.posterior, Factored):
            variance -= jnp.sum(linalg.matmul(self.slope, self.posterior.root) ** 2, axis=1)
        is_usable = self.observed & (noise > 0) & (variance > linalg.epsilon(noise) ** 0.6 * noise)
        scaled = self.interpolation * jax.lax.rsqrt(jnp.where(is_usable, variance, 1))
        return jnp.where(is_usable, scaled, self.standardized)

    @property
    def log_densities(self) -> Channels:
        """Of each reading, given the past and the earlier channels. 0 if missing, or known beforehand."""
        error, variance, is_diffuse, is_known = self.surprise
        counts = self.observed if is_known is None else self.observed & ~is_known
        if self.density is not None:
            return jnp.where(counts, jnp.log(self.density * jax.lax.rsqrt(2 * math.pi * variance)), 0)
        square = error**2 / variance if is_diffuse is None else jnp.where(is_diffuse, 0, error**2 / variance)
        gaussian = jnp.where(counts, -0.5 * (square + jnp.log(variance) + math.log(2 * math.pi)), 0)
        return (
            gaussian
            if self.signal is None
            else jnp.where(self.scored, self.signal.after.log_density, gaussian)
        )

    def scores_only(self) -> "Step":
        """What `scored`, `standardized` and `log_densities` read. Those work on a stack of rows too."""
        return Step._make(getattr(self, name) if name in _SCORED_FROM else None for name in self._fields)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return jnp.sum(self.log_densities)


def propagate(
    belief: Carried, transition: Linear, is_first: Any, is_diffuse: Bool[np.ndarray, " states"]
) -> tuple[Carried, Bool[Array, ""]]:
    """The prediction, and whether the noise's variances were valid."""
    mean, slope, noise = transition
    cov, unknown = linalg.congruence(slope, belief.cov) + linalg.dense(noise), belief.unknown
    if len(mean) > 1:
        # The margin keeps the matrix semidefinite through an update that removes most of it.
        cov *= (1 + _MARGIN * linalg.epsilon(cov) * np.eye(len(mean))).astype(cov.dtype)
    if unknown is not None:
        first_unknown, first_cov = diffuse.first_row(slope, cov, is_diffuse)
        unknown = jnp.where(is_first, first_unknown, diffuse.transform(slope, unknown))
        cov = jnp.where(is_first, first_cov, cov)
    if isinstance(belief, Factored):
        belief = belief._replace(root=linalg.matmul(slope, belief.root))
    # Every update symmetrises too. XLA would repeat a large transpose for each of its readers.
    cov = linalg.symmetrize(cov) if len(mean) <= linalg.MOST_FUSED_STATES else cov
    fields: dict[str, Any] = {"mean": mean, "cov": cov, "unknown": unknown}
    if belief.doubt is not None:
        fields["doubt"] = belief.doubt._replace(widening=jnp.zeros_like(cov))
    return belief._replace(**fields), jnp.all(linalg.diagonal(noise) >= 0)


def _without_idle_margin(
    before: Float[Array, "n n"], after: Float[Array, "n n"], slope: Float[Array, "m n"], noise: Channels
) -> Float[Array, "n n"]:
    """Takes `propagate`'s margin back from each variance that the update hardly changed.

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


def gaussian_update(
    system: Dynamics, predicted: Any, innovation: Channels, slope: Array, noise: Covariance, observed: Array
) -> tuple[Any, Surprise]:
    """`update`, in the form that this model and belief need."""
    if system.may_be_exact:
        return exact.update(predicted, *without_missing(innovation, slope, noise, observed))
    if isinstance(predicted, Factored):
        return square_root.update(predicted, *without_missing(innovation, slope, noise, observed))
    return update(predicted, innovation, slope, noise, observed, system.is_fused)


def moved(system: Dynamics, mean: State, change: State, observed: Bool[Array, " channels"]) -> State:
    """The updated mean. An empty row leaves it be: a soft constraint moves a state each time it acts."""
    if not system.has_constraint:
        return mean + change
    return jnp.where(observed.any(), system.constrain(mean + change), mean)


def with_contradictions(step: Step, y: Channels) -> Step:
    means = step.prior.mean, step.posterior.mean
    found = exact.contradictions(step.surprise, y, step.slope, step.noise, means)
    return (
        step if found is None else step._replace(contradictions=found, is_sound=step.is_sound & ~found.any())
    )


def condition(
    system: Dynamics,
    predicted: Carried,
    observation: Linear,
    y: Channels,
    observed: Bool[Array, " channels"],
    share: float,
    offset: State | None = None,
) -> Step:
    """The update, for this share of bad readings.

    `offset` leads from the predicted mean to where the observation was made linear.
    """
    value, slope, noise = observation
    innovation = system.innovation(y, value, observed)
    if offset is not None:
        innovation += linalg.matvec(slope, offset)
    innovation = jnp.where(observed, innovation, 0)
    trust = density = None
    if share:
        readings, bare = without_missing(innovation, slope, noise, observed), predicted._replace(doubt=None)
        change, judged = robust.update_in_order(
            bare, *readings, share, predicted.doubt.turns, system.may_be_exact
        )
        change, (surprise, trust, density) = change._replace(doubt=predicted.doubt), judged
    else:
        change, surprise = gaussian_update(system, predicted, innovation, slope, noise, observed)
    mean, variances = moved(system, predicted.mean, change.mean, observed), linalg.diagonal(noise)
    residual = interpolation(innovation, slope, change.mean, noise, observed)
    are_sound = (surprise.variance > 0) & (surprise.variance < jnp.inf) & ~(observed & (variances < 0))
    updated = change._replace(
        mean=mean, cov=_without_idle_margin(predicted.cov, change.cov, slope, variances)
    )
    is_sound = jnp.all(are_sound) & jnp.all(
        jnp.isfinite(mean + linalg.diagonal(square_root.fold(change).cov))
    )
    return Step(
        predicted,
        updated,
        change.mean,
        observed,
        innovation,
        residual,
        surprise,
        slope,
        noise,
        is_sound,
        trust,
        density,
        prediction=value,
    )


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
    return diffuse.total_cov(square_root.fold(belief).cov, belief.unknown)
