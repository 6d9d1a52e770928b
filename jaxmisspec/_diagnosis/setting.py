"""What a diagnosis is given, and what it reads from that once."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._base import columns
from .._data.labels import Labels
from .._data.padding import padded_length
from .._data.pool import Pool, Series, states_of, timeline_of
from .._data.problem import Problem
from .._innovations.scoring import Scoring
from .._model import parameters
from .._model.hold import reads_last
from .._model.ode import _Exponential, step_of_row
from .._model.parameters import Entries, Layout
from .._model.system import System
from .._model.tangent import tangent_of, without
from .._residuals import outliers
from .._screening.survey import Clock
from .._terms.augment import extension_of
from .._terms.extension import OWN, Extension, Movable, Shape
from .._terms.vocabulary import Name, Vocabulary, input_names, parameter_codes
from .._xla.compiling import compiled

_MOST_ROWS_TO_START, _MOST_MOVABLE = 50, 16
# Runge-Kutta follows a decay up to this many time constants a substep.
_STABLE_STEP = 2.0


def first_system(series: Series) -> System:
    """For traced code: the model at the given values, of the first record."""
    series = series._replace(y=None)  # It may be a stand-in: see `Setting.of`.
    if not isinstance(series, Pool):
        return series.system()
    return Problem(*series[:6]).system(
        series.layout.of_record(series.layout.tree(series.values), jnp.int32(0))
    )


def traced(series: Series, function: Any) -> Any:
    """The shape of `function(system)`. A fault in the model is raised here, in the model's own terms."""

    def run(values: Any, inputs: PyTree) -> Any:
        system = first_system(series._replace(values=values, inputs=inputs))
        system.transition(system.initial_mean, system.first_input)
        system.transition_cov(system.initial_mean, system.first_input)
        system.observation_cov(system.initial_mean, system.first_input)
        return function(system)

    return jax.eval_shape(run, series.values, series.inputs)


def shared_layout(layout: Layout) -> Layout:
    """That of one record."""
    return getattr(layout, "base", layout)


@compiled
def _durations(dt: Any, inputs: PyTree, like: Float[Any, " rows"]) -> Float[Any, " rows"]:
    return jax.vmap(lambda u, _: columns.call(lambda u: step_of_row(dt, u, like.dtype), u))(inputs, like)


