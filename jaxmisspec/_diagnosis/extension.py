"""A model with terms added to its equations."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base import linalg
from .._base.linalg import Covariance
from .._model.function import ModelFunction
from .._model.model import StateSpaceModel, is_start_by_state
from .._model.ode import _Integrator
from .terms import FORMS, Variables

State = Float[Array, " states"]


class Values(NamedTuple):
    """The `p` of an extended model."""

    own: PyTree  # The `p` of the model as given
    coefficients: Float[Array, " terms"]
    shapes: Float[Array, " terms"]


class Moment(NamedTuple):
    """What a term may know of a row, besides the state."""

    u: PyTree
    changes: Float[Array, " inputs"]
    row: Float[Array, ""]


def is_continuous(model: StateSpaceModel) -> bool:
    return isinstance(model.transition, _Integrator)


def _value(field: Any, *arguments: Any) -> Any:
    return field(*arguments) if callable(field) else field


def _vector(value: Any, dtype: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(value, dtype))


def _covariance(value: Any, size: int, dtype: Any) -> Covariance:
    cov = jnp.asarray(value, dtype)
    return jnp.broadcast_to(cov.ravel(), (size,)) if cov.size == 1 else cov


def _with_variances(cov: Covariance, more: Float[Array, " more"]) -> Covariance:
    if not len(more):
        return cov
    if cov.ndim == 1:
        return jnp.concatenate([cov, more])
    return jnp.pad(cov, (0, len(more))) + linalg.dense(jnp.pad(more, (len(cov), 0)))


class Extension(eqx.Module):
    """The state is the model's own, then one for each coloured noise, and then the `memory`."""

    base: StateSpaceModel
    variables: Variables

    @property
    @abc.abstractmethod
    def forms(self) -> Int[Any, " terms"]:
        """Places in `FORMS`."""

    @property
    @abc.abstractmethod
    def equations(self) -> Int[Any, " terms"]: ...

    @property
    @abc.abstractmethod
    def coloured(self) -> Int[Any, " colours"]:
        """Places among the terms."""

    @property
    @abc.abstractmethod
    def memory(self) -> int: ...

    @abc.abstractmethod
    def prepare(self, params: PyTree) -> Values: ...

    @abc.abstractmethod
    def own_input(self, u: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def advance(self, memory: State, u: PyTree) -> State:
        """The memory one row on."""

    @abc.abstractmethod
    def moment(self, memory: State, u: PyTree) -> Moment:
        """From the memory of the same row."""

    @abc.abstractmethod
    def curves(self, p: Values, variables: Float[Array, " variables"], equations: range) -> Array:
        """The sum of the terms in each of these equations."""

    @property
    def _states(self) -> range:
        return range(self.variables.states)

    @property
    def _sensors(self) -> range:
        return range(self.variables.states, self.variables.states + self.variables.channels)

    def _split(self, x: State) -> list[State]:
        return jnp.split(x, [len(self._states), len(self._states) + len(self.coloured)])

    def _sum(self, form: str, values: Array, equations: range) -> Array:
        is_in = (self.forms == FORMS.index(form))[:, None] & (
            self.equations[:, None] == np.array([equations])
        )
        return jnp.sum(jnp.where(is_in, values[:, None], 0), axis=0)

    def _with_colours(self, value: Array, colours: State, equations: range) -> Array:
        if not len(colours):
            return value
        is_in = self.equations[self.coloured][:, None] == np.array([equations])
        return value + jnp.sum(jnp.where(is_in, colours[:, None], 0), axis=0)

    def _with_curves(self, function: Callable[..., Any], p: Values, now: Moment, equations: range) -> Any:
        def extended(own: PyTree, x: State, u: PyTree) -> Array:
            variables = self.variables.vector(own, x, *now)
            return _vector(function(own, x, u), x.dtype) + self.curves(p, variables, equations)

        return extended

    def transition(self, p: Values, x: State, u: PyTree) -> State:
        x, colours, memory = self._split(x)
        memory = self.advance(memory, u)
        now, given = self.moment(memory, u), self.base.transition
        if isinstance(given, _Integrator):
            derivative = self._with_curves(given.derivative, p, now, self._states)
            step = eqx.tree_at(lambda integrator: integrator.derivative, given, derivative)
        else:
            step = self._with_curves(given, p, now, self._states)
        shocks = jnp.where(jnp.abs(now.row - p.shapes) < 0.5, p.coefficients, 0)
        x = step(p.own, x, now.u) + self._sum("shock", shocks, self._states)
        x = self._with_colours(x, colours, self._states)
        return jnp.concatenate([x, colours * p.shapes[self.coloured], memory])

    def observation(self, p: Values, x: State, u: PyTree) -> Float[Array, " channels"]:
        x, colours, memory = self._split(x)
        now = self.moment(memory, u)
        value = self._with_curves(self.base.observation, p, now, self._sensors)(p.own, x, now.u)
        return self._with_colours(value, colours, self._sensors)

    def _noise(self, field: Any, p: Values, x: State, u: PyTree, equations: range) -> Covariance:
        given = _value(field, p.own, self._split(x)[0], self.own_input(u))
        cov = _covariance(given, len(equations), x.dtype)
        factors = 1 + self._sum("factor", p.coefficients - 1, equations)
        added = self._sum("added", p.coefficients, equations)
        if cov.ndim == 1:
            return cov * factors + added
        return cov * linalg.outer(jnp.sqrt(factors), jnp.sqrt(factors)) + linalg.dense(added)

    def transition_cov(self, p: Values, x: State, u: PyTree) -> Covariance:
        fresh = p.coefficients[self.coloured] * (1 - p.shapes[self.coloured] ** 2)
        own = self._noise(self.base.transition_cov, p, x, u, self._states)
        return _with_variances(own, jnp.pad(fresh, (0, self.memory)))

    def observation_cov(self, p: Values, x: State, u: PyTree) -> Covariance:
        return self._noise(self.base.observation_cov, p, x, u, self._sensors)

    def initial_mean(self, p: Values) -> State:
        own = _vector(_value(self.base.initial_mean, p.own), p.coefficients.dtype)
        return jnp.pad(own, (0, len(self.coloured) + self.memory))

    def initial_cov(self, p: Values) -> Any:
        own, more = (
            _value(self.base.initial_cov, p.own),
            jnp.pad(p.coefficients[self.coloured], (0, self.memory)),
        )
        if not len(more):
            return own
        if isinstance(own, str) or is_start_by_state(own):
            return [*([own] * len(self._states) if isinstance(own, str) else own), *more]
        return _with_variances(_covariance(own, len(self._states), more.dtype), more)

    def constraint(self, p: Values, x: State) -> State:
        own, *rest = self._split(x)
        return jnp.concatenate([_vector(_value(self.base.constraint, p.own, own), x.dtype), *rest])

    def as_model(self, **changes: Any) -> StateSpaceModel:
        names = (
            "transition",
            "observation",
            "transition_cov",
            "observation_cov",
            "initial_mean",
            "initial_cov",
        )
        fields: dict[str, Any] = {name: _Part(self, name) for name in (*names, "prepare")}
        constraint = None if self.base.constraint is None else _Part(self, "constraint")
        kept: dict[str, Any] = {
            "constraint": constraint,
            "residual": self.base.residual,
            "method": self.base.method,
        }
        return StateSpaceModel(**(fields | kept | changes))


class _Part(ModelFunction):
    extension: Extension
    name: str = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return getattr(self.extension, self.name)(*arguments)
