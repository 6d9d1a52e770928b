"""`correct`: what should the parameters be?"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from .._core import checks, linalg, parameters
from .._core.compiling import compiled, is_plain_call
from .._core.coordinates import Coordinates, Vector
from .._core.model import EKF, StateSpaceModel
from .._core.parameters import Entries, Layout
from .._core.problem import Problem, deliver, read_problem
from .._core.status import StatusCode, first_of, status_if
from .._filtering import ekf
from .._residuals import objectives, statistics
from .._residuals.objectives import Quadratic
from .._residuals.scoring import Residuals, Scoring, check_channels, read_scoring, status_of_data
from .._residuals.sensitivity import sensitivity
from . import uncertainty
from .correction import Correction
from .minimize import minimize
from .prior import Prior, read_prior

_DEFAULT_STEPS = 200
_DEFAULT_STEPS_OF_GIVEN_OPTIMIZER = 10_000


class FitOptions(NamedTuple):
    scoring: Scoring
    free: Entries
    optimizer: optax.GradientTransformation | None
    prior_sd: Float[Any, " free"] | None
    max_steps: np.int32


def correct(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    free: str | Iterable[str] | None = None,
    objective: str = "whiteness",
    residual: str = "interpolation",
    lags: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    prior_sd: Mapping[str, Any] | None = None,
    max_steps: int | None = None,
    burn_in: int = 0,
    method: EKF | None = None,
) -> Correction:
    """Find the parameters that take the structure out of the filter's residuals.

    The paper's own recipe is `objective="paper", lags=2, optimizer=optax.sgd(0.1)`.

    Args:
        model: The model.
        params: The values in doubt, where the search starts.
        y: Observations, as for `filter`.
        inputs: Inputs, as for `filter`.
        free: Names of the parameters to correct. None takes all that the model does not freeze.
        objective: As for `loss`.
        residual: As for `loss`.
        lags: As for `loss`.
        optimizer: Any optax optimiser. It works in rescaled, unconstrained coordinates, where rates of 0.01
            to 0.3 suit most models. Reuse the object to avoid compiling again. None takes damped
            Gauss-Newton.
        prior_sd: `{name: sd}`: how far each given value can be trusted, in its own units.
        max_steps: The most steps to take. None allows 200, or 10,000 with an `optimizer`.
        burn_in: How many first rows to filter but not score.
        method: The filter. None takes the model's own.
    """
    problem, labels = read_problem(model, params, y, inputs, method)
    options = read_fit_options(
        model,
        problem.layout,
        problem.y,
        free,
        objective,
        residual,
        lags,
        optimizer,
        prior_sd,
        max_steps,
        burn_in,
    )
    check_channels(problem.y, labels, options.scoring.burn_in)
    if is_plain_call():
        parameters.check_values(problem.layout, problem.values, interior=options.free)
    return deliver(_fit(problem, options), labels)


def read_fit_options(
    model: StateSpaceModel,
    layout: Layout,
    y: Any,
    free: str | Iterable[str] | None = None,
    objective: str = "whiteness",
    residual: str = "interpolation",
    lags: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    prior_sd: Mapping[str, Any] | None = None,
    max_steps: int | None = None,
    burn_in: int = 0,
) -> FitOptions:
    """Checks the options of `correct`. Only the shape and type of `y` are read."""
    scoring = read_scoring(y.shape, objective, residual, lags, burn_in)
    entries = parameters.select_free(model, layout, free)
    if not entries:
        raise ValueError("No parameter is free, so there is nothing to correct. Name one in `free`.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}.")
    if max_steps is None:
        max_steps = _DEFAULT_STEPS if optimizer is None else _DEFAULT_STEPS_OF_GIVEN_OPTIMIZER
    steps = np.int32(min(checks.whole_number("max_steps", max_steps, 1), 2**31 - 2))
    return FitOptions(scoring, entries, optimizer, read_prior(layout, entries, prior_sd, y.dtype), steps)


def _has_vanished(residuals: Residuals, distance: Vector) -> Array:
    """Whether a parameter ran off until ζ was mere rounding, where the objective looks flat."""
    if residuals.interpolation is None:
        return jnp.bool_(False)
    share = jnp.max(residuals.interpolation**2 / residuals.variance)
    return (share < linalg.epsilon(share) ** 1.5) & (distance.max() > 2)


def fit(problem: Problem, options: FitOptions, test_noise: bool = True) -> Correction:
    """`correct` for traced code, on checked arguments."""
    scoring, free, layout, dtype = options.scoring, options.free, problem.layout, problem.y.dtype
    coordinates = Coordinates(layout, problem.values, free)
    kind = objectives.BY_NAME[scoring.objective]

    def prior_at(point: Vector) -> Prior | None:
        return None if options.prior_sd is None else Prior.at(point, coordinates, options.prior_sd)

    def with_prior(local: Quadratic, point: Vector, rows: Array) -> Quadratic:
        prior = prior_at(point)
        return local if prior is None else prior.added_to(local, rows)

    def evaluate(point: Vector) -> Quadratic:
        run = sensitivity(problem, scoring, coordinates.params, point, kind.needs(scoring))
        objective = kind(scoring, run.coverage, dtype)
        local = with_prior(objective.quadratic(run.residuals, run.slopes), point, objective.rows)
        is_sound = run.coverage.status.ok & jnp.isfinite(
            local.value + local.gradient.sum() + local.curvature.sum()
        )
        return local._replace(value=jnp.where(is_sound, local.value, jnp.inf))

    rows = jnp.sum(~jnp.isnan(problem.y[scoring.burn_in :]).all(axis=1)).astype(dtype)
    minimum = minimize(evaluate, coordinates, options.optimizer, options.max_steps, rows)
    point, prior = minimum.point, prior_at(minimum.point)

    wanted = ("standardized", "variance", *kind.needs(scoring))
    run = sensitivity(problem, scoring, coordinates.params, point, wanted, with_noise=test_noise)
    if kind is objectives.Whiteness:
        run = uncertainty.without_singular_start(run, coordinates, point)
    evidence = statistics.gather_evidence(run, scoring)
    structure = uncertainty.structure_test(evidence, prior, minimum.at_bound, kind is objectives.Whiteness)
    objective = kind(scoring, run.coverage, dtype)
    local = objective.quadratic(run.residuals, run.slopes)
    curvature = hessian = with_prior(local, point, objective.rows).curvature
    if isinstance(objective, objectives.Whiteness):
        # Moments that stay far from zero bend the objective where Gauss-Newton sees a flat ridge.
        is_bent = structure.statistic > 10 * (structure.degrees_of_freedom + 1)
        is_bent &= jnp.isfinite(minimum.learned_curvature).all() & ~minimum.at_bound.any()
        curvature = hessian = jnp.where(is_bent, minimum.learned_curvature, curvature)
        if problem.y.shape[1] > 1:
            # With many moments, noise in their slopes passes for information.
            hessian = curvature - local.curvature + objective.hessian(run.residuals, run.slopes)
            hessian = jnp.where(linalg.is_covariance(hessian) & ~is_bent, hessian, curvature)
    if kind is objectives.Paper:
        hessian = jax.jacfwd(lambda at: evaluate(at).gradient)(point)
    variances = uncertainty.variances(objective, run, curvature, hessian, prior)
    stderr = jnp.sqrt(variances) * jnp.abs(coordinates.slope(point))

    fault = first_of(
        status_if(~jnp.isfinite(coordinates.start).all(), StatusCode.BAD_PARAMETERS),
        status_of_data(problem, run.coverage, scoring.burn_in),
    )
    has_moved = jnp.isfinite(minimum.value) & fault.ok
    is_unidentified = has_moved & uncertainty.find_unidentified(curvature, stderr, coordinates, point)
    status = first_of(
        fault,
        status_if(_has_vanished(run.residuals, coordinates.distance(point)), StatusCode.NO_MINIMUM),
        minimum.status,
        ekf.status_of_precision(problem.y[scoring.burn_in :], run.residuals.variance),
        status_if(minimum.at_bound.any(), StatusCode.AT_BOUND),
        status_if(is_unidentified.any(), StatusCode.UNIDENTIFIED),
    )
    stderr = jnp.where(is_unidentified | status.failed | jnp.isnan(stderr), jnp.inf, stderr)
    statistic = jnp.where(has_moved, structure.statistic, jnp.nan)
    return Correction(
        converged=~status.failed,
        status=status,
        p_value=statistics.chi_square_tail(statistic, structure.degrees_of_freedom),
        statistic=statistic,
        degrees_of_freedom=structure.degrees_of_freedom,
        noise_scores=structure.noise_scores,
        steps=minimum.steps,
        _given=problem.values,
        _values=layout.replace(
            problem.values, free, jnp.where(has_moved, coordinates.natural(point), coordinates.given)
        ),
        _stderr=layout.replace(0, free, stderr),
        _is_unidentified=is_unidentified,
        _is_at_bound=minimum.at_bound,
        _rows=objective.rows,
        _layout=layout,
        _free=free,
        objective=scoring.objective,
    )


_fit = compiled(fit)
