"""`smooth`: the states given all rows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base import linalg
from .._base.status import Status, StatusCode, first_of, status_if, status_of_rows
from .._data.labels import NO_LABELS, Labels
from .._data.pool import Pool, is_past, read_series
from .._data.problem import Problem, deliver
from .._kalman import constraint, diffuse, square_root
from .._kalman.interface import Filter
from .._kalman.linear import Linear
from .._kalman.step import Step, propagate
from .._kalman.update import Belief, update_by_channel
from .._model.model import StateSpaceModel
from .._model.system import System
from .._xla import fusion
from . import passes
from .filter import check_room_for_states, state_columns, state_summary
from .front_end import FrontEnd
from .recursion import where_real


class Smoothed(eqx.Module):
    """The state at each row, given the whole series.

    Attributes:
        means: The state's mean.
        covs: Its covariance.
        status: Names the first bad row, if any.
    """

    means: Float[Array, "rows states"]
    covs: Float[Array, "rows states states"]
    status: Status
    labels: Labels = eqx.field(static=True, default=NO_LABELS)

    def to_frame(self) -> Any:
        """The states and their standard deviations, as a pandas frame on the index of `y`."""
        return self.labels.frame(state_columns(self.means, self.covs, self.labels))

    def __str__(self) -> str:
        return state_summary("Smoothed", "first state", self.means, self.covs, 0, self.status, self.labels)


def smooth(
    model: StateSpaceModel, params: PyTree, y: Any, inputs: PyTree = None, *, method: Filter | None = None
) -> Smoothed:
    """Run the filter and then its Rauch-Tung-Striebel smoother. The arguments are `filter`'s."""
    problem, labels = read_series(model, params, y, inputs, method)
    if isinstance(problem, Pool):
        return _SMOOTH.of_records(problem, labels)
    return deliver(_SMOOTH.of_one(problem), labels)


def _through_constraint(system: System, belief: Any, transition: Linear) -> tuple[Linear, Array]:
    """The transition with the constraint after it, and a further noise for what the next state cannot tell.

    It tells nothing across an equality. And the further a prediction was pushed back to a bound, the less it
    depends on the state before.
    """
    free = propagate(belief, transition, False, system.is_diffuse)[0]
    equalities = constraint.confine(system, free)[1]
    push = system.constrained_change(free.mean, jnp.zeros_like(free.mean))
    if equalities is None:
        return transition, linalg.dense(push**2)
    slope, projector = equalities
    normal = jnp.eye(system.states, dtype=push.dtype) - projector
    across = linalg.congruence(normal, linalg.diagonal(square_root.fold(free).cov))
    followed = transition._replace(
        slope=linalg.matmul(slope, transition.slope), noise=linalg.congruence(slope, transition.noise)
    )
    return followed, across + linalg.dense(linalg.matvec(projector, push) ** 2)


def _smooth(problem: Problem, *_: None) -> Smoothed:
    system = problem.system()
    check_room_for_states(problem, system.states)

    def keep(step: Step) -> tuple[Any, Array, Array]:
        return step.posterior, system.constrained_change(step.prior.mean, step.change), step.is_imprecise

    (filtered, changes, is_imprecise), status = passes.scan(system, problem, keep)

    # The smoothed state's distance from its prediction is summed from changes. As a difference of two
    # states, it would be off by a period wherever one of them has wrapped.
    def step_back(carry: tuple[Belief, Array], row: tuple[Any, ...]) -> tuple[Any, Belief]:
        (later, distance), (belief, change, next_input, is_next_real) = carry, row
        transition = problem.method.transition(system, belief, next_input)
        if system.has_constraint:
            transition, blur = _through_constraint(system, belief, transition)
            transition = transition._replace(noise=linalg.dense(transition.noise) + blur)
            later = later._replace(cov=later.cov + blur)
        _, slope, noise = transition
        update: Any = square_root.update if isinstance(belief, square_root.Factored) else update_by_channel

        # The next state is an observation of this one. The filter's own update then gives the smoother's
        # gain with no inverse, so singular and diffuse covariances need nothing new.
        def condition(surprise: Array) -> tuple[Array, Belief]:
            given, _ = update(belief, surprise, slope, noise, skip_known=True)
            return given.mean, square_root.fold(given)

        gain, given = jax.jacfwd(condition, has_aux=True)(distance)
        cov = linalg.symmetrize(given.cov + linalg.congruence(gain, later.cov))
        unknown = None if later.unknown is None else given.unknown + diffuse.transform(gain, later.unknown)
        smoothed = constraint.confine(system, Belief(belief.mean + given.mean, cov, unknown))[0]
        carry = smoothed, change + system.constrained_change(belief.mean, given.mean)
        carry = where_real(is_next_real, carry, (square_root.fold(belief)._replace(doubt=None), change))
        return carry, carry[0]

    last = square_root.fold(jax.tree.map(lambda rows: rows[-1], filtered))._replace(doubt=None)
    has_sequel = problem.is_real
    if system.has_constraint:  # It would act again on the last estimate, once for each empty row after it.
        has_sequel = jax.lax.cummax((~jnp.isnan(problem.y)).any(axis=1).astype(jnp.int32), reverse=True) > 0
    rows = (
        *jax.tree.map(lambda rows: rows[:-1], (filtered, changes)),
        *jax.tree.map(lambda rows: rows[1:], (system.inputs, has_sequel)),
    )
    earlier = fusion.as_one_kernel(
        lambda: jax.lax.scan(step_back, (last, changes[-1]), rows, reverse=True)[1]
    )
    means, covs, unknown, *_ = jax.tree.map(
        lambda rows, row: jnp.concatenate([rows, row[None]]), earlier, last
    )
    is_bad = ~jnp.isfinite(means).all(axis=1) | ~jnp.isfinite(covs).all(axis=(1, 2))
    status = first_of(
        problem.status(),
        status,
        status_of_rows(is_bad & is_past(problem, 0), StatusCode.NOT_FINITE),
        status_if(is_imprecise.any(), StatusCode.LOW_PRECISION),
    )
    return Smoothed(means, jax.vmap(diffuse.total_cov)(linalg.symmetrize(covs), unknown), status)


_SMOOTH = FrontEnd(_smooth, ("means", "covs"))
