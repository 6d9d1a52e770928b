"""The terms that can be added to a model, and the variables that they are made of."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

# Each is a function of two variables, a shape (a centre, a width, a knot or a row) and a knot's rounding.
CURVES: dict[str, Callable[[Any, Any, Any, Any], Any]] = {
    "product": lambda a, b, shape, rounding: a * b,
    "square": lambda a, b, shape, rounding: (a - shape) ** 2,
    "cubic": lambda a, b, shape, rounding: (a - shape) ** 3,
    "friction": lambda a, b, shape, rounding: jnp.tanh(a / shape),
    "drag": lambda a, b, shape, rounding: a * jnp.abs(a),
    "above": lambda a, b, shape, rounding: rounding * jax.nn.softplus((a - shape) / rounding),
    "below": lambda a, b, shape, rounding: rounding * jax.nn.softplus((shape - a) / rounding),
    "step": lambda a, b, shape, rounding: (a > shape - 0.5).astype(a.dtype),
}
# A factor on a noise's variance, a variance where there was none, and the variance of AR(1) noise.
VARIANCES = ("factor", "added", "coloured")
KINDS = (
    "offset", "drift", "linear", "square", "cubic", "product", "friction", "drag", "saturation", "delay",
    "jump", "coloured", "noise", "custom",
)  # fmt: skip
FORMS = (*CURVES, "shock", *VARIANCES)


@dataclasses.dataclass(frozen=True)
class Term:
    """`kind` is the users' word for it, and `form` says how it is computed."""

    kind: str
    form: str
    equation: int  # The states' equations come first, and then the sensors'
    first: int = -1  # Places in the vector of `Variables`, whose last entry is 1
    second: int = -1
    shape: float = 0.0  # Its value, or where its fit starts
    limits: tuple[float, float] | None = None  # Of a shape that is fitted
    rounding: float = 1.0
    unit: float = 1.0  # A plausible size for the coefficient

    @property
    def story(self) -> tuple[Any, ...]:
        """What terms share if they differ only in their shape."""
        return self.form, self.equation, self.first, self.second

    @property
    def starts_at_zero(self) -> bool:
        """Whether its fit starts where it has no effect."""
        return self.form not in ("added", "coloured")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Variables:
    """The vector [states, inputs, each input's last value less this one, the caller's terms, row, 1]."""

    states: int
    channels: int
    columns: tuple[tuple[int, int], ...]  # For each input: a leaf of `u`, and an entry of that leaf
    custom: tuple[Callable[..., Any], ...]

    @property
    def of_inputs(self) -> range:
        return range(self.states, self.states + len(self.columns))

    @property
    def of_changes(self) -> range:
        return range(self.of_inputs.stop, self.of_inputs.stop + len(self.columns))

    @property
    def of_custom(self) -> range:
        return range(self.of_changes.stop, self.of_changes.stop + len(self.custom))

    @property
    def row(self) -> int:
        return self.of_custom.stop

    def inputs(self, u: PyTree, dtype: Any) -> Float[Array, " inputs"]:
        leaves = jax.tree.leaves(u)
        return jnp.array([jnp.ravel(leaves[leaf])[i].astype(dtype) for leaf, i in self.columns], dtype)

    def vector(
        self, p: PyTree, x: Float[Array, " states"], u: PyTree, changes: Float[Array, " inputs"], row: Array
    ) -> Float[Array, " variables"]:
        custom = [jnp.asarray(term(p, x, u), x.dtype).reshape(()) for term in self.custom]
        rest = jnp.stack([*custom, row, jnp.ones_like(row)])
        return jnp.concatenate([x, self.inputs(u, x.dtype), changes, rest])
