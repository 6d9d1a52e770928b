"""`draw_states`: whole paths given all rows, by forward filtering and backward sampling."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._base import checks, linalg
from .._base.backend import on_host
from .._base.status import Status
from .._data.labels import Labels
from .._data.pool import Pool, is_past, read_series
from .._data.problem import Problem, deliver
from .._data.records import RecordLabels, about
from .._kalman.interface import Filter
from .._model.model import StateSpaceModel
from .._xla.compiling import is_plain_call
from .backward import sweep
from .front_end import FrontEnd


class _Paths(eqx.Module):
    states: Float[Array, "rows draws states"]
    is_unknown: Bool[Array, " states"]  # Still diffuse in some row
    status: Status


def draw_states(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    key: PRNGKeyArray,
    draws: int = 1,
    method: Filter | None = None,
) -> Any:
    """Draw whole paths of the state, given all the data: a simulation smoother.

    The draws are exact for a linear Gaussian model. For any other they are of the smoother's Gaussian
    approximation, each brought into the model's `constraint`.

    Args:
        model: The model.
        params: Its parameters.
        y: Observations, as for `filter`. `Records` give a list or a dict of arrays.
        inputs: Inputs, as for `filter`.
        key: A JAX random key.
        draws: How many independent paths.
        method: The filter. None takes the model's own.

    Returns:
        An array of shape (draws, N, n). If the filter fails, it is NaN, with a warning outside a transform.

    Raises:
        ValueError: The data never fix a state with a diffuse start, so it has no law to draw from. Under a
            transform, that state is NaN. Or the draws would not fit in memory.
        TypeError: `key` is no random key, or `draws` no whole number.
    """
    key, draws = checks.random_key(key), checks.whole_number("draws", draws, 1)
    problem, labels = read_series(model, params, y, inputs, method)
    if not isinstance(problem, Pool):
        return _as_array(deliver(_DRAW.of_one(problem, draws, key), labels), labels)
    assert isinstance(labels, RecordLabels)
    results, arrays = _DRAW.of_records(problem, labels, draws, jax.random.split(key, len(labels.names))), []
    for name, paths in zip(labels.names, results.values() if labels.is_dict else results, strict=True):
        with about(name):
            arrays.append(_as_array(paths, labels))
    return labels.gather(arrays)


def _as_array(paths: _Paths, labels: Labels) -> Float[Array, "draws rows states"]:
    if not is_plain_call():
        return jnp.swapaxes(paths.states, 0, 1)
    states, is_unknown = on_host((paths.states, paths.is_unknown))
    if is_unknown.any():
        raise ValueError(
            f"The data never fix the state {labels.state_names(len(is_unknown))[np.argmax(is_unknown)]!r}, "
            "whose start is diffuse, so it has no law to draw from. Give it a variance in initial_cov."
        )
    return jax.device_put(states.swapaxes(0, 1))


def _root(cov: Float[Array, "n n"], whole: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Of a part of `whole`. With no process noise the part is only rounding, which Cholesky's cannot take."""
    sds = jnp.sqrt(jnp.maximum(linalg.diagonal(whole), 0))
    scale = linalg.outer(sds, sds)
    values, vectors = jnp.linalg.eigh(linalg.divide(cov, scale, scale > 0))
    return sds[:, None] * linalg.congruence(vectors, jnp.sqrt(jnp.maximum(values, 0)))


def _draw(problem: Problem, draws: int, key: PRNGKeyArray) -> _Paths:
    system, rows = problem.system(), len(problem.y)
    n, is_real = system.states, jnp.asarray(is_past(problem, 0))
    size = rows * n * (4 * draws + 8 * n)
    checks.fits_in_memory(f"{draws:,} paths of {n} state(s)", size, system.dtype, "Draw fewer at a time.")
    smoothed, links, _, status = sweep(system, problem, lambda step: None)

    # Row t is drawn given row t + 1, whose link it takes. The last row is drawn alone.
    left = (
        links.cov if links.blur is None else links.cov + jax.vmap(linalg.congruence)(links.gain, links.blur)
    )
    has_next = jnp.append(is_real[1:], False)[:, None, None]
    gains = jnp.where(has_next, jnp.roll(links.gain, -1, axis=0), 0)
    roots = jax.vmap(_root)(jnp.where(has_next, jnp.roll(left, -1, axis=0), smoothed.cov), smoothed.cov)

    def fresh(row: Array, root: Array) -> Float[Array, "draws states"]:
        """A key for each row, so that padding changes no draw."""
        return linalg.matmul(
            jax.random.normal(jax.random.fold_in(key, row), (draws, n), system.dtype), root.T
        )

    def step_back(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        deviation = linalg.matmul(later, row[0].T) + row[1]
        return deviation, deviation

    noises = jnp.where(is_real[:, None, None], jax.vmap(fresh)(jnp.arange(rows), roots), 0)
    deviations = jax.lax.scan(step_back, jnp.zeros_like(noises[0]), (gains, noises), reverse=True)[1]
    states = jax.vmap(jax.vmap(system.constrain))(smoothed.mean[:, None] + deviations)
    is_unknown = jnp.zeros(n, bool)
    if smoothed.unknown is not None:
        is_unknown = jnp.any((smoothed.unknown != 0) & is_real[:, None, None], axis=(0, 2)) & ~status.failed
    return _Paths(jnp.where(status.failed | is_unknown[None, None], jnp.nan, states), is_unknown, status)


_DRAW = FrontEnd(_draw, ("states",))
