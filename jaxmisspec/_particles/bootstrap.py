"""The scan over all rows: move the particles, weigh them by the reading, and resample."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._base import checks, linalg
from .._base.status import Status, StatusCode, first_of, status_of_rows
from .._data.problem import Problem
from .._kalman.batch_cond import only_if
from .._kalman.linear import Channels, State
from .._kalman.update import Belief, independent_channels, without_missing
from .._model.system import System
from .._xla import fusion
from ..laws._continuous import Normal
from ..laws._law import Law, Tails
from ..laws._quantiles import Ranks, marks_of
from .particles import Particles

Cloud = Float[Array, "count states"]
Weights = Float[Array, " count"]

# With fewer than this many particles' worth, a row's log-likelihood is off by a third or more.
_FEWEST_EFFECTIVE = 10
# The Monte Carlo error follows each particle's descendants for this many rows. Over more, too few survive.
_GENERATIONS = 12
_TABLE = 256


class Weighed(NamedTuple):
    """All that one row yields. XLA drops whatever the caller does not keep."""

    predicted: Belief
    updated: Belief
    innovation: Channels
    interpolation: Channels
    innovation_cov: Float[Array, "channels channels"]
    ranks: Ranks
    log_likelihood: Float[Array, ""]
    effective_size: Float[Array, ""]
    error_variance: Float[Array, ""]  # Of the log-likelihood of the rows since the last one that gave it


def as_key(data: UInt32[Array, " 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def check_model(system: System, count: int) -> None:
    if system.is_diffuse.any():
        raise ValueError(
            'Particles cannot be drawn from a "diffuse" start. Give the model an initial_mean and an '
            "initial_cov that cover the first state, such as those of `smooth`'s first row with a wider "
            "variance."
        )
    if system.tangent is not None:
        raise ValueError(
            "Particles cannot run a model whose residual is shorter than its reading, since the mean of such "
            "readings is no reading. Use EKF() or UKF(), and check them with detect(..., simulations=199)."
        )
    if system.has_feedback:
        raise ValueError(
            "Particles cannot run this model, in which a variance follows a Gaussian filter's innovations. "
            "Use EKF() or UKF()."
        )
    size = count * (system.states * (system.states + 8) + system.channels * (2 * system.channels + 12))
    checks.fits_in_memory(f"{count:,} particles", size, system.dtype, "Use fewer.")


def _noise(cov: linalg.Covariance, normal: Array) -> Array:
    return linalg.safe_sqrt(cov) * normal if cov.ndim == 1 else linalg.matvec(linalg.root(cov), normal)


def start(system: System, particles: Particles, record: Any = 0) -> tuple[dict[str, Array], Status]:
    """The particles of x_0 and their key, as a stream's state holds them."""
    cov, status = system.initial_cov()
    own, later = jax.random.split(jax.random.fold_in(as_key(particles._key_data), record))
    normals = jax.random.normal(own, (particles.count, system.states), system.dtype)
    cloud = jax.vmap(lambda normal: system.constrain(system.initial_mean + _noise(cov, normal)))(normals)
    return {"particles": cloud, "key": jax.random.key_data(later)}, status


def move(system: System, cloud: Cloud, u: PyTree, key: PRNGKeyArray) -> Cloud:
    def one(x: State, normal: State) -> State:
        return system.constrain(system.transition(x, u) + _noise(system.transition_cov(x, u), normal))

    return jax.vmap(one)(cloud, jax.random.normal(key, cloud.shape, cloud.dtype))


def belief_of(cloud: Float[Array, "count n"], weights: Weights | None = None) -> Belief:
    column = 1 / len(cloud) if weights is None else weights[:, None]
    mean = cloud[0] + jnp.sum(column * (cloud - cloud[0]), axis=0)
    return Belief(mean, linalg.symmetrize(linalg.matmul((column * (cloud - mean)).T, cloud - mean)))


