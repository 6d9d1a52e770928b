"""`profile`: intervals from the likelihood itself, for where a symmetric one misleads."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Bool, Float, PyTree

from .._base import checks, tables
from .._base.status import Status
from .._data.labels import optional_import
from .._data.pool import Series, read_series
from .._data.problem import deliver
from .._kalman.interface import Filter
from .._model.model import StateSpaceModel
from .._optimization.landscape import Landscape, pinned
from .._optimization.minimize import Method, minimize
from .._optimization.options import FitOptions, read_fit_options
from .._residuals.objectives import Quadratic
from .._xla.compiling import is_plain_call
from .correct import checked_fit
from .correction import Correction
from .profile_limit import Side, Stop, walk

# A walk that finds a minimum lower by this much, on a χ² scale, begins all over from there.
_BETTER = 0.01
_MOST_RESTARTS = 3


class Profile(eqx.Module):
    """For each parameter, the values that the likelihood does not reject once the others are fitted again.

    Attributes:
        fit: The fit by likelihood.
        level: The intervals' confidence level.
        status: The fit's failure, or that of a fit at a limit. Such a limit is left at the parameter's bound.
        curves: `{name: (values, deviances)}`. A deviance is twice the loss in log-likelihood.
    """

    fit: Correction
    status: Status
    curves: dict[str, tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]]
    _limits: Float[np.ndarray, "2 entries"]
    _is_open: Bool[np.ndarray, "2 entries"]
    _over: tuple[int, ...] = eqx.field(static=True)
    level: float = eqx.field(static=True)

    @property
    def params(self) -> PyTree:
        """The estimates."""
        return self.fit.params

    @property
    def lower(self) -> PyTree:
        """The lower limits. Where the data set none, the bound or -inf; for a frozen entry, its value."""
        return self.fit._layout.tree(self._limits[0])

    @property
    def upper(self) -> PyTree:
        """The upper limits, likewise."""
        return self.fit._layout.tree(self._limits[1])

    @property
    def names(self) -> list[str]:
        """The parameters that were profiled."""
        return [self.fit._layout.names[entry] for entry in self._over]

    @property
    def threshold(self) -> float:
        """The deviance at which an interval ends."""
        return float(scipy.special.chdtri(1, 1 - self.level))

    def _columns(self) -> dict[str, np.ndarray]:
        columns = (np.asarray(self.fit._values), *self._limits, *self._is_open)
        titles = ("estimate", "lower", "upper", "open_below", "open_above")
        return {title: column[list(self._over)] for title, column in zip(titles, columns, strict=True)}

    def to_frame(self) -> Any:
        """One row for each parameter, with its limits and whether each is open, as a pandas frame."""
        return optional_import("pandas", "pandas").DataFrame(self._columns(), index=self.names)

    def __str__(self) -> str:
        if not self.fit.converged:
            return tables.paragraph(f"No intervals: the fit did not converge. {self.fit.status}")
        rows = (
            [name, value, f"{lower:.5g}{' (open)' * bool(below)}", f"{upper:.5g}{' (open)' * bool(above)}"]
            for name, value, lower, upper, below, above in zip(
                self.names, *self._columns().values(), strict=True
            )
        )
        notes = ["The data set no limit on a side that is open."] * bool(
            self._is_open[:, list(self._over)].any()
        )
        if self.status.failed:
            notes.append(f"A fit at a limit failed, so that side is left open. {self.status}")
        if self.fit.p_value < 0.05:
            notes.append(
                "The structure test rejects the model, so the intervals may be too narrow: print `.fit`."
            )
        heading = f"{100 * self.level:g}% profile likelihood intervals."
        table = tables.table(["parameter", "estimate", "lower", "upper"], rows)
        return "\n\n".join([heading, table, *map(tables.paragraph, notes)])


def profile(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    free: str | Iterable[str] | None = None,
    level: float = 0.95,
    over: str | Iterable[str] | None = None,
    starts: int = 1,
    burn_in: int = 0,
    method: Filter | None = None,
) -> Profile:
    """Fit by likelihood, then move each parameter either way until the likelihood rejects it.

    Args:
        model: The model.
        params: Where the fit starts.
        y: Observations, as for `filter`, or `Records`.
        inputs: Inputs, as for `filter`.
        free: As for `correct`.
        level: The intervals' confidence level.
        over: The free parameters to profile, at about 20 fits each. None takes all. The others' limits are
            their bounds.
        starts: As for `correct`.
        burn_in: How many first rows to filter but not score.
        method: The filter. None takes the model's own.

    Returns:
        A `Profile`: the fit, and each parameter's interval and curve.

    Raises:
        ValueError: As for `correct`, or `level` is not between 0 and 1.
        TypeError: A JAX transform is tracing the call.
    """
    if not is_plain_call():
        raise TypeError("profile chooses each fit from the last: call it outside jit, vmap and grad.")
    series, labels = read_series(model, params, y, inputs, method)
    layout, level = series.layout, float(checks.probability("level", level))
    options = read_fit_options(
        layout,
        series.y,
        model,
        series.method,
        free=free,
        objective="likelihood",
        burn_in=burn_in,
        starts=starts,
    )
    entries = options.free if over is None else _read_over(over, series, options)
    start = series.values
    for _ in range(_MOST_RESTARTS):
        fit = checked_fit(series, labels, options, start)
        sides, better = _walk_all(series, options, fit, entries, level) if fit.converged else ({}, None)
        if better is None:
            break
        start = better

    is_free, curves, codes = layout.mask(options.free), {}, [int(fit.status.code) * (not fit.converged)]
    limits, is_open = np.where(is_free, layout.limits, np.asarray(fit._values)), np.stack([is_free] * 2)
    for entry, (below, above) in sides.items():
        pairs = [*below.curve[::-1], (float(fit._values[entry]), 0.0), *above.curve]
        curves[layout.names[entry]] = tuple(np.array(pairs).T)
        for i, side in enumerate((below, above)):
            codes.append(side.code)
            limits[i, entry], is_open[i, entry] = (
                limits[i, entry] if side.limit is None else side.limit,
                side.is_open,
            )
    status = Status(jnp.int32(max(codes)), fit.status.step)
    limits, is_open = limits[:, layout.leaders], is_open[:, layout.leaders]
    return deliver(
        Profile(dataclasses.replace(fit, labels=labels), status, curves, limits, is_open, entries, level)
    )


def _read_over(over: Any, series: Series, options: FitOptions) -> tuple[int, ...]:
    layout, names = series.layout, [over] if isinstance(over, str) else over
    entries = sorted({int(layout.leaders[entry]) for name in names for entry in layout.find(name, "over")})
    for entry in set(entries) - set(options.free):
        raise ValueError(f"over names {layout.names[entry]!r}, which is not free. Add it to `free`.")
    return tuple(entries)


def _fit_the_rest(landscape: Landscape, options: FitOptions, index: int, start: np.ndarray) -> Stop:
    """The minimum with one coordinate held as in `start`."""
    is_pinned: Any = np.arange(len(start)) == index

    def evaluate(point: Any) -> Quadratic:
        return pinned(landscape.evaluate(np.where(is_pinned, start, point)), is_pinned)

    minimum = minimize(evaluate, landscape, start, Method(options.max_steps))
    point, code = np.where(is_pinned, start, minimum.point), int(minimum.status.code)
    values = np.asarray(landscape.coordinates.natural(point))
    return Stop(point, values, float(minimum.value / minimum.unit), code * bool(minimum.status.failed))


@np.errstate(all="ignore")
def _walk_all(
    series: Series, options: FitOptions, fit: Correction, entries: tuple[int, ...], level: float
) -> tuple[dict[int, tuple[Side, ...]], np.ndarray | None]:
    """Both sides of each entry, and the values at a better minimum than the fit's, if one was met."""
    landscape = Landscape.of(series, options, factored=False)
    coordinates = landscape.coordinates
    # A value that has rounded onto its bound has no coordinate.
    farthest = np.where(coordinates.is_unbounded, np.inf, -np.log(np.finfo(series.y.dtype).eps) - 3)
    centre = np.asarray(coordinates.point_of(np.asarray(fit._values)[list(options.free)]))
    centre = np.where(np.isfinite(centre), centre, np.clip(centre, -farthest, farthest)).astype(centre.dtype)
    errors = np.asarray(fit._stderr)[list(options.free)] / np.abs(np.asarray(coordinates.slope(centre)))
    lowest: list[Stop] = []

    def fit_at(index: int, start: np.ndarray) -> Stop:
        stop = _fit_the_rest(landscape, options, index, start)
        if not lowest or stop.deviance < lowest[0].deviance:
            lowest[:] = [stop]
        return stop

    sides, best, z = {}, fit_at(0, centre), float(scipy.special.ndtri(0.5 + level / 2))
    for entry in entries:
        index = options.free.index(entry)
        along = functools.partial(
            walk, functools.partial(fit_at, index), best, index, coordinates, errors[index], z
        )
        sides[entry] = tuple(sorted(map(along, (-1, 1)), key=lambda side: side.way))
    if not lowest[0].deviance < best.deviance - _BETTER:
        return sides, None
    return sides, np.asarray(series.layout.replace(series.values, options.free, lowest[0].values))
