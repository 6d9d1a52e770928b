"""The basic structural time series model: a level, a trend and a season."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import checks
from .._data.arrays import default_dtype
from .._model.function import ModelFunction
from .._model.model import StateSpaceModel
from .._model.system import State
from ._textbook import Params, _observation_var


class _OfComponents(ModelFunction):
    # Each has one state, in this order. The season's earlier values follow.
    components: tuple[str, ...] = eqx.field(static=True)


class _Transition(_OfComponents):
    def __call__(self, p: Params, x: State, u: Any) -> State:
        parts = [x[:1] + x[1:2], x[1:2]] if "trend" in self.components else [x[:1]]
        if "season" in self.components:
            seasons = x[len(parts) :]
            parts += [-jnp.sum(seasons, keepdims=True), seasons[:-1]]
        return jnp.concatenate(parts)


class _Observation(_OfComponents):
    def __call__(self, p: Params, x: State, u: Any) -> Float[Array, ""]:
        return x[0] + x[self.components.index("season")] if "season" in self.components else x[0]


class _Noise(_OfComponents):
    def __call__(self, p: Params, x: State, u: Any) -> State:
        variances = jnp.stack([jnp.reshape(p[f"{name}_var"], ()) for name in self.components])
        return jnp.concatenate([variances, jnp.zeros(len(x) - len(variances), x.dtype)])


def structural(*, trend: bool = False, season: int | None = None) -> StateSpaceModel:
    """y = level + season + noise, where the level is a random walk, from a diffuse start.

    The parameters are `observation_var` and `level_var`, and `trend_var` and `season_var` if the model has
    those parts. The state is the level, the trend, then the last `season` − 1 seasonal effects, newest first.

    Args:
        trend: Whether the level has a slope, which is a random walk too.
        season: The rows in a cycle, such as 12 for months. The effects of a cycle sum to noise.

    Returns:
        A model with one channel.

    Raises:
        ValueError: `season` is below 2, or too long for the memory.
        TypeError: `trend` is not True or False.
    """
    if not isinstance(trend, bool | np.bool_):
        raise TypeError(
            f"trend must be True or False, not {trend!r}. Its variance is the parameter trend_var."
        )
    seasons = 0 if season is None else checks.whole_number("season, the rows in a cycle,", season, 2) - 1
    checks.room_for_states(1 + trend + seasons, 1, default_dtype())
    components = ("level",) + ("trend",) * bool(trend) + ("season",) * bool(seasons)
    return StateSpaceModel(
        _Transition(components),
        _Observation(components),
        _Noise(components),
        _observation_var,
        np.zeros(1 + trend + seasons),
        "diffuse",
        {f"{name}_var": (0, None) for name in ("observation", *components)},
        state_names=[*components, *(f"season[-{age}]" for age in range(1, seasons))],
    )
