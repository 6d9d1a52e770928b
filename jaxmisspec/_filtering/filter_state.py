"""What `filter` keeps between calls, and the check that it goes on with the same model."""

import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._base.columns import Columns, is_columns
from .._base.results import replaced
from .._data import bookmark, named
from .._data.bookmark import NO_BOOKMARK, Bookmark
from .._data.problem import Problem
from .._kalman.inflation import Doubt, Turns
from .._kalman.square_root import Factored
from .._kalman.step import state_cov
from .._kalman.update import Belief
from .._model import hold
from .._model.system import System
from .._storage import saving
from ..laws._channels import names_of

# Saved states hold one of these. Take a new number when a leaf, a setting or the probe changes.
VERSION, VERSION_WITH_LINEAR_HOLD, VERSION_WITH_DRAWS = 1, 2, 3

_REMEDY = "Pass the same as when it was made, or start again with state=None."


class FilterState(eqx.Module):
    """All that `filter` needs to go on after a row. Its size is fixed, so it can be the carry of a scan.

    Save it with `save_state`, and load it with `load_state`.

    Attributes:
        version: The version of this format: 1, 2 under a linear hold, or 3 under a law or with `Particles`.
    """

    version: int = eqx.field(static=True)
    _settings: tuple[str, ...] = eqx.field(static=True)
    _belief: Belief | Factored
    # Functions have no identity that outlives a process. So a model is known by some of its values, at the
    # parameters and the input of its first row.
    _values: Float[Any, " entries"]
    _first_input: list[Any]
    _probe: Float[Any, " size"]
    _bookmark: Bookmark = eqx.field(static=True, default=NO_BOOKMARK, metadata={"optional": True})
    _last_input: list[Any] | None = eqx.field(default=None, metadata={"optional": True})
    # Under a law or with particles: the seed of the quantile residuals, and the particles with their key.
    _random: dict[str, Any] | None = eqx.field(default=None, metadata={"optional": True})

    @property
    def mean(self) -> Float[Array, " states"]:
        """The state's mean after the last row."""
        return self._belief.mean

    @property
    def cov(self) -> Float[Array, "states states"]:
        """Its covariance."""
        function: Any = state_cov
        for _ in self.mean.shape[:-1]:
            function = jax.vmap(function)
        return linalg.symmetrize(function(self._belief))

    def __str__(self) -> str:
        return f"The state of a filter, with {self.mean.shape[-1]} state(s) (format {self.version})."


saving.register(
    "filter",
    FilterState,
    {"belief": Belief, "factored": Factored, "columns": Columns, "doubt": Doubt, "turns": Turns}
    | bookmark.SAVED_AS,
)


def _settings(problem: Problem, system: System) -> dict[str, str]:
    """What must stay the same from call to call, by the words for it in an error message."""
    inputs = jax.tree.leaves_with_path(problem.inputs)
    settings = {
        "another precision (float32 or float64)": problem.values.dtype.name,
        "another model: its number of states or channels differs, or its law": (
            system.states,
            system.channels,
            *names_of(problem.model.observation_law),
        ),
        "another model: its diffuse states differ": system.is_diffuse.tolist(),
        "another model: its parameters have other names": problem.layout.names,
        "another form of inputs": [(jax.tree_util.keystr(path), rows.shape[1:]) for path, rows in inputs],
        "another `method`": problem.method.description,
    }
    return {words: hashlib.sha256(repr(value).encode()).hexdigest()[:16] for words, value in settings.items()}


def _probe(system: System) -> list[Float[Array, " size"]]:
    def weights(size: int) -> Any:
        return (0.5 + np.sqrt(np.arange(2, size + 2)) % 0.7).astype(system.dtype)

    # Away from the initial mean, which is often zero, where many functions agree.
    mean, u = system.initial_mean, system.first_input
    x = system.constrain(mean + weights(len(mean)) * jnp.where(mean == 0, 0.3, 0.03 * mean))
    values = [system.transition(x, u), system.observation(x, u)]
    for noise in (system.transition_cov(x, u), system.observation_cov(x, u)):
        values.append(
            noise * weights(len(noise)) if noise.ndim == 1 else linalg.matvec(noise, weights(len(noise)))
        )
    values += system.probe_of_laws(x, u)
    return [jnp.where(jnp.isfinite(value), value, 0) for value in jax.lax.stop_gradient(values)]


def begin(problem: Problem, system: System, belief: Belief | Factored) -> FilterState:
    first_input = [rows[:1] for rows in jax.tree.leaves(problem.inputs, is_leaf=is_columns)]
    values, first_input = jax.lax.stop_gradient((problem.values, first_input))
    settings = tuple(_settings(problem, system).values())
    version = VERSION_WITH_LINEAR_HOLD if problem.model._has_linear_hold else VERSION
    state = FilterState(version, settings, belief, values, first_input, jnp.concatenate(_probe(system)))
    return moved_on(state, system, belief)


def moved_on(state: FilterState, system: System, belief: Belief | Factored) -> FilterState:
    last = hold.last_row(system.inputs) if system.model._has_linear_hold else None  # Padding repeats it.
    return replaced(state, _belief=belief, _last_input=last)


def with_random(state: FilterState, random: dict[str, Any]) -> FilterState:
    return replaced(state, version=VERSION_WITH_DRAWS, _random=random)


def after(state: FilterState, problem: Problem) -> Problem:
    """With the input from which its first row's moves on."""
    if (state._last_input is not None) != problem.model._has_linear_hold:
        raise ValueError(f"state was made with another model: its `hold` differs. {_REMEDY}")
    shapes = [
        [rows.shape[1:] for rows in jax.tree.leaves(own)] for own in (state._last_input, problem.inputs)
    ]
    # Inputs of another form, and a batch of states, are refused by `is_of_model`.
    return problem._replace(last_input=state._last_input) if shapes[0] == shapes[1] else problem


def check_type(state: Any) -> None:
    if not isinstance(state, FilterState):
        raise TypeError(
            f"state must be the `.state` of an earlier result of filter, not {type(state).__name__}."
        )
    plain = VERSION if state._last_input is None else VERSION_WITH_LINEAR_HOLD
    if state.version != (plain if state._random is None else VERSION_WITH_DRAWS):
        raise ValueError(
            f"state has format version {state.version}, but this jaxmisspec reads version {VERSION}, "
            f"{VERSION_WITH_LINEAR_HOLD} with a linear hold, or {VERSION_WITH_DRAWS} with a law or "
            "Particles. Upgrade it, or start again with state=None."
        )


def is_of_model(state: FilterState, problem: Problem, system: System) -> Bool[Array, ""]:
    """Whether the model gives the values that it gave. A difference that needs no values is raised."""
    for saved, (words, now) in zip(state._settings, _settings(problem, system).items(), strict=True):
        if saved != now:
            raise ValueError(f"state was made with {words}. {_REMEDY}")
    if state.mean.ndim != 1:
        raise ValueError(
            "state is a batch. Use jax.vmap, or take one with jax.tree.map(lambda a: a[i], state)."
        )
    first_input = named.restored(state._first_input, problem.inputs)
    parts = _probe(System(problem.model, problem.layout.tree(state._values), first_input, system.dtype))
    # Another machine rounds differently, and a value that cancels keeps the rounding of its neighbours.
    epsilon = linalg.epsilon(state._probe)
    slacks = [epsilon**0.5 * jnp.abs(part) + 64 * epsilon * jnp.max(jnp.abs(part)) for part in parts]
    return jnp.all(jnp.abs(jnp.concatenate(parts) - state._probe) <= jnp.concatenate(slacks))
