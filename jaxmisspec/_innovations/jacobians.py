"""The residuals with their derivatives in the parameters, from one forward-mode pass of the filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.backend import Array, namespace
from .._base.status import Status
from .._data.padding import padded
from .._data.pool import Series
from .._model.parameters import Entries
from .._xla.compiling import compiled
from .residuals import Coverage, Mask, Residuals, run_filter
from .scoring import Scoring

NOISES = ("transition_cov", "observation_cov")
# The other residuals are only shown, unless an objective of the paper's reads them.
_SHOWN_ONLY = "scaled_interpolation"


class Jacobians(NamedTuple):
    residuals: Residuals
    slopes: Residuals  # With the directions on a leading axis
    noise_slopes: Residuals  # The same for the logarithms of the two noises' levels, if asked for
    coverage: Coverage
    trace: Any = None  # What else the pass kept


def differentiate(
    run: Callable[[Float[Array, " directions"]], tuple[Residuals, Any]], directions: int, dtype: Any
) -> tuple[Residuals, Residuals, Any]:
    """Of `run(move)` at no move: the residuals, their derivatives along each direction, and the rest."""

    def both(move: Float[Array, " directions"]) -> tuple[Residuals, Any]:
        residuals, *rest = run(move)
        return residuals._replace(**{_SHOWN_ONLY: None}), (residuals, rest)

    with checks.side_by_side(directions, "derivatives"):
        slopes, (residuals, rest) = jax.jacfwd(both, has_aux=True)(jnp.zeros(directions, dtype))
    return residuals, jax.tree.map(lambda slope: jnp.moveaxis(slope, -1, 0), slopes), rest


def _pass(
    series: Series,
    scoring: Scoring,
    free: Entries,
    wanted: tuple[str, ...],
    with_noise: bool,
    values: Float[Array, " free"],
    tangents: Float[Array, "directions free"],
) -> tuple[Residuals, Residuals, Mask | None, Status]:
    count = len(tangents)

    def run(move: Float[Array, " directions"]) -> Any:
        params = series.layout.tree_with(
            series.values, free, values + jnp.sum(move[:count, None] * tangents, 0)
        )
        return run_filter(series, scoring, wanted, params, 1 + move[count:] if with_noise else None, count)

    residuals, slopes, rest = differentiate(run, count + len(NOISES) * with_noise, values.dtype)
    return residuals, slopes, rest[0], rest[1]


_compiled_pass = compiled(_pass)


class FilterPass:
    """Gives the `Jacobians` at any values of the free parameters, along any tangents.

    On NumPy data this is the one program that is compiled, and its results are NumPy's.
    """

    def __init__(
        self, series: Series, scoring: Scoring, free: Entries, wanted: tuple[str, ...], with_noise: bool
    ) -> None:
        self._series, self._scoring, self._options = series, scoring, (free, wanted, with_noise)
        self._call: Any = None
        self._coverage: tuple[Any, Coverage] | None = None

    def _on_host(self, values: np.ndarray, tangents: np.ndarray) -> Any:
        series = self._series
        values, tangents = (np.asarray(part, series.y.dtype) for part in (values, tangents))
        if self._call is None:
            arguments = (padded(series), self._scoring.of_filter, *self._options, values, tangents)
            self._call = _compiled_pass.for_other((values, tangents), *arguments)
        return unpadded(self._call(values, tangents), len(series.y))

    def __call__(self, values: Float[Array, " free"], tangents: Float[Array, "directions free"]) -> Jacobians:
        series, scoring, count = self._series, self._scoring, len(tangents)
        if namespace(series.y) is np:
            residuals, slopes, is_spent, status = self._on_host(values, tangents)
            # The same object, so that what is built on it can be kept.
            key = (is_spent is None or is_spent.tobytes(), *map(float, jax.tree.leaves(status)))
            if self._coverage is None or self._coverage[0] != key:
                self._coverage = key, Coverage.of(series, scoring, is_spent, status)
            coverage = self._coverage[1]
        else:
            residuals, slopes, is_spent, status = _pass(series, scoring, *self._options, values, tangents)
            coverage = Coverage.of(series, scoring, is_spent, status)
        own, of_noises = (
            Residuals(*(None if slope is None else slope[part] for slope in slopes))
            for part in (slice(count), slice(count, None))
        )
        return Jacobians(residuals, own, of_noises, coverage)


def unpadded(tree: Any, rows: int) -> Any:
    """On the host, with the padding cut from each array whose last axes are rows and channels."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[..., :rows, :] if leaf.ndim else np.asarray(leaf)[()], tree
    )
