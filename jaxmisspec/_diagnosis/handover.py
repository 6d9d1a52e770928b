"""Turns the end of a search into a model and parameters for the rest of the library."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._data.padding import padded
from .._data.pool import Series
from .._model.model import StateSpaceModel
from .._terms.augment import as_model, augment
from .._terms.extension import Extension
from .._xla.compiling import compiled
from .fitter import in_layout
from .program import with_own
from .search import Outcome
from .setting import Setting, first_system, shared_layout

_LEAST_SHARE_OF_OUTLIERS = 0.01


@compiled
def _given_start(series: Series) -> tuple[Float[Array, "states states"], Any]:
    system = first_system(series)
    return system.initial_cov()[0], system.is_diffuse


def without_process_noise(setting: Setting) -> Extension:
    """Its start is as uncertain as at the given values, or a fit would gain by widening it."""
    extension, n = setting.extension, setting.extension.shape.states
    cov, is_diffuse = map(np.asarray, _given_start(padded(setting.series)))
    by_state = [
        "diffuse" if flag else variance
        for flag, variance in zip(is_diffuse[:n], np.diag(cov)[:n], strict=True)
    ]
    start = by_state if is_diffuse.any() else np.nan_to_num(cov[:n, :n])
    return dataclasses.replace(
        extension,
        base=dataclasses.replace(extension.base, transition_cov=0.0, initial_cov=start, simulator=None),
    )


def _plain(leaf: Any) -> Any:
    return float(leaf) if isinstance(leaf, np.ndarray) and not leaf.ndim else leaf


def model_and_params(
    outcome: Outcome, left_out: tuple[str, ...] = ()
) -> tuple[StateSpaceModel, PyTree, list[str]]:
    """With the names of the repairs' coefficients."""
    fit, setting = outcome.final, outcome.final.setting
    series, method, program = setting.series, setting.series.method, outcome.final.program
    model, extension, changes = series.model, program.extension, dict[str, Any]()
    if fit.runs_free and outcome.doubt is None:
        names, origins = (
            shared_layout(series.layout).names,
            getattr(program.series.layout, "origins", range(len(series.values))),
        )
        idle = [
            names[origins[entry]]
            for entry, used in zip(program.free, fit.has_effect, strict=False)
            if not used
        ]
        kept = {name: getattr(model, name) for name in ("bounds", "method", "state_names")}
        model = (
            as_model(dataclasses.replace(extension, slots=None, block=None), **kept)
            if extension.terms
            else extension.base
        )
        changes["frozen"] = dict.fromkeys([*series.model.frozen, *idle])
    if outcome.filtering.hidden.any() and not (method.outliers or setting.scoring.laws):
        share = round(float(outcome.filtering.hidden.sum() / np.sum(~np.isnan(series.y))), 2)
        method = dataclasses.replace(method, outliers=max(share, _LEAST_SHARE_OF_OUTLIERS))
    changes |= {"method": method} if method != model.method else {}
    model = dataclasses.replace(model, **changes) if changes else model
    terms = [(term, fit.numbers(index)) for index, term in enumerate(fit.terms) if term.kind not in left_out]
    layout = with_own(series, setting.free, [term._owns for term, _ in terms if term._owns])[0].layout
    values = in_layout(fit.values, program.series.layout, layout).astype(series.y.dtype)
    return augment(model, jax.tree.map(_plain, layout.tree(values)), terms, extension)
