"""Draws states and observations from a model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base import checks, columns, linalg, tables
from .._base.status import Status, StatusCode, first_of, status_of_rows, with_clue
from .._data import arrays, named
from .._data.labels import NO_LABELS, Labels
from .._data.problem import deliver, status_of_values
from .._model import clues, parameters
from .._model.model import StateSpaceModel
from .._model.ode import _RungeKutta
from .._model.parameters import Layout
from .._model.system import System
from .._xla import fusion
from .._xla.compiling import compiled, is_plain_call


class Simulation(eqx.Module):
    """One simulated series.

    Attributes:
        states: x_1 to x_N.
        observations: y_1 to y_N.
        inputs: The inputs that were given, or those that the model's simulator drew.
        status: Names the first row that is not finite, if any.
    """

    states: Float[Array, "rows states"]
    observations: Float[Array, "rows channels"]
    inputs: PyTree
    status: Status
    labels: Labels = eqx.field(static=True, default=NO_LABELS)

    def to_frame(self) -> Any:
        """The states and observations as a pandas frame."""
        return NO_LABELS.frame(
            {
                "state": (self.states, self.labels.state_names(self.states.shape[-1])),
                "observation": (self.observations, NO_LABELS.channels(self.observations.shape[-1])),
            }
        )

    def __str__(self) -> str:
        rows, states, channels = *self.states.shape[-2:], self.observations.shape[-1]
        return tables.paragraph(
            f"Simulated {rows} rows of {states} state(s) and {channels} channel(s). Status: {self.status}"
        )


def simulate(
    model: StateSpaceModel, params: PyTree, steps: int, *, key: PRNGKeyArray, inputs: PyTree = None
) -> Simulation:
    """Draw `steps` rows from the model. A diffuse start has no law, so it begins at `initial_mean`.

    Returns:
        A `Simulation`, with `states` of shape (steps, n) and `observations` of shape (steps, m).

    Raises:
        ValueError: `inputs` does not have `steps` rows, or a parameter is out of its bounds.
        TypeError: `key` is no JAX random key.

    Examples:
        >>> import jax, jaxmisspec as jm
        >>> model, truth = jm.models.ar1(), {"gamma": 0.9, "alpha": 3.0}
        >>> y = jm.simulate(model, truth, 500, key=jax.random.key(0)).observations
        >>> y.shape
        (500, 1)
    """
    steps, dtype = checks.whole_number("steps", steps, 1), arrays.default_dtype()
    layout, values = parameters.flatten(model, params, dtype)
    if is_plain_call():
        parameters.check_values(layout, values)
    inputs = arrays.read_inputs(inputs, steps, dtype)
    arguments = (model, layout, values, steps, checks.random_key(key), inputs)
    # With a fixed step, instability shows as growth, and only then is its check compiled.
    may_wait = (
        isinstance(model.transition, _RungeKutta) and not callable(model.transition.dt) and is_plain_call()
    )
    result = _draw(*arguments, not may_wait)
    if may_wait and _may_have_diverged(result):
        result = _draw(*arguments, True)
    return deliver(result, Labels(states=model.state_names))


def _may_have_diverged(result: Simulation) -> bool:
    """Whether the states' size is far greater in the second half than in the first, or is not finite."""
    sizes, half = np.abs(np.asarray(result.states)), (len(result.states) + 1) // 2
    return (
        not np.all(sizes.max(axis=0) <= 8 * sizes[:half].max(axis=0))
        or int(result.status.code) == StatusCode.NOT_FINITE
    )


