"""Tunes a monitor on healthy rows, where `calibration` would simulate a model that is not exact."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt8

from .._base import checks
from .._base.status import DataWarning, NumericalWarning, warn
from .._data.labels import Labels
from .._data.problem import Problem
from .._model.parameters import Entries
from . import bank, baseline_fit, calibration
from .bank import Memory, Rows, Tuning
from .baseline import LAGS, Baseline, History, input_table, unlearnt
from .evidence import Decision

# With outliers to allow for: their share in the fit, and the fits that it takes to tell them from the rest.
_OUTLIER_SHARE, _FITS = 0.01, 3
# In nats a row, about that of the least change that is looked for.
_LEAST_INFORMATION = 0.1
_BISECTIONS = 8
# On what the baseline adds to the threshold, since a later peak that passes it raises several alarms.
_ALLOWANCE = 1.5
# A threshold that is this many times the usual one is pointed out.
_FAR_HIGHER = 3


def digest_of(healthy: Problem) -> UInt8[np.ndarray, " 8"]:
    leaves = jax.tree.leaves((healthy.y, healthy.inputs))
    content = b"".join(np.nan_to_num(np.asarray(leaf, float), nan=np.inf).tobytes() for leaf in leaves)
    return np.array(list(hashlib.sha256(content).digest()[:8]), np.uint8)


def on_length(rows: int, false_alarm_every: float) -> str | None:
    """What happens once in N rows is often absent from N rows, so they can vouch for no much rarer rate."""
    if 2 * rows >= false_alarm_every:
        return None
    return (
        f"The baseline's {rows:,} scored rows are too few for one false alarm in {false_alarm_every:,.0f}: "
        f"healthy behaviour that is rarer than once in about {rows:,} rows may raise more. Give at least "
        f"{math.ceil(false_alarm_every / 2):,} scored rows, or lower false_alarm_every."
    )


def _offsets(log_ratios: Float[np.ndarray, "rows changes"]) -> Float[np.ndarray, " changes"]:
    """What brings each ratio's mean down to 1. None is raised, or quiet rows would add up to an alarm."""
    return np.log(np.maximum(np.mean(np.exp(np.minimum(log_ratios, calibration.LARGEST_RATIO)), axis=0), 1))


def _threshold(decide: Callable[[float], Decision], count: int, every: float, labels: Labels) -> float:
    """`decide` runs the monitor on the baseline's `count` scored rows, at a threshold."""
    # For ratios of mean 1, with the first-order cost of learning that mean from so many rows.
    exact = math.log(every / calibration.OVERSHOOT)
    low = usual = exact + exact**2 / (_LEAST_INFORMATION * count)
    # Whatever their law, a threshold that k of N rows' peaks pass is passed by new rows k + 1 times in N.
    allowed = int(count / every) - 1
    if allowed > 0 and decide(usual).alarm.sum() <= allowed:
        return usual
    statistic = decide(np.inf).statistic
    high = max(float(statistic.max()) + max(math.log(every / count), 0), usual)
    for _ in range(_BISECTIONS if allowed > 0 else 0):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if decide(middle).alarm.sum() <= allowed else (middle, high)
    high = usual + _ALLOWANCE * (high - usual)
    if high > _FAR_HIGHER * usual:
        warn(
            f"The baseline is not all alike, most so just before {labels.row(int(np.argmax(statistic)))}. "
            f"That raises the threshold from {usual:.3g} to {high:.3g} nats, so changes will be found "
            "later. Leave out any rows that are not healthy.",
            DataWarning,
        )
    return high


def _check_readings(rows: Rows, labels: Labels) -> None:
    if not rows.is_sound.all():
        row = labels.row(int(np.argmin(rows.is_sound)))
        warn(
            f"The filter failed in the baseline, first at {row}. Such rows are passed over.", NumericalWarning
        )
    for name, own in zip(labels.channels(rows.residuals.shape[1]), rows.residuals.T, strict=True):
        own = own[~np.isnan(own)]
        if len(own) < baseline_fit.FEWEST_READINGS:
            raise ValueError(
                f"The baseline leaves {len(own)} residual(s) of {name!r}, after gaps and burn_in. At least "
                f"{baseline_fit.FEWEST_READINGS} are needed to learn from, and thousands for a rare alarm."
            )


def learn(
    healthy: Problem, labels: Labels, free: Entries, memory: Memory, options: dict[str, Any]
) -> tuple[Tuning, History]:
    """The tuning, and the history to begin with."""
    dtype, (length, channels), share = healthy.y.dtype, healthy.y.shape, healthy.method.outliers
    inputs, changes = input_table(healthy.inputs, length, float), len(memory.evidence.cusums)
    size = 4 * length * (changes + LAGS * (1 + inputs.shape[1]))
    checks.fits_in_memory(f"A baseline of {length:,} rows", size, float, "Pass fewer rows.")
    for name, own in zip(labels.channels(channels), healthy.y.T, strict=True):
        if len(np.unique(own[~np.isnan(own)])) == 1:
            raise ValueError(f"The baseline is constant in {name!r}, so it shows no noise to learn from.")
    baseline, history = unlearnt(1 + 2 * len(free), channels, inputs.shape[1], changes, dtype)
    memory, moved = memory._replace(history=history), np.repeat(healthy.values[list(free), None], 2, axis=1)

    def run(baseline: Baseline, moved: np.ndarray, threshold: float = np.inf) -> Rows:
        tuning = Tuning(moved, np.array(threshold, dtype), baseline)
        return bank.run(healthy, free, tuning, memory, options["burn_in"], options["skip_outliers"])[1]

    def centred_ratios(moved: np.ndarray) -> np.ndarray:
        rows = run(baseline, moved)
        ratios = rows.log_ratios[rows.is_scored, : moved.size].astype(float)
        return ratios - _offsets(ratios)

    rows, share = run(baseline, moved), share or _OUTLIER_SHARE * bool(options["skip_outliers"])
    _check_readings(rows, labels)
    for fits in range(_FITS if share else 1):
        rows = run(baseline, moved) if fits else rows
        baseline = baseline_fit.fit(baseline, rows.residuals, rows.is_skipped, inputs, share)
    moved = calibration.size_steps(healthy, free, centred_ratios, knows_inputs=True)
    rows, every = run(baseline, moved), options["false_alarm_every"]
    count, offsets = int(rows.is_scored.sum()), _offsets(rows.log_ratios[rows.is_scored].astype(float))
    learnt = baseline._replace(
        offsets=offsets.astype(dtype), rows=np.array(count, np.int32), digest=digest_of(healthy)
    )
    threshold = _threshold(lambda threshold: run(learnt, moved, threshold).verdict, count, every, labels)
    if caution := on_length(count, every):
        warn(caution, DataWarning)
    return Tuning(moved, np.array(threshold, dtype), learnt), history
