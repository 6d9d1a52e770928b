"""`monitor`: has the model stopped being right, since when, and through which parameter?"""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base import checks
from .._base.results import replaced
from .._base.status import Status, StatusCode
from .._data import arrays, bookmark, named
from .._data.bookmark import NO_BOOKMARK
from .._data.labels import Labels
from .._data.pool import read_series
from .._data.problem import Problem, deliver
from .._data.records import Records
from .._kalman.interface import Filter
from .._model import parameters
from .._model.model import StateSpaceModel
from .._model.parameters import Entries
from .._xla.compiling import is_plain_call
from . import bank, calibration, learning
from .monitor_state import (
    VERSION,
    VERSION_WITH_BASELINE,
    MonitorState,
    describe,
    digest,
    open_model,
    resume,
    with_last_input,
)
from .result import Monitoring

_SHORTEST_RUN = 10


def monitor(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    false_alarm_every: float = 10_000,
    free: str | Iterable[str] | None = None,
    state: MonitorState | None = None,
    skip_outliers: int = 0,
    typical_inputs: PyTree = None,
    burn_in: int = 0,
    method: Filter | None = None,
    baseline: Any = None,
    baseline_inputs: PyTree = None,
) -> Monitoring:
    """Watch rows for a change in a free parameter, or in the residuals' mean, variance or autocorrelation.

    The first call sets the threshold by simulating the model, or on the `baseline`. The alarms do not depend
    on how the rows are cut into batches. After an alarm the evidence is cleared and a diffuse start is made
    diffuse again, so a fault that lasts raises further alarms. `episodes` groups them.

    Args:
        model: The model.
        params: The values that are right until the change.
        y: The next rows, as for `filter`. One row of m channels has shape (1, m).
        inputs: Their inputs, as for `filter`.
        false_alarm_every: The mean number of rows between alarms while the model is right, or while the
            rows are like the `baseline`.
        free: Names of the parameters that may change. None takes all that the model does not freeze.
        state: The `state` of the last result, or None to begin. The model, `params` and options must be
            those that it was made with. Columns are matched by name, and dates that do not follow the
            earlier ones are pointed out.
        skip_outliers: How many outlying rows in a row are taken as missing. With 1, no single outlier can
            raise an alarm or disturb the filter. A right model has one outlying row in 1,000.
        typical_inputs: Any number of rows like `inputs`, on which the changes to look for are sized. None
            takes the first row of `inputs`. It is read only when `state` and `baseline` are None.
        burn_in: How many first rows of the whole stream to filter but not score.
        method: The filter. None takes the model's own.
        baseline: Healthy rows, like `y`, for a model that is not exact. An alarm then means a change from
            them. They are a run of their own, from the model's start and with the same `burn_in`. The state
            keeps what was learnt, so later calls may leave them out.
        baseline_inputs: Their inputs.

    Returns:
        The alarms and the statistic, each of shape (N,), and the state to go on from.

    Raises:
        ValueError: `state` was made with another model, baseline or options, the filter cannot start, or the
            baseline is unlike `y` or has under 50 readings of a channel.
        TypeError: It is called under a transform, or on `Records`.
    """
    if not is_plain_call():
        raise TypeError(
            "monitor compiles its own loop and checks its state: call it outside jit, vmap and grad."
        )
    if isinstance(y, Records):
        raise TypeError("monitor watches one stream, not Records. Call it for each record.")
    problem, labels = read_series(model, params, y, inputs, method)
    assert isinstance(problem, Problem)
    entries = parameters.select_free(model, problem.layout, free)
    options: dict[str, Any] = {
        "false_alarm_every": _mean_run(false_alarm_every),
        "skip_outliers": checks.whole_number("skip_outliers", _as_count(skip_outliers), 0),
        "burn_in": checks.whole_number("burn_in", burn_in, 0),
    }
    size = len(problem.y) * (4 * len(entries) + 8)
    remedy = "Pass the rows in pieces, each with the last piece's `state`."
    checks.fits_in_memory(f"Monitoring {len(problem.y):,} rows", size, problem.y.dtype, remedy)
    settings = describe(problem, entries, **options)
    if state is not None:
        state = resume(state, problem, settings)
        problem, labels = bookmark.in_earlier_order(state._bookmark, problem, labels)
        problem = problem._replace(inputs=named.like(problem.inputs, state._first_input))
    healthy = _read_baseline(baseline, baseline_inputs, problem, labels)
    if state is None:
        state = _begin(problem, entries, typical_inputs, healthy, options, digest(settings))
    elif healthy is not None:
        _check_same_baseline(state, healthy[0])
    signs = (state.rows, state._memory.beliefs.mean)
    recent = bookmark.check_follows(state._bookmark, signs, labels, inputs is not None)
    problem = problem._replace(last_input=state._last_input)
    unscored = options["burn_in"] - int(state.rows)
    memory, rows = bank.run(
        problem, entries, state._tuning, state._memory, unscored, options["skip_outliers"], int(state.rows)
    )
    total = np.array(int(state.rows) + len(problem.y), np.int64)
    mark = bookmark.moved_to(state._bookmark, (total, memory.beliefs.mean), labels, recent)
    result = Monitoring(
        alarms=rows.verdict.alarm,
        statistic=rows.verdict.statistic,
        threshold=state._tuning.threshold,
        outliers=rows.is_skipped,
        state=with_last_input(replaced(state, rows=total, _memory=memory, _bookmark=mark), problem),
        status=_status(rows),
        _causes=rows.verdict.cause,
        _parameters=rows.verdict.parameter,
        _ages=rows.verdict.age,
        _is_missing=np.isnan(np.asarray(problem.y)).all(axis=1),
        _false_alarm_every=options["false_alarm_every"],
        names=tuple(problem.layout.names[entry] for entry in entries),
    )
    return deliver(result, labels)


