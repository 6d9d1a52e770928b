"""`loss`: one objective's value, for users' own optimisation loops."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float, PyTree

from .._base.backend import Array
from .._base.status import Status, StatusCode, announce, first_of, status_if
from .._data.padding import padded
from .._data.pool import Series, read_series
from .._innovations.of_particles import particle_loss
from .._innovations.scoring import Scoring, check_channels
from .._kalman.interface import BayesFilter
from .._model.model import StateSpaceModel
from .._particles.particles import split_method, without_derivatives
from .._xla.compiling import compiled, is_plain_call
from . import objectives


def loss(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    objective: str = "whiteness",
    residual: str = "interpolation",
    lags: int | None = None,
    burn_in: int = 0,
    method: BayesFilter | None = None,
) -> Float[Array, ""]:
    """The objective Ĵ at these parameters, or infinity if the filter fails.

    Each call reads and checks its arguments. For many calls of the likelihood, `log_density` is faster.

    Args:
        model: The model.
        params: Its parameters.
        y: Observations, as for `filter`, or `Records`.
        inputs: Inputs, as for `filter`.
        objective: `"whiteness"`; `"likelihood"`, the negative log-likelihood; `"simulation"`, a free run's
            mean square error over the noise's variance, plus the log of that; `"paper"`, the signed sum of
            autocovariances as printed, whose minimum is not at the true parameters; or `"squared"`, the sum
            of their squares, which a large observation gain drives to zero.
        residual: `"interpolation"` or `"innovation"`. It matters to `"paper"` and `"squared"` only.
        lags: The last lag scored. None takes N // 5, at least 1 and at most min(10, max(2, 40 // m)).
        burn_in: How many first rows to filter but not score.
        method: The filter. None takes the model's own. `Particles` serves the likelihood only.

    Returns:
        A scalar.

    Raises:
        ValueError: The shapes of `y`, `inputs` and the model disagree, a parameter is out of its bounds, or
            the work would not fit in memory.
        ValueError: `objective` is unknown, or `y` is too short for `lags`.
    """
    gaussian, particles = split_method(method, model)
    problem, labels = read_series(model, params, y, inputs, gaussian)
    law = model.observation_law
    scoring = objectives.read_scoring(
        problem.y.shape, problem.method, objective, residual, lags, burn_in, law
    )
    if particles is not None:
        if objective != "likelihood":
            raise ValueError(
                f'With Particles, loss takes objective="likelihood" only, not "{objective}". Pass that.'
            )
        value, status = particle_loss(padded(without_derivatives(problem)), particles, scoring.burn_in)
        if is_plain_call():
            announce(status)
        return value
    if scoring.needs_lags:
        check_channels(problem, labels, scoring)
    value, status = _loss(padded(problem), scoring)
    if is_plain_call():
        announce(status)
    return value


@compiled
def _loss(problem: Series, scoring: Scoring) -> tuple[Float[Array, ""], Status]:
    value, status = objectives.BY_NAME[scoring.objective].loss(problem, scoring)
    status = first_of(status, status_if(~jnp.isfinite(value), StatusCode.NOT_FINITE))
    return jnp.where(status.failed, jnp.inf, value), status
