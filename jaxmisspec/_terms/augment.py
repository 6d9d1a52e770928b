"""`augment`: an ordinary model, from a model and terms."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base import columns
from .._data import named
from .._data.labels import NO_LABELS
from .._model.function import ModelFunction
from .._model.hold import reads_last, row_of
from .._model.model import StateSpaceModel
from .._model.system import System
from .._simulation.simulate import draw_with_filter_noise
from .._xla import jax_settings
from ..laws._channels import with_functions
from .extension import OWN, Extension, keys_of
from .slots import place_of
from .term import Term, Values

_FUNCTIONS = ("transition", "observation", "transition_cov", "observation_cov", "initial_mean", "initial_cov")


class _Part(ModelFunction):
    extension: Extension
    name: str = eqx.field(static=True)

    @property
    def _reads_last(self) -> bool:
        return reads_last(getattr(self.extension.base, self.name))

    @jax_settings.own_settings()
    def __call__(self, *arguments: Any) -> Any:
        return getattr(self.extension, self.name)(*arguments)


class _LawArgument(ModelFunction):
    of: Extension
    function: Any

    def __call__(self, params: PyTree, u: PyTree) -> Any:
        return columns.call(self.function, self.of.opened(params).own, u if self.of.slots is None else u.u)


class _Simulator(ModelFunction):
    """An exact law cannot take in a term that moves the state or a noise. It then only draws the inputs."""

    of: Extension

    def __call__(self, params: PyTree, key: Any, steps: int, inputs: PyTree) -> tuple[Any, Any, Any]:
        extension, (n, *_) = self.of, self.of.shape
        p, base = extension.opened(params), extension.base
        assert base.simulator is not None
        states, readings, drawn = columns.call(base.simulator, p.own, key, steps, inputs)
        inputs = named.under_headers(drawn, inputs)
        system = System(as_model(extension, simulator=None), params, inputs, jnp.result_type(states * 1.0))
        if base.observation_law is not None or any(
            t.states or not t._ports or place_of(*t._target, n) != "sensor" for t in extension.terms
        ):
            return *draw_with_filter_noise(system, steps, jax.random.fold_in(key, 1))[:2], inputs

        def advance(last: Any, row: Any) -> tuple[Any, Any]:
            x, u = row
            state = jnp.concatenate([x, system.transition(last, u)[n:]])
            plain = columns.call(base.observation, p.own, x, row_of(u))
            return state, (state, system.observation(state, u) - plain)

        states, changes = jax.lax.scan(
            advance, system.initial_mean, (states.reshape(steps, n), system.inputs)
        )[1]
        return states, readings.reshape(changes.shape) + changes, inputs


def as_model(extension: Extension, **changes: Any) -> StateSpaceModel:
    base = extension.base
    fields: dict[str, Any] = {name: _Part(extension, name) for name in (*_FUNCTIONS, "prepare")}
    fields["constraint"] = None if base.constraint is None else _Part(extension, "constraint")
    fields["simulator"] = None if base.simulator is None else _Simulator(extension)
    if base.observation_law is not None:
        fields["observation_cov"] = None
        fields["observation_law"] = with_functions(
            base.observation_law, lambda own: _LawArgument(extension, own)
        )
    fields |= {"state_names": None} | changes
    return dataclasses.replace(base, **fields)


def extension_of(model: StateSpaceModel) -> Extension | None:
    """Of a model that `augment` made, unless one of its functions has been replaced since."""
    parts = [part for name in _FUNCTIONS if (part := getattr(model, name)) is not None]
    if all(isinstance(part, _Part) for part in parts) and len({part.extension.names for part in parts}) == 1:
        return parts[0].extension
    return None


def _unused(stem: str, taken: Iterable[Any]) -> str:
    names = (f"{stem}_{number}" for number in itertools.count(1))
    return next(name for name in names if not any(str(other).startswith(name) for other in taken))


def _nested_name(name: str) -> str:
    return OWN + name.removeprefix("params") if name.partition("[")[0] == "params" else f"{OWN}.{name}"


def _inside(value: Any, lower: float, upper: float) -> Any:
    """A later fit cannot start on a bound."""
    if np.ndim(value):
        return np.array(value, float)
    margin = 1e-5 * (upper - lower) if np.isfinite(upper - lower) else 0
    return float(np.clip(value, max(lower + margin, np.nextafter(lower, upper)), upper - margin))


def augment(
    model: StateSpaceModel, params: PyTree, terms: Sequence[tuple[Term, Values]], extension: Extension
) -> tuple[StateSpaceModel, PyTree, list[str]]:
    """The model with these terms, its parameters, and the terms' names among them.

    `extension` is that of `model`, with no terms unless `model` has some.
    """
    if not terms:
        return model, params, []
    nests = not extension.terms and (
        type(params) is not dict or not all(isinstance(key, str) for key in params)
    )
    rename = _nested_name if nests else str
    params, names = {OWN: params} if nests else dict(params), list(extension.names)
    bounds: dict[str, Any] = {rename(name): bound for name, bound in model.bounds.items()}
    frozen = list(map(rename, model.frozen))
    for term, values in terms:
        names.append(_unused(term.kind, [*params, *names]))
        for key, full in keys_of(term, names[-1]).items():
            _, lower, upper, _, prior_sd = term.parameters()[key]
            params[full] = _inside(values[key], lower, upper)
            bounds |= {full: (lower, upper)} if np.isfinite([lower, upper]).any() else {}
            frozen += [full] * bool(
                np.isfinite(prior_sd).any()
            )  # Without its penalty, a fit would follow the noise.
    added = tuple(term._with(name=rename(term._owns)) if term._owns else term for term, _ in terms)
    every = extension.terms + added
    moved = {term._target[1] for term in every if term._target[0] == "parameter"}
    extension = dataclasses.replace(
        extension,
        terms=every,
        names=tuple(names),
        is_nested=extension.is_nested or nests,
        movable=tuple(one for one in extension.movable if one.entry in moved),
        slots=None,
        block=None,
    )
    state_names = list(
        (model.state_names or NO_LABELS.state_names(extension.shape.states))[: extension.shape.states]
    )
    for term, name in zip(every, names, strict=True):
        for own in term.states:
            wanted = (
                name if len(term.states) == 1 and term._ports else f"{name}_{own}" if term._ports else own
            )
            state_names.append(_unused(wanted, state_names) if wanted in state_names else wanted)
    for stem in extension.memory.names:
        state_names.append(next(n for k in itertools.count(1) if (n := f"{stem}_{k}") not in state_names))
    is_named = model.state_names is not None or len(state_names) > extension.shape.states
    kept = {
        "method": model.method,
        "bounds": bounds,
        "frozen": frozen,
        "state_names": state_names if is_named else None,
    }
    keys = [
        next(iter(keys_of(t, name).values()), t._owns or name) for t, name in zip(every, names, strict=True)
    ]
    return as_model(extension, **kept), params, keys[-len(terms) :]
