"""What each of the model's own equations reads, along a fit's path."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base import columns, linalg
from .._data.padding import first_rows, padded
from .._data.pool import Pool, Series
from .._model.ode import _IntegratedNoise, step_of_row
from .._model.tangent import tangent_of
from .._screening.score_tests import orthonormal_basis
from .._screening.survey import Equations
from .._terms.extension import Extension, as_covariance, as_vector, shifted, value_of
from .._xla.compiling import compiled
from .setting import Setting, traced

_SAMPLED_ROWS = 32
# A noise is next to none if, summed over a whole record, it moves its state by less than this share of its
# sd.
_NEXT_TO_NONE = 0.02


@compiled
def _along(
    series: Series,
    extension: Extension,
    states: Float[Any, "rows states"],
    rows: Int[Any, " sampled"],
    moves: Any,
) -> tuple[Array, Array, Array]:
    """The equations' and the step's Jacobian in the variables, the noises, and some rows' slopes along
    `moves`.
    """
    base, (n, m, places, is_real) = extension.base, extension.shape
    integrator, dtype = extension.integrator, series.y.dtype
    real = [place for place, flag in zip(places, is_real, strict=True) if flag]
    records = series.timeline.record if isinstance(series, Pool) else jnp.zeros(len(states), jnp.int32)

    def prepared(values: Array, record: Array) -> PyTree:
        params = series.layout.tree(values)
        return extension.opened(
            series.layout.of_record(params, record) if isinstance(series, Pool) else params
        ).own

    def right_sides(p: PyTree, x: Array, u: PyTree) -> Array:
        functions = (base.transition if integrator is None else integrator.derivative, base.observation)
        rates, readings = (as_vector(value_of(function, p, x, u), dtype) for function in functions)
        if (tangent := tangent_of(base, len(readings))) is not None:  # Only its derivatives are read.
            readings = linalg.matvec(tangent.slope(jax.lax.stop_gradient(readings)), readings)
        return jnp.concatenate([rates, readings])

    def duration(u: PyTree) -> Array:
        return (
            jnp.ones((), dtype)
            if integrator is None
            else columns.call(lambda u: step_of_row(integrator.dt, u, dtype), u)
        )

    def noises(p: PyTree, x: Array, u: PyTree) -> Array:
        given = base.transition_cov
        field, factor = (given.intensity, duration(u)) if isinstance(given, _IntegratedNoise) else (given, 1)
        own = (
            linalg.diagonal(as_covariance(value_of(f, p, x, u), size, dtype))
            for f, size in ((field, n), (0.0 if base.observation_cov is None else base.observation_cov, m))
        )
        return jnp.concatenate([next(own) * factor, next(own)])

    def in_row(x: Array, u: PyTree, record: Array) -> tuple[Array, Array]:
        p = prepared(series.values, record) if isinstance(series, Pool) else shared

        def moved(move: Array) -> Array:
            own = shifted(u, real, lambda k, old: old + move[n + k])
            return jnp.append(right_sides(p, x + move[:n], own), duration(own))

        return jax.jacfwd(moved)(jnp.zeros(n + len(real), dtype)), noises(p, x, u)

    def sampled(move: Array) -> Array:
        p = prepared(series.values + move @ moves, jnp.int32(0))
        each = jax.vmap(lambda x, u: jnp.stack([right_sides(p, x, u), noises(p, x, u)]))
        return each(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], (states, series.inputs)))

    shared = None if isinstance(series, Pool) else prepared(series.values, jnp.int32(0))
    return *jax.vmap(in_row)(states, series.inputs, records), jax.jacfwd(sampled)(
        jnp.zeros(len(moves), dtype)
    )


def _moves(setting: Setting) -> Float[np.ndarray, "moves entries"]:
    """One for each movable parameter, and one for all of them at once."""
    layout = setting.series.layout
    origins = getattr(layout, "origins", np.arange(len(layout.names)))
    own = [origins == setting.own_entries[one.entry] for one in setting.extension.movable]
    return np.array([*own, np.random.default_rng(0).uniform(1, 2, len(origins))], setting.series.y.dtype)


class Inspection:
    """Of the model as it was given, at some values and along some states."""

    def __init__(
        self,
        setting: Setting,
        values: np.ndarray,
        states: Float[np.ndarray, "rows states"],
        is_used: np.ndarray,
    ) -> None:
        series, shape, dtype = setting.series, setting.extension.shape, setting.series.y.dtype
        used = np.flatnonzero(is_used)
        rows = used[np.linspace(0, len(used) - 1, _SAMPLED_ROWS).astype(int)].astype(np.int32)
        longer = padded(series._replace(model=None, values=values.astype(dtype)))  # type: ignore[arg-type]
        path = states[np.minimum(np.arange(len(longer.y)), len(states) - 1)].astype(dtype)
        *of_rows, sampled = _along(longer, setting.extension, path, rows, _moves(setting))
        slopes, self.noises = (
            np.nan_to_num(own, posinf=0, neginf=0) for own in first_rows(of_rows, len(states))
        )
        is_real = np.array([True] * shape.states + list(shape.is_real), bool)
        every = np.zeros((*slopes.shape[:2], len(is_real)))
        every[:, :, is_real] = slopes
        self.slopes, self.sets_step = every[:, :-1], np.asarray(every[:, -1].any(axis=0))
        self.is_real = is_real & ~self.sets_step
        # Of each equation and each noise, along each move.
        self.of_means, self.of_noises = np.sqrt(
            np.mean(np.nan_to_num(np.asarray(sampled, float)) ** 2, axis=0)
        )

    @property
    def has_free_noise(self) -> np.ndarray:
        basis = orthonormal_basis(
            self.of_noises[:, :-1] / np.maximum(self.noises.mean(axis=0), 1e-300)[:, None], 1e-12
        )
        return np.sum(basis**2, axis=1) > 0.999


def equations_of(
    setting: Setting, fitted: Inspection, given: Inspection, states: np.ndarray, exact: list[int] | None
) -> Equations:
    """`exact` is the caller's list.

    None takes the states' equations with no parameter and next to no noise.
    """
    n, has_parameter = states.shape[1], fitted.of_means[:, -1] > 0
    is_exact = np.isin(np.arange(len(has_parameter)), exact or [])
    if exact is None:
        summed = np.maximum(fitted.noises, given.noises).mean(axis=0)[:n] * (setting.ages.max() + 1)
        is_exact[:n] = ~has_parameter[:n] & (summed <= _NEXT_TO_NONE**2 * states.var(axis=0))
    flags: list[Any] = []
    traced(setting.series, lambda system: flags.append(system.is_diffuse))
    return Equations(
        fitted.slopes,
        fitted.noises,
        has_parameter,
        fitted.has_free_noise,
        is_exact,
        fitted.is_real,
        ~flags[0][:n],
    )