def draw(
    model: StateSpaceModel,
    layout: Layout,
    values: Float[Array, " entries"],
    steps: int,
    key: PRNGKeyArray,
    inputs: PyTree,
    checks_stability: bool = False,
) -> Simulation:
    """`simulate` for traced code, on checked arguments."""
    params = layout.tree(values)
    _check_room(steps, 2, values.dtype)
    if model.simulator is None:
        system = System(model, params, inputs, values.dtype)
        if not checks_stability:
            clues.defer_stability(system)
        states, observations, status = draw_with_filter_noise(system, steps, key)
    else:
        p = params if model.prepare is None else model.prepare(params)
        *series, drawn = columns.call(model.simulator, p, key, steps, inputs)
        inputs = named.under_headers(drawn, inputs)
        if any(jnp.shape(rows)[:1] != (steps,) for rows in series):
            raise ValueError(f"The model's simulator must give states and observations with {steps} rows.")
        _check_room(steps, sum(map(jnp.size, jax.tree.leaves((series, drawn)))) // steps, values.dtype)
        states, observations = (jnp.asarray(rows, values.dtype).reshape(steps, -1) for rows in series)
        status = _status_of_series(states, observations)
    if columns.has_columns(inputs) and System(model, params, inputs, values.dtype).reads_bare_inputs():
        inputs = columns.bare(inputs)
    return Simulation(states, observations, inputs, first_of(status_of_values(layout, values), status))


_draw = compiled(draw)


def _check_room(steps: int, width: int, dtype: Any) -> None:
    checks.fits_in_memory(f"A simulation of {steps:,} steps", 4 * steps * width, dtype, "Use fewer steps.")


def draw_with_filter_noise(system: System, steps: int, key: PRNGKeyArray) -> tuple[Array, Array, Status]:
    n, width, inputs = system.states, system.states + system.channels, system.inputs
    _check_room(steps, width, system.dtype)
    normals = jax.random.normal(key, (steps + 1, width), system.dtype)

    def noise(cov: linalg.Covariance, normal: Array) -> Array:
        return linalg.safe_sqrt(cov) * normal if cov.ndim == 1 else linalg.matvec(linalg.root(cov), normal)

    def step(carry: tuple[Array, Any], row: tuple[Any, ...]) -> tuple[Any, tuple[Array, Array]]:
        (x, belief), (normal, u, is_first, own_key) = carry, row
        x = system.constrain(system.transition(x, u) + noise(system.transition_cov(x, u), normal[:n]))
        y, error = system.observation(x, u), noise(system.observation_cov(x, u), normal[n:])
        y = y + error if system.tangent is None else system.tangent.with_residual(y, error)
        if system.has_law and system.has_feedback:
            y = system.laws(u).draw(own_key, y)
        if system.has_feedback:  # A variance follows the innovations, so the filter runs alongside.
            filtered = method.step(system, belief, y, u, is_first)
            x, belief = system.feedback(x, filtered.believed_squares), filtered.posterior
        return (x, belief), (x, y)

    method = system.model.method
    first, is_first = (
        (method.start(system)[0], np.arange(steps) == 0) if system.has_feedback else (None, None)
    )
    keys = (
        jax.random.split(jax.random.fold_in(key, 1), steps)
        if system.has_law and system.has_feedback
        else None
    )
    cov, status = system.initial_cov()
    start, later = system.constrain(system.initial_mean + noise(cov, normals[0, :n])), normals[1:]
    states, observations = fusion.as_one_kernel(
        lambda: jax.lax.scan(step, (start, first), (later, inputs, is_first, keys))[1]
    )
    if system.has_law:
        status = first_of(system.status_of_laws(inputs, steps), status)
        if keys is None:  # Outside the loop, which then stays one kernel.
            observations = system.laws_by_row(inputs, steps).draw(jax.random.fold_in(key, 1), observations)
    if clues.may_step_too_far(system):
        clue = clues.long_step(system, jnp.concatenate([start[None], states[:-1]]), states, inputs)
        status = with_clue(status, StatusCode.STEP_TOO_LONG, clue)
    return states, observations, first_of(status, _status_of_series(states, observations))


def _status_of_series(
    states: Float[Array, "rows states"], observations: Float[Array, "rows channels"]
) -> Status:
    is_finite = jnp.isfinite(states).all(axis=1) & jnp.isfinite(observations).all(axis=1)
    return status_of_rows(~is_finite, StatusCode.NOT_FINITE)
