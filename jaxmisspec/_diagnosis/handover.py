"""Turns the end of a search into a model and parameters for the rest of the library."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._data.padding import padded
from .._data.pool import Pool, Series
from .._data.problem import Problem
from .._model.model import StateSpaceModel
from .._xla.compiling import compiled
from .fitter import Fit, Flags
from .repair import fitted
from .repaired import repaired, with_changes
from .search import Outcome

_LEAST_SHARE_OF_OUTLIERS = 0.01


def values_of(fit: Fit) -> Float[np.ndarray, " entries"]:
    """All of the model's own parameters. One that has no effect stays as given."""
    series, _, free = fit.fitter.setting[:3]
    values = np.array(series.values)
    if np.isfinite(fit.deviance):
        has_effect = fit.has_effect[: len(free)]
        values[np.array(free, int)[has_effect]] = fit.assessment.values[: len(free)][has_effect]
    return values[series.layout.leaders]


def first_system(series: Series) -> Any:
    """For traced code: the model at the given values, of the first record."""
    if not isinstance(series, Pool):
        return series.system()
    return Problem(*series[:6]).system(
        series.layout.of_record(series.layout.tree(series.values), jnp.int32(0))
    )


@compiled
def _given_start(series: Series) -> tuple[Float[Array, "states states"], Any]:
    system = first_system(series)
    return system.initial_cov()[0], system.is_diffuse


def _without_process_noise(model: StateSpaceModel, fit: Fit) -> StateSpaceModel:
    """As the free run was fitted: its start is as uncertain as at the given values."""
    series, _, free = fit.fitter.setting[:3]
    cov, is_diffuse = map(np.asarray, _given_start(padded(series)))
    by_state = [
        "diffuse" if flag else variance for flag, variance in zip(is_diffuse, np.diag(cov), strict=True)
    ]
    names = getattr(series.layout, "base", series.layout).names
    origins = getattr(series.layout, "origins", np.arange(len(names)))
    idle = [names[origins[entry]] for entry, used in zip(free, fit.has_effect, strict=False) if not used]
    frozen, start = dict.fromkeys([*model.frozen, *idle]), by_state if is_diffuse.any() else cov
    return with_changes(model, transition_cov=0.0, initial_cov=start, frozen=frozen, simulator=None)


def _plain(leaf: Any) -> Any:
    return float(leaf) if isinstance(leaf, np.ndarray) and not leaf.ndim else leaf


def model_and_params(
    outcome: Outcome, outliers: Flags, left_out: tuple[str, ...] = ()
) -> tuple[StateSpaceModel, PyTree, list[str]]:
    """With the names of the repairs' coefficients."""
    fit, setting = outcome.final, outcome.final.fitter.setting
    series, method = setting.series, setting.series.method
    model = series.model
    if setting.scoring.runs_free and outcome.doubt is None:
        model = _without_process_noise(model, fit)
    if outliers.any() and not method.outliers:
        share = round(float(outliers.sum() / np.sum(~np.isnan(series.y))), 2)
        method = dataclasses.replace(method, outliers=max(share, _LEAST_SHARE_OF_OUTLIERS))
    if method != model.method:
        model = with_changes(model, method=method)
    terms = [fitted(fit, index) for index, term in enumerate(fit.terms) if term.kind not in left_out]
    params = jax.tree.map(_plain, series.layout.tree(values_of(fit)))
    return repaired(model, params, setting.variables, terms)
