"""What a study is: all that decides its numbers, checked and ready for compiled code."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._base import checks
from .._correction.correct import correct
from .._data import arrays
from .._kalman.interface import Filter
from .._model import parameters
from .._model.model import StateSpaceModel, as_pytree_function, checked_method
from .._model.parameters import Layout
from .._optimization.options import FitOptions, read_fit_options
from .._simulation.simulate import draw
from .._xla.compiling import compiled

# The other generators give different numbers under `vmap`, so a replication would depend on its chunk.
_GENERATOR = "threefry2x32"
_OPTIONS = [name for name, p in inspect.signature(correct).parameters.items() if p.kind is p.KEYWORD_ONLY]

# Fixed values, or a function of a key that gives parameters.
Start = Float[np.ndarray, " entries"] | Callable[[PRNGKeyArray], PyTree]


class Design(NamedTuple):
    """The start is kept apart, so that studies with fixed and drawn starts share their compiled code."""

    model: StateSpaceModel
    method: Filter
    layout: Layout
    truth: Float[Any, " entries"]
    key_data: UInt32[Any, " 2"]
    steps: int
    channels: int
    inputs: PyTree
    missing: Bool[Any, "rows channels"] | None
    options: FitOptions


def keys_of(key_data: UInt32[Any, " 2"], index: Int[Any, ""]) -> PRNGKeyArray:
    """The keys of one replication's data and of its start. Saved studies rely on this rule."""
    return jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=_GENERATOR), index))


def starts_of(design: Design, start: Start, indices: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n entries"]:
    if not callable(start):
        return np.tile(start, (len(indices), 1))
    return np.asarray(_draw_starts(design.model, design.layout, start, design.key_data, indices))


@compiled
def _draw_starts(
    model: StateSpaceModel, layout: Layout, start: Any, key_data: Array, indices: Int[Any, " n"]
) -> Float[Array, "n entries"]:
    return jax.vmap(lambda index: _start_values(model, layout, start(keys_of(key_data, index)[1])))(indices)


def _start_values(model: StateSpaceModel, layout: Layout, params: PyTree) -> Float[Any, " entries"]:
    own, values = parameters.flatten(model, params, arrays.default_dtype())
    if own.names != layout.names:
        unmatched = sorted(set(own.names) ^ set(layout.names))[:10]
        raise ValueError(
            "start_params and true_params must have the same entries, in the same order"
            + (f", but only one of them has {', '.join(map(repr, unmatched))}." if unmatched else ".")
        )
    return values


def _check_values(argument: str, layout: Layout, values: np.ndarray, interior: tuple[int, ...] = ()) -> None:
    try:
        parameters.check_values(layout, values, interior)
    except ValueError as error:
        raise ValueError(f"{argument}: {error}") from None


def _read_key(key: Any) -> UInt32[np.ndarray, " 2"]:
    key = checks.random_key(key)
    if key.dtype != jax.random.key(0, impl=_GENERATOR).dtype:
        raise ValueError(
            f"key is a {key.dtype}, whose numbers change with the chunk size. Use "
            f'jax.random.key(seed, impl="{_GENERATOR}").'
        )
    return np.asarray(jax.random.key_data(key))


def _read_missing(missing: Any, shape: tuple[int, int]) -> Bool[np.ndarray, "rows channels"] | None:
    if missing is None:
        return None
    mask = np.asarray(missing)
    if mask.dtype != bool or mask.shape not in (shape[:1], shape):
        raise ValueError(
            f"missing must be booleans of shape {shape[:1]} or {shape}, such as np.isnan(y), not "
            f"{mask.dtype} of shape {mask.shape}."
        )
    return np.broadcast_to(mask.reshape(len(mask), -1), shape)


# Under `eval_shape` nothing is compiled, and the trace is kept for the next study.
_draw = compiled(draw)


def read_design(
    model: StateSpaceModel,
    true_params: PyTree,
    start_params: PyTree,
    steps: int,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    missing: Any = None,
    correct_options: Mapping[str, Any] | None = None,
) -> tuple[Design, Start]:
    given = dict(correct_options or {})
    for name in given.keys() - _OPTIONS:
        raise TypeError(f"monte_carlo has no option {name!r}. {checks.suggestion(name, _OPTIONS)}")
    steps, dtype, key_data = checks.whole_number("steps", steps, 1), arrays.default_dtype(), _read_key(key)
    layout, truth = parameters.flatten(model, true_params, dtype)
    _check_values("true_params", layout, truth)
    inputs = arrays.read_inputs(inputs, steps, dtype)
    y = jax.eval_shape(
        lambda: _draw(model, layout, truth, steps, checks.random_key(key), inputs).observations
    )
    method = checked_method(given.pop("method", None), model.method, model.observation_law)
    options = read_fit_options(layout, y, model, method, **given)
    mask = _read_missing(missing, y.shape)
    design = Design(model, method, layout, truth, key_data, steps, y.shape[1], inputs, mask, options)
    # Host arrays can go to any device of any process.
    design = jax.tree.map(lambda leaf: np.asarray(leaf) if _is_device_number(leaf) else leaf, design)

    # Parameters can be callable too: a neural network, say.
    if callable(start_params) and type(start_params) is not type(true_params):
        return design, as_pytree_function("start_params", start_params, "of a key")
    start = _start_values(model, layout, start_params)
    _check_values("start_params", layout, start, options.free)
    return design, start


def _is_device_number(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
