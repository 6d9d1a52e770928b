"""What a monitor keeps between calls, and the check that it is resumed as it was begun."""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt8

from .._base import linalg
from .._base.columns import Columns
from .._base.results import replaced
from .._base.status import Status
from .._data import bookmark, named
from .._data.bookmark import NO_BOOKMARK, Bookmark
from .._data.problem import Problem
from .._kalman.inflation import Doubt, Turns
from .._kalman.update import Belief
from .._model import hold
from .._model.parameters import Entries
from .._model.system import System, linearize
from .._model.tangent import by_channel
from .._storage import saving
from .._xla.compiling import compiled
from ..laws._channels import names_of
from .bank import Memory, Tuning
from .baseline import Baseline, History
from .evidence import RunningSums

# Saved states hold one of these. Take a new number when a leaf is added, moved or given another meaning.
VERSION, VERSION_WITH_BASELINE, VERSION_WITH_LINEAR_HOLD = 1, 2, 3

_REMEDY = "Pass the same as when it was made, or start again with state=None."


class MonitorState(eqx.Module):
    """All that `monitor` needs to go on. Its size is fixed, and every leaf is an array.

    Save it with `save_state`, and load it with `load_state`. `equinox.tree_serialise_leaves` works too, with
    no checksum: give `equinox.tree_deserialise_leaves` the state of any call with the same model as `like`.
    For a state with a baseline, that call needs a baseline too.

    Attributes:
        version: The version of this format: 1, 2 with a baseline, or 3 with a linear hold.
        rows: How many rows have been taken in.
    """

    version: Int[np.ndarray, ""]
    rows: Int[np.ndarray, ""]
    _settings: UInt8[np.ndarray, "settings 8"]
    _first_input: PyTree
    _probe: tuple[Float[np.ndarray, " size"], ...]
    _tuning: Tuning
    _memory: Memory
    _bookmark: Bookmark = eqx.field(static=True, default=NO_BOOKMARK, metadata={"optional": True})
    _last_input: list[Any] | None = eqx.field(default=None, metadata={"optional": True})

    def __str__(self) -> str:
        return f"The state of a monitor after {int(self.rows):,} rows (format {int(self.version)})."


saving.register(
    "monitor",
    MonitorState,
    {
        "belief": Belief,
        "columns": Columns,
        "doubt": Doubt,
        "turns": Turns,
        "monitor.tuning": Tuning,
        "monitor.memory": Memory,
        "monitor.evidence": RunningSums,
        "monitor.baseline": Baseline,
        "monitor.history": History,
        **bookmark.SAVED_AS,
    },
    optional={Tuning: "baseline", Memory: "history"},
)


class Opening(NamedTuple):
    belief: Belief
    status: Status
    readings: int
    channels: int  # Fewer, if the model's residual has fewer entries
    # Functions have no identity that outlives a process, so a model is known by these values of them.
    probe: tuple[Float[Any, " size"], ...]


@compiled
def _open(problem: Problem) -> tuple[Belief, Status, Array, tuple[Array, ...]]:
    system = System(problem.model, problem.layout.tree(problem.values), problem.inputs, problem.values.dtype)
    belief, status = problem.method.start(system)
    u = system.first_input
    # Away from the initial mean, which is often zero, where many functions agree.
    x = system.constrain(belief.mean + 0.3 * jnp.sqrt(linalg.diagonal(belief.cov)))
    observation = linearize(system.observation, x, u)
    noises = (system.transition_cov(x, u), system.observation_cov(x, u))
    sums = (linalg.dense(noise).sum(axis=1) for noise in noises)
    values = (x, *linearize(system.transition, x, u), *observation, *map(linalg.diagonal, noises), *sums)
    values += tuple(system.probe_of_laws(x, u))
    return belief, status, observation[0], tuple(value.ravel() for value in values)


