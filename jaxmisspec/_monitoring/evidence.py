"""Adds up each row's likelihood ratios for a list of possible changes, and raises the alarm.

The alarm is Shiryaev and Roberts's: R = (R + 1)·Λ for each change, averaged over the changes. Under a right
model Λ has mean 1, so that average grows by 1 a row in expectation, whatever the gaps, the inputs and the
dependence between the changes. The mean run to an alarm is therefore proportional to the threshold. A CUSUM
beside each R names the change and dates it.

The list holds each free parameter down and up, and then each of `FAULTS` in each group of channels.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import mixture

FAULTS = tuple(
    (moment, way) for moment in ("mean", "variance", "autocorrelation") for way in ("fell", "rose")
)

# Each is worth about a tenth of a nat a row, like the steps in the parameters.
_MEAN_SHIFT = 0.5
_LOG_VARIANCE_SHIFT = math.log(2)
_CORRELATION = 0.4
# If the mean has shifted, the chance that an outlier is followed by another on the same side.
_REPEAT = 0.1
# A residual's fault is named over a parameter only if it leads by this many nats.
_CLEAR_LEAD = 2.0
# A short gap counts towards the run between false alarms. A long one must not raise an alarm by itself.
LONGEST_COUNTED_GAP = 10
# R starts as if this many rows had passed, and at most at this share of the threshold. From zero, a change in
# the first rows would be found later than any other.
_HEAD_START, _LARGEST_HEAD_START = 40, 0.1
_OLDEST = 2**30
_LARGEST_LOG_RATIO = 1e4


class RunningSums(NamedTuple):
    log_sums: Float[Array, " changes"]  # log R; -inf before the first row
    cusums: Float[Array, " changes"]
    ages: Int[Array, " changes"]  # Rows since each CUSUM was last at zero
    idle_rows: Int[Array, ""]  # Rows since the last that was scored


class Decision(NamedTuple):
    alarm: Bool[Any, "*rows"]
    statistic: Float[Any, "*rows"]
    cause: Int[Any, "*rows"]  # The likeliest change
    parameter: Int[Any, "*rows"]  # The likeliest among the parameters' changes
    age: Int[Any, "*rows"]  # Rows since the likeliest change, this one included


def groups(channels: int) -> int:
    """Each channel alone and, if there are several, all together."""
    return channels + (channels > 1)


def blank(free: int, channels: int, dtype: Any) -> RunningSums:
    count = 2 * free + len(FAULTS) * groups(channels)
    arrays: list[Any] = [np.full(count, -np.inf, dtype), np.zeros(count, dtype), np.zeros(count, np.int32)]
    arrays.append(np.zeros((), np.int32))
    return RunningSums(*arrays)


def fault_log_ratios(
    now: Float[Array, " channels"],
    before: Float[Array, " channels"],
    scored: Bool[Array, " channels"],
    share: float = 0.0,
) -> Float[Array, " faults"]:
    """Log-likelihood ratios against white noise with this share of outliers, and else N(0, 1).

    `before` is each channel's last scored residual.
    """
    trust: Any = mixture.trust(before**2, share) if share else 1

    def of_size(size: float) -> Float[Array, "faults channels"]:
        mean, log_variance, rho = size * _MEAN_SHIFT, size * _LOG_VARIANCE_SHIFT, size * _CORRELATION
        innovation = math.log(1 - rho**2)
        laws = np.array(
            [
                *((sign * mean, 0, 0) for sign in (-1, 1)),
                *((0, 0, sign * log_variance) for sign in (-1, 1)),
                *((0, sign * rho, innovation) for sign in (-1, 1)),
            ],
            now.dtype,
        )
        shifts, slopes, log_variances = laws.T[:, :, None]
        errors = now[None] - shifts - slopes * (trust * before)[None]
        changed = mixture.deviance(errors**2 * np.exp(-log_variances), share)
        ratios = (mixture.deviance(now[None] ** 2, share) - changed - log_variances) / 2
        if share:
            # To the mixture a gross shift is only outliers. So under a shift, an outlier tends to repeat.
            repeats = jnp.where(shifts * before[None] > 0, _REPEAT * (1 - trust)[None], 0)
            of_repeat = jnp.where(
                shifts * now[None] > 0, 2 * (1 - mixture.trust(now**2, share))[None] / share, 0
            )
            ratios = jnp.where(
                shifts != 0, jnp.log((1 - repeats) * jnp.exp(ratios) + repeats * of_repeat), ratios
            )
        return jnp.where(scored[None], ratios, 0)

    alone = of_size(1).T.ravel()
    return alone if len(now) == 1 else jnp.concatenate([alone, of_size(len(now) ** -0.5).sum(axis=1)])


def _log_weights(moves: int, count: int, dtype: Any) -> Float[np.ndarray, " changes"]:
    """Two thirds for the parameters, so that the faults of many channels do not drown them."""
    weights = np.where(np.arange(count) < moves, 2 / max(moves, 1), 1 / (count - moves))
    return np.log(weights / weights.sum()).astype(dtype)


def add(
    evidence: RunningSums,
    log_ratios: Float[Array, " changes"],
    is_scored: Bool[Array, ""],
    moves: int,
    threshold: Float[Array, ""],
) -> tuple[RunningSums, Decision]:
    """Take in one row. The first `moves` changes are the parameters'. An alarm clears the evidence."""
    dtype, count = log_ratios.dtype, len(log_ratios)
    log_ratios = jnp.clip(log_ratios, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
    rows = jnp.minimum(evidence.idle_rows + 1, LONGEST_COUNTED_GAP)
    head_start = jnp.minimum(math.log(_HEAD_START), threshold + math.log(_LARGEST_HEAD_START))
    log_sums = jnp.where(evidence.log_sums == -jnp.inf, head_start, evidence.log_sums)
    grown = jnp.logaddexp(log_sums, jnp.log(rows.astype(dtype))) + log_ratios
    log_sums = jnp.where(is_scored, grown, evidence.log_sums)
    cusums = jnp.where(is_scored, jnp.maximum(evidence.cusums + log_ratios, 0), evidence.cusums)
    ages = jnp.minimum(evidence.ages + 1, _OLDEST)

    log_weights = _log_weights(moves, count, dtype)
    # Below 1 the average says nothing, and the floor keeps its logarithm finite.
    top = jnp.maximum(jnp.max(log_sums + log_weights), 0)
    statistic = jnp.maximum(top + jnp.log(jnp.sum(jnp.exp(log_sums + log_weights - top))), 0)
    alarm = is_scored & (statistic > threshold)

    merits = cusums + log_weights + (_CLEAR_LEAD * (np.arange(count) < moves)).astype(dtype)
    cause = jnp.argmax(merits).astype(jnp.int32)
    parameter = jnp.argmax(cusums[:moves]).astype(jnp.int32) if moves else jnp.int32(-1)
    verdict = Decision(alarm, statistic, cause, parameter, ages[cause])
    return RunningSums(
        jnp.where(alarm, -jnp.inf, log_sums),
        jnp.where(alarm, 0, cusums),
        jnp.where(alarm | (is_scored & (cusums == 0)), 0, ages),
        jnp.where(is_scored, 0, rows),
    ), verdict
