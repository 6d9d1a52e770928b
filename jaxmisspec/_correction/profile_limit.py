"""Follows a profile likelihood from its minimum to one limit, on the host."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from .._model.coordinates import Coordinates

_MOST_STEPS = 100
# Rises in the root of the deviance. A longer step could leave the valley, and a shorter one is wasted.
_LONGEST_RISE, _SHORTEST_RISE = 1.0, 0.25
_SHORTEST_SHARE = 1e-4
# E-folds from the estimate, beyond which the data are taken to set no limit.
_TO_A_BOUND, _OUTWARDS = 20, 40


class Stop(NamedTuple):
    """The best fit with one coordinate held."""

    point: Float[np.ndarray, " free"]
    values: Float[np.ndarray, " free"]
    deviance: float
    code: int  # 0 unless it failed


class Side(NamedTuple):
    way: int  # -1 for the side of lower values
    curve: list[tuple[float, float]]
    limit: float | None  # None if it is the parameter's bound
    is_open: bool
    code: int = 0


def _has_gone_far(coordinates: Coordinates, index: int, start: float, here: float, sign: int) -> bool:
    if coordinates.is_unbounded[index]:
        return abs(here - start) > math.exp(_TO_A_BOUND) * (1 + abs(start))
    if coordinates.is_boxed[index]:
        return sign * here > min(_TO_A_BOUND, -0.8 * math.log(np.finfo(coordinates.start.dtype).eps))
    return start - here > _TO_A_BOUND or here - max(start, float(coordinates.start[index])) > _OUTWARDS


def walk(
    fit_at: Callable[[np.ndarray], Stop],
    best: Stop,
    index: int,
    coordinates: Coordinates,
    error: float,
    z: float,
    sign: int,
) -> Side:
    """Moves coordinate `index`, whose standard error is `error`, until the root of the deviance passes z."""

    def go(near: Stop, place: float) -> tuple[Stop, float]:
        start = near.point.copy()
        start[index] = place
        stop = fit_at(start)
        return stop, math.sqrt(max(stop.deviance - best.deviance, 0)) if math.isfinite(
            stop.deviance
        ) else math.inf

    way, origin = sign * coordinates.orientation[index], float(best.point[index])
    first = step = (
        min(error / 2, math.inf if coordinates.is_unbounded[index] else 1) if 0 < error < math.inf else 0.1
    )
    last, height = best, 0.0
    curve: list[tuple[float, float]] = []
    for _ in range(_MOST_STEPS):
        here = float(last.point[index])
        if _has_gone_far(coordinates, index, origin, here, sign):
            return Side(way, curve, None, True)
        stop, root = go(last, here + sign * step)
        if root - height > _LONGEST_RISE and step > _SHORTEST_SHARE * first:
            step /= 2
            continue
        if math.isinf(root):  # The model fails beyond here.
            return Side(way, curve, float(last.values[index]), True)
        curve.append((float(stop.values[index]), root**2))
        if root >= z:
            if stop.code:
                return Side(way, curve, None, True, stop.code)
            ends = {here: height - z, float(stop.point[index]): root - z}
            place = scipy.optimize.brentq(
                lambda place, near=last, ends=ends: (
                    ends[place] if place in ends else min(go(near, place)[1], 9 * z) - z
                ),
                *ends,
                xtol=1e-4 * step,
            )
            return Side(way, curve, float(go(last, place)[0].values[index]), False)
        step *= 2 if root - height < _SHORTEST_RISE else 1
        last, height = stop, root
    return Side(way, curve, None, True)
