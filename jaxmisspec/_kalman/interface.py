"""The one interface behind which every filter stands."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._base import linalg
from .._base.status import Status
from .._xla import fusion
from .linear import Channels, Dynamics, Linear
from .step import Carried, Step, condition, propagate
from .update import Belief


class Filter(eqx.Module):
    """A filter says how it makes a model's two functions linear. All else has a default.

    Gaps, the diffuse start, the smoother and the forecast follow from those two. Every field is static.
    """

    outliers: eqx.AbstractVar[float]  # The prior share of bad readings: 0 for a Gaussian filter

    @abc.abstractmethod
    def linear_transition(self, system: Dynamics, belief: Carried, u: PyTree) -> Linear: ...

    @abc.abstractmethod
    def linear_observation(self, system: Dynamics, belief: Carried, u: PyTree) -> Linear: ...

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The filter and its settings. Studies are saved with it, so it must never change."""

    @property
    def signature(self) -> int | str:
        """What a saved monitor knows the filter by."""
        return self.description

    @property
    def passes(self) -> int:
        """Updates in a row, as a measure of the cost."""
        return 1

    @property
    def is_kalman_filter(self) -> bool:
        """Whether, given constant Jacobians and noises, a step is the Kalman filter's and nothing more."""
        return False

    def start(self, system: Dynamics) -> tuple[Belief, Status]:
        """The belief about x_0. Pass `is_first=True` to the step that follows."""
        if system.states > linalg.MOST_FUSED_STATES:
            fusion.decline()
        cov, status = system.initial_cov()
        return Belief(system.initial_mean, cov, cov if system.start == "diffuse" else None), status

    def predict(
        self, system: Dynamics, belief: Carried, u: PyTree, is_first: Any
    ) -> tuple[Carried, Bool[Array, ""]]:
        """The belief one row on, and whether the noise's variances were valid."""
        linear = self.linear_transition(system, belief, u)
        return propagate(belief, linear, is_first), jnp.all(linalg.diagonal(linear.noise) >= 0)

    def update(
        self, system: Dynamics, predicted: Carried, y: Channels, u: PyTree, observed: Bool[Array, " channels"]
    ) -> Step:
        return condition(system, predicted, self.linear_observation(system, predicted, u), y, observed)

    def step(
        self, system: Dynamics, belief: Carried, y: Channels, u: PyTree, is_first: Any, observed: Any = None
    ) -> Step:
        """Predict with this row's input, then update with its observation."""
        predicted, is_valid = self.predict(system, belief, u, is_first)
        step = self.update(system, predicted, y, u, ~jnp.isnan(y) if observed is None else observed)
        return step._replace(is_sound=is_valid & step.is_sound)
