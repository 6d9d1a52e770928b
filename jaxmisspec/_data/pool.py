"""A call on `Records`, checked and ready for compiled code. The records' rows are laid end to end."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import checks
from .._base.results import replaced
from .._base.status import Status, first_of
from .._kalman.interface import Filter
from .._model import ownership, parameters
from .._model.model import StateSpaceModel, checked_method
from .._model.ownership import PooledLayout
from .._model.parameters import Layout
from .._xla import fusion
from .._xla.compiling import is_plain_call
from . import arrays
from .labels import Labels
from .law_checks import check_readings
from .problem import Precautions, Problem, first_precautions, read_problem, with_residuals
from .records import Records

# Records are padded to the longest of their group, which may multiply its rows by this at most.
_MOST_PADDING = 4


class Timeline(NamedTuple):
    starts: Int[Any, " records"]
    lengths: Int[Any, " records"]
    record: Int[Any, " rows"]
    age: Int[Any, " rows"]  # Rows since its record began


class Group(NamedTuple):
    """Records that run side by side."""

    records: Int[Any, " members"]
    rows: Int[Any, "members longest"]  # A short record repeats its last row


class Pool(NamedTuple):
    """The fields of a `Problem`, and how its rows make records."""

    model: StateSpaceModel
    method: Filter
    layout: PooledLayout
    values: Float[Any, " entries"]
    y: Float[Any, "rows channels"]
    inputs: PyTree
    timeline: Timeline
    groups: tuple[Group, ...]
    places: Int[Any, " rows"]  # Where each row is among the groups' rows
    precautions: Precautions

    def status(self) -> Status:
        return Problem(*self[:6]).status()

    def map(self, run: Callable[[Problem, PyTree, Array], Any], params: PyTree) -> list[Any]:
        """`run(problem, params, record)` for each padded record, stacked for each group."""
        base, given, lengths = (
            self.layout.base,
            self.layout.tree(self.values),
            jnp.asarray(self.timeline.lengths),
        )

        def one(record: Array, rows: Array) -> Any:
            y, inputs = jax.tree.map(lambda whole: jnp.asarray(whole)[rows], (self.y, self.inputs))
            _, values = parameters.flatten(
                self.model, self.layout.of_record(given, record), self.values.dtype
            )
            problem = Problem(
                self.model, self.method, base, values, y, inputs, lengths[record], self.precautions
            )
            problem = problem._replace(y=jnp.where(jnp.asarray(problem.is_real)[:, None], y, jnp.nan))
            return run(problem, self.layout.of_record(params, record), record)

        # XLA refuses most batches as one kernel.
        with (
            checks.side_by_side(max(len(group.records) for group in self.groups), "records"),
            fusion.allowed(None),
        ):
            return [jax.vmap(one)(*group) for group in self.groups]

    def end_to_end(self, groups: list[PyTree]) -> PyTree:
        """Each group's values by record and row, as one value for each row."""

        def join(*parts: Array) -> Array:
            return jnp.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])[self.places]

        return jax.tree.map(join, *groups)


Series = Problem | Pool


def timeline_of(series: Series) -> Timeline | None:
    return series.timeline if isinstance(series, Pool) else None


def states_of(series: Series) -> int:
    def start(series: Series) -> Array:
        if isinstance(series, Pool):
            params = series.layout.tree(series.values)
            return series.map(lambda problem, own, _: problem.system(own).initial_mean, params)[0]
        return series.system().initial_mean

    return jax.eval_shape(lambda: start(series)).shape[-1]


def is_past(series: Series, burn_in: int) -> Bool[Any, " rows"]:
    """Whether each row comes after the burn-in of its record, and is not padding."""
    if isinstance(series, Pool):
        return series.timeline.age >= burn_in
    rows = np.arange(len(series.y), dtype=np.int32)
    return rows >= burn_in if series.length is None else (rows >= burn_in) & (rows < series.length)


def skips_rows(series: Series, burn_in: int) -> bool:
    return burn_in > 0 or (isinstance(series, Problem) and series.length is not None)


def over_records(
    series: Series, run: Callable[..., tuple[PyTree, Status]], params: PyTree = None, numbers: bool = False
) -> tuple[PyTree, Status]:
    """`run(problem, params)` gives values for each row. These are all the rows', with the first failure.

    With `numbers`, a record's run gets its number too.
    """
    params = series.layout.tree(series.values) if params is None else params
    if not isinstance(series, Pool):
        return run(series, params)

    def one(problem: Problem, params: PyTree, record: Array) -> tuple[PyTree, Status]:
        rows, status = run(problem, params, *[record] * numbers)

        def among_all(row: Array) -> Array:
            return jnp.where(row < 0, -1, jnp.asarray(series.timeline.starts)[record] + row)

        clues = {code: clue._replace(row=among_all(clue.row)) for code, clue in (status._clues or {}).items()}
        return rows, Status(status.code, among_all(status.step), clues or None)

    def worst(own: Status) -> Status:
        record, clues = jnp.argmax(own.code), {}
        for code, clue in (own._clues or {}).items():
            place = jnp.where(clue.row[record] >= 0, record, jnp.argmax(clue.row >= 0))
            clues[code] = jax.tree.map(operator.itemgetter(place), clue)
        return Status(own.code[record], own.step[record], clues or None)

    rows, statuses = zip(*series.map(one, params), strict=True)
    return series.end_to_end(list(rows)), first_of(*map(worst, statuses))


