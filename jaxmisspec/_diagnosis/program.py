"""The search's one compiled pass: the filter with some terms, its Jacobians, and its trace."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg
from .._base.status import Status, StatusCode, first_of, status_if
from .._data.padding import padded
from .._data.pool import Pool, Series, over_records
from .._data.problem import Problem
from .._filtering.readings import signal_variances
from .._innovations.jacobians import Jacobians, differentiate
from .._innovations.residuals import Coverage, Residuals, run_filter
from .._innovations.scoring import Scoring
from .._kalman.step import Step
from .._model import ownership
from .._model.coordinates import Coordinates
from .._model.parameters import Entries
from .._model.system import System
from .._model.tangent import tangent_of
from .._residuals.directions import Sharing, sharing_of
from .._screening.linear_filter import Trace
from .._terms.augment import as_model
from .._terms.extension import Extension
from .._terms.linear_block import Matrices, Reader
from .._terms.memory import Timed
from .._terms.now import Now
from .._terms.slots import Slots
from .._terms.term import Term, Values
from .._xla.compiling import compiled
from ..laws._predictive import Predictive
from .effort import SPARING, THOROUGH, is_costly
from .setting import Setting

Flags = Bool[np.ndarray, "rows channels"]
Vector = Float[np.ndarray, " fitted"]  # The free parameters, and then the terms' own

_WANTED = ("standardized", "variance", "deviance")
_MOST_DIRECTIONS = 32


def _status_of_noises(series: Series, extension: Extension, params: PyTree) -> Status:
    params = series.layout.of_record(params, jnp.int32(0)) if isinstance(series, Pool) else params
    own = extension.separated(
        jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, params)
    )[0]
    return System(extension.base, own, series.inputs.u, series.y.dtype).status_of_noises()


def _mean_readings(series: Series, params: PyTree, means: Array, variances: Array) -> Array:
    """Under a law, from each row's belief about the signal."""

    def laws_of(problem: Problem, params: PyTree) -> tuple[Any, Status]:
        system = problem.system(params)
        return system.laws_by_row(system.inputs, len(problem.y)), status_if(False, StatusCode.OK)

    return Predictive(over_records(series, laws_of, params)[0], means, variances).moments()[0]


