"""A model, parameter values and data, checked and ready for compiled code."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.results import replaced
from .._base.status import Status, StatusCode, announce, first_of, settle, status_if, status_of_rows
from .._kalman.interface import Filter
from .._model import hold, parameters, structure
from .._model.model import StateSpaceModel, checked_method
from .._model.parameters import Layout
from .._model.system import System
from .._model.tangent import tangent_of
from .._xla.compiling import is_plain_call
from . import arrays
from .labels import NO_LABELS, Labels


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Precautions:
    """Costly ones, which compiled code takes only if the host has seen a need."""

    exact_readings: bool = False  # Allow for a reading that is known beforehand
    long_steps: bool = False  # Check Runge-Kutta's stability in a bare filter too


def _is_fixed(cov: Any) -> bool:
    return isinstance(cov, np.ndarray | jax.Array) and not isinstance(cov, jax.core.Tracer)


def has_singular_noise(model: StateSpaceModel) -> bool:
    return _is_fixed(model.observation_cov) and structure.is_singular(np.asarray(model.observation_cov))


def first_precautions(model: StateSpaceModel, channels: int) -> Precautions:
    """A lone exact channel that process noise keeps uncertain, as in an ARMA model, needs none."""
    if not has_singular_noise(model):
        return Precautions()
    is_still = _is_fixed(model.transition_cov) and not np.asarray(model.transition_cov).any()
    return Precautions(exact_readings=channels > 1 or is_still or model.constraint is not None)


class Problem(NamedTuple):
    model: StateSpaceModel
    method: Filter
    layout: Layout
    values: Float[Any, " entries"]
    y: Float[Any, "rows channels"]
    inputs: PyTree
    length: Int[Any, ""] | None = None  # If given, the rows from here on are padding, and y is missing there
    precautions: Precautions = Precautions()
    last_input: list[Any] | None = None  # Under a linear hold, that of the stream's row before these

    @property
    def held_inputs(self) -> PyTree:
        """As `System` takes them. Unlike `inputs`, they can be cut into pieces."""
        return hold.ramps(self.inputs, self.last_input) if self.model._has_linear_hold else self.inputs

    @property
    def is_real(self) -> Bool[Array, " rows"] | None:
        """Whether each row is not padding; None if there can be none."""
        return None if self.length is None else jnp.arange(len(self.y), dtype=jnp.int32) < self.length

    def system(self, params: PyTree = None) -> System:
        """The model at the given values, or at other parameters of the same structure."""
        params = self.layout.tree(self.values) if params is None else params
        system = System(
            self.model, params, self.held_inputs, self.values.dtype, self.precautions.exact_readings
        )
        if self.y is not None:
            _check_channels(system.readings, self.y.shape)
        return system

    def status(self) -> Status:
        """Faults in the arguments, for when a transform kept `read_problem` from seeing their values."""
        return first_of(
            status_of_values(self.layout, self.values),
            status_of_rows(jnp.isinf(self.y).any(axis=1), StatusCode.INFINITE_DATA),
        )


def status_of_values(layout: Layout, values: Float[Array, " entries"]) -> Status:
    lower, upper = layout.limits.astype(values.dtype)
    valid = jnp.isfinite(values) & (lower <= values) & (values <= upper)
    return status_if(~valid.all(), StatusCode.BAD_PARAMETERS)


def _check_channels(channels: int, shape: tuple[int, ...]) -> None:
    if channels != shape[1]:
        remedy = "It looks transposed: pass y.T." if channels == shape[0] else "Give y one column for each."
        raise ValueError(
            f"y has shape {shape}, but the model's observation gives {channels} channel(s), and rows must be "
            f"time steps. {remedy}"
        )


def with_residuals(labels: Any, model: StateSpaceModel, readings: int) -> Any:
    tangent = tangent_of(model, readings)
    return labels if tangent is None else dataclasses.replace(labels, residuals=tangent.sources)


def read_problem(
    model: StateSpaceModel, params: PyTree, y: Any, inputs: PyTree, method: Filter | None
) -> tuple[Problem, Labels]:
    y, labels = arrays.read_observations(y, inputs is not None)
    dtype = arrays.working_dtype(y, params)
    layout, values = parameters.flatten(model, params, dtype)
    if model.state_names is not None:
        labels = dataclasses.replace(labels, states=model.state_names)
    if is_plain_call():
        y = np.asarray(y, dtype).reshape(len(y), -1)
        parameters.check_values(layout, values)
        arrays.check_not_infinite(y, labels)
    else:
        y = jnp.asarray(y, dtype).reshape(len(y), -1)
    labels = with_residuals(labels, model, y.shape[1])
    problem = Problem(
        model,
        checked_method(method, model.method, model.observation_law),
        layout,
        values,
        y,
        None,
        None,
        first_precautions(model, y.shape[1]),
    )
    try:
        return problem._replace(inputs=arrays.read_inputs(inputs, len(y), dtype, labels)), labels
    except ValueError as error:
        if y.shape[1] > y.shape[0]:
            raise ValueError(f"{error} Or is y, with shape {y.shape}, transposed?") from None
        raise


def deliver(result: Any, labels: Labels = NO_LABELS) -> Any:
    """The last step of a public function: report a failure, and attach the user's labels."""
    if is_plain_call():
        channels = labels.columns if labels.residuals is None else labels.channels(len(labels.residuals))
        names = {StatusCode.CONTRADICTION: channels, StatusCode.UNSEEN_STATE: labels.states}
        status = announce(result.status, names, labels.was_rounded)
    else:
        status = settle(result.status) if result.status._clues else result.status
    if status is not result.status and "status" in vars(result):
        result = replaced(result, status=status)
    if labels == NO_LABELS or not hasattr(result, "labels"):
        return result
    return replaced(result, labels=labels)
