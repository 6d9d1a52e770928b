"""The model of the search. Its terms are data, so one compiled program serves every set of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .extension import Extension, Moment, State, Values
from .terms import CURVES, FORMS, VARIANCES, Term

_BLANK = Term("", "shock", -1, shape=1.0)


class Slots(NamedTuple):
    """The fields of some `Term`s, side by side."""

    form: Int[Any, " slots"]
    equation: Int[Any, " slots"]
    first: Int[Any, " slots"]
    second: Int[Any, " slots"]
    lowest: Float[Any, " slots"]  # Of the shape
    highest: Float[Any, " slots"]
    rounding: Float[Any, " slots"]
    unit: Float[Any, " slots"]

    @classmethod
    def of(cls, terms: Sequence[Term], count: int, dtype: Any) -> "Slots":
        terms = [*terms, *[_BLANK] * (count - len(terms))]
        places = [(FORMS.index(t.form), t.equation, t.first, t.second) for t in terms]
        sizes = [(*(t.limits or (t.shape, t.shape)), t.rounding, t.unit) for t in terms]
        return cls(*np.array(places, np.int32).T, *np.array(sizes, dtype).T)

    def natural(self, point: Float[Array, " twice_slots"]) -> tuple[Array, Array]:
        """The coefficients and the shapes, from their unconstrained coordinates."""
        sizes, shapes = jnp.split(point, 2)
        is_variance = self.form >= FORMS.index(VARIANCES[0])
        coefficients = self.unit * jnp.where(is_variance, jnp.exp(jnp.where(is_variance, sizes, 0)), sizes)
        return coefficients, self.lowest + (self.highest - self.lowest) * jax.nn.sigmoid(shapes)


def curve(form: Array, a: Array, b: Array, shape: Array, rounding: Array) -> Array:
    """Any of `CURVES`, or 0 for another form."""
    value = jnp.zeros_like(a)
    for index, function in enumerate(CURVES.values()):
        value = jnp.where(form == index, function(a, b, shape, rounding), value)
    return value


class Widened(Extension):
    """Its input is a `Moment`, so it needs no memory."""

    slots: Slots
    point: Float[Array, " twice_slots"]
    coloured_slots: Int[Array, " colours"]

    @property
    def coloured(self) -> Int[Array, " colours"]:
        return self.coloured_slots

    @property
    def forms(self) -> Int[Array, " slots"]:
        return self.slots.form

    @property
    def equations(self) -> Int[Array, " slots"]:
        return self.slots.equation

    @property
    def memory(self) -> int:
        return 0

    def prepare(self, params: PyTree) -> Values:
        own = params if self.base.prepare is None else self.base.prepare(params)
        return Values(own, *self.slots.natural(self.point))

    def own_input(self, u: Moment) -> PyTree:
        return u.u

    def advance(self, memory: State, u: Moment) -> State:
        return memory

    def moment(self, memory: State, u: Moment) -> Moment:
        return u

    def curves(self, p: Values, variables: Float[Array, " variables"], equations: range) -> Array:
        slots, places = self.slots, np.array(equations, np.int32)

        def add(slot: Array, total: Array) -> Array:
            def at(values: Array, place: Array = slot) -> Array:
                return jax.lax.dynamic_index_in_dim(values, place, keepdims=False)

            a, b = at(variables, at(slots.first)), at(variables, at(slots.second))
            value = jax.lax.switch(at(slots.form), branches, a, b, at(p.shapes), at(slots.rounding))
            return total + jnp.where(places == at(slots.equation), at(p.coefficients) * value, 0)

        branches = [*CURVES.values(), lambda a, *_: jnp.zeros_like(a)]
        # Only the slots in use cost time.
        used = jnp.sum(slots.equation >= 0, dtype=jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), used, add, jnp.zeros(len(places), variables.dtype))