@compiled
def _pass(
    series: Series,
    scoring: Scoring,
    free: Entries,
    extension: Extension,
    y: Float[Any, "rows channels"],
    tangents: Float[Any, "directions free"],
    of_slots: Float[Any, "directions slots values"],
    of_block: Matrices | None,
) -> tuple[Residuals, Residuals | None, Any]:
    """`series.y` is what the filter sees, and `y` what its predictions are compared with."""
    slots, block, has_law = extension.slots, extension.block, extension.base.observation_law is not None
    assert slots is not None
    inputs, of_filter, (n, _, places, _) = (
        series.inputs,
        dataclasses.replace(scoring, runs_free=False),
        extension.shape,
    )
    columns = [
        jax.tree.leaves(inputs.u)[leaf].reshape(len(y), -1)[:, entry].astype(y.dtype)
        for leaf, entry in places
    ]
    rows = Now(
        jnp.stack([jnp.zeros(len(y), y.dtype)] * n + columns),
        n,
        count=inputs.age,
        time=inputs.time,
        past=inputs.past.T,
    )

    def keep(step: Step) -> Trace:
        prior = step.predicted
        parts = (
            step.transition,
            step.slope,
            step.noise,
            prior.mean,
            step.posterior.mean,
            prior.cov,
            prior.unknown,
        )
        if step.blur is not None:
            return Trace(*parts, (step.prediction, signal_variances(step.prior, step.slope, step.blur)))
        return Trace(*parts, step.prediction)

    def run(move: Float[Array, " directions"] | None) -> Any:
        numbers: Any = series.values[np.array(free, int)], slots.values, block and block.matrices
        if move is not None:
            numbers = jax.tree.map(
                lambda own, slopes: own + jnp.sum(move.reshape(-1, *[1] * own.ndim) * slopes, 0),
                numbers,
                (tangents, of_slots, of_block),
            )
        params, moved = (
            series.layout.tree_with(series.values, free, numbers[0]),
            dataclasses.replace(slots, values=numbers[1]),
        )
        timed = inputs._replace(past=inputs.past[:, len(moved.values) :], of_slots=moved.by_row(rows))
        if extension.integrator is not None and extension.integrator.moves_inputs:
            timed = timed._replace(past=jnp.roll(inputs.past, -len(moved.values), axis=1))  # See `_moved`.
        if block and len(by_row := numbers[2].by_row) > 1:
            timed = timed._replace(
                of_block=jnp.pad(by_row, [(0, len(y) - len(by_row)), (0, 0), (0, 0)], "edge")
            )
        every = dataclasses.replace(
            extension, slots=moved, block=block and block._replace(matrices=numbers[2])
        )
        extended = series._replace(model=as_model(every), inputs=timed)
        residuals, is_spent, status, trace = run_filter(
            extended, of_filter, _WANTED + ("quantile",) * has_law, params, also=keep, checks_start=False
        )
        if has_law:
            trace = trace._replace(errors=_mean_readings(extended, params, *trace.errors))
        # The terms cannot spoil a covariance, and the model's own is far quicker to compile.
        status = first_of(_status_of_noises(series, extension, params), status)
        is_there = ~jnp.isnan(y)
        if (tangent := tangent_of(extension.base, y.shape[1])) is not None:
            is_there = tangent.observed(is_there)
            errors = jnp.where(is_there, jax.vmap(tangent.innovation)(y, trace.errors), 0)
        else:
            errors = jax.vmap(extension.base.residual or jnp.subtract)(
                jnp.where(is_there, y, trace.errors), trace.errors
            ).reshape(y.shape)
        if (
            scoring.runs_free
        ):  # The output error, as `validate` gives it. No reading after the start can steer it.
            variance = jnp.where(is_there, jax.vmap(linalg.diagonal)(trace.noise), 1)
            residuals = Residuals(
                errors * jax.lax.rsqrt(variance), variance, errors**2 / variance + jnp.log(variance)
            )
        return residuals, is_spent, status, trace._replace(errors=errors)

    if not len(tangents):
        residuals, *rest = run(None)
        return residuals, None, rest
    return differentiate(run, len(tangents), y.dtype)


def with_own(series: Series, free: Entries, names: Sequence[str]) -> tuple[Series, Entries]:
    """With these parameters each record's own too."""
    if not names:
        return series, free
    assert isinstance(series, Pool)
    old = series.layout
    is_own = tuple(
        a or b for a, b in zip(old.is_own, ownership.own_leaves(old.base, tuple(names)), strict=True)
    )
    layout = ownership.pooled(old.base, is_own, old.records)
    entries = np.flatnonzero(np.isin(layout.origins, old.origins[list(free)]))
    return series._replace(layout=layout, values=layout.spread(old, series.values)), tuple(entries.tolist())


def _sharing(series: Series, free: Entries, more: int) -> Sharing | None:
    """The terms' own parameters are shared by all records."""
    if (sharing := sharing_of(series.layout, free)) is None:
        return None
    shared, own = np.append(sharing.places.shared, len(free) + np.arange(more)), sharing.places.own
    direction = np.zeros(len(free) + more, int)
    direction[shared], direction[own] = np.arange(len(shared)), len(shared) + np.arange(own.shape[1])
    return Sharing(sharing.places._replace(shared=shared), direction, np.append(sharing.owner, [-1] * more))


