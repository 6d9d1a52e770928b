"""Fits a `Baseline` to healthy residuals, on the host."""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float

from .._base import mixture
from .baseline import LAGS, Baseline, as_normal

FEWEST_READINGS = 50
_READINGS_FOR_EACH_TERM = 20
# A length of gap counts as known to the baseline if it holds this many that are as long.
_GAPS_NEEDED = 10
_LIGHTEST_TAILS, _HEAVIEST_TAILS = 1e-3, 3.0
_REWEIGHTINGS = 3

Vector = Float[np.ndarray, " readings"]
Table = Float[np.ndarray, "readings terms"]


class _Channel(NamedTuple):
    mean: float
    of_lags: Float[np.ndarray, " lags"]
    of_inputs: Float[np.ndarray, "lags+1 inputs"]
    scale: float
    tails: float
    warm_up: int
    longest_gap: int
    values: Float[np.ndarray, " rows"]  # Whitened; NaN where not used


def _order(target: Vector, kept: Table, candidates: Table, size: int, cost: float) -> int:
    """How many groups of `size` candidates to take, from the first on, at this cost in deviance for each."""
    if not candidates.size:
        return 0
    table = np.hstack([kept, candidates, target[:, None]])
    # With the ridge, a column that repeats earlier ones gains nothing.
    ridge = 1e-7 * np.diag(np.maximum(np.linalg.norm(table, axis=0), 1e-100))
    triangle = np.asarray(np.linalg.qr(np.vstack([table, ridge]), "r"))
    left = np.cumsum(triangle[::-1, -1] ** 2)[::-1][kept.shape[1] :: size]
    return int(np.argmin(len(target) * np.log(left) + cost * size * np.arange(len(left))))


def _law(errors: Vector, share: float) -> tuple[float, float, float]:
    """The centre, the scale and the tails, by maximum likelihood."""
    unit = np.mean(np.abs(errors))

    def cost(point: np.ndarray) -> float:
        values, log_slopes = as_normal((errors / unit - point[0]) / np.exp(point[1]), math.sqrt(point[2]))
        return float(np.mean(mixture.deviance(values**2, share) / 2 - log_slopes) + point[1])

    bounds = [(-3, 3), (-12, 3), (_LIGHTEST_TAILS**2, _HEAVIEST_TAILS**2)]
    centre, log_scale, tails = scipy.optimize.minimize(cost, [0, 0, 0.1], bounds=bounds).x
    return unit * centre, unit * math.exp(log_scale), math.sqrt(tails)


def _fit_channel(
    residuals: Float[np.ndarray, " rows"],
    is_outlier: Bool[np.ndarray, " rows"],
    inputs: Float[np.ndarray, "rows inputs"],
    share: float,
) -> _Channel:
    rows, width = np.flatnonzero(~np.isnan(residuals)), inputs.shape[1]
    gaps, places = np.diff(rows, prepend=rows[0] - 1) - 1, np.arange(len(rows))
    longest_gap, most = np.sort(gaps)[-_GAPS_NEEDED], min(LAGS, len(rows) // _READINGS_FOR_EACH_TERM)
    ages = places - np.maximum.accumulate(np.where(gaps > longest_gap, places, 0))
    used, steps = places[(ages > most) & ~is_outlier[rows]], np.arange(most + 1)
    target, ones = residuals[rows[used]], np.ones((len(used), 1))
    past = residuals[rows[used[:, None] - steps[1:]]]
    input_steps = steps[: len(rows) // (_READINGS_FOR_EACH_TERM * max(width, 1))]
    drives = inputs[rows[used, None] - input_steps].reshape(len(used), -1)

    # Akaike's criterion for the lags, where too few cost more than too many. The inputs must meet Schwarz's,
    # since later ones may lie far from these.
    lags = _order(target, ones, past, 1, 2)
    input_lags = _order(target, np.hstack([ones, past[:, :lags]]), drives, width, math.log(len(used)))
    drives = drives[:, : input_lags * width]
    lags = _order(target, np.hstack([ones, drives]), past, 1, 2)
    table, weights = np.hstack([ones, past[:, :lags], drives]), np.ones(len(used))
    sizes = np.maximum(np.linalg.norm(table, axis=0), 1e-100)
    for _ in range(_REWEIGHTINGS):
        slopes = np.linalg.lstsq(table / sizes * weights[:, None], target * weights, 1e-7)[0] / sizes
        errors = target - table @ slopes
        centre, scale, tails = _law(errors, share)
        values, log_slopes = as_normal((errors - centre) / scale, tails)
        weights = np.exp(log_slopes) * (mixture.trust(values**2, share) ** 0.5 if share else 1)

    of_lags, of_inputs = np.zeros(LAGS), np.zeros((LAGS + 1, width))
    of_lags[:lags], of_inputs[:input_lags] = (
        slopes[1 : 1 + lags],
        slopes[1 + lags :].reshape(input_lags, width),
    )
    whitened = np.full(len(residuals), np.nan)
    whitened[rows[used]] = values
    # New rows have larger errors than those that were fitted: Akaike's final prediction error.
    scale *= math.sqrt((len(used) + len(slopes)) / max(len(used) - len(slopes), 1))
    warm_up = max(lags, input_lags - 1) + 1
    return _Channel(slopes[0] + centre, of_lags, of_inputs, scale, tails, warm_up, longest_gap, whitened)


def _correlation(values: Float[np.ndarray, "rows channels"]) -> Float[np.ndarray, "channels channels"]:
    """The identity, unless Schwarz's criterion prefers the channels' own."""
    seen, values, identity = (
        1.0 * ~np.isnan(values),
        np.nan_to_num(values).clip(-4, 4),
        np.eye(values.shape[1]),
    )
    squares, counts = (values**2).T @ seen, seen.T @ seen
    own = values.T @ values / np.sqrt(np.maximum(squares * squares.T, 1e-300)) * (counts >= FEWEST_READINGS)
    own = np.where(identity, 1, own)
    if np.sum(np.triu(counts * own**2 - np.log(np.maximum(counts, 1)), 1)) <= 0:
        return identity
    # With gaps, pairs of channels need not make a positive definite matrix.
    lift = max(0.01 - np.linalg.eigvalsh(own)[0], 0)
    return (own + lift * identity) / (1 + lift)


def fit(
    blank: Baseline,
    residuals: Float[np.ndarray, "rows channels"],
    is_outlier: Bool[np.ndarray, " rows"],
    inputs: Float[np.ndarray, "rows inputs"],
    share: float,
) -> Baseline:
    """`residuals` is NaN where there is none. The result has the types of `blank`."""
    # From the first row, so that a constant input is exactly zero.
    input_mean = inputs[0] + np.mean(inputs - inputs[:1], axis=0)
    channels = [
        _fit_channel(own, is_outlier, inputs - input_mean, share) for own in residuals.astype(float).T
    ]
    fields = {name: np.stack(own, axis=-1) for name, *own in zip(_Channel._fields, *channels, strict=True)}
    fields |= {"input_mean": input_mean, "correlation": _correlation(fields.pop("values"))}
    return blank._replace(**{name: own.astype(getattr(blank, name).dtype) for name, own in fields.items()})
