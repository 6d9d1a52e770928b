"""The one interface behind which every filter stands."""

import abc
import functools
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._base import linalg
from .._base.status import Status
from .._xla import fusion
from . import assumed_density, constraint, inflation
from .linear import Channels, Dynamics, Linear
from .step import Carried, Step, condition, propagate, with_contradictions
from .update import Belief


class BayesFilter(eqx.Module):
    """What a `method` is: any way to carry a belief about the state from row to row."""

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The filter and its settings. Studies are saved with it, so it must never change."""


class Filter(BayesFilter):
    """A Gaussian filter says how it makes a model's two functions linear. All else has a default.

    Gaps, the diffuse start, the smoother and the forecast follow from those two. Every field is static.
    """

    outliers: eqx.AbstractVar[float]  # The prior share of bad readings: 0 for a Gaussian filter

    @abc.abstractmethod
    def linear_transition(self, system: Dynamics, belief: Carried, u: PyTree) -> Linear: ...

    @abc.abstractmethod
    def linear_observation(self, system: Dynamics, belief: Carried, u: PyTree) -> Linear: ...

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
        if not system.is_fused:
            fusion.decline()
        cov, status = system.initial_cov()
        doubts = inflation.blank(system.states, system.channels, cov.dtype) if self.outliers else None
        return Belief(
            system.initial_mean, cov, jnp.zeros_like(cov) if system.is_diffuse.any() else None, doubts
        ), status

    def transition(self, system: Dynamics, belief: Carried, u: PyTree) -> Linear:
        """The way to the next row, as the filter and the smoother both take it: a widening is more noise."""
        linear = self.linear_transition(system, belief, u)
        if belief.doubt is None:
            return linear
        return linear._replace(
            noise=linalg.dense(linear.noise) + linalg.congruence(linear.slope, belief.doubt.widening)
        )

    def predict(
        self, system: Dynamics, belief: Carried, u: PyTree, is_first: Any
    ) -> tuple[Carried, Bool[Array, ""]]:
        """The belief one row on, and whether the time step and the noise's variances were valid."""
        return self._predict(system, belief, u, is_first)[:2]

    def _predict(
        self, system: Dynamics, belief: Carried, u: PyTree, is_first: Any
    ) -> tuple[Carried, Bool[Array, ""], Array]:
        transition = self.transition(system, belief, u)
        free, is_valid = propagate(belief, transition, is_first, system.is_diffuse)
        predicted, equalities = constraint.confine(system, free)
        slope = transition.slope if equalities is None else linalg.matmul(equalities.slope, transition.slope)
        return predicted, is_valid & system.goes_forward(u), slope

    def update(
        self, system: Dynamics, predicted: Carried, y: Channels, u: PyTree, observed: Bool[Array, " channels"]
    ) -> Step:
        linear = self.linear_observation(system, predicted, u)
        if system.has_law:
            return assumed_density.condition(system, predicted, linear, y, u, observed)
        return condition(system, predicted, linear, y, observed, self.outliers)

    def step(
        self, system: Dynamics, belief: Carried, y: Channels, u: PyTree, is_first: Any, observed: Any = None
    ) -> Step:
        """Predict with this row's input, then update with its observation."""
        predicted, is_valid, slope = self._predict(system, belief, u, is_first)
        observed, tangent = ~jnp.isnan(y) if observed is None else observed, system.tangent
        step = self.update(
            system, predicted, y, u, observed if tangent is None else tangent.observed(observed)
        )
        y = y if tangent is None else tangent.stand_in(y)
        if system.may_have_equalities:
            followed = constraint.follow(system, predicted.mean + step.change, step.posterior)[0]
            choose = functools.partial(jnp.where, step.observed.any())
            step = step._replace(posterior=jax.tree.map(choose, followed, step.posterior))
        if self.outliers:
            doubts = inflation.revise(predicted.doubt, step, slope, self.outliers)
            step = step._replace(posterior=step.posterior._replace(doubt=doubts))
        if system.has_feedback:
            mean = system.feedback(step.posterior.mean, step.believed_squares)
            step = step._replace(posterior=step.posterior._replace(mean=mean))
        return with_contradictions(step._replace(is_sound=is_valid & step.is_sound, transition=slope), y)


def read_share(outliers: Any) -> float:
    if isinstance(outliers, bool) or not isinstance(outliers, numbers.Real):
        raise TypeError(
            "outliers is the share of bad readings: a Python number such as 0.01 (static under jit), "
            f"not {outliers!r}."
        )
    if not 0 <= float(outliers) < 1:
        raise ValueError(
            f"outliers is the share of bad readings, so it must be at least 0 and below 1, not {outliers!r}. "
            "For 1%, give 0.01."
        )
    return float(outliers)