class Program:
    """The model with these terms, on the readings that are not `hidden`."""

    def __init__(
        self,
        setting: Setting,
        scoring: Scoring,
        extension: Extension,
        menu: tuple[Term, ...],
        terms: tuple[Term, ...],
        hidden: Flags,
    ) -> None:
        self.setting, self.scoring, self._menu, self.terms, self.hidden = (
            setting,
            scoring,
            menu,
            terms,
            hidden,
        )
        self.series, self.free = with_own(
            setting.series, setting.free, [term._owns for term in terms if term._owns]
        )
        self._in_block = [index for index, term in enumerate(terms) if term.states and term._ports]
        self._acting = [i for i, term in enumerate(terms) if not term._owns and i not in self._in_block]
        (n, m, columns, _), dtype, clock = extension.shape, self.series.y.dtype, setting.clock
        slots, self._slots = Slots.of([terms[i] for i in self._acting], menu, n, dtype)
        steps = 1.0 if extension.step is None or clock.is_even else clock.durations / clock.step
        self._reader = Reader(
            [terms[i] for i in self._in_block], n, n + len(columns), m, steps, clock.is_continuous
        )

        self.places: list[dict[str, np.ndarray]] = [{} for _ in terms]  # In the vector
        numbers, positions, first = [], [np.zeros(0, int)], len(self.free)
        for index in self._acting + self._in_block:
            for name, number in terms[index].parameters().items():
                if not number.is_fixed:
                    numbers.append(np.broadcast_arrays(*map(np.atleast_1d, (*number[:3], number.prior_sd))))
                    self.places[index][name] = first + np.arange(np.size(number.start))
                    first += np.size(number.start)
        for index, slot in zip(self._acting, self._slots, strict=True):
            for name, own in slots.positions(terms[index], slot).items():
                slots.values.flat[own] = terms[index].parameters()[name].start
                positions += [own] * (name in self.places[index])
        self._positions = np.concatenate(positions)
        starts, lower, upper, sds = np.concatenate([np.zeros((4, 0)), *numbers], axis=1)
        given = Coordinates.of(self.series.layout, np.asarray(self.series.values, float), self.free)
        self.coordinates = Coordinates(
            np.append(given.given, starts), np.hstack([given.limits, [lower, upper]]), given.matrices
        )
        block = self._reader.block(
            [self.numbers_of(self.coordinates.given, i) for i in self._in_block], dtype
        )
        self.extension = dataclasses.replace(extension, slots=slots, block=block if self._in_block else None)
        self.prior_sd = np.append(np.full(len(self.free), np.inf), sds) if np.isfinite(sds).any() else None
        self.sharing = _sharing(self.series, self.free, len(starts))
        # One pass has room for the parameters and a term or two. More take further passes.
        directions = len(self.free) if self.sharing is None else self.sharing.directions - len(starts)
        # If passes are costly, two cores share the directions, and a pass with none earns its compilation.
        self._is_split = is_costly(len(hidden), directions + 2, n)
        self._width = min(-(-(directions + 2) // 4) * 4, _MOST_DIRECTIONS) // (1 + self._is_split)
        has_grown = is_costly(
            len(hidden), directions + len(starts), n + self.extension.hidden, has_grown=True
        )
        self.effort = SPARING if self._is_split or has_grown else THOROUGH

    def on(self, hidden: Flags) -> "Program":
        """With other readings hidden."""
        return Program(self.setting, self.scoring, self.extension, self._menu, self.terms, hidden)

    def is_outgrown_by(self, term: Term) -> bool:
        """Whether it has a block of hidden states already, and this term needs a larger one."""
        return 0 < self._reader.size < self._reader.firsts[-1] + len(term.states)

    def states_of(self, index: int) -> slice:
        """Where a term's own states stand."""
        slots, is_in_block = self.extension.slots, index in self._in_block
        assert slots is not None
        earlier = slots.coded if is_in_block else slots.coded[: self._slots[self._acting.index(index)]]
        first = self.extension.shape.states + sum(len(term.states) for term in self.extension.terms + earlier)
        first += self._reader.firsts[self._in_block.index(index)] if is_in_block else 0
        return slice(first, first + len(self.terms[index].states))

    def _block(self, vector: Vector, tangents: Float[np.ndarray, "directions fitted"]) -> tuple[Any, Any]:
        """Its matrices, and their slopes by central differences."""
        if not self._in_block:
            return None, None
        total = self._reader.blank()
        slopes = Matrices(*(np.zeros((len(tangents), *own.shape)) for own in total))
        for k, index in enumerate(self._in_block):
            total = Matrices(*map(np.add, total, self._reader.matrices(k, self.numbers_of(vector, index))))
            for (place,) in self.places[index].values():
                if not tangents[:, place].any():
                    continue
                step = np.zeros(len(vector))
                step[place] = 1e-6 * (abs(vector[place]) or np.abs(tangents[:, place]).max())
                ends = (
                    self._reader.matrices(k, self.numbers_of(vector + sign * step, index)) for sign in (1, -1)
                )
                for slope, above, below in zip(slopes, *ends, strict=True):
                    slope += np.multiply.outer(tangents[:, place], (above - below) / (2 * step[place]))
        return jax.tree.map(lambda own: own.astype(self.series.y.dtype), (total, slopes))

    def values_of(self, vector: Vector) -> Float[np.ndarray, " entries"]:
        """All of the model's own parameters."""
        values = np.array(self.series.values, float)
        values[list(self.free)] = vector[: len(self.free)]
        return values[self.series.layout.leaders]

    def numbers_of(self, vector: Vector, index: int) -> Values:
        numbers, places = self.terms[index].parameters(), self.places[index]
        return {
            k: vector[places[k]].reshape(np.shape(n.start))[()] if k in places else n.start
            for k, n in numbers.items()
        }

    def _arguments(self, unseen: Any, inputs: PyTree, width: int) -> tuple[Any, ...]:
        setting, series, slots = self.setting, self.series, self.extension.slots
        assert slots is not None
        ages, dtype, rows = setting.ages, series.y.dtype, np.arange(len(series.y))
        every = dict(zip(self._slots, (self.terms[index] for index in self._acting), strict=True))
        every |= dict(enumerate(self.extension.terms, len(slots.values)))
        past = np.zeros((len(rows), len(slots.values) + len(self.extension.terms)), dtype)
        for slot, (column, late) in ((slot, term._delay) for slot, term in every.items() if term._delay):
            past[:, slot] = setting.columns_of(inputs)[rows - np.minimum(ages, late), column]
        timed = Timed(inputs, ages.astype(dtype), setting.clock.time.astype(dtype), past)
        y = setting.readings_without(self.hidden)
        is_unseen = unseen | (setting.is_late if self.scoring.runs_free else False)
        seen = padded(
            series._replace(
                model=None,  # type: ignore[arg-type]
                y=setting.readings_without(self.hidden | is_unseen),
                inputs=timed,
                values=series.values.copy(),
            )
        )
        y = np.concatenate([y, np.full((len(seen.y) - len(y), y.shape[1]), np.nan, dtype)])
        tangents = np.zeros((width, len(self.free)), dtype), np.zeros((width, *slots.values.shape), dtype)
        of_block = self._block(self.coordinates.given, np.zeros((width, len(self.coordinates.given))))[1]
        return seen, self.scoring.of_filter, self.free, self.extension, y, *tangents, of_block

    def _prepared(self, unseen: Any, inputs: PyTree, width: int) -> Any:
        arguments, dtype, count = self._arguments(unseen, inputs, width), self.series.y.dtype, len(self.free)
        blank, block, of_terms = (
            arguments[3].slots.values,
            arguments[3].block,
            slice(count, count + len(self._positions)),
        )
        changing = (arguments[0].values, blank, block and block.matrices, arguments[-3:])
        call = _pass.for_other(tuple(jax.tree.leaves(changing)), *arguments)

        def run(vector: Vector, tangents: Float[np.ndarray, "directions fitted"]) -> Any:
            tangents = np.pad(tangents, [(0, width - len(tangents)), (0, 0)])
            values, of_slots = blank.copy(), np.zeros((width, *blank.shape), dtype)
            values.flat[self._positions] = vector[of_terms]
            of_slots.reshape(width, blank.size)[:, self._positions] = tangents[:, of_terms]
            matrices, of_block = self._block(vector, tangents)
            moves = tangents[:, :count].astype(dtype), of_slots, of_block
            return call(*jax.tree.leaves((self.values_of(vector).astype(dtype), values, matrices, moves)))

        return run

    @functools.cached_property
    def _run(self) -> Any:
        return self._prepared(False, self.series.inputs, self._width)

    @functools.cached_property
    def _light_run(self) -> Any:
        return self._prepared(False, self.series.inputs, 0) if self._is_split else self._run

    def compile(self) -> None:
        """Both of its passes at once, since one compilation leaves a core idle."""
        if self._is_split:
            vector = self.coordinates.given
            self.effort.each(
                lambda run: run(vector, np.zeros((0, len(vector)))), [self._run, self._light_run]
            )

    @functools.cached_property
    def _coverage(self) -> Coverage:
        is_out = self.hidden | (~self.setting.is_late if self.scoring.runs_free else False)
        y = np.where(is_out, np.nan, self.series.y)
        return Coverage.of(self.series, self.scoring, None, None, y)  # type: ignore[arg-type]

    def jacobians(self, vector: Vector, tangents: Float[np.ndarray, "directions fitted"]) -> Jacobians:
        rows, width = len(self.hidden), self._width
        run = self._run if len(tangents) else self._light_run
        chunks = [tangents[first : first + width] for first in range(0, max(len(tangents), 1), width)]
        parts = list(self.effort.each(functools.partial(run, vector), chunks))
        residuals, _, (is_spent, status, trace) = parts[0]
        coverage = self._coverage._replace(status=jax.device_get(status))
        # A term could gain without limit on a reading that a diffuse start takes, so those do not count.
        if is_spent is not None and not self.scoring.runs_free:
            coverage = coverage._replace(scored=coverage.scored & ~np.asarray(is_spent)[:rows])
        residuals = jax.tree.map(lambda own: np.asarray(own)[:rows], residuals)
        if len(tangents):
            slopes = jax.tree.map(
                lambda *own: np.concatenate(own)[: len(tangents), :rows], *(part[1] for part in parts)
            )
        else:
            slopes = jax.tree.map(lambda own: own[None][:0], residuals)
        found = Jacobians(residuals, slopes, Residuals(), coverage)
        return counting(found, True)._replace(trace=_on_host(trace, rows))

    def residuals(self, vector: Vector) -> Jacobians:
        """With no derivatives."""
        return self.jacobians(vector, np.zeros((0, len(vector))))

    def trace(self, vector: Vector, unseen: Any = False, inputs: PyTree = None) -> Trace:
        """Of a run that does not see these readings, or that has other inputs."""
        width = self._width * (not self._is_split)
        run = self._prepared(unseen, self.series.inputs if inputs is None else inputs, width)
        return _on_host(run(vector, np.zeros((0, len(vector))))[2][2], len(self.hidden))


def _on_host(trace: Trace, rows: int) -> Trace:
    return Trace(*(None if part is None else np.asarray(part)[:rows] for part in trace))


def counting(found: Jacobians, is_counted: Any) -> Jacobians:
    """In double precision, and with nothing from the readings that are not scored or not counted."""
    scored = found.coverage.scored & is_counted
    residuals, slopes = jax.tree.map(lambda own: np.where(scored, own, np.float64(0)), found[:2])
    residuals = residuals._replace(variance=np.where(scored, residuals.variance, 1))
    coverage = found.coverage._replace(scored=scored, y=found.coverage.y.astype(float))
    return Jacobians(residuals, slopes, jax.tree.map(lambda own: own[:0], slopes), coverage, found.trace)
