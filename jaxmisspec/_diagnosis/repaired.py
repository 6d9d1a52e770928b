"""The model that is handed back. It keeps its own clock and memory, so it takes the inputs as they were."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._data.labels import NO_LABELS
from .._model.model import StateSpaceModel
from .extension import Extension, Moment, State, Values
from .terms import CURVES, FORMS, VARIANCES, Term, Variables

# Where parameters that are no dict are kept.
OWN = "model"
SHAPE_NAMES = {"friction": "width", "saturation": "knot", "coloured": "memory"}


class Fitted(NamedTuple):
    term: Term
    coefficient: float
    shape: float


def _shape_name(name: str, term: Term) -> str:
    return f"{name}_{SHAPE_NAMES[term.kind]}"


class Repaired(Extension):
    """Its memory is a count of the rows, each delayed input's last value, and then each one's change."""

    terms: tuple[Term, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)  # Of the coefficients
    is_nested: bool = eqx.field(static=True)

    @property
    def forms(self) -> Int[np.ndarray, " terms"]:
        return np.array([FORMS.index(term.form) for term in self.terms], int)

    @property
    def equations(self) -> Int[np.ndarray, " terms"]:
        return np.array([term.equation for term in self.terms], int)

    @property
    def coloured(self) -> Int[np.ndarray, " colours"]:
        return np.flatnonzero([term.form == "coloured" for term in self.terms])

    @property
    def delayed(self) -> Int[np.ndarray, " delayed"]:
        return np.unique(
            [self.variables.of_changes.index(t.first) for t in self.terms if t.kind == "delay"]
        ).astype(int)

    @property
    def memory(self) -> int:
        return any(term.kind in ("drift", "jump", "delay") for term in self.terms) + 2 * len(self.delayed)

    def prepare(self, params: PyTree) -> Values:
        params, pairs = dict(params), list(zip(self.names, self.terms, strict=True))
        coefficients = [params.pop(name) for name, _ in pairs]
        shapes = [params.pop(_shape_name(name, term)) if term.limits else term.shape for name, term in pairs]
        own = params[OWN] if self.is_nested else params
        dtype = jnp.result_type(*coefficients)
        own = own if self.base.prepare is None else self.base.prepare(own)
        return Values(own, jnp.array(coefficients, dtype), jnp.array(shapes, dtype))

    def own_input(self, u: PyTree) -> PyTree:
        return u

    def advance(self, memory: State, u: PyTree) -> State:
        if not len(self.delayed):
            return memory + 1
        now, last = self.variables.inputs(u, memory.dtype)[self.delayed], memory[1 : 1 + len(self.delayed)]
        return jnp.concatenate([memory[:1] + 1, now, jnp.where(memory[0] < 0.5, 0, last - now)])

    def moment(self, memory: State, u: PyTree) -> Moment:
        is_own = np.arange(len(self.variables.columns))[:, None] == self.delayed[None]
        changes = jnp.sum(jnp.where(is_own, memory[1 + len(self.delayed) :][None], 0), axis=1)
        return Moment(u, changes, jnp.sum(memory[:1]) - 1)

    def curves(self, p: Values, variables: Float[Array, " variables"], equations: range) -> Array:
        total = jnp.zeros(len(equations), variables.dtype)
        for index, term in enumerate(self.terms):
            if term.form in CURVES and term.equation in equations:
                a, b = variables[term.first], variables[term.second]
                value = p.coefficients[index] * CURVES[term.form](a, b, p.shapes[index], float(term.rounding))
                total += jnp.where(np.array(equations) == term.equation, value, 0)
        return total


def _unused(stem: str, taken: Any) -> str:
    names = (f"{stem}_{number}" for number in itertools.count(1))
    return next(name for name in names if not any(str(other).startswith(name) for other in taken))


def _nested_name(name: str) -> str:
    return OWN + name.removeprefix("params") if name.partition("[")[0] == "params" else f"{OWN}.{name}"


def _with_used_terms_only(variables: Variables, terms: list[Term]) -> tuple[Variables, list[Term]]:
    """A caller's term that was not chosen must not spoil a gradient, or be needed to run the model."""
    used = sorted({term.first for term in terms if term.kind == "custom"})
    kept = dataclasses.replace(
        variables, custom=tuple(variables.custom[variables.of_custom.index(i)] for i in used)
    )
    places = dict(zip(used, kept.of_custom, strict=True)) | {variables.row: kept.row}
    # The unit only served the search. Without it, equal repairs share compiled code.
    return kept, [dataclasses.replace(t, first=places.get(t.first, t.first), unit=1.0) for t in terms]


def repaired(
    model: StateSpaceModel, params: PyTree, variables: Variables, fitted: Sequence[Fitted]
) -> tuple[StateSpaceModel, PyTree, list[str]]:
    """The model with these terms, its parameters, and the names of the terms' coefficients."""
    if not fitted:
        return model, params, []
    is_nested = type(params) is not dict or not all(isinstance(key, str) for key in params)
    rename = _nested_name if is_nested else str
    params, names = {OWN: params} if is_nested else dict(params), []
    bounds: dict[str, Any] = {rename(name): bound for name, bound in model.bounds.items()}
    for term, coefficient, shape in fitted:
        names.append(name := _unused(term.kind, params))
        params[name] = coefficient
        if term.form in VARIANCES:
            bounds[name] = (0, None)
        if term.limits:
            (low, high), margin = term.limits, 1e-5 * (term.limits[1] - term.limits[0])
            params[_shape_name(name, term)] = float(np.clip(shape, low + margin, high - margin))
            bounds[_shape_name(name, term)] = term.limits
    variables, terms = _with_used_terms_only(variables, [one.term for one in fitted])
    extension = Repaired(model, variables, tuple(terms), tuple(names), is_nested)
    state_names = list(model.state_names or NO_LABELS.state_names(variables.states))
    delayed = len(extension.delayed)
    stems = ["coloured"] * len(extension.coloured) + ["rows"] * (extension.memory > 0)
    for stem in stems + ["last_input"] * delayed + ["input_change"] * delayed:
        state_names.append(_unused(stem, state_names))
    is_named = model.state_names is not None or len(state_names) > variables.states
    frozen = tuple(map(rename, model.frozen))
    return (
        extension.as_model(bounds=bounds, frozen=frozen, state_names=state_names if is_named else None),
        params,
        names,
    )


def with_changes(model: StateSpaceModel, **changes: Any) -> StateSpaceModel:
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(StateSpaceModel)}
    return StateSpaceModel(**(fields | changes))
