"""The laws of all channels: as a model holds them, and with their arguments' values in a row."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base import checks, linalg
from ._law import Law, as_threefry

GivenLaws = Law | tuple[Law, ...]
Values = Float[Array, "*rows channels"]


def read_laws(given: Any) -> GivenLaws | None:
    """With arrays and nothing else as leaves, as in the rest of a model."""

    def as_pytree(_: str, value: Any) -> Any:
        if callable(value):
            return jax.tree_util.Partial(value) if jax.tree_util.all_leaves([value]) else value
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        return jnp.asarray(value) if is_traced else np.array(value, float)

    def read(law: Any) -> Law:
        if not isinstance(law, Law):
            is_class = isinstance(law, type) and issubclass(law, Law)
            raise TypeError(
                "observation_law must be a law such as laws.Poisson(), or a list with one for each channel, "
                + (f"not the class itself. Call it: {law.__name__}(...)." if is_class else f"not {law!r}.")
            )
        return law._with_each(as_pytree)

    if given is None:
        return None
    return tuple(map(read, given)) if isinstance(given, (list, tuple)) and given else read(given)


def for_each_channel(given: GivenLaws, channels: int) -> tuple[Law, ...]:
    if isinstance(given, tuple) and len(given) != channels:
        raise ValueError(
            f"observation_law lists {len(given)} law(s), but the model's observation gives {channels} "
            "channel(s). Give one law for all, or one for each."
        )
    return given if isinstance(given, tuple) else (given,) * channels


def names_of(given: GivenLaws | None) -> tuple[str, ...]:
    """What saved states and studies know the laws by, beside their values."""
    laws = () if given is None else given if isinstance(given, tuple) else (given,)
    return tuple(name for name, _ in itertools.groupby(type(law).__name__ for law in laws))


def with_functions(given: GivenLaws, wrap: Callable[[Any], Any]) -> GivenLaws:
    """With `wrap(function)` in place of each argument that is a function `(p, u)`."""
    if isinstance(given, tuple):
        return tuple(with_functions(law, wrap) for law in given)  # type: ignore[misc]
    return given._with_each(lambda _, value: wrap(value) if callable(value) else value)


class ChannelLaws(NamedTuple):
    """Neighbours with one kind of law make a group, whose arguments have its channels as their last axis."""

    groups: tuple[Law, ...]
    blanks: tuple[
        Bool[Any, "*rows width"], ...
    ]  # Give each group's shape, which it may have no argument to do

    @classmethod
    def of(
        cls, given: GivenLaws, channels: int, evaluate: Callable[[str, Any], Any], dtype: Any
    ) -> "ChannelLaws":
        """`evaluate(title, function)` gives the value of an argument in this row."""

        def with_values(law: Law, width: int) -> Law:
            def value(name: str, argument: Any) -> Array:
                array = jnp.asarray(
                    evaluate(law._title(name), argument) if callable(argument) else argument, dtype
                )
                if array.shape not in ((), (1,), (width,)):
                    raise ValueError(
                        f"{law._title(name)} has shape {array.shape}, but the law serves {width} channel(s). "
                        "Give one number, or one for each."
                    )
                return jnp.broadcast_to(array, (width,))

            return law._with_each(value)

        if isinstance(given, Law):
            return cls((with_values(given, channels),), (np.zeros(channels, bool),))
        each = [with_values(law, 1) for law in for_each_channel(given, channels)]
        runs = [list(run) for _, run in itertools.groupby(each, jax.tree.structure)]
        groups = (jax.tree.map(lambda *parts: jnp.concatenate(parts), *run) for run in runs)
        return cls(tuple(groups), tuple(np.zeros(len(run), bool) for run in runs))

    def _parts(self, arguments: Any) -> Any:
        ends = np.cumsum([0, *(blank.shape[-1] for blank in self.blanks)]).tolist()
        for law, (first, last) in zip(self.groups, itertools.pairwise(ends), strict=True):
            yield law, jax.tree.map(lambda leaf: leaf[..., first:last], arguments)  # noqa: B023

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(law, *arguments)` for each reading."""
        for _ in jax.tree.leaves(arguments)[0].shape:
            function = jax.vmap(function)
        return _joined([function(law, *own) for law, own in self._parts(arguments)], -1)

    def scan(self, step: Callable[..., Any], carry: Any, *arguments: Any) -> tuple[Any, Any]:
        """`step(carry, law, *arguments)` for one channel after another, along the arguments' first axis."""
        outputs = []
        for law, own in self._parts(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), arguments)):
            own = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), own)
            carry, output = linalg.short_scan(lambda carry, row: step(carry, *row), carry, (law, *own))
            outputs.append(output)
        return carry, _joined(outputs, 0)

    def where(self, observed: Bool[Array, "*rows channels"], y: Values) -> tuple["ChannelLaws", Values]:
        """With harmless values for a missing reading and its law's arguments, which may be NaN too."""
        groups = (
            jax.tree.map(
                functools.partial(lambda seen, leaf: jnp.where(seen | ~jnp.isnan(leaf), leaf, 1), seen), law
            )
            for law, seen in self._parts(observed)
        )
        laws = self._replace(groups=tuple(groups))

        def usual(law: Law, y: Array) -> Array:
            least, most = law.support()
            inside = jnp.where(most - least < math.inf, (least + most) / 2, jnp.clip(1, least + 1, most - 1))
            return jnp.asarray(least if law.is_discrete else inside, y.dtype)

        return laws, jnp.where(observed, y, jax.lax.stop_gradient(laws.map(usual, y)))

    def faults(self, y: Values) -> tuple[Bool[Array, "*rows channels"], Bool[Array, "*rows channels"]]:
        """The readings whose law has an argument out of range, and those that it cannot give."""

        def check(law: Law, y: Array) -> tuple[Array, Array]:
            holds = [law._range(name).holds(value) for name, value in law._arguments.items()]
            least, most = law.support()
            is_valid, is_there = jnp.all(jnp.array([least <= most, *holds])), jnp.isfinite(y)
            return is_there & ~is_valid, is_there & is_valid & ~law._accepts(y)

        return jax.lax.stop_gradient(self).map(check, jax.lax.stop_gradient(y))

    def draw(self, key: PRNGKeyArray, signals: Values) -> Values:
        checks.fits_in_memory(f"{signals.size:,} draws", 16 * signals.size, signals.dtype, "Ask for fewer.")
        drawn = self.map(
            lambda law, key, signal: jnp.asarray(law.draw(key, signal), signal.dtype),
            jax.random.split(as_threefry(key), signals.shape),
            signals,
        )
        return jnp.where(self.faults(jnp.zeros_like(signals))[0] | ~jnp.isfinite(signals), jnp.nan, drawn)

    def probe(self, signals: Values) -> Float[Array, " size"]:
        """Values that tell these laws from others."""
        moments = self.map(lambda law, signal: law._moments(signal), signals)
        return jnp.concatenate([*jax.tree.leaves(self.groups), *moments])


def _joined(parts: list[Any], axis: int) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *own: jnp.concatenate(own, axis), *parts)
