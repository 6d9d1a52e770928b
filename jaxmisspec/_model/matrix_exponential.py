"""The exact step of a linear stochastic differential equation, by scaling and doubling.

Van Loan's block exponential holds exp(−A t), which overflows on a stiff or long step, and it needs a solve.
Here a short step is summed as a series and then joined to itself, which takes only products, and only adds
covariances.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from .._base import linalg
from .._base.linalg import Covariance

# While the norm of A t is at most `_SHORT`, the series and the quadrature are good to about 1e-13.
_SHORT, _TERMS, _NODES = 1 / 8, 8, 4
# A loop that can be differentiated has a fixed length, so the doublings come in stages that may be skipped.
_STAGES = (3, 9, 52)


class Flow(NamedTuple):
    """What dx = (A x + b) dt + noise does over one step."""

    growth: Float[Array, "n n"]  # exp(A t) − I, which keeps the digits of a slow mode beside a fast one
    shift: Float[Array, " n"]  # The mean that is reached from x = 0
    cov: Float[Array, "n n"]

    @property
    def slope(self) -> Float[Array, "n n"]:
        return self.growth + np.eye(len(self.shift), dtype=self.shift.dtype)

    def carried(self, cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """The covariance after the step, given the one before."""
        return self.cov + linalg.congruence(self.slope, cov)

    def twice(self) -> "Flow":
        return Flow(
            self.growth + linalg.matmul(self.slope, self.growth),
            self.shift + linalg.matvec(self.slope, self.shift),
            self.carried(self.cov),
        )


def _short_flow(slope: Float[Array, "n n"], drift: Float[Array, " n"], intensity: Covariance) -> Flow:
    """Over a unit of time."""
    powers = [jnp.eye(len(slope), dtype=slope.dtype), slope]
    while len(powers) <= _TERMS:
        powers.append(linalg.matmul(powers[-1], slope))
    stacked = jnp.stack(powers)

    def series(coefficients: Any) -> Array:
        return jnp.sum(np.asarray(coefficients, slope.dtype)[..., None, None] * stacked, axis=-3)

    order = np.arange(_TERMS + 1)
    taylor = np.array([1 / math.factorial(k) for k in order])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    # A quadrature, since a truncated series for the covariance need not be semidefinite.
    at_nodes = series(np.sqrt(weights / 2)[:, None] * ((nodes[:, None] + 1) / 2) ** order * taylor)
    cov = jax.vmap(linalg.congruence, (0, None))(at_nodes, intensity).sum(axis=0)
    return Flow(series(taylor * (order > 0)), linalg.matvec(series(taylor / (order + 1)), drift), cov)


@custom_vmap
def _most_in_batch(count: Int[Array, ""]) -> Int[Array, ""]:
    """Under `vmap`, a `cond` skips its branch only if the whole batch shares the condition."""
    return count


@_most_in_batch.def_vmap
def _(size: int, is_batched: Any, counts: Int[Array, " batch"]) -> tuple[Int[Array, ""], bool]:
    return _most_in_batch(jnp.max(counts, initial=0)), False


def _doubled(stage: range, count: Int[Array, ""], flow: Flow) -> Flow:
    def double(index: Array, flow: Flow) -> Flow:
        return jax.tree.map(functools.partial(jnp.where, index < count), flow.twice(), flow)

    return jax.lax.fori_loop(stage.start, stage.stop, double, flow)


# A gradient would otherwise store every stage for every row, skipped or not.
@functools.partial(jax.checkpoint, prevent_cse=False)
def linear_flow(
    slope: Float[Array, "n n"], drift: Float[Array, " n"], intensity: Covariance, dt: Float[Array, ""]
) -> Flow:
    """For A = slope and b = drift. NaN if the norm of A dt passes 2⁶¹."""
    norm = jax.lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(slope * dt), axis=1)))
    # A long chain of integrators has variances of a higher degree in dt than the quadrature's.
    least = _STAGES[0] if len(slope) > _NODES else 0
    needed = jnp.ceil(jnp.log2(jnp.maximum(norm / _SHORT, 2**least)))
    is_in_reach = needed <= sum(_STAGES)
    count = jnp.where(is_in_reach, needed, 0).astype(jnp.int32)
    short = dt * jnp.where(is_in_reach, jnp.exp2(-needed), jnp.nan)
    flow, most, done = _short_flow(slope * short, drift * short, intensity * short), _most_in_batch(count), 0
    for length in _STAGES:
        stage = functools.partial(_doubled, range(done, done + length), count)
        flow, done = jax.lax.cond(most > done, stage, lambda flow: flow, flow), done + length
    return flow