def readings(system: System, cloud: Cloud, u: PyTree, key: PRNGKeyArray) -> tuple[Array, Array, Belief]:
    """Each particle's signal and mean reading, and the mean and covariance of the reading."""
    means = signals = jax.vmap(lambda x: system.observation(x, u))(cloud)
    if system.has_law and system.model._extension is not None:  # A repair may have put noise on the signal.
        normals = jax.random.normal(jax.random.fold_in(key, 1), signals.shape, signals.dtype)
        signals += jax.vmap(lambda x, normal: _noise(system.observation_cov(x, u), normal))(cloud, normals)
    if system.has_law:
        means, noises = jax.vmap(lambda own: system.laws(u).map(lambda law, s: law._moments(s), own))(signals)
    else:
        noises = jax.vmap(lambda x: system.observation_cov(x, u))(cloud)
    belief = belief_of(means)
    return signals, means, belief._replace(cov=belief.cov + linalg.dense(noises.mean(axis=0)))


def draw_readings(system: System, cloud: Cloud, signals: Array, u: PyTree, key: PRNGKeyArray) -> Array:
    if system.has_law:
        return jax.vmap(system.laws(u).draw)(jax.random.split(key, len(cloud)), signals)
    normals = jax.random.normal(key, signals.shape, signals.dtype)
    return signals + jax.vmap(lambda x, normal: _noise(system.observation_cov(x, u), normal))(cloud, normals)


def _of_law(law: Law, y: Array, signals: Weights) -> tuple[Weights, Tails]:
    """An incomplete gamma or beta function would cost more than all else, so it is read from a table."""
    logs, exact = jax.vmap(law._log_density, (None, 0))(y, signals), jax.vmap(law._tails_given, (None, 0))
    if not law._has_slow_cdf or len(signals) <= _TABLE:
        return logs, exact(y, signals)
    least, spacing = signals.min(), (signals.max() - signals.min()) / (_TABLE - 1)
    grid, places = (
        least + spacing * np.arange(_TABLE, dtype=y.dtype),
        linalg.divide(signals - least, spacing, spacing > 0),
    )
    cells = jnp.clip(places.astype(np.int32), 0, _TABLE - 2)
    tails = Tails(*(own[cells] + (places - cells) * (own[cells + 1] - own[cells]) for own in exact(y, grid)))
    is_coarse = spacing**2 * jax.vmap(law.information)(grid).max() > 0.1
    return logs, only_if(is_coarse, lambda: exact(y, signals), tails)


def _judge(system: System, cloud: Cloud, signals: Array, y: Channels, u: PyTree) -> tuple[Array, Tails]:
    """For each particle, each reading's log density and tails, given the earlier channels."""
    observed = ~jnp.isnan(y)

    def of_gaussian(x: State, signal: Channels) -> tuple[Channels, Tails]:
        errors, blank = system.residual(jnp.where(observed, y, 0), signal), jnp.zeros((len(y), 0), y.dtype)
        errors, _, variances = independent_channels(
            *without_missing(errors, blank, system.observation_cov(x, u), observed)
        )
        law = Normal(variances)
        return law.log_density(errors, 0 * variances), law._tails_given(errors, 0 * variances)

    if system.has_law:
        laws, filled = system.laws(u).where(observed, y)
        by_channel = laws.scan(lambda _, *own: (None, _of_law(*own)), None, filled, signals.T)[1]
        logs, tails = jax.tree.map(jnp.transpose, by_channel)
    else:
        logs, tails = jax.vmap(of_gaussian)(cloud, signals)
    return jnp.where(observed[None], logs, 0), tails


def _resample(weights: Weights, key: PRNGKeyArray) -> Int[Array, " count"]:
    """Systematic: each particle's parent. The points are evenly spaced, so they need no search."""
    count, sums = len(weights), jnp.cumsum(weights)
    firsts = jnp.ceil(sums[:-1] / sums[-1] * count - jax.random.uniform(key, (), weights.dtype))
    return jnp.cumsum(
        jnp.zeros(count, np.int32).at[firsts.astype(np.int32)].add(1, mode="drop"), dtype=np.int32
    )


