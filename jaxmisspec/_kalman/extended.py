"""The extended Kalman filter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._base import checks, linalg
from . import assumed_density
from .interface import Filter, read_share
from .linear import Channels, Dynamics, Linear, State, linearize
from .step import Carried, Step, condition


class EKF(Filter):
    """The extended Kalman filter, which is exact on linear models.

    Attributes:
        iterations: Passes of each update. A further pass linearises the observation again around the new
            mean, which removes bias when observations are precise and nonlinear.
        outliers: The prior share of bad readings, such as 0.01. Each reading then counts by as much as it is
            believed. With 0 the filter is Gaussian.
    """

    iterations: int = eqx.field(static=True, default=1)
    outliers: float = eqx.field(static=True, default=0.0, converter=read_share)

    def __check_init__(self) -> None:
        checks.whole_number("iterations", self.iterations, 1)

    @property
    def description(self) -> str:
        more = f", outliers={self.outliers}" if self.outliers else ""
        return f"EKF(iterations={self.iterations}{more})"

    @property
    def signature(self) -> int | str:
        return self.description if self.outliers else int(self.iterations)

    @property
    def passes(self) -> int:
        return self.iterations

    @property
    def is_kalman_filter(self) -> bool:
        return self.iterations == 1 and not self.outliers

    def linear_transition(self, system: Dynamics, belief: Carried, u: PyTree) -> Linear:
        return Linear(*linearize(system.transition, belief.mean, u), system.transition_cov(belief.mean, u))

    def linear_observation(self, system: Dynamics, belief: Carried, u: PyTree) -> Linear:
        value, slope = linearize(system.observation, belief.mean, u)
        slope = slope if system.tangent is None else linalg.matmul(system.tangent.slope(value), slope)
        return Linear(value, slope, system.observation_cov(belief.mean, u))

    def update(
        self, system: Dynamics, predicted: Carried, y: Channels, u: PyTree, observed: Bool[Array, " channels"]
    ) -> Step:
        if self.iterations == 1:
            return super().update(system, predicted, y, u, observed)

        # A loop, so that the observation is compiled once however many passes there are.
        @jax.jit
        def once(x: State, offset: State) -> Step:
            linear = self.linear_observation(system, predicted._replace(mean=x), u)
            if system.has_law:
                return assumed_density.condition(system, predicted, linear, y, u, observed, offset)
            return condition(system, predicted, linear, y, observed, self.outliers, offset)

        def again(_: Any, carry: tuple[Step, Array]) -> tuple[Step, Array]:
            result = once(carry[0].posterior.mean, carry[1])
            return result, system.constrained_change(predicted.mean, result.change)

        blank = jax.tree.map(jnp.zeros_like, once.eval_shape(predicted.mean, predicted.mean))
        first = blank._replace(posterior=predicted), blank.change
        return jax.lax.fori_loop(0, self.iterations, again, first)[0]