@functools.lru_cache(maxsize=16)
def _plan(lengths: tuple[int, ...]) -> tuple[Timeline, tuple[Group, ...], np.ndarray]:
    sizes = np.array(lengths, np.int32)
    starts, record = (
        np.cumsum(sizes, dtype=np.int32) - sizes,
        np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
    )
    age = np.arange(len(record), dtype=np.int32) - starts[record]
    left, groups, offsets, used = (
        np.argsort(-sizes, kind="stable").astype(np.int32),
        [],
        np.zeros_like(sizes),
        0,
    )
    while len(left):
        longest = int(sizes[left[0]])
        count = np.sum(longest * np.arange(1, len(left) + 1) <= _MOST_PADDING * np.cumsum(sizes[left]))
        members, left = left[:count], left[count:]
        rows = starts[members, None] + np.minimum(
            np.arange(longest, dtype=np.int32), sizes[members, None] - 1
        )
        groups.append(Group(members, rows))
        offsets[members], used = used + longest * np.arange(count), used + rows.size
    return Timeline(starts, sizes, record, age), tuple(groups), offsets[record] + age


def _runs(problem: Problem) -> bool:
    def trace(problem: Problem) -> Any:
        system = problem.system()
        x, u = system.initial_mean, system.first_input
        return system.transition(x, u), system.initial_cov()

    try:
        jax.eval_shape(
            lambda values, inputs: trace(problem._replace(values=values, inputs=inputs)),
            problem.values,
            problem.inputs,
        )
    except (ValueError, TypeError, IndexError):
        return False
    return True


def _read_ownership(problem: Problem, own: tuple[str, ...], records: int) -> PooledLayout:
    """A leading axis as long as the records is theirs, unless the model cannot run without it."""
    given = problem.layout
    is_own = ownership.own_leaves(given, own)
    unclear = [i for i, shape in enumerate(given.shapes) if is_own[i] and shape and shape[0] == records]
    base = given
    for cuts in itertools.islice(itertools.product((1, 0), repeat=len(unclear)), 64):
        cut = dict(zip(unclear, cuts, strict=True))
        shapes = tuple(shape and shape[cut.get(i, 0) :] for i, shape in enumerate(given.shapes))
        layout: Layout = dataclasses.replace(given, shapes=shapes)
        if not unclear or _runs(
            problem._replace(layout=layout, values=np.ones(len(layout.names), problem.y.dtype))
        ):
            base = layout
            break
    else:
        raise ValueError(
            f"The model does not run with one record's share of {', '.join(own)}. Give each one value, or "
            f"{records} along a leading axis, and check the model on one record alone."
        )
    return ownership.pooled(base, is_own, records)


def _with_own_arrays(model: StateSpaceModel) -> StateSpaceModel:
    """Field by field, since most fields are plain and a small call would feel a walk through them all."""

    def own(leaf: Any) -> Any:
        return leaf.astype(leaf.dtype.newbyteorder("=")) if isinstance(leaf, np.ndarray) else leaf

    if not isinstance(model, StateSpaceModel):
        return model
    copies = {}
    for name, field in vars(model).items():
        if isinstance(field, np.ndarray):
            copies[name] = field.copy()
        elif (callable(field) or name == "initial_cov") and jax.tree.leaves(field):
            copies[name] = jax.tree.map(own, field)
    return replaced(model, **copies)


def read_series(
    model: StateSpaceModel, params: PyTree, y: Any, inputs: PyTree, method: Filter | None
) -> tuple[Series, Labels]:
    """`read_problem`, for a function that takes `Records` too. It holds no array of the caller's."""
    series, labels = _read_series(_with_own_arrays(model), params, y, inputs, method)
    if series.model.observation_law is not None and is_plain_call():
        check_readings(series, labels)
    return series, labels


def _read_series(
    model: StateSpaceModel, params: PyTree, y: Any, inputs: PyTree, method: Filter | None
) -> tuple[Series, Labels]:
    if not isinstance(y, Records):
        problem, labels = read_problem(model, params, y, inputs, method)
        return problem, arrays.with_input_index(labels, inputs)
    if inputs is not None:
        raise ValueError("y is Records, which holds its own inputs. Pass them as Records(ys, inputs).")
    dtype, labels = arrays.working_dtype(y.y, params), y.labels
    given, values = parameters.flatten(model, params, dtype)
    labels = with_residuals(dataclasses.replace(labels, states=model.state_names), model, y.y.shape[1])
    rows: Any = np.array(y.y, dtype) if is_plain_call() else jnp.array(y.y, dtype)
    inputs = arrays.read_inputs(y.inputs, len(rows), dtype, labels)
    method = checked_method(method, model.method, model.observation_law)
    whole = Problem(model, method, given, values, rows, inputs)
    layout = _read_ownership(whole, y.own + model._own, len(y))
    values = layout.spread(given, values)
    if is_plain_call():
        parameters.check_values(layout, values)
        arrays.check_not_infinite(rows, labels)
    return Pool(
        model,
        whole.method,
        layout,
        values,
        rows,
        inputs,
        *_plan(labels.lengths),
        first_precautions(model, rows.shape[1]),
    ), labels
