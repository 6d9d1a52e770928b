"""The unscented Kalman filter, as a regression through its sigma points.

The unscented transform's moments are those of a straight line through the points, plus noise for what
the line misses. In that form the update, the smoother and the outliers are those of any other filter.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._base.linalg import Covariance, divide, matmul, outer
from .._xla.tracing import call_tuned, may_jump
from . import square_root
from .batch_cond import only_if
from .interface import Filter, read_share
from .linear import Dynamics, Linear, State, linearize
from .step import Carried

Points = Float[Array, "points states"]
Outputs = Float[Array, "points outputs"]
Function = Callable[[State, PyTree], Array]

_ROUNDINGS = 32
_TURNS = (2 * math.pi, 360.0)


class UKF(Filter):
    """The unscented Kalman filter, for functions that bend within a standard deviation of the state.

    It takes 2n + 1 points, at the mean and alpha · √(n + kappa) standard deviations from it. On a linear
    model it is the Kalman filter.

    Attributes:
        outliers: The prior share of bad readings, as for `EKF`.
        alpha: Scales the points' distance.
        beta: Extra weight on the centre point in the covariance. With a small `alpha`, give 2.
        kappa: None takes 3 − n, which matches a Gaussian's fourth moment, or 0 above three states.
    """

    outliers: float = eqx.field(static=True, default=0.0, converter=read_share)
    alpha: float = eqx.field(static=True, default=1.0)
    beta: float = eqx.field(static=True, default=0.0)
    kappa: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        for name in ("alpha", "beta") if self.kappa is None else ("alpha", "beta", "kappa"):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise TypeError(f"{name} must be a finite Python number (static under jit), not {value!r}.")
        if self.alpha <= 0:
            raise ValueError(f"alpha must be above 0, such as 1, not {self.alpha!r}.")

    @property
    def description(self) -> str:
        settings = {"outliers": self.outliers, "alpha": self.alpha, "beta": self.beta, "kappa": self.kappa}
        return f"UKF({', '.join(f'{k}={v if v is None else float(v)}' for k, v in settings.items())})"

    @property
    def passes(self) -> int:
        return 3

    def linear_transition(self, system: Dynamics, belief: Carried, u: PyTree) -> Linear:
        noise = system.transition_cov(belief.mean, u)
        may_wrap = may_jump(lambda x: system.transition(x, u), belief.mean)
        return self._regress(system, system.transition, jnp.subtract, noise, belief, u, may_wrap)

    def linear_observation(self, system: Dynamics, belief: Carried, u: PyTree) -> Linear:
        noise, may_wrap = system.observation_cov(belief.mean, u), system.has_residual
        if (tangent := system.tangent) is not None:
            centre = system.observation(belief.mean, u)

            def in_channels(x: State, u: PyTree) -> Array:
                return tangent.around(system.observation(x, u), centre)

            found = self._regress(system, in_channels, jnp.subtract, noise, belief, u, may_wrap)
            return found._replace(value=tangent.moved(centre, found.value))
        return self._regress(system, system.observation, system.residual, noise, belief, u, may_wrap)

    def _reach(self, states: int) -> float:
        """The points' distance from the mean, in standard deviations."""
        kappa = max(3 - states, 0) if self.kappa is None else self.kappa
        if states + kappa <= 0 or self.beta * states < -(self.alpha**2) * kappa:
            raise ValueError(
                f"With {states} state(s), {self.description} can give a negative variance. Keep kappa above "
                f"{-states}, and beta at least -alpha² · kappa / {states}, or use the defaults."
            )
        return float(self.alpha) * math.sqrt(states + kappa)

    def _regress(
        self,
        system: Dynamics,
        function: Function,
        subtract: Callable[[Array, Array], Array],
        noise: Covariance,
        belief: Carried,
        u: PyTree,
        may_wrap: bool,
    ) -> Linear:
        mean, states, reach = belief.mean, len(belief.mean), self._reach(len(belief.mean))
        centre, jacobian = linearize(function, mean, u)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        arms = reach * _root(belief).T
        steps = jax.vmap(lambda step: system.constrained_change(mean, step))(jnp.concatenate([arms, -arms]))

        values = _at_each(lambda step: function(mean + step, u), steps)
        rises = jax.vmap(subtract, (0, None))(values, centre)
        sizes = jnp.maximum(jnp.abs(values), jnp.abs(centre)[None])
        if may_wrap:
            # An observation's `residual` may wrap where its value does not.
            period = sizes if subtract is jnp.subtract else jnp.abs(rises)
            is_declared = system.has_residual or system.has_constraint
            rises = _unwrapped(lambda x: function(x, u), mean, steps, jacobian, rises, period, is_declared)
        terms = sizes + matmul(jnp.abs(mean)[None] + jnp.abs(steps), jnp.abs(jacobian).T)
        rounding = _ROUNDINGS * linalg.epsilon(mean) * (terms[:states] + terms[states:])

        up, down = rises[:states], rises[states:]
        if system.has_constraint:
            slope, down = _uncut(arms, steps, rises, jacobian, rounding, mean)
        else:
            slope = _slope(arms, (up - down) / 2, jacobian, rounding, mean)
        bends = _exactly(0, (up + down) / 2, jnp.abs(up + down) <= rounding)
        shift = jnp.sum(bends, axis=0) / reach**2
        missed = matmul(bends.T, bends) / reach**2 + float(self.beta - self.alpha**2) * outer(shift, shift)
        # Rounding must not make a variance negative, and what is added must not hide a negative noise.
        is_kept = (linalg.diagonal(missed) > 0) & (linalg.diagonal(noise) >= 0)
        total = linalg.dense(noise) + jnp.where(is_kept[:, None] & is_kept[None], missed, 0)
        return Linear(centre + shift, slope, total[0] if len(total) == 1 else total)


