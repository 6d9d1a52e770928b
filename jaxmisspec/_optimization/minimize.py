"""The loop that drives an optax optimiser, and its stopping rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool

from .._base import arrow, linalg
from .._base.backend import Array, namespace, select, while_loop
from .._base.status import Status, StatusCode, first_of, status_if
from .._model.coordinates import Coordinates, Vector
from .._residuals.objectives import Quadratic
from .._xla import fusion
from .gauss_newton import Scalar, gauss_newton, is_no_worse, newton_step
from .landscape import Landscape
from .safeguard import safeguarded
from .secant import Secant

_RUNAWAY_E_FOLDS = 50.0


class Method(NamedTuple):
    """How to minimise, and when to stop."""

    max_steps: Any
    optimizer: optax.GradientTransformation | None = None
    rows: Any = 1  # Sets the scale on which a given optimiser sees the objective
    tolerance: float | None = None  # On the squared distance to the minimum, in standard errors
    # A step of an unbounded coordinate may go this many standard errors, or double it.
    reach: Any = 3
    e_folds: float = 1  # The longest step of a bounded one
    # For the host: ends the loop early, given the steps so far, the best point's model and that distance.
    gives_up: Callable[[int, Quadratic, Scalar], bool] | None = None


class Minimum(NamedTuple):
    point: Vector
    value: Scalar  # The anchor's, if the objective has one, so that all its minima compare
    unit: Scalar
    distance: Scalar  # What a further step expects to gain, on a χ² scale
    at_bound: Bool[Array, " free"]
    steps: Array
    status: Status
    has_strayed: Bool[Array, ""]  # Whether the objective's anchor contradicts it


class _Loop(NamedTuple):
    trial: Vector
    point: Vector  # The best so far
    local: Quadratic
    secant: Secant
    distance: Scalar
    optimizer: optax.OptState
    steps: Array
    anchor_at_start: Scalar
    still: Array  # Consecutive steps that went nowhere


def _squared_distance(coordinates: Coordinates, point: Vector, local: Quadratic) -> Scalar:
    """From the minimum of the local model, in standard errors, where that minimum respects the bounds."""
    least = namespace(point).where(coordinates.heads_for_bound(point, local.gradient), abs(local.gradient), 0)
    return -linalg.dot(local.gradient, newton_step(local.gradient, local.curvature, least)) / (2 * local.unit)


def _has_strayed(coordinates: Coordinates, loop: _Loop) -> Bool[Array, ""]:
    """Whether the likelihood is clearly better nearby, by its score, or was clearly better at the start."""
    anchor = loop.local.anchor
    lost = (anchor.value - loop.anchor_at_start) / anchor.unit
    return (
        namespace(lost).maximum(_squared_distance(coordinates, loop.point, anchor), lost)
        > len(loop.point) + 3
    )


def _reach(coordinates: Coordinates, point: Vector, local: Quadratic, method: Method) -> Vector:
    """Correlations saturate far from the truth, so a long step can strand a fit on a plateau."""
    xp = namespace(point)
    own = arrow.diagonal(local.curvature)
    standard_error = xp.sqrt(linalg.divide(2 * local.unit, own, own > 0))
    unbounded = xp.maximum(xp.abs(point), xp.where(own > 0, method.reach * standard_error, 1))
    return xp.where(coordinates.is_unbounded, unbounded, method.e_folds)


def _value_function(evaluate: Callable[[Vector], Quadratic]) -> Callable[[Vector], Scalar]:
    """For line searches: it takes its gradient from the forward-mode pass."""

    @jax.custom_jvp
    def value(point: Vector) -> Scalar:
        return evaluate(point).value

    @value.defjvp
    def value_and_slope(points: tuple[Vector], tangents: tuple[Vector]) -> tuple[Scalar, Scalar]:
        local = evaluate(*points)
        return local.value, jnp.sum(jnp.nan_to_num(local.gradient) * tangents[0])

    return value


def minimize(
    evaluate: Callable[[Vector], Quadratic], landscape: Landscape, start: Vector, method: Method
) -> Minimum:
    """`evaluate` is the landscape's, or a variant of it."""
    coordinates, optimizer, unknown, xp = (
        landscape.coordinates,
        method.optimizer,
        landscape.unknown(),
        landscape.xp,
    )
    transformation = gauss_newton(unknown.curvature) if optimizer is None else safeguarded(optimizer)
    patience = 3 if optimizer is None else 50
    tolerance = method.tolerance or (1e-8 if start.dtype == np.float64 else 1e-3)
    value_function = None if optimizer is None else _value_function(evaluate)

    def choose_next(loop: _Loop, local: Quadratic) -> _Loop:
        trial, reach = loop.trial, _reach(coordinates, loop.trial, local, method)
        is_better = is_no_worse(local.value, loop.local.value)
        secant = loop.secant.after(trial - loop.point, loop.local, local, is_better)
        point, best = select(is_better, (trial, local), (loop.point, loop.local))
        curvature = select(secant.distrust > 0, secant.curvature, best.curvature)
        distance = _squared_distance(coordinates, point, best._replace(curvature=curvature))
        step, state = transformation.update(
            local.gradient,
            loop.optimizer,
            trial,
            value=local.value,
            curvature=secant.curvature,
            reach=reach,
            size=local.unit * method.rows,
            value_fn=value_function,
        )
        gain = abs(best.gradient * step).sum() / best.unit
        is_still = (gain < 1e-2 * tolerance) & (abs(step) < 1e-3 * (1 + abs(trial))).all()
        is_waiting = (
            (optimizer is not None) & ~step.any() & best.gradient.any()
        )  # As a wrapper does between steps
        still = xp.where(is_still, loop.still + ~is_waiting, 0)
        at_start = select(loop.steps == 0, (local.anchor or local).value, loop.anchor_at_start)
        return _Loop(trial + step, point, best, secant, distance, state, loop.steps + 1, at_start, still)

    def iterate(loop: _Loop) -> _Loop:
        local = evaluate(loop.trial)
        if optimizer is not None or xp is np:
            return choose_next(loop, local)
        return fusion.as_one_kernel(lambda: choose_next(loop, local))

    def has_run_away(loop: _Loop) -> Array:
        return coordinates.distance(loop.point).max() > _RUNAWAY_E_FOLDS

    def goes_on(loop: _Loop) -> Array:
        if (
            method.gives_up is not None
            and loop.steps
            and method.gives_up(loop.steps - 1, loop.local, loop.distance)
        ):
            return np.False_
        has_started = (loop.steps == 0) | xp.isfinite(loop.local.value)
        is_moving = (loop.still < patience) & (loop.steps <= method.max_steps) & ~has_run_away(loop)
        return has_started & is_moving & ~(loop.distance < tolerance)

    infinity, count = unknown.value, np.int32(0)
    first = _Loop(
        start,
        start,
        unknown,
        Secant.starting_from(unknown.curvature),
        infinity,
        transformation.init(start),
        count,
        infinity,
        count,
    )
    loop = while_loop(goes_on, iterate, first, xp)

    gradient, is_stalled = loop.local.gradient, loop.still >= patience
    # Rounding can hide the last decreases, so a stall within a small part of a standard error is a minimum.
    converged = loop.distance < xp.where(is_stalled, tolerance**0.5, tolerance)
    # The Newton step in the parameter's own units would cross the bound.
    at_bound = coordinates.heads_for_bound(loop.point, gradient) & (
        abs(gradient) > arrow.diagonal(loop.local.curvature)
    )
    is_leaving = (gradient * (loop.point - start) < 0) & (
        coordinates.distance(loop.point) > xp.where(at_bound, 2, 5)
    )
    status = first_of(
        status_if(~xp.isfinite(loop.local.value), StatusCode.NOT_FINITE),
        status_if(~converged & (has_run_away(loop) | is_leaving.any() & ~is_stalled), StatusCode.NO_MINIMUM),
        status_if(~converged & is_stalled, StatusCode.STALLED),
        status_if(~converged, StatusCode.STEP_LIMIT),
    )
    has_strayed = _has_strayed(coordinates, loop) if unknown.anchor else np.False_
    value = (loop.local.anchor or loop.local).value
    return Minimum(
        loop.point,
        value,
        loop.local.unit,
        loop.distance,
        at_bound & converged,
        loop.steps - 1,
        status,
        has_strayed,
    )