def open_model(problem: Problem, first_input: PyTree) -> Opening:
    """The start of the filter. `first_input` is the first row ever, with its leading axis."""
    belief, status, observation, probe = jax.tree.map(
        np.asarray, _open(problem._replace(y=None, inputs=first_input))
    )
    return Opening(belief, status, len(observation), len(by_channel(problem.model, observation)), probe)


def describe(problem: Problem, free: Entries, **options: Any) -> dict[str, Any]:
    """What must stay the same from call to call, by the words for it in an error message."""
    rows = [
        (jax.tree_util.keystr(path), leaf.shape[1:])
        for path, leaf in jax.tree.leaves_with_path(problem.inputs)
    ]
    start = problem.model.initial_cov
    kinds = str(start) if isinstance(start, str) else None
    if isinstance(start, tuple):
        kinds = ", ".join(entry if isinstance(entry, str) else "given" for entry in start)
    return {
        "another precision (float32 or float64)": problem.values.dtype.name,
        "another number of channels (one row of y has shape (1, m))": problem.y.shape[1],
        "another model": (problem.layout.limits.tolist(), kinds, *names_of(problem.model.observation_law)),
        "other params": (problem.layout.names, problem.values.tolist()),
        "another form of inputs": rows,
        "other `free` parameters": free,
        "another `method`": problem.method.signature,
        **{f"another `{name}`": value for name, value in options.items()},
    }


def digest(settings: dict[str, Any]) -> UInt8[np.ndarray, "settings 8"]:
    hashes = [hashlib.sha256(repr(value).encode()).digest()[:8] for value in settings.values()]
    return np.array([list(code) for code in hashes], np.uint8)


def resume(state: Any, problem: Problem, settings: dict[str, Any]) -> MonitorState:
    """The state with NumPy leaves of its own, if it belongs to this model and these options."""
    if not isinstance(state, MonitorState):
        raise TypeError(f"state must be the `.state` of an earlier result, not {type(state).__name__}.")
    state = jax.tree.map(np.array, state)
    plain = VERSION if state._tuning.baseline is None else VERSION_WITH_BASELINE
    if int(state.version) != (plain if state._last_input is None else VERSION_WITH_LINEAR_HOLD):
        raise ValueError(
            f"state has format version {int(state.version)}, but this jaxmisspec reads version {VERSION}, "
            f"{VERSION_WITH_BASELINE} with a baseline, or {VERSION_WITH_LINEAR_HOLD} with a linear hold. "
            "Start again with state=None."
        )
    differences = (state._settings != digest(settings)).any(axis=1)
    if differences.any():
        raise ValueError(f"state was made with {list(settings)[np.argmax(differences)]}. {_REMEDY}")
    if (state._last_input is not None) != problem.model._has_linear_hold:
        raise ValueError(f"state was made with another model: its `hold` differs. {_REMEDY}")
    # A loaded state has the leaves of the inputs, but not a container of the user's own.
    first_input = named.restored(state._first_input, problem.inputs)
    state = dataclasses.replace(state, _first_input=first_input)
    if not all(map(_agree, state._probe, open_model(problem, state._first_input).probe)):
        raise ValueError(f"state was made with another model: its functions or noises differ. {_REMEDY}")
    return state


def with_last_input(state: MonitorState, problem: Problem) -> MonitorState:
    """After these rows. Only a linear hold needs it, and so only that has the later format."""
    if not problem.model._has_linear_hold:
        return state
    last = jax.tree.map(np.array, hold.last_row(problem.held_inputs))
    return replaced(state, version=np.array(VERSION_WITH_LINEAR_HOLD, np.int32), _last_input=last)


def _agree(saved: np.ndarray, now: np.ndarray) -> bool:
    """Equal up to the rounding of another machine."""
    if np.array_equal(saved, now):
        return True
    slack, size = linalg.epsilon(now) ** 0.5, np.abs(now[np.isfinite(now)]).max(initial=0)
    return saved.shape == now.shape and np.allclose(saved, now, slack, slack**1.5 * size, equal_nan=True)
