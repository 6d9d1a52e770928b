"""A model as matrices along the true model's noise-free path, and the gains of its filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import checks, linalg
from .._base.status import Status, StatusCode, first_of, status_of_rows
from .._data.problem import status_of_values
from .._kalman import diffuse
from .._kalman.extended import EKF
from .._kalman.update import Belief, update
from .._model.system import System, linearize
from ._mismatch import Mismatch

# How many standard deviations from the path the model is tried, to see whether it is linear.
_REACHES = (-5.0, -0.7, 1.3, 5.0)


class Path(NamedTuple):
    """The true state with no noise, which is its mean if the model is linear."""

    before: Float[Array, "rows states"]
    after: Float[Array, "rows states"]


class Matrices(NamedTuple):
    """The model's functions and their slopes on the path."""

    transition: Float[Array, "*rows states"]
    A: Float[Array, "*rows states states"]
    Q: Float[Array, "*rows states states"]
    observation: Float[Array, "*rows channels"]
    C: Float[Array, "*rows channels states"]
    R: Float[Array, "*rows channels channels"]


class Expansion(NamedTuple):
    path: Path
    true: Matrices
    given: Matrices
    gains: Float[Array, "rows states channels"]
    filter_covs: Float[Array, "rows states states"]
    initial_error: Float[Array, " states"]
    initial_cov: Float[Array, "states states"]
    status: Status


def _matrices_at(system: System, before: Array, after: Array, u: PyTree) -> Matrices:
    return Matrices(
        *linearize(system.transition, before, u),
        linalg.dense(system.transition_cov(before, u)),
        *linearize(system.observation, after, u),
        linalg.dense(system.observation_cov(after, u)),
    )


def matrices(system: System, path: Path) -> Matrices:
    return jax.vmap(lambda *row: _matrices_at(system, *row))(*path, system.inputs)


def _gains(system: System, path: Path) -> tuple[Array, Array, Status]:
    observed, units = jnp.ones(system.channels, bool), jnp.eye(system.channels, dtype=system.dtype)

    def advance(belief: Belief, row: tuple[Any, ...]) -> tuple[Belief, tuple[Array, ...]]:
        before, after, u, is_first = row
        predicted, is_valid = EKF().predict(system, belief._replace(mean=before), u, is_first)
        slope, noise = linearize(system.observation, after, u)[1], system.observation_cov(after, u)
        # The update is linear in the innovation, so unit innovations give the gain's columns.
        columns, surprises = jax.vmap(lambda unit: update(predicted, unit, slope, noise, observed))(units)
        updated, gain = jax.tree.map(lambda leaf: leaf[0], columns), columns.mean.T
        is_valid &= jnp.all(surprises.variance > 0) & jnp.all(linalg.diagonal(noise) >= 0)
        cov = diffuse.total_cov(updated.cov, updated.unknown)
        return updated, (gain, cov, is_valid & jnp.isfinite(gain).all())

    first, status = EKF().start(system)
    is_first = jnp.arange(len(path.before)) == 0
    gains, covs, is_sound = jax.lax.scan(advance, first, (*path, system.inputs, is_first))[1]
    return gains, covs, first_of(status, status_of_rows(~is_sound, StatusCode.NOT_FINITE))


def expand(setting: Mismatch) -> Expansion:
    truth, given = setting.system(setting.true_values), setting.system(setting.values)
    size = 8 * setting.steps * (truth.states + truth.channels) ** 2
    checks.fits_in_memory(f"The theory of {setting.steps:,} steps", size, truth.dtype, "Use fewer steps.")

    def advance(x: Array, u: PyTree) -> tuple[Array, Path]:
        after = truth.transition(x, u)
        return after, Path(x, after)

    path = jax.lax.scan(advance, truth.initial_mean, truth.inputs, length=setting.steps)[1]
    initial_cov, true_status = truth.initial_cov()
    gains, covs, status = _gains(given, path)
    of_values = (status_of_values(setting.layout, values) for values in (setting.true_values, setting.values))
    return Expansion(
        path,
        matrices(truth, path),
        matrices(given, path),
        gains,
        covs,
        truth.initial_mean - given.initial_mean,
        initial_cov,
        first_of(*of_values, true_status, status),
    )


def is_linear(
    setting: Mismatch, expansion: Expansion, spreads: Float[Array, "rows states"]
) -> Bool[Array, ""]:
    """Whether both models equal their expansions as far from the path as the state and the filter go."""
    if setting.model.residual is not None:
        return jnp.array(False)
    states, dtype = spreads.shape[1], spreads.dtype
    # Uneven directions, so that a product of two states or a difference of them cannot hide.
    directions = np.cos(np.outer(np.arange(1, len(_REACHES) + 1), np.arange(states)) * 2.4)
    reaches = (np.array(_REACHES)[:, None] * directions).astype(dtype)
    slack = 1000 * linalg.epsilon(spreads) if dtype == np.float64 else 30 * linalg.epsilon(spreads)

    def holds_at(system: System, shift: Array, before: Array, after: Array, u: PyTree, m: Matrices) -> Array:
        def line(value: Array, slope: Array, x: Array) -> tuple[Array, Array]:
            size = jnp.abs(value) + linalg.matvec(jnp.abs(slope), jnp.abs(x) + jnp.abs(shift))
            return value + linalg.matvec(slope, shift), size

        checked = (
            (system.transition(before + shift, u), *line(m.transition, m.A, before)),
            (system.observation(after + shift, u), *line(m.observation, m.C, after)),
            (linalg.dense(system.transition_cov(before + shift, u)), m.Q, jnp.abs(m.Q)),
            (linalg.dense(system.observation_cov(after + shift, u)), m.R, jnp.abs(m.R)),
            (system.constrain(after + shift), after + shift, jnp.abs(after + shift)),
        )
        # Where the expansion itself is not finite, the status reports it.
        agree = [(jnp.abs(a - b) <= slack * size) | ~jnp.isfinite(b + shift.sum()) for a, b, size in checked]
        return jnp.stack([flags.all() for flags in agree]).all()

    def holds(values: Array, rows: Matrices) -> Array:
        system = setting.system(values)
        over_rows = jax.vmap(lambda *row: holds_at(system, *row))
        return jax.lax.map(
            lambda reach: over_rows(reach[None] * spreads, *expansion.path, system.inputs, rows).all(),
            reaches,
        ).all()

    return holds(setting.true_values, expansion.true) & holds(setting.values, expansion.given)