def _as_count(value: Any) -> Any:
    return int(value) if isinstance(value, bool) else value


def _mean_run(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"false_alarm_every must be a number of rows, such as 10_000, not {value!r}.")
    if not _SHORTEST_RUN <= float(value) < math.inf:
        raise ValueError(
            f"false_alarm_every is a number of rows, not a rate. It must be finite and at least "
            f"{_SHORTEST_RUN}, not {value!r}."
        )
    return float(value)


def _read_typical(typical: PyTree, problem: Problem) -> PyTree:
    columns = jax.tree.leaves(typical, is_leaf=arrays.is_column)
    count = np.shape(columns[0])[:1] if columns else ()
    if count in ((), (0,)):
        raise ValueError("typical_inputs must be like inputs, with at least one row.")
    typical = arrays.read_inputs(typical, count[0], problem.y.dtype, argument="typical_inputs")
    shapes = [named.row_shapes(tree) for tree in (problem.inputs, typical)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"typical_inputs must be like inputs. A row of inputs has shape {shapes[0]}, and a row of "
            f"typical_inputs has {shapes[1]}."
        )
    return jax.tree.map(np.asarray, named.like(typical, problem.inputs, "typical_inputs"))


def _read_baseline(y: Any, inputs: PyTree, problem: Problem, labels: Labels) -> tuple[Problem, Labels] | None:
    """In the precision of `problem`, with its order of columns."""
    if y is None:
        if inputs is not None:
            raise ValueError("baseline_inputs is given, but no baseline. Pass their healthy rows too.")
        return None
    if isinstance(y, Records):
        raise TypeError("baseline must be one run of healthy rows, not Records. Pass the longest.")
    if problem.model.observation_law is not None:
        raise ValueError(
            "A baseline learns Gaussian residuals, so it cannot serve a model with an observation_law. Leave "
            "it out, and mend the model with `diagnose` first."
        )
    dtype = problem.y.dtype
    try:
        y, own = arrays.read_observations(y, inputs is not None)
        y = np.asarray(y, dtype).reshape(len(y), -1)
        arrays.check_not_infinite(y, own)
        healthy = problem._replace(y=y, inputs=arrays.read_inputs(inputs, len(y), dtype, own))
        healthy, own = bookmark.in_earlier_order(
            bookmark.moved_to(NO_BOOKMARK, (), labels, None), healthy, own
        )
    except (TypeError, ValueError) as error:
        raise type(error)(f"Reading baseline as y, and baseline_inputs as inputs: {error}") from None
    for name, stream, shapes in (
        ("baseline", "y", [rows.y.shape[1:] for rows in (problem, healthy)]),
        ("baseline_inputs", "inputs", [named.row_shapes(rows.inputs) for rows in (problem, healthy)]),
    ):
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"{name} must be like {stream}. A row of {stream} has shape {shapes[0]}, and a row of {name} "
                f"has {shapes[1]}."
            )
    inputs = named.like(healthy.inputs, problem.inputs, "baseline_inputs")
    return healthy._replace(inputs=jax.tree.map(np.asarray, inputs)), own