@compiled
def _seen_from(model: Any, y: Float[Any, "rows readings"], origin: Float[Any, " readings"]) -> Any:
    tangent = tangent_of(model, y.shape[1])
    assert tangent is not None
    return jax.vmap(tangent.around, (0, None))(jnp.where(jnp.isnan(y), origin[None], y), origin)


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    series: Series
    labels: Labels
    scoring: Scoring
    free: Entries
    title: Any  # Of a lone input
    readings: Float[np.ndarray, "rows readings"] | None = None  # Where `series.y` only stands in for them

    @classmethod
    def of(cls, series: Series, *others: Any) -> "Setting":
        """If the channels are fewer than the readings, the search's y is their residual about the first."""
        states_of(series)  # Checks the shape of y.
        readings, tangent = series.y, tangent_of(series.model, series.y.shape[1])
        if tangent is None:
            return cls(series, *others)
        is_there, rows = ~np.isnan(readings), len(readings)
        origin = readings[is_there.argmax(axis=0), np.arange(readings.shape[1])]
        longer = np.pad(readings, ((0, padded_length(rows) - rows), (0, 0)), "edge")
        y = np.nan_to_num(np.asarray(_seen_from(series.model, longer, origin))[:rows])
        series = series._replace(y=np.where(tangent.observed(is_there), y, np.nan))
        return dataclasses.replace(cls(series, *others), readings=readings)

    def readings_without(self, hidden: Any) -> Float[np.ndarray, "rows readings"]:
        """What the filter is given, with gaps in these channels."""
        return without(self.series.model, self.series.y if self.readings is None else self.readings, hidden)

    def with_companions(self, hidden: np.ndarray) -> np.ndarray:
        """With the channels that need the same readings."""
        if (
            self.readings is None
            or (tangent := tangent_of(self.series.model, self.readings.shape[1])) is None
        ):
            return hidden
        return ~tangent.observed(~tangent.readings_of(hidden)) & ~np.isnan(self.series.y)

    @functools.cached_property
    def _input_names(self) -> dict[tuple[int, int], Name]:
        return input_names(self.series.inputs, self.title)

    @functools.cached_property
    def _unmoved(self) -> Extension:
        """A model that an earlier diagnosis made keeps its terms, and gains the new ones beside them."""
        earlier, names = extension_of(self.series.model), self._input_names
        states = (
            earlier.shape.states
            if earlier
            else traced(self.series, lambda system: system.initial_mean).shape[0]
        )
        shape = Shape(
            states, self.series.y.shape[1], tuple(names), tuple(name.is_real for name in names.values())
        )
        return dataclasses.replace(earlier, shape=shape) if earlier else Extension(self.series.model, shape)

    @functools.cached_property
    def _own_params(self) -> PyTree:
        """Of the model as it was first given, each holding its entry's place in the layout of one record."""
        layout = shared_layout(self.series.layout)
        return self._unmoved.separated(layout.tree(np.arange(len(layout.names))))[0]

    @functools.cached_property
    def own_entries(self) -> list[int]:
        leaves = filter(parameters.is_number, jax.tree.leaves(self._own_params))
        return [entry for leaf in leaves for entry in np.ravel(leaf).tolist()]

    @functools.cached_property
    def extension(self) -> Extension:
        """A parameter can move from row to row unless the model prepares its work for one value."""
        layout, extension = shared_layout(self.series.layout), self._unmoved
        origins = getattr(self.series.layout, "origins", np.arange(len(layout.names)))
        free = {int(origins[entry]) for entry in self.free} - {
            int(e) for one in layout.covariances for e in one.flat
        }
        places = [
            k for k, entry in enumerate(self.own_entries) if entry in free and extension.base.prepare is None
        ]
        movable = {
            Movable(k, *layout.limits[:, self.own_entries[k]].tolist()) for k in places[:_MOST_MOVABLE]
        }
        step, integrator = extension.step, extension.integrator
        if step is None and integrator is not None and callable(integrator.dt):
            step = np.asarray(self.clock.step, self.series.y.dtype)
        return dataclasses.replace(
            extension, movable=tuple(sorted(movable | set(extension.movable))), step=step
        )

    @functools.cached_property
    def words(self) -> Vocabulary:
        names, (states, channels, *_) = shared_layout(self.series.layout).names, self._unmoved.shape
        own = [names[entry].removeprefix(f"{OWN}." * self._unmoved.is_nested) for entry in self.own_entries]
        inputs, is_continuous = list(self._input_names.values()), self._unmoved.integrator is not None
        return Vocabulary(
            self.labels,
            states,
            channels,
            inputs,
            list(map(Name, own, parameter_codes(self._own_params))),
            is_continuous,
            self.scoring.laws,
        )

    @functools.cached_property
    def ages(self) -> np.ndarray:
        timeline = timeline_of(self.series)
        return np.arange(len(self.series.y)) if timeline is None else np.asarray(timeline.age)

    @functools.cached_property
    def clock(self) -> Clock:
        integrator, rows = self._unmoved.integrator, len(self.ages)
        durations, shortest = np.ones(rows), 0.25
        if integrator is not None:
            dt, like = integrator.dt, np.zeros(rows, self.series.y.dtype)
            durations = np.asarray(
                _durations(dt, self.series.inputs, like) if callable(dt) else like + dt, float
            )
        step = float(np.median(durations[durations > 0])) if (durations > 0).any() else 1.0
        if self._unmoved.step is not None:
            step = float(self._unmoved.step)
        if integrator is not None:
            shortest = (
                step / 4
                if isinstance(integrator, _Exponential)
                else max(durations.max() / integrator.substeps / _STABLE_STEP, step / 4)
            )
        return Clock(
            self.ages,
            np.cumsum(self.ages == 0) - 1,
            durations,
            step,
            shortest,
            integrator is not None,
            reads_last(integrator),
        )

    def columns_of(self, inputs: PyTree) -> Float[np.ndarray, "rows inputs"]:
        leaves, rows = jax.tree.leaves(inputs), len(self.ages)
        table = [np.asarray(leaves[leaf]).reshape(rows, -1)[:, entry] for leaf, entry in self._input_names]
        return np.array(table, float).reshape(-1, rows).T

    @functools.cached_property
    def codes(self) -> np.ndarray:
        """The readings whose value alone marks them as codes. Under a law, its own residuals show those."""
        return outliers.codes(self.series.y, np.zeros(self.series.y.shape)) & (not self.scoring.laws)

    @functools.cached_property
    def rows_to_start(self) -> int:
        """How many rows of each record the filter sees before a free run."""
        typical = len(self.ages) // int(np.sum(self.ages == 0))
        return max(
            self.scoring.burn_in, min(_MOST_ROWS_TO_START, max(typical // 10, self._unmoved.shape.states))
        )

    @functools.cached_property
    def is_late(self) -> np.ndarray:
        """The readings that a free run is judged on."""
        return (self.ages >= self.rows_to_start)[:, None] & ~np.isnan(self.series.y)
