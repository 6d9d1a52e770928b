"""The functions of a model with terms added. The state is the model's own, then the terms', then a memory."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import columns, linalg
from .._base.linalg import Covariance
from .._model.hold import Ramp, reads_last, row_of
from .._model.model import StateSpaceModel, is_start_by_state
from .._model.ode import _IntegratedNoise, _Integrator, rolled, step_of_row
from .._model.parameters import is_number
from .._model.tangent import tangent_of
from .linear_block import LinearBlock
from .memory import Memory
from .now import Now
from .slots import PLACES, Slots, at_places, place_of
from .term import EVERYWHERE, NOWHERE, Term, Values

State = Float[Array, " states"]
# Where parameters that are no dict are kept.
OWN = "model"


class Shape(NamedTuple):
    """Of the model as it was given."""

    states: int
    channels: int
    columns: tuple[tuple[int, int], ...]  # For each input: a leaf of `u`, and an entry of that leaf
    is_real: tuple[bool, ...]


class Movable(NamedTuple):
    """An entry of the parameters that a term may move, within these limits."""

    entry: int
    lower: float
    upper: float


class Prepared(NamedTuple):
    """The `p` of an extended model whose base has a `prepare`."""

    own: PyTree
    values: tuple[Values, ...]


def keys_of(term: Term, name: str) -> dict[str, str]:
    """The key in `params` of each parameter that is fitted. The first takes the term's own name."""
    fitted = [key for key, number in term.parameters().items() if not number.is_fixed]
    return {key: f"{name}_{key}" if place else name for place, key in enumerate(fitted)}


def value_of(field: Any, *arguments: Any) -> Any:
    return columns.call(field, *arguments) if callable(field) else field


def as_vector(value: Any, dtype: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(value, dtype))


def as_covariance(value: Any, size: int, dtype: Any) -> Covariance:
    cov = jnp.asarray(value, dtype)
    return jnp.broadcast_to(cov.ravel(), (size,)) if cov.size == 1 else cov


def _padded(cov: Covariance, size: int) -> Covariance:
    return jnp.pad(cov, (0, size - len(cov))) if size > len(cov) else cov


def _plus_variances(cov: Covariance, variances: Array | None) -> Covariance:
    return cov if variances is None else cov + (variances if cov.ndim == 1 else linalg.dense(variances))


def _stacked(values: Any, dtype: Any) -> Array:
    return jnp.array([jnp.asarray(value, dtype).reshape(()) for value in values], dtype)


def shifted(tree: PyTree, places: list[tuple[int, int]], change: Callable[[int, Array], Array]) -> PyTree:
    """With `change(k, value)` in place of the entry at the k-th of these places."""
    leaves, structure = jax.tree.flatten(tree)
    for k, (leaf, entry) in enumerate(places):
        old = jnp.asarray(leaves[leaf])
        leaves[leaf] = jnp.where(
            np.arange(old.size).reshape(old.shape) == entry, change(k, old.ravel()[entry]), old
        )
    return jax.tree.unflatten(structure, leaves)


def _with_last(function: Any, given: PyTree) -> Any:
    """For a repaired model's function that is extended again. A shift of the inputs is the last row's too."""
    if not (reads_last(function) and isinstance(given, Ramp)):
        return function

    def last(old: Array, row: Array, new: Array) -> Array:
        return old + (new - row) if jnp.issubdtype(new.dtype, jnp.floating) else old

    def call(p: PyTree, x: State, u: PyTree) -> Any:
        leaves = map(last, *map(jax.tree.leaves, (given.last, given.row, u)))
        return function(p, x, Ramp(u, jax.tree.unflatten(jax.tree.structure(u), leaves)))

    return call


