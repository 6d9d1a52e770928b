"""The smoother's pass from the last row to the first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import linalg
from .._base.linalg import Covariance
from .._base.status import Status, StatusCode, first_of, status_if, status_of_rows
from .._data.pool import is_past
from .._data.problem import Problem
from .._kalman import constraint, diffuse, square_root
from .._kalman.linear import Linear
from .._kalman.step import Step, propagate
from .._kalman.update import Belief, update_by_channel
from .._model.system import System
from .._xla import fusion
from . import passes, recursion
from .filter import check_room_for_states
from .recursion import where_real


class Link(NamedTuple):
    """The state before a row, given the earlier rows and that row's state."""

    gain: Float[Array, "states states"]  # Its slope in that state
    shift: Float[Array, " states"]  # Of its mean from the filter's, at the smoothed state
    cov: Float[Array, "states states"]
    transition: Linear  # Its noise is without the blur
    blur: Covariance | None  # What a constraint hides of the row's state, as a further noise
    distance: Float[Array, " states"]  # Of the row's smoothed state from its prediction


class Sweep(NamedTuple):
    """Each field has a value for each row."""

    smoothed: Belief
    links: Link
    kept: Any
    status: Status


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


def sweep(system: System, problem: Problem, also: Callable[[Step], Any] | None = None) -> Sweep:
    """Only with `also`, which says what to keep of each step, does it go on to x_0 and give the links."""
    check_room_for_states(problem, system.states)

    def keep(step: Step) -> tuple[Any, ...]:
        change = system.constrained_change(step.prior.mean, step.change)
        return step.posterior, change, step.is_imprecise, also and also(step)

    (filtered, changes, is_imprecise, kept), status = passes.scan(system, problem, keep)

    # The smoothed state's distance from its prediction is summed from changes. As a difference of two
    # states, it would be off by a period wherever one of them has wrapped.
    def step_back(carry: tuple[Belief, Array], row: tuple[Any, ...]) -> tuple[Any, Any]:
        (later, distance), (belief, change, next_input, is_next_real) = carry, row
        transition, blur = problem.method.transition(system, belief, next_input), None
        if system.has_constraint:
            transition, blur = _through_constraint(system, belief, transition)
            later = later._replace(cov=later.cov + blur)
        slope, noise = transition.slope, transition.noise
        noise = noise if blur is None else linalg.dense(noise) + blur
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
        link = Link(gain, given.mean, given.cov, transition, blur, distance)
        return carry, (carry[0], also and link)

    last = square_root.fold(jax.tree.map(lambda rows: rows[-1], filtered))._replace(doubt=None)
    has_sequel = problem.is_real
    if system.has_constraint:  # It would act again on the last estimate, once for each empty row after it.
        has_sequel = jax.lax.cummax((~jnp.isnan(problem.y)).any(axis=1).astype(jnp.int32), reverse=True) > 0
    rows = (
        *jax.tree.map(lambda rows: rows[:-1], (filtered, changes)),
        *jax.tree.map(lambda rows: rows[1:], (system.inputs, has_sequel)),
    )
    if also:
        start = recursion.loop_of(system, problem, keep).first
        if start.unknown is not None:
            start = start._replace(unknown=np.diag(system.is_diffuse).astype(system.dtype))
        first = start, jnp.zeros_like(start.mean), system.first_input, None if has_sequel is None else True
        rows = jax.tree.map(lambda row, rest: jnp.concatenate([jnp.asarray(row)[None], rest]), first, rows)
    earlier, links = fusion.as_one_kernel(
        lambda: jax.lax.scan(step_back, (last, changes[-1]), rows, reverse=True)[1]
    )
    smoothed = jax.tree.map(lambda rows, row: jnp.concatenate([rows[bool(also) :], row[None]]), earlier, last)
    is_bad = ~jnp.isfinite(smoothed.mean).all(axis=1) | ~jnp.isfinite(smoothed.cov).all(axis=(1, 2))
    status = first_of(
        problem.status(),
        status,
        status_of_rows(is_bad & is_past(problem, 0), StatusCode.NOT_FINITE),
        status_if(is_imprecise.any(), StatusCode.LOW_PRECISION),
    )
    return Sweep(smoothed._replace(cov=linalg.symmetrize(smoothed.cov)), links, kept, status)
