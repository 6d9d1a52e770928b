"""What each row tells of a run's soundness, and the status that follows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._base.status import Clue, Status, StatusCode, status_of_rows, with_clue
from .._kalman.linear import State
from .._kalman.step import Step, state_cov
from .._model import clues
from .._model.system import System


class Health(NamedTuple):
    is_sound: Bool[Array, "*rows"]
    contradictions: Bool[Array, "*rows channels"] | None = None
    means: tuple[Float[Array, "*rows states"], ...] | None = None  # Predicted and updated
    is_unseen: Bool[Array, "*rows states"] | None = None
    is_growing: Bool[Array, "*rows"] | None = None  # Whether an error about doubles in this row, or worse


class Checkup:
    """A model pays only for the checks that it can fail."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.follows_means = clues.may_step_too_far(system)
        self._follows_sight = bool(clues.noises_of_state(system))

    def of_step(self, step: Step) -> Health:
        means = (step.prior.mean, step.posterior.mean) if self.follows_means else None
        is_unseen, is_growing = _is_unseen(step) if self._follows_sight else None, None
        if self._system.defers_stability and (slope := step.transition) is not None:
            is_growing = jnp.abs(jnp.sum(slope * slope.T)) > len(slope) + 3
        return Health(step.is_sound, step.contradictions, means, is_unseen, is_growing)

    def status(self, health: Health, first: State, inputs: PyTree, is_real: Any) -> Status:
        """`first` is the mean before the first row."""
        is_bad = ~health.is_sound if is_real is None else ~health.is_sound & is_real
        status = status_of_rows(is_bad, StatusCode.NOT_FINITE)
        if health.contradictions is not None:
            channels = health.contradictions[status.step]
            is_cause = ~status.ok & channels.any()
            status = Status(jnp.where(is_cause, int(StatusCode.CONTRADICTION), status.code), status.step)
            clue = Clue(jnp.where(is_cause, status.step, -1), jnp.argmax(channels))
            status = with_clue(status, StatusCode.CONTRADICTION, clue)
        if health.means is not None:
            predicted, updated = health.means
            starts = jnp.concatenate([first[None], updated[:-1]])
            clue = clues.long_step(self._system, starts, predicted, inputs, is_real)
            status = with_clue(status, StatusCode.STEP_TOO_LONG, clue)
        if health.is_growing is not None:
            suspicion = Clue(jnp.max(jnp.where(health.is_growing, np.int32(0), np.int32(-1))), None)
            status = with_clue(status, StatusCode.DIVERGED, suspicion)
        if health.is_unseen is not None:
            is_unseen = health.is_unseen if is_real is None else health.is_unseen | ~is_real[:, None]
            clue = clues.unseen_state(self._system, is_unseen.all(axis=0))
            status = with_clue(status, StatusCode.UNSEEN_STATE, clue)
        return status


def _is_unseen(step: Step) -> Bool[Array, " states"]:
    """Whether a state is uncertain, and no channel could move it, missing or not."""
    links = linalg.matmul(step.slope, step.predicted.cov)
    is_seen = jnp.any((step.slope != 0) | (links != 0), axis=0) | (step.change != 0)
    return ~is_seen & (linalg.diagonal(state_cov(step.prior)) > 0)