class Extension(eqx.Module):
    """`terms` take their values from the parameters, by `names`.

    A search adds `slots` and a `block`, which hold their own.

    With slots, a row of inputs is `Timed`, so that a term that counts or looks back needs no memory.
    """

    base: StateSpaceModel
    shape: Shape = eqx.field(static=True)
    terms: tuple[Term, ...] = eqx.field(static=True, default=())
    names: tuple[str, ...] = eqx.field(static=True, default=())
    is_nested: bool = eqx.field(static=True, default=False)
    movable: tuple[Movable, ...] = eqx.field(static=True, default=())
    step: Float[Any, ""] | None = None  # A typical one, where the inputs give each row's
    slots: Slots | None = None
    block: LinearBlock | None = None

    @property
    def integrator(self) -> _Integrator | None:
        return self.base.transition if isinstance(self.base.transition, _Integrator) else None

    @property
    def _every_term(self) -> tuple[Term, ...]:
        return self.terms + (() if self.slots is None else self.slots.coded)

    @property
    def memory(self) -> Memory:
        return Memory(self.terms if self.slots is None else (), self.step is not None)

    @property
    def hidden(self) -> int:
        return sum(len(term.states) for term in self._every_term) + (self.block.size if self.block else 0)

    @property
    def own(self) -> tuple[str, ...]:
        """The parameters that each record has for itself."""
        return tuple(term._owns for term in self.terms if term._owns is not None)

    @property
    def reads_innovations(self) -> bool:
        return self.block is not None or any(term._reads_innovations for term in self._every_term)

    def separated(self, params: PyTree) -> tuple[PyTree, tuple[Values, ...]]:
        """The parameters of the model as it was given, and each term's."""
        if not self.terms:
            return params, ()
        rest, values = dict(params), []
        for term, name in zip(self.terms, self.names, strict=True):
            fixed = {key: number.start for key, number in term.parameters().items()}
            values.append(fixed | {key: rest.pop(full) for key, full in keys_of(term, name).items()})
        return rest[OWN] if self.is_nested else rest, tuple(values)

    def prepare(self, params: PyTree) -> PyTree:
        """The other functions take the parameters as they are, too."""
        return params if self.base.prepare is None else self.opened(params)

    def opened(self, params: PyTree) -> Prepared:
        if isinstance(params, Prepared):
            return params
        own, values = self.separated(params)
        return Prepared(own if self.base.prepare is None else self.base.prepare(own), values)

    def _split(self, x: State) -> tuple[State, State, State]:
        x, end = jnp.atleast_1d(jnp.asarray(x)) * 1.0, self.shape.states + self.hidden
        return x[: self.shape.states], x[self.shape.states : end], x[end:]

    def _inputs(self, u: PyTree, dtype: Any) -> Float[Array, " inputs"]:
        leaves = jax.tree.leaves(u)
        return _stacked((jnp.ravel(leaves[leaf])[entry] for leaf, entry in self.shape.columns), dtype)

    def _entries(self, own: PyTree) -> list[tuple[int, int]]:
        """The leaf and the position of each movable entry."""
        leaves = enumerate(jax.tree.leaves(own))
        every = [
            (leaf, entry) for leaf, value in leaves if is_number(value) for entry in range(np.size(value))
        ]
        return [every[one.entry] for one in self.movable]

    def _now(self, p: Prepared, state: State, u: PyTree, in_reading: bool) -> tuple[Now, State]:
        """The row as the terms see it, and the memory of that row."""
        u = row_of(u)
        (x, z, memory), own = self._split(state), u if self.slots is None else u.u
        inputs, integrator = self._inputs(own, x.dtype), self.integrator
        dt = 1.0 if integrator is None else step_of_row(integrator.dt, own, x.dtype)
        steps = 1.0 if self.step is None else dt / self.step.astype(x.dtype)
        if self.slots is None:
            memory = memory if in_reading else self.memory.advanced(memory, inputs, steps)
            u = self.memory.read(memory, u)
        variables, flags = jnp.concatenate([x, inputs]), (integrator is not None, in_reading)
        fields: tuple[Any, ...] = (variables, len(x), p.own, own, z, dt, steps, *u[1:], None, *flags)
        return Now(*fields), memory

    def _stepping(self, now: Now, state: State, u: PyTree) -> tuple[Any, PyTree]:
        """The `p` and the `u` of an integrator with terms. A delayed input moves as the input did."""
        if not isinstance(u, Ramp):
            return now.past, now.u
        if self.slots is not None:
            return Ramp(now.past, u.last.past), Ramp(now.u, u.last.u)
        earlier = self.memory.read(self._split(state)[2], None).past
        return Ramp(
            now.past, jax.tree.map(lambda a, b: jnp.where(now.count < 0.5, a, b), now.past, earlier)
        ), u

    def _moved(self, now: Now, past: Any) -> Now:
        """Within a step whose inputs move, the terms that read no state are no longer the row's."""
        if self.integrator is None or not self.integrator.moves_inputs:
            return now
        if self.slots is None:
            return now.replace(past=past)
        variables, count, time, own = (
            value[..., None] for value in (now.variables, now.count, now.time, past[len(self.terms) :])
        )
        alone = Now(variables, now.states, count=count, time=time, past=own)
        return now.replace(past=past, of_slots=self.slots.by_row(alone)[0])

    def _each(self, p: Prepared, now: Now) -> Iterator[tuple[Term, Values, Now]]:
        slots, first = self.slots, 0
        coded = [] if slots is None else [slots.opened(model, slot) for slot, model in enumerate(slots.coded)]
        for index, (term, values) in enumerate([*zip(self.terms, p.values, strict=True), *coded]):
            past = now.past[index] if index < len(self.terms) and now.past is not None else None
            yield term, values, now.replace(z=now.z[first : first + len(term.states)], past=past)
            first += len(term.states)

    def _coded_total(self, where: str, places: np.ndarray, p: Prepared, now: Now) -> Array | None:
        total, dtype = None, now.variables.dtype
        for term, values, own in self._each(p, now):
            for port, place, amount in term.effects(values, own):
                is_known = not isinstance(place, jax.Array)
                if is_known and (place == NOWHERE or place_of(port, place, now.states) != where):
                    continue
                if port == where or (port == "equation" and where in ("state", "sensor")):
                    amount = jnp.asarray(amount, dtype).reshape(())
                    part = jnp.where(
                        (places == place) | (place == EVERYWHERE),
                        jnp.log1p(amount) if where == "variance" else amount,
                        0,
                    )
                    total = part if total is None else total + part
        return total

    def _totals(self, where: str, places: Any, p: Prepared, row: Now) -> Callable[[Now], Any]:
        """The sum of the terms at these places, as a function of the moment. None where there is no term."""
        places, slots = np.array(places, np.int32), self.slots
        if slots is None or not len(places):
            return lambda now: self._coded_total(where, places, p, now) if len(places) else None
        of_row = at_places(where, places, slots.targets, row.of_slots)
        # Traced once for all the stages of a step.
        of_states = jax.jit(
            lambda variables, u: slots.of_states(where, places, row.replace(variables=variables, u=u))
        )

        def total(now: Now) -> Any:
            parts = (
                of_states(now.variables, now.u) if where in PLACES else None,
                self._coded_total(where, places, p, now),
                None if self.block is None else at_places(where, places, *self.block.amounts(now)),
            )
            is_moved = now.of_slots is not row.of_slots
            first = at_places(where, places, slots.targets, now.of_slots) if is_moved else of_row
            return sum((part for part in parts if part is not None), first)

        return total

    def _arguments(self, p: Prepared, row: Now) -> Callable[[Now], tuple[PyTree, State, PyTree]]:
        """What a function of the model as it was given is called with."""
        real = np.flatnonzero(self.shape.is_real).tolist()
        of_inputs = self._totals("input", real, p, row)
        of_parameters = self._totals("parameter", [one.entry for one in self.movable], p, row)

        def arguments(now: Now) -> tuple[PyTree, State, PyTree]:
            own, u, moves, shifts = p.own, now.u, of_parameters(now), of_inputs(now)
            if moves is not None:
                own = shifted(
                    own, self._entries(own), lambda k, old: _within(old + moves[k], self.movable[k])
                )
            if shifts is not None:
                u = shifted(u, [self.shape.columns[k] for k in real], lambda k, old: old + shifts[k])
            return own, now.x, u

        return arguments

    def _right_side(self, function: Any, p: Prepared, row: Now) -> Callable[[Any, State, PyTree], State]:
        """A derivative or a transition with the terms added, and then the rates of the terms' states."""
        n, arguments = self.shape.states, self._arguments(p, row)
        of_states = self._totals("state", range(n), p, row)

        def right_side(past: Any, state: State, u: PyTree) -> State:
            now = row.replace(
                variables=jnp.concatenate([state[:n], self._inputs(u, state.dtype)]), z=state[n:], u=u
            )
            now = self._moved(now, past)
            value, terms = as_vector(value_of(function, *arguments(now)), state.dtype), of_states(now)
            rates = _stacked((one.rate for one in self._dynamics(p, now)), state.dtype)
            return jnp.concatenate(
                [
                    value if terms is None else value + terms,
                    rates,
                    *([self.block.rates(now)] if self.block else []),
                ]
            )

        return right_side

    def _dynamics(self, p: Prepared, now: Now) -> list[Any]:
        return [one for term, values, own in self._each(p, now) for one in term.dynamics(values, own)]

    def transition(self, params: PyTree, state: State, u: PyTree) -> State:
        p, n, given = self.opened(params), self.shape.states, self.base.transition
        now, memory = self._now(p, state, u, False)
        both = jnp.concatenate([now.x, now.z])
        if isinstance(given, _Integrator):
            extended = eqx.tree_at(
                lambda own: own.derivative, given, self._right_side(given.derivative, p, now)
            )
            extended = extended if self.slots is None else rolled(extended)
            past, u = self._stepping(now, state, u)
            x, z = jnp.split(extended(past, both, u), [n])
        else:
            given = _with_last(given, self._stepping(now, state, u)[1])
            x, change = jnp.split(self._right_side(given, p, now)(None, both, now.u), [n])
            z = now.z + change
        own = _stacked(
            (z[i] if one.next is None else one.next for i, one in enumerate(self._dynamics(p, now))), x.dtype
        )
        z = own if self.block is None else jnp.concatenate([own, self.block.following(now, z[len(own) :])])
        shocks = self._totals("shock", range(n), p, now)(now)
        return jnp.concatenate([x if shocks is None else x + shocks, z, memory])

    def observation(self, params: PyTree, state: State, u: PyTree) -> Float[Array, " channels"]:
        p, n = self.opened(params), self.shape.states
        now = self._now(p, state, u, True)[0]
        value = as_vector(value_of(self.base.observation, *self._arguments(p, now)(now)), now.variables.dtype)
        terms = self._totals("sensor", range(n, n + self.shape.channels), p, now)(now)
        if terms is not None and (tangent := tangent_of(self.base, len(value))) is not None:
            return tangent.moved(value, terms)
        return value if terms is None else value + terms

    def _with_noise_terms(self, cov: Covariance, equations: range, p: Prepared, now: Now) -> Covariance:
        logs, added = (self._totals(where, equations, p, now)(now) for where in ("variance", "noise"))
        if logs is not None:
            roots = jnp.exp(jnp.pad(logs, (0, len(cov) - len(logs))) / 2)
            cov = cov * (roots**2 if cov.ndim == 1 else linalg.outer(roots, roots))
        return _plus_variances(cov, None if added is None else _padded(added, len(cov)))

    def _given_noise(self, field: Any, size: int, p: Prepared, now: Now) -> Covariance:
        arguments = self._arguments(p, now)(now) if callable(field) else ()
        return as_covariance(value_of(field, *arguments), size, now.variables.dtype)

    def transition_cov(self, params: PyTree, state: State, u: PyTree) -> Covariance:
        p, n, given = self.opened(params), self.shape.states, self.base.transition_cov
        now, dtype = self._now(p, state, u, False)[0], jnp.result_type(state * 1.0)
        past, u = self._stepping(now, state, u)
        if isinstance(given, _IntegratedNoise):  # The terms shape the noise on its way through the step.

            def intensity(past: Any, both: State, u: PyTree) -> Covariance:
                within = now.replace(variables=jnp.concatenate([both[:n], self._inputs(u, dtype)]), u=u)
                return _padded(self._given_noise(given.intensity, n, p, self._moved(within, past)), len(both))

            parts = (self._right_side(given.derivative, p, now), intensity)
            extended = eqx.tree_at(lambda own: (own.derivative, own.intensity), given, parts)
            cov = extended(past, jnp.concatenate([now.x, now.z]), u)
        else:
            cov = self._given_noise(_with_last(given, u), n, p, now)
        cov, size = self._with_noise_terms(cov, range(n), p, now), n + self.hidden + self.memory.size
        fresh = _stacked((one.noise for one in self._dynamics(p, now)), dtype)
        fresh = fresh if self.block is None else jnp.concatenate([fresh, self.block.noises(now)])
        return _plus_variances(
            _padded(cov, size), jnp.pad(fresh, (n, self.memory.size)) if self.hidden else None
        )

    def observation_cov(self, params: PyTree, state: State, u: PyTree) -> Covariance:
        p, (n, m) = self.opened(params), self.shape[:2]
        now, given = self._now(p, state, u, True)[0], self.base.observation_cov
        cov = self._given_noise(0.0 if given is None else given, m, p, now)  # A law's signal has no noise.
        return self._with_noise_terms(cov, range(n, n + m), p, now)

    def _start(self, p: Prepared) -> tuple[State, State, State]:
        """The mean of the model's own states, and the means and variances of all the others."""
        given = self.base.initial_mean
        mean = jnp.atleast_1d(jnp.asarray(given(p.own) if callable(given) else given)) * 1.0
        variables = jnp.pad(mean, (0, len(self.shape.columns)))
        now = Now(
            variables,
            len(mean),
            p.own,
            z=jnp.zeros(self.hidden, mean.dtype),
            is_continuous=self.integrator is not None,
        )
        pairs = [pair for term, values, own in self._each(p, now) for pair in term.start(values, own)]
        means, variances = (_stacked((pair[k] for pair in pairs), mean.dtype) for k in range(2))
        if self.block is not None:
            means, variances = map(jnp.append, (means, variances), self.block.start(now))
        return mean, jnp.pad(means, (0, self.memory.size)), jnp.pad(variances, (0, self.memory.size))

    def initial_mean(self, params: PyTree) -> State:
        return jnp.concatenate(self._start(self.opened(params))[:2])

    def initial_cov(self, params: PyTree) -> Any:
        p, given, n = self.opened(params), self.base.initial_cov, self.shape.states
        own, more = given(p.own) if callable(given) else given, self._start(p)[2]
        if not len(more):
            return own
        if isinstance(own, str) or is_start_by_state(own):
            return [*([own] * n if isinstance(own, str) else own), *more]
        return _plus_variances(
            _padded(as_covariance(own, n, more.dtype), n + len(more)), jnp.pad(more, (n, 0))
        )

    def constraint(self, params: PyTree, state: State) -> State:
        x, *rest = self._split(state)
        assert self.base.constraint is not None
        return jnp.concatenate([as_vector(self.base.constraint(self.opened(params).own, x), x.dtype), *rest])

    def feedback(self, params: PyTree, state: State, squares: Float[Array, " channels"]) -> State:
        """The state once the terms have taken in a row's standardised innovations."""
        p, (x, z, memory) = self.opened(params), self._split(state)
        each = self._each(p, Now(x, len(x), p.own, z=z))
        own = _stacked(
            itertools.chain(*(term._feedback(values, own, squares) for term, values, own in each)), x.dtype
        )
        rest = [] if self.block is None else [self.block.fed(z[len(own) :], squares)]
        return jnp.concatenate([x, own, *rest, memory])


def _within(value: Array, movable: Movable) -> Array:
    """Not `clip`, which halves the derivative of a value on its bound."""
    value = value if movable.lower == -np.inf else jnp.where(value < movable.lower, movable.lower, value)
    return value if movable.upper == np.inf else jnp.where(value > movable.upper, movable.upper, value)
