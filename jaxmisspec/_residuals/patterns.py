"""Two faults that whiteness at a few lags hardly sees: a variance that changes, and a season."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.backend import Array, namespace
from .._base.linalg import divide
from .._data.labels import Labels
from .moments import Moments, Rows

# A break leaves this share of the information on each side. Its largest statistic is then that of about so
# many independent tries (Andrews, 1993).
EDGE, BREAK_TRIES = 0.05, 50
FEWEST_CYCLES = 2.5
# Each test's share of the level, on top of the moments'. So both add a twentieth to the size.
SHARE = 0.025
# A line stands this far above the median of the periodogram around it.
_SHARPNESS, _NEIGHBOURS = 12, 8


def log_p_of_variance(moments: Moments, standardized: Rows) -> Float[Array, ""]:
    """From cumulated squares (CUSUM of squares), bounded so that no tail can pass as a change."""
    xp, present = moments.xp, (moments.scored & moments.has_channel[None]).astype(standardized.dtype)
    bounded, counts = (
        -xp.expm1(-moments.relative_squares(standardized) / 3),
        xp.maximum(moments.counts, 1)[None],
    )
    centred = (bounded - bounded.sum(axis=0, keepdims=True) / counts) * present
    shares = xp.cumsum(present, axis=0) / counts
    spread = (centred**2).sum(axis=0, keepdims=True) * shares * (1 - shares)
    statistic = divide(
        xp.cumsum(centred, axis=0) ** 2, spread, (abs(shares - 0.5) <= 0.5 - EDGE) & (spread > 0)
    ).max()
    # Mills's ratio bounds the tail of χ²(1).
    return (
        -statistic / 2
        - xp.log(math.pi / 2 * xp.maximum(statistic, 1)) / 2
        + math.log(BREAK_TRIES * len(moments.counts))
    )


def log_p_of_season(moments: Moments, standardized: Rows) -> Float[Array, ""]:
    """From the periodogram's peak (Fisher's test)."""
    xp, rows, dtype = moments.xp, len(standardized), standardized.dtype
    values = xp.sign(standardized) * xp.minimum(moments.relative_squares(standardized), 9) ** 0.5
    values = xp.where(
        moments.scored, values - values.sum(axis=0, keepdims=True) / xp.maximum(moments.counts, 1)[None], 0
    )
    has_data, size = moments.scored.any(axis=1), 2 ** math.ceil(math.log2(2 * rows))
    span = (rows - xp.argmax(has_data[::-1]) - xp.argmax(has_data)).astype(dtype)
    # The frequencies follow the rows that hold data, so that padding a series changes nothing.
    stride = xp.rint(size / 2 ** xp.ceil(xp.log2(2 * span - 0.5))).astype(np.int32)
    index, spectrum = xp.arange(size // 2 + 1, dtype=np.int32), xp.fft.rfft(values, size, axis=0)
    turns = index.astype(dtype) * (span / size)
    # Near half a turn a row there is no sine, so all of the noise is in the cosine.
    weights = xp.where(
        (index % stride == 0) & (turns >= FEWEST_CYCLES), 1 / (1 + abs(xp.sinc(span - 2 * turns))), 0
    )
    powers, total = (
        ((spectrum.real**2 + spectrum.imag**2) * weights[:, None]).max(axis=0),
        (values**2).sum(axis=0),
    )
    return -divide(powers, total, total > 0).max().astype(dtype) + xp.log(1.25 * span * len(total))


def as_chi_square(log_p: Array, degrees: Array) -> Array:
    """The statistic on so many degrees of freedom that has this p-value, or 0 if that is above a half."""
    xp, degrees = namespace(log_p), namespace(log_p).maximum(degrees, 1).astype(log_p.dtype)
    root = xp.sqrt(-2 * xp.minimum(log_p, -0.7))
    normal = root - (2.30753 + 0.27061 * root) / (
        1 + 0.99229 * root + 0.04481 * root**2
    )  # Abramowitz and Stegun, 26.2.22
    cube = degrees * (1 - 2 / (9 * degrees) + normal * xp.sqrt(2 / (9 * degrees))) ** 3  # Wilson and Hilferty
    return xp.where(log_p < -0.7, xp.minimum(cube, root**2 + degrees * (1 + xp.log1p(root**2 / degrees))), 0)


def variance_step(
    squares: Float[np.ndarray, " rows"], counts: Float[np.ndarray, " rows"]
) -> tuple[int, float, float]:
    """The likeliest row of a step in the variance, its factor, and the gain in deviance."""
    squares = np.minimum(squares, np.quantile(squares, 0.995) * 1.5)  # One wild reading must not place it.
    sums, later = (np.cumsum(own[::-1])[::-1] for own in (squares, counts))
    rows = np.flatnonzero(
        (np.abs(later / max(later[0], 1) - 0.5) <= 0.5 - EDGE) & (counts > 0) & (sums > 0) & (sums < sums[0])
    )
    if not len(rows):
        return 0, 1.0, 0.0
    late, early = sums[rows] / later[rows], (sums[0] - sums[rows]) / (later[0] - later[rows])
    losses = later[rows] * np.log(late) + (later[0] - later[rows]) * np.log(early)
    best = int(np.argmin(losses))
    return (
        int(rows[best]),
        float(late[best] / early[best]),
        float(later[0] * np.log(sums[0] / later[0]) - losses[best]),
    )


def factor_in_words(factor: float) -> str:
    return f"rises to {factor:.2g} times its size" if factor > 1 else f"falls to {factor:.2g} of its size"


def on_variance(standardized: Float[Any, "rows channels"], labels: Labels) -> str:
    """NaN marks what is not scored."""
    columns = np.asarray(standardized, float).T
    steps = [variance_step(np.nan_to_num(column) ** 2, 1.0 * ~np.isnan(column)) for column in columns]
    channel = int(np.argmax([step[2] for step in steps]))
    row, factor, _ = steps[channel]
    name = labels.channels(len(columns))[channel]
    return (
        f"The variance of the residuals of {name} changes: it {factor_in_words(factor)} at about "
        f"{labels.row(row)}."
    )


def repeat_of(values: Float[np.ndarray, " rows"]) -> tuple[float, float, bool]:
    """The period with most power, that power, and whether it is a line.

    A harmonic gives way to its season.
    """
    rows = len(values)
    power = np.abs(np.fft.rfft(values, 8 * rows)) ** 2 / max(values @ values, 1e-300)
    first = min(math.ceil(8 * FEWEST_CYCLES), len(power) - 1)
    peak = first + int(np.argmax(power[first:]))
    period, around = 8 * rows / peak, power[max(peak - 8 * _NEIGHBOURS, 1) : peak + 8 * _NEIGHBOURS + 1]
    lags = np.rint(period * np.arange(1, 7)).astype(int)
    matches = np.array(
        [values[lag:] @ values[:-lag] / (rows - lag) for lag in lags if lag <= max(rows / 3, lags[0])]
    )
    noise = 3 * (values @ values) / rows**1.5
    multiple = 1 + int(np.argmax(matches >= matches.max() - max(0.15 * abs(matches.max()), noise)))
    is_season = matches.max() > 2 * noise and multiple > 1
    return (
        multiple * period,
        float(power[peak]),
        bool(is_season or power[peak] > _SHARPNESS * np.median(around)),
    )


def period_in_words(period: float, rows: int) -> str:
    return (
        f"{period:.0f}" if abs(period - round(period)) < max(period**2 / rows / 4, 0.02) else f"{period:.3g}"
    )


def on_season(standardized: Float[Any, "rows channels"], labels: Labels) -> str | None:
    """None if the peak is broad, as wrong values make it."""
    columns = np.asarray(standardized, float).T
    repeats = [
        repeat_of(np.nan_to_num(column - np.nansum(column) / max(np.sum(~np.isnan(column)), 1)))
        for column in columns
    ]
    channel = int(np.argmax([repeat[1] for repeat in repeats]))
    period, _, is_line = repeats[channel]
    name = labels.channels(len(columns))[channel]
    return (
        f"The residuals of {name} repeat every {period_in_words(period, columns.shape[1])} rows."
        if is_line
        else None
    )