def scan(
    system: System, problem: Problem, first: dict[str, Array], keep: Any
) -> tuple[dict[str, Array], Any, Status]:
    """The last particles and key, what `keep` takes from each `Weighed` row, and the rows' status."""
    fusion.decline()
    count, rows = len(first["particles"]), len(problem.y)
    length, numbers = rows if problem.length is None else problem.length, jnp.arange(count, dtype=np.int32)

    def advance(carry: tuple[Array, ...], row: tuple[Any, ...]) -> tuple[tuple[Array, ...], Any]:
        (before, key_data, founders), (y, u, position) = carry, row
        later, of_move, of_parents = jax.random.split(as_key(key_data), 3)
        cloud = move(system, before, u, of_move)
        signals, means, reading = readings(system, cloud, u, of_move)
        logs, tails = _judge(system, cloud, signals, y, u)
        total = logs.sum(axis=1)
        weights = jnp.exp(total - total.max())
        log_likelihood, weights = total.max() + jnp.log(weights.mean()), weights / weights.sum()

        so_far = jnp.cumsum(jnp.concatenate([jnp.zeros_like(logs[:, :1]), logs[:, :-1]], axis=1), axis=1)
        tails = Tails(*(jnp.sum(jax.nn.softmax(so_far, axis=0) * tail, axis=0) for tail in tails))
        marks = marks_of(system.laws(u), y, tails) if system.has_law else jnp.zeros(len(y), np.uint32)
        errors = jax.vmap(system.residual, (None, 0))(y, means)
        # Chan and Lai (2013): the error shows in how unevenly the founders' descendants share the weight.
        is_due = (position % _GENERATIONS == _GENERATIONS - 1) | (position == length - 1)
        unevenness = jnp.sum((jnp.zeros_like(weights).at[founders].add(weights) - 1 / count) ** 2)
        weighed = Weighed(
            belief_of(cloud),
            belief_of(cloud, weights),
            errors.mean(axis=0),
            jnp.sum(weights[:, None] * errors, axis=0),
            reading.cov,
            Ranks(tails, marks),
            log_likelihood,
            1 / jnp.sum(weights**2),
            jnp.where(is_due & (position < length), -jnp.log1p(-unevenness), 0),
        )
        parents = jnp.where(jnp.isnan(y).all(), numbers, _resample(weights, of_parents))
        after = cloud[parents], jax.random.key_data(later), jnp.where(is_due, numbers, founders[parents])
        if problem.length is not None:
            after = jax.tree.map(lambda new, old: jnp.where(position < length, new, old), after, carry)
        is_sound = jnp.isfinite(log_likelihood + cloud.sum()) | (position >= length)
        return after, (keep(weighed), is_sound, weighed.effective_size)

    carry: tuple[Array, ...] = first["particles"], first["key"], numbers
    (cloud, key_data, _), (kept, is_sound, sizes) = jax.lax.scan(
        advance, carry, (problem.y, system.inputs, jnp.arange(rows, dtype=np.int32))
    )
    status = first_of(
        *([system.status_of_readings(problem.y, problem.inputs)] if system.has_law else []),
        status_of_rows(~is_sound, StatusCode.NOT_FINITE),
        status_of_rows(sizes < min(_FEWEST_EFFECTIVE, math.ceil(0.75 * count)), StatusCode.FEW_PARTICLES),
    )
    return {"particles": cloud, "key": key_data}, kept, status


def run(
    system: System, problem: Problem, particles: Particles, keep: Any, record: Any = 0
) -> tuple[dict[str, Array], Any, Status]:
    """`scan`, from the model's start. Each record has its own draws."""
    check_model(system, particles.count)
    first, of_start = start(system, particles, record)
    last, kept, status = scan(system, problem, first, keep)
    return last, kept, first_of(of_start, status)
