"""Sizes the bank's steps and sets the threshold, by a simulation of bounded length under the given model."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._data.problem import Problem
from .._model.parameters import Entries
from .._simulation import simulate as simulation
from .._xla.cache import Clearable
from .._xla.compiling import compiled
from . import bank
from .bank import BLOCK, Memory, Rows, Tuning

# The information in a step, in nats a row. Smaller changes are seen too, only later.
_INFORMATION = 0.15
_MOST_SIZING_ROUNDS = 16
_SIZING_PATHS = 2
_SHARE_OF_WAY_TO_BOUND = 0.8
_BLIND_STEP = 0.25
# In a mean of likelihood ratios, no row counts for more than this many nats.
LARGEST_RATIO = 5

# The simulation is cut to the cost of a row, which is counted in multiplications and not timed, so that every
# machine gets the same threshold.
_MULTIPLICATIONS = 2**25
_FEWEST_PATHS, _MOST_PATHS = 16, 256
_ALARMS_WANTED = 250
_MOST_THRESHOLD_ROUNDS = 4
# The usual ratio of the mean run to the threshold: the statistic overshoots it.
OVERSHOOT = 1.4

_MOST_CACHED = 64
_cache = Clearable()


@compiled
def _draw(problem: Problem, path: Any) -> Float[Array, "rows channels"]:
    key = jax.random.fold_in(jax.random.key(1963, impl="threefry2x32"), path)
    return simulation.draw(
        problem.model, problem.layout, problem.values, BLOCK, key, problem.inputs
    ).observations


class Rehearsal(NamedTuple):
    """A monitor on simulated rows. `problem.inputs` holds the typical inputs, of any length."""

    problem: Problem
    free: Entries
    memory: Memory
    skip_outliers: int

    def run(self, tuning: Tuning, paths: int) -> Rows:
        """The rows of several paths, each cut where the simulation or the filter first fails."""
        memory, parts = self.memory, []
        for path in range(paths):
            positions = path * BLOCK + np.arange(BLOCK)
            inputs = jax.tree.map(lambda rows: rows[positions % len(rows)], self.problem.inputs)  # noqa: B023
            problem = self.problem._replace(y=None, inputs=inputs)
            y = np.asarray(_draw(problem, np.uint32(path)))
            y = y[: _length_of_run(np.isfinite(y).all(axis=1))]
            # With no row to use, one that is missing gives the shapes.
            problem = problem._replace(y=y if len(y) else np.full_like(self.problem.y, np.nan))
            last, rows = bank.run(problem, self.free, tuning, memory, 0, self.skip_outliers, path * BLOCK)
            length = min(len(y), _length_of_run(rows.is_sound & rows.is_precise))
            parts.append(jax.tree.map(lambda column: column[:length], rows))  # noqa: B023
            # The evidence carries over, so that the end of a path does not cut a run short.
            memory = self.memory._replace(evidence=last.evidence) if length == len(y) else self.memory
        return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def _length_of_run(flags: np.ndarray) -> int:
    return len(flags) if flags.all() else int(np.argmin(flags))


def size_steps(
    problem: Problem, entries: Entries, log_ratios: Callable[[np.ndarray], np.ndarray], knows_inputs: bool
) -> Float[np.ndarray, "free 2"]:
    """Each parameter moved down and up until a row holds `_INFORMATION` about the move."""
    free = list(entries)
    dtype, given = problem.values.dtype, problem.values[free, None].astype(float)
    size = np.where(given == 0, 1, np.abs(given))
    room = _SHARE_OF_WAY_TO_BOUND * np.abs(problem.layout.limits[:, free].T - given)
    # A single row of inputs may happen to hide a parameter that later rows show.
    longest = np.minimum(room, 1e12 * size if knows_inputs else size)
    blind = steps = np.minimum(_BLIND_STEP * size, longest)

    def moved(steps: np.ndarray) -> np.ndarray:
        return (given + steps * np.array([-1, 1])).astype(dtype)

    for _ in range(_MOST_SIZING_ROUNDS if free else 0):
        ratios = log_ratios(moved(steps))
        if not len(ratios):
            break
        # The mean of Λ − 1 − log Λ is the Kullback-Leibler divergence, with no term below zero.
        ratios = np.minimum(ratios.astype(float), LARGEST_RATIO)
        information = np.mean(np.expm1(ratios) - ratios, axis=0).reshape(-1, 2)
        failed = np.isinf(information)
        longest = np.where(failed, steps / 2, longest)
        factor = np.clip(np.sqrt(_INFORMATION / np.maximum(information, 1e-30)), 1e-3, 30)
        # Near the target, damping stops a cycle where the information is steeper than quadratic.
        factor = np.where(failed, 0.5, np.where(np.abs(np.log(factor)) < 1.5, factor**0.7, factor))
        last, steps = steps, np.minimum(steps * factor, longest)
        if np.allclose(steps, last, rtol=0.05, atol=0):
            return moved(np.where(information < 1e-4 * _INFORMATION, np.minimum(blind, last), last))
    return moved(steps)


def _paths(rehearsal: Rehearsal, false_alarm_every: float) -> int:
    (filters, states), channels = rehearsal.memory.beliefs.mean.shape, rehearsal.problem.y.shape[1]
    cost = filters * states**2 * (states + channels * rehearsal.problem.method.passes)
    affordable = max(_MULTIPLICATIONS // (cost * BLOCK), _FEWEST_PATHS)
    return int(min(affordable, _MOST_PATHS, max(_ALARMS_WANTED * false_alarm_every / BLOCK, _FEWEST_PATHS)))


def _set_threshold(rehearsal: Rehearsal, moved: np.ndarray, false_alarm_every: float) -> float:
    """Measure the mean run at a threshold that the simulation can reach often, and scale it from there."""
    paths = _paths(rehearsal, false_alarm_every)
    reachable = min(false_alarm_every, paths * BLOCK / _ALARMS_WANTED)
    threshold, slope, last = math.log(reachable / OVERSHOOT), 1.0, None
    for _ in range(_MOST_THRESHOLD_ROUNDS):
        alarms = rehearsal.run(Tuning(moved, np.array(threshold, moved.dtype)), paths).verdict.alarm
        if alarms.sum() < _ALARMS_WANTED / 5:
            # Too few to measure. With an exact filter, this threshold gives at least the run asked for.
            return max(threshold, math.log(reachable)) + math.log(false_alarm_every / reachable)
        log_run = -math.log(alarms.mean())
        if last is not None:
            slope = min(max((log_run - last[1]) / (threshold - last[0]), 0.2), 1)
        last = threshold, log_run
        # Only a filter that is far from exact falls this short, and its run may grow more slowly.
        if log_run > math.log(reachable / 2):
            break
        threshold += (math.log(reachable) - log_run) / slope
    assert last is not None
    return last[0] + (math.log(false_alarm_every) - last[1]) / slope


def _identity(tree: PyTree) -> tuple[Any, ...]:
    """A hashable stand-in for a pytree's value."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(
        (leaf.shape, str(leaf.dtype), hashlib.sha256(np.asarray(leaf).tobytes()).digest())
        if eqx.is_array(leaf)
        else leaf
        for leaf in leaves
    )


def calibrate(rehearsal: Rehearsal, false_alarm_every: float, knows_inputs: bool) -> Tuning:
    key = _identity((rehearsal._replace(memory=None), false_alarm_every, knows_inputs))  # type: ignore[arg-type]
    known = _cache.entries
    if (tuning := known.get(key)) is None:

        def log_ratios(moved: np.ndarray) -> np.ndarray:
            return rehearsal.run(Tuning(moved, np.array(np.inf, moved.dtype)), _SIZING_PATHS).log_ratios

        moved = size_steps(rehearsal.problem, rehearsal.free, log_ratios, knows_inputs)
        threshold = np.array(_set_threshold(rehearsal, moved, false_alarm_every), moved.dtype)
        if len(known) >= _MOST_CACHED:
            known.pop(next(iter(known)), None)
        tuning = known[key] = Tuning(moved, threshold)
    return jax.tree.map(np.copy, tuning)
