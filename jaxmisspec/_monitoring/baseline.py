"""What the residuals do while all is well, and the map that turns such residuals into white noise.

Each channel's residual is a regression on its own past and on the inputs (ARX). What is left has a scale,
tails that asinh makes Gaussian (Johnson's SU), and a correlation with the other channels. Every filter of the
bank goes through the same map, so each still has a density, and their ratios keep a mean of 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt8

from .._base import linalg, mixture
from .._base.backend import namespace

LAGS = 24
# Wider inputs describe the observations, as an option chain does.
_MOST_INPUTS = 8
_NEVER = 2**30


class Baseline(NamedTuple):
    """Files hold these fields: never rename one."""

    mean: Float[Any, " channels"]
    of_lags: Float[Any, "lags channels"]
    of_inputs: Float[Any, "lags+1 inputs channels"]
    input_mean: Float[Any, " inputs"]
    scale: Float[Any, " channels"]
    tails: Float[Any, " channels"]  # Near 0 if they are Gaussian
    correlation: Float[Any, "channels channels"]
    # A channel is scored once it has had `warm_up` readings with no gap of over `longest_gap` rows.
    warm_up: Int[Any, " channels"]
    longest_gap: Int[Any, " channels"]
    offsets: Float[Any, " changes"]  # Taken off each log ratio, where healthy rows favour that change
    rows: Int[Any, ""]  # How many it was learnt from
    digest: UInt8[Any, " 8"]


class History(NamedTuple):
    """The newest come first. Lags count a channel's own readings."""

    residuals: Float[Any, "filters lags channels"]
    inputs: Float[Any, "lags inputs"]
    idle_rows: Int[Any, " channels"]
    readings: Int[Any, " channels"]  # Since the last long gap


class Whitened(NamedTuple):
    values: Float[Array, "filters channels"]  # N(0, I) for the first filter, while all is well
    log_densities: Float[Array, "filters channels"]  # Less what all filters share
    scored: Bool[Array, " channels"]
    residuals: Float[Array, "filters channels"]
    predicted: Float[Array, "filters channels"]


def input_table(inputs: PyTree, rows: int, dtype: Any) -> Float[Any, "rows inputs"]:
    leaves = [leaf.reshape(rows, -1).astype(dtype) for leaf in jax.tree.leaves(inputs)]
    if not 0 < sum(leaf.shape[1] for leaf in leaves) <= _MOST_INPUTS:
        return np.zeros((rows, 0), dtype)
    return namespace(*leaves).concatenate(leaves, axis=1)


def unlearnt(filters: int, channels: int, inputs: int, changes: int, dtype: Any) -> tuple[Baseline, History]:
    """A baseline that scores nothing, and the history before the first row."""

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros(shape, dtype)

    counts, ones = np.zeros(channels, np.int32), np.ones(channels, dtype)
    regression = zeros(channels), zeros(LAGS, channels), zeros(LAGS + 1, inputs, channels), zeros(inputs)
    law, sizes = (ones, ones, np.diag(ones)), (np.zeros((), np.int32), np.zeros(8, np.uint8))
    return (
        Baseline(*regression, *law, counts + _NEVER, counts, zeros(changes), *sizes),
        History(zeros(filters, LAGS, channels), zeros(LAGS, inputs), counts, counts),
    )


def as_normal(errors: Any, tails: Any) -> tuple[Any, Any]:
    """Scaled errors as Gaussian values, and the logarithm of that map's slope."""
    xp = namespace(errors, tails)
    return xp.arcsinh(tails * errors) / tails, -xp.log1p((tails * errors) ** 2) / 2


def _recent_inputs(baseline: Baseline, history: History, u: PyTree) -> Float[Array, "lags+1 inputs"]:
    return jnp.concatenate([input_table(u, 1, history.inputs.dtype) - baseline.input_mean, history.inputs])


def whiten(
    baseline: Baseline,
    history: History,
    standardized: Float[Array, "filters channels"],
    variances: Float[Array, "filters channels"],
    scored: Bool[Array, " channels"],
    u: PyTree,
    share: float,
) -> Whitened:
    # All in the first filter's units, so that a filter with other noises expects the same healthy errors.
    widths = jnp.sqrt(variances / variances[:1])
    residuals = jnp.clip(standardized * widths, -1e9, 1e9)
    of_inputs = jnp.sum(_recent_inputs(baseline, history, u)[:, :, None] * baseline.of_inputs, axis=(0, 1))
    predicted = baseline.mean + of_inputs + jnp.sum(history.residuals * baseline.of_lags, axis=1)
    values, log_slopes = as_normal((residuals - predicted) / (baseline.scale * widths), baseline.tails)
    scored &= history.readings >= baseline.warm_up
    values = jnp.where(scored, values, 0)
    if len(scored) > 1:
        correlation = jnp.where(
            scored[:, None] & scored, baseline.correlation, np.eye(len(scored), dtype=bool)
        )
        pivots, values = linalg.eliminate(correlation, values.T)
        values = values.T * jax.lax.rsqrt(pivots)
    log_densities = log_slopes - jnp.log(widths) - mixture.deviance(values**2, share) / 2
    return Whitened(values, log_densities, scored, residuals, predicted)


def remember(
    baseline: Baseline,
    history: History,
    residuals: Float[Array, "filters channels"],
    seen: Bool[Array, " channels"],
    u: PyTree,
) -> History:
    shifted = jnp.concatenate([residuals[:, None], history.residuals[:, :-1]], axis=1)
    idle_rows = jnp.where(seen, 0, jnp.minimum(history.idle_rows + 1, _NEVER))
    return History(
        jnp.where(seen, shifted, history.residuals),
        _recent_inputs(baseline, history, u)[:-1],
        idle_rows,
        jnp.where(idle_rows > baseline.longest_gap, 0, jnp.minimum(history.readings + seen, LAGS + 1)),
    )
