"""The loop that drives an optax optimiser, and its stopping rule."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from .._base import arrow, linalg
from .._base.status import Status, StatusCode, first_of, status_if
from .._model.coordinates import Coordinates, Vector
from .._residuals.objectives import Quadratic
from .._xla import fusion
from .gauss_newton import Scalar, gauss_newton, is_no_worse, newton_step, select
from .landscape import Landscape
from .safeguard import safeguarded
from .secant import Secant

_RUNAWAY_E_FOLDS = 50.0


class Minimum(NamedTuple):
    point: Vector
    value: Scalar  # The anchor's, if the objective has one, so that all its minima compare
    unit: Scalar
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


def _tolerance(point: Vector) -> float:
    """On the squared distance to the minimum, in standard errors."""
    return 1e-8 if point.dtype == jnp.float64 else 1e-3


def _squared_distance(coordinates: Coordinates, point: Vector, local: Quadratic) -> Scalar:
    """From the minimum of the local model, in standard errors, where that minimum respects the bounds."""
    least = jnp.where(coordinates.heads_for_bound(point, local.gradient), jnp.abs(local.gradient), 0)
    return -linalg.dot(local.gradient, newton_step(local.gradient, local.curvature, least)) / (2 * local.unit)


def _has_strayed(coordinates: Coordinates, loop: _Loop) -> Bool[Array, ""]:
    """Whether the likelihood is clearly better nearby, by its score, or was clearly better at the start."""
    anchor = loop.local.anchor
    lost = (anchor.value - loop.anchor_at_start) / anchor.unit
    return jnp.maximum(_squared_distance(coordinates, loop.point, anchor), lost) > len(loop.point) + 3


def _reach(coordinates: Coordinates, point: Vector, local: Quadratic) -> Vector:
    """Correlations saturate far from the truth, so a long step can strand a fit on a plateau."""
    own = arrow.diagonal(local.curvature)
    standard_error = jnp.sqrt(linalg.divide(2 * local.unit, own, own > 0))
    unbounded = jnp.maximum(jnp.abs(point), jnp.where(own > 0, 3 * standard_error, 1))
    return jnp.where(coordinates.is_unbounded, unbounded, 1)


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


def minimize(evaluate: Callable[[Vector], Quadratic], landscape: Landscape, start: Vector) -> Minimum:
    """`evaluate` is the landscape's, or a variant of it."""
    coordinates, optimizer = landscape.coordinates, landscape.options.optimizer
    unknown, rows = landscape.unknown(), landscape.rows
    transformation = gauss_newton(unknown.curvature) if optimizer is None else safeguarded(optimizer)
    patience = 3 if optimizer is None else 50
    tolerance = _tolerance(start)

    def choose_next(loop: _Loop, local: Quadratic) -> _Loop:
        trial, reach = loop.trial, _reach(coordinates, loop.trial, local)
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
            size=local.unit * rows,
            value_fn=_value_function(evaluate),
        )
        gain = jnp.sum(jnp.abs(best.gradient * step)) / best.unit
        is_still = (gain < 1e-2 * tolerance) & jnp.all(jnp.abs(step) < 1e-3 * (1 + jnp.abs(trial)))
        is_waiting = (
            (optimizer is not None) & ~step.any() & best.gradient.any()
        )  # As a wrapper does between steps
        still = jnp.where(is_still, loop.still + ~is_waiting, 0)
        at_start = jnp.where(loop.steps == 0, (local.anchor or local).value, loop.anchor_at_start)
        return _Loop(trial + step, point, best, secant, distance, state, loop.steps + 1, at_start, still)

    def iterate(loop: _Loop) -> _Loop:
        local = evaluate(loop.trial)
        if optimizer is not None:
            return choose_next(loop, local)
        return fusion.as_one_kernel(lambda: choose_next(loop, local))

    def has_run_away(loop: _Loop) -> Array:
        return jnp.max(coordinates.distance(loop.point)) > _RUNAWAY_E_FOLDS

    def goes_on(loop: _Loop) -> Array:
        has_started = (loop.steps == 0) | jnp.isfinite(loop.local.value)
        is_moving = (
            (loop.still < patience) & (loop.steps <= landscape.options.max_steps) & ~has_run_away(loop)
        )
        return has_started & is_moving & ~(loop.distance < tolerance)

    infinity, count = unknown.value, jnp.int32(0)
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
    loop = jax.lax.while_loop(goes_on, iterate, first)

    gradient, is_stalled = loop.local.gradient, loop.still >= patience
    # Rounding can hide the last decreases, so a stall within a small part of a standard error is a minimum.
    converged = loop.distance < jnp.where(is_stalled, tolerance**0.5, tolerance)
    # The Newton step in the parameter's own units would cross the bound.
    at_bound = coordinates.heads_for_bound(loop.point, gradient) & (
        jnp.abs(gradient) > arrow.diagonal(loop.local.curvature)
    )
    is_leaving = (gradient * (loop.point - start) < 0) & (
        coordinates.distance(loop.point) > jnp.where(at_bound, 2, 5)
    )
    status = first_of(
        status_if(~jnp.isfinite(loop.local.value), StatusCode.NOT_FINITE),
        status_if(~converged & (has_run_away(loop) | is_leaving.any() & ~is_stalled), StatusCode.NO_MINIMUM),
        status_if(~converged & is_stalled, StatusCode.STALLED),
        status_if(~converged, StatusCode.STEP_LIMIT),
    )
    has_strayed = _has_strayed(coordinates, loop) if unknown.anchor else jnp.bool_(False)
    value = (loop.local.anchor or loop.local).value
    return Minimum(
        loop.point, value, loop.local.unit, at_bound & converged, loop.steps - 1, status, has_strayed
    )
