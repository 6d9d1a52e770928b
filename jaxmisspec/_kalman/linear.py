"""What a filter needs of a model, and the linear form to which it brings the model's functions."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._base.linalg import Covariance
from .._base.status import Status
from .._xla.tracing import call_tuned
from ..laws._channels import ChannelLaws

State = Float[Array, " states"]
Channels = Float[Array, " channels"]


class Dynamics(Protocol):
    """A model at one parameter value, as `System` gives it."""

    initial_mean: State
    states: int
    channels: int
    is_diffuse: Bool[np.ndarray, " states"]
    has_law: bool
    has_constraint: bool
    has_residual: bool
    tangent: Any  # A `Tangent` if the residual has fewer entries than the readings, and else None
    has_feedback: bool
    is_fused: bool  # Whether its loop is meant to be one kernel, and so calls no library

    @property
    def may_have_equalities(self) -> bool: ...  # In its constraint
    @property
    def may_be_exact(self) -> bool: ...  # Whether a reading, or a sum of readings, may have no noise

    def initial_cov(self) -> tuple[Float[Array, "states states"], Status]: ...
    def transition(self, x: State, u: PyTree) -> State: ...
    def observation(self, x: State, u: PyTree) -> Channels: ...
    def transition_cov(self, x: State, u: PyTree) -> Covariance: ...
    def observation_cov(self, x: State, u: PyTree) -> Covariance: ...
    def laws(self, u: PyTree) -> ChannelLaws: ...
    def goes_forward(self, u: PyTree) -> Bool[Array, ""] | bool: ...
    def feedback(self, x: State, squares: Channels) -> State: ...
    def constrain(self, x: State) -> State: ...
    def constrained_change(self, x: State, change: State) -> State: ...
    def residual(self, y: Channels, predicted: Channels) -> Channels: ...
    def innovation(
        self, y: Channels, predicted: Channels, observed: Bool[Array, " channels"]
    ) -> Channels: ...


class Linear(NamedTuple):
    """A function near a belief: value + slope · (x − mean) + noise."""

    value: Float[Array, " outputs"]
    slope: Float[Array, "outputs states"]
    noise: Covariance


def linearize(
    function: Callable[[State, PyTree], Array], x: State, u: PyTree
) -> tuple[Float[Array, " outputs"], Float[Array, "outputs states"]]:
    """The function's value and its Jacobian in the state, from one pass."""
    both = jax.jacfwd(lambda state: (function(state, u),) * 2, has_aux=True)
    jacobian, value = call_tuned(both, x) if len(x) <= linalg.MOST_FUSED_STATES else both(x)
    return value, jacobian