def _root(belief: Carried) -> Float[Array, "states states"]:
    """The covariance's lower triangular root. A state known exactly, or not at all, gets no spread."""
    cov = square_root.fold(belief).cov
    has_spread = linalg.diagonal(cov) > 0
    if belief.unknown is not None:
        has_spread &= jnp.all(belief.unknown == 0, axis=1)
    cov = jnp.where(has_spread[:, None] & has_spread[None], cov, 0)
    if len(cov) == 1:
        return linalg.safe_sqrt(cov)
    floors = 4 * len(cov) * linalg.epsilon(cov) * linalg.diagonal(cov)

    # Cholesky's, but a pivot that is only rounding error gives a column of zeros, even if it is negative.
    def take_column(rest: Array, index: Any) -> tuple[Array, Array]:
        pivot = rest[index, index]
        is_real = pivot > floors[index]
        scale = jnp.where(is_real, jax.lax.rsqrt(jnp.where(is_real, pivot, 1)), 0)
        column = jnp.where(np.arange(len(cov)) >= index, rest[index], 0) * scale
        return rest - outer(column, column), column

    return linalg.short_scan(take_column, cov, np.arange(len(cov)))[1].T


def _at_each(function: Callable[[State], Array], steps: Points) -> Outputs:
    each = jax.vmap(lambda step: (function(step),))
    return (call_tuned(each, steps) if steps.shape[1] <= linalg.MOST_FUSED_STATES else each(steps))[0]


def _unwrapped(
    function: Callable[[State], Array],
    mean: State,
    steps: Points,
    jacobian: Float[Array, "outputs states"],
    rises: Outputs,
    period: Outputs,
    is_declared: bool,
) -> Outputs:
    """The rises without the jump of an angle that wraps on the way to a point.

    A wrap is a jump of at least `period` that the slope at neither end explains. If the model declares no
    wrap, it must also be a full turn.
    """
    first = matmul(steps, jacobian.T)

    def look_closer() -> Outputs:
        last = _at_each(lambda step: jax.jvp(function, (mean + step,), (step,))[1], steps)
        smooth = (first + last) / 2
        jump = jnp.abs(rises - smooth)
        is_wrap = (jump > 0.9 * period) & (8 * jnp.abs(last - first) < jump)
        if not is_declared:
            is_wrap &= (jnp.abs(jump / _TURNS[0] - 1) < 0.02) | (jnp.abs(jump / _TURNS[1] - 1) < 0.02)
        return jnp.where(is_wrap, smooth, rises)

    least = period if is_declared else jnp.maximum(period, _TURNS[0])
    return only_if(jnp.any(jnp.abs(rises - first) > 0.8 * least), look_closer, rises)


def _exactly(exact: Any, rounded: Array, is_equal: Bool[Array, "..."]) -> Array:
    """The exact value where the two are equal, with the other's derivative: a bend may be just setting in."""
    return jnp.where(
        is_equal, jax.lax.stop_gradient(exact) + (rounded - jax.lax.stop_gradient(rounded)), rounded
    )


def _uncut(
    arms: Float[Array, "states states"],
    steps: Points,
    rises: Outputs,
    jacobian: Float[Array, "outputs states"],
    rounding: Float[Array, "states outputs"],
    mean: State,
) -> tuple[Float[Array, "outputs states"], Float[Array, "states outputs"]]:
    """The slope between points that the constraint has moved, and the lower rises as if each pair were even.

    Taken for a bend, the cut would shrink the variance in every row, and freeze a state at its bound.
    """
    (ahead, behind), (up, down) = jnp.split(steps, 2), jnp.split(rises, 2)
    spans = (ahead - behind) / 2
    # The Jacobian makes up what does not fit a triangle, and the arms of which little is left.
    is_long = linalg.diagonal(spans) > linalg.diagonal(arms) / 16
    lengths = jnp.where(is_long[:, None], jnp.triu(spans), arms)
    slope = _slope(lengths, (up - down) / 2 + matmul(lengths - spans, jacobian.T), jacobian, rounding, mean)
    return slope, down - matmul(ahead + behind, slope.T)


def _slope(
    arms: Float[Array, "states states"],
    rises: Float[Array, "states outputs"],
    jacobian: Float[Array, "outputs states"],
    rounding: Float[Array, "states outputs"],
    mean: State,
) -> Float[Array, "outputs states"]:
    """Solves arms · slopeᵀ = rises backwards. Where the points cannot tell, the Jacobian does."""

    def solve(rises: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
        index, tangent, slack, size = row
        length, rise = arms[index, index], rises[index]
        is_straight = jnp.abs(rise - tangent * length) <= slack
        is_blind = (length == 0) | is_straight & (length < linalg.epsilon(rise) ** 0.5 * size)
        column = jnp.where(is_blind, tangent, _exactly(tangent, divide(rise, length, ~is_blind), is_straight))
        return rises - outer(arms[:, index], column), column

    rows = np.arange(len(arms))[::-1], jacobian.T[::-1], rounding[::-1], jnp.abs(mean)[::-1]
    return linalg.short_scan(solve, rises, rows)[1][::-1].T