def _check_same_baseline(state: MonitorState, healthy: Problem) -> None:
    learnt = state._tuning.baseline
    if learnt is None or (learnt.digest != learning.digest_of(healthy)).any():
        raise ValueError(
            f"state was made with {'no' if learnt is None else 'another'} baseline. Leave baseline out, or "
            "start again with state=None."
        )


def _begin(
    problem: Problem,
    free: Entries,
    typical_inputs: PyTree,
    healthy: tuple[Problem, Labels] | None,
    options: dict[str, Any],
    settings: np.ndarray,
) -> MonitorState:
    # Only the first row is the same however the stream is cut.
    first_input = jax.tree.map(lambda rows: np.asarray(rows)[:1].copy(), problem.inputs)
    typical = first_input if typical_inputs is None else _read_typical(typical_inputs, problem)
    opening = open_model(problem, first_input)
    if opening.readings != problem.y.shape[1]:
        raise ValueError(
            f"y has shape {problem.y.shape}, but the model's observation gives {opening.readings} "
            "channel(s). Give y one row for each step and one column for each channel: a single row has "
            f"shape (1, {opening.readings})."
        )
    if opening.status.failed:
        raise ValueError(opening.status.message)
    filters, states = 1 + 2 * len(free), len(opening.belief.mean)
    checks.fits_in_memory(
        f"A bank of {filters:,} filters",
        filters * (len(problem.values) + 8 * states * (states + opening.channels) + 256 * bank.BLOCK),
        problem.y.dtype,
        "Name fewer parameters in `free`.",
    )
    memory = bank.first_memory(opening.belief, len(free), opening.channels)
    if healthy is not None:
        # The start may depend on the first row of inputs.
        start = open_model(problem, jax.tree.map(lambda rows: rows[:1], healthy[0].inputs)).belief
        own = bank.first_memory(start, len(free), opening.channels)
        tuning, history = learning.learn(*healthy, free, own, options)
        memory = memory._replace(history=history)
    else:
        blank = problem._replace(y=np.zeros_like(problem.y[:1]), inputs=typical)
        tuning = calibration.calibrate(
            calibration.Rehearsal(blank, free, memory, options["skip_outliers"]),
            options["false_alarm_every"],
            knows_inputs=problem.inputs is None or typical_inputs is not None,
        )
    version = np.array(VERSION if healthy is None else VERSION_WITH_BASELINE, np.int32)
    rows = np.array(0, np.int64)
    return MonitorState(version, rows, settings, first_input, opening.probe, tuning, memory)


def _status(rows: bank.Rows) -> Status:
    code, step = StatusCode.OK, -1
    if not rows.is_sound.all():
        code, step = StatusCode.NOT_FINITE, int(np.argmin(rows.is_sound))
    elif not rows.is_precise.all():
        code = StatusCode.LOW_PRECISION
    return Status(*jax.device_put((np.int32(code), np.int32(step))))
