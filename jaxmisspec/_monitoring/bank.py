"""Runs the given model's filter beside a bank of others, each with one parameter moved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import mixture
from .._data.problem import Problem
from .._filtering import recursion
from .._kalman.update import Belief
from .._model.parameters import Entries
from .._model.tangent import by_channel
from .._xla import fusion
from .._xla.compiling import compiled
from ..laws._quantiles import Ranks, Signal, scrambled
from . import evidence
from .baseline import Baseline, History, remember, whiten
from .evidence import Decision, RunningSums

# Every batch is cut or padded to blocks of this many rows, so one compiled program serves them all.
BLOCK = 1024
# The share of a right model's rows that count as outliers.
_OUTLIER_RATE = 1e-3
# XLA often refuses to make one kernel of a larger bank, and Heston's was no faster as one.
_LARGEST_FUSED_BANK = 10


class Memory(NamedTuple):
    """All that is carried from one row to the next."""

    beliefs: Belief  # The given model's first, then the bank's
    is_first: Bool[Array, ""]
    residuals: Float[Array, " channels"]  # The last that was scored in each channel
    outliers: Int[Array, ""]  # How many rows in a row were outliers
    evidence: RunningSums
    history: History | None = None  # Only with a baseline


class Tuning(NamedTuple):
    moved: Float[Any, "free 2"]  # The lower and the higher value that is tried for each parameter
    threshold: Float[Any, ""]
    baseline: Baseline | None = None


class Rows(NamedTuple):
    verdict: Decision
    is_skipped: Bool[Any, " rows"]
    is_sound: Bool[Any, " rows"]
    is_precise: Bool[Any, " rows"]
    log_ratios: Float[Any, "rows moves"]  # -inf where that filter failed
    # With a baseline, `log_ratios` has every change, and these two are kept to learn from.
    is_scored: Any = None
    residuals: Any = (
        None  # (rows, channels); NaN where there is none, and an outlier's prediction in its place
    )


class _Outcome(NamedTuple):
    predicted: Belief
    updated: Belief
    standardized: Float[Array, " channels"]
    variance: Float[Array, " channels"]
    log_densities: Float[Array, " channels"]
    scored: Bool[Array, " channels"]
    is_sound: Bool[Array, ""]
    signal: Signal | None


def first_memory(belief: Belief, free: int, channels: int) -> Memory:
    """Every filter starts from the given model's belief, since a change comes after the start."""
    beliefs = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], 1 + 2 * free, axis=0), belief)
    dtype = beliefs.mean.dtype
    arrays: list[Any] = [np.ones((), bool), np.zeros(channels, dtype), np.zeros((), np.int32)]
    return Memory(beliefs, arrays[0], arrays[1], arrays[2], evidence.blank(free, channels, dtype))


def _row(problem: Problem, position: Any) -> tuple[Array, PyTree]:
    return jax.tree.map(lambda rows: rows[position], (problem.y, problem.inputs))


def _stepper(problem: Problem, free: Entries, moved: Array, memory: Memory) -> Callable[..., _Outcome]:
    """A function `(beliefs, y, u, is_first)` that takes one step of every filter."""
    given = problem.values[np.array(free, int)]
    is_moved = np.arange(-1, 2 * len(free))[:, None] // 2 == np.arange(len(free))[None]
    points = jnp.where(is_moved, jnp.pad(moved.ravel(), (1, 0))[:, None], given[None])

    def prepare(point: Float[Array, " free"], belief: Belief) -> Callable[..., _Outcome]:
        system = problem.system(problem.layout.tree_with(problem.values, free, point) if free else None)

        def step(*arguments: Any) -> _Outcome:
            s = problem.method.step(system, *arguments)
            scores = s.standardized, s.surprise.variance, s.log_densities, s.scored
            return _Outcome(s.predicted, s.updated, *scores, s.is_sound, s.signal)

        # This lifts what the model prepared out of the closure, so that it is done once and not in the loop.
        return eqx.filter_closure_convert(step, belief, *_row(problem, 0), memory.is_first)

    steps = eqx.filter_vmap(prepare)(points, memory.beliefs)
    return lambda beliefs, *row: eqx.filter_vmap(lambda step, belief: step(belief, *row))(steps, beliefs)


def _bank_log_ratios(outcomes: _Outcome) -> Float[Array, " moves"]:
    is_compared, densities = outcomes.scored[:1] & outcomes.scored[1:], outcomes.log_densities
    ratios = jnp.sum(jnp.where(is_compared, densities[1:] - densities[:1], 0), axis=1)
    return jnp.where(outcomes.is_sound[1:] & ~jnp.isnan(ratios), ratios, -jnp.inf)


def _next_beliefs(before: Belief, outcomes: _Outcome, is_skipped: Bool[Array, ""]) -> Belief:
    """A filter that failed takes the given model's belief. If that one failed, the row is passed over."""

    def choose(old: Array, predicted: Array, updated: Array) -> Array:
        new = jnp.where(is_skipped, predicted, updated)
        new = jnp.where(outcomes.is_sound.reshape(-1, *[1] * (new.ndim - 1)), new, new[:1])
        return jnp.where(outcomes.is_sound[0], new, old)

    return jax.tree.map(choose, before, outcomes.predicted, outcomes.updated)


@compiled
def run_block(
    problem: Problem,
    free: Entries,
    tuning: Tuning,
    memory: Memory,
    count: Int[Any, ""],
    burn_in: Int[Any, ""],
    skip_outliers: Int[Any, ""],
    first_row: Any = 0,
) -> tuple[Memory, Rows]:
    """Take in the first `count` rows of a block. A count's draw follows its row in the stream."""
    of_laws = None if problem.model.observation_law is None else problem.system()
    step_all = _stepper(problem, free, tuning.moved, memory)
    share, baseline = problem.method.outliers, tuning.baseline
    limit = float(-scipy.special.ndtri(_OUTLIER_RATE / 2 / len(memory.residuals)))

    @jax.jit
    def advance(memory: Memory, position: Int[Array, ""]) -> tuple[Memory, Rows]:
        y, u = _row(problem, position)
        outcomes = step_all(memory.beliefs, y, u, memory.is_first)
        raw = given = jax.tree.map(lambda leaf: leaf[0], outcomes)
        if of_laws is not None:
            ranks = Ranks.of(of_laws.laws(u), y, given.signal)
            quantiles = ranks.residuals(scrambled(first_row + position.astype(np.uint32)))[0]
            raw = given = given._replace(standardized=jnp.where(given.scored, quantiles, 0))
        # Under a law the signal stands in for y in the check of precision.
        y = by_channel(problem.model, y) if of_laws is None else given.signal.mean
        if baseline is not None:
            assert memory.history is not None
            is_seen = outcomes.scored & outcomes.is_sound[:, None]
            white = whiten(
                baseline, memory.history, outcomes.standardized, outcomes.variance, is_seen[0], u, share
            )
            outcomes = outcomes._replace(log_densities=white.log_densities, scored=is_seen & white.scored)
            given = given._replace(standardized=white.values[0], scored=white.scored)
        has_data = given.is_sound & given.scored.any() & (position >= burn_in)
        is_outlier = has_data & jnp.any(jnp.abs(given.standardized) > limit)
        is_skipped = is_outlier & (memory.outliers < skip_outliers)
        is_scored = has_data & ~is_skipped

        of_bank = _bank_log_ratios(outcomes)
        # Squares of a wild value must stay finite in float32.
        residuals = jnp.clip(given.standardized, -1e9, 1e9)
        of_faults = evidence.fault_log_ratios(residuals, memory.residuals, given.scored, share)
        ratios = jnp.concatenate([of_bank, of_faults])
        is_doubted = has_data & (mixture.trust(residuals**2, share) < 0.5) if share else np.False_
        history: History | None = None
        kept: tuple[Any, ...] = (of_bank, None, None)
        if baseline is not None:
            assert memory.history is not None
            # An outlier must not upset the next predictions, and a filter that failed follows the first.
            taken = jnp.where(is_skipped | is_doubted, white.predicted, white.residuals)
            history = remember(baseline, memory.history, jnp.where(is_seen, taken, taken[:1]), is_seen[0], u)
            ratios -= baseline.offsets
            kept = ratios, is_scored, jnp.where(is_seen[0] & (position >= burn_in), taken[0], jnp.nan)
        gathered, verdict = evidence.add(memory.evidence, ratios, is_scored, len(of_bank), tuning.threshold)
        run = jnp.where(is_outlier, jnp.minimum(memory.outliers + 1, skip_outliers), 0)
        last_residuals = jnp.where(is_scored & given.scored, residuals, memory.residuals)
        memory = Memory(
            _next_beliefs(memory.beliefs, outcomes, is_skipped),
            # An alarm makes a diffuse start diffuse again. Other starts ignore this flag.
            verdict.alarm | (memory.is_first & ~given.is_sound),
            jnp.where(verdict.alarm, 0, last_residuals),
            jnp.where(verdict.alarm, 0, jnp.where(has_data, run, memory.outliers)),
            gathered,
            history,
        )
        y = recursion.believed(y, raw.standardized, share)
        is_precise = recursion.status_of_precision(jnp.where(is_scored, y, 0)[None], given.variance[None]).ok
        return memory, Rows(verdict, is_skipped | is_doubted.any(), given.is_sound, is_precise, *kept)

    def record(position: Int[Array, ""], carry: tuple[Memory, Rows]) -> tuple[Memory, Rows]:
        memory, row = advance(carry[0], position)
        return memory, jax.tree.map(
            lambda rows, value: jax.lax.dynamic_update_index_in_dim(rows, value, position, 0), carry[1], row
        )

    shapes = advance.eval_shape(memory, count)[1]
    rows = jax.tree.map(lambda row: jnp.zeros((BLOCK, *row.shape), row.dtype), shapes)

    def loop() -> tuple[Memory, Rows]:
        return jax.lax.fori_loop(jnp.int32(0), count, record, (memory, rows))

    is_small = memory.beliefs.cov.size * problem.y.shape[1] <= _LARGEST_FUSED_BANK
    return fusion.as_one_kernel(loop) if is_small else loop()


def run(
    problem: Problem,
    free: Entries,
    tuning: Tuning,
    memory: Memory,
    burn_in: int,
    skip_outliers: int,
    first_row: int = 0,
) -> tuple[Memory, Rows]:
    """Take in any number of rows. All that depends on their number is NumPy, which compiles nothing."""
    data, parts = jax.tree.map(np.asarray, (problem.y, problem.held_inputs)), []
    for start in range(0, len(problem.y), BLOCK):
        count = min(BLOCK, len(problem.y) - start)
        positions = start + np.minimum(np.arange(BLOCK), count - 1)
        y, inputs = jax.tree.map(lambda rows: rows[positions], data)  # noqa: B023
        sizes = map(np.int32, (count, min(max(burn_in - start, 0), BLOCK), min(skip_outliers, 2**30)))
        place = () if problem.model.observation_law is None else (np.uint32((first_row + start) % 2**32),)
        memory, rows = jax.tree.map(
            np.asarray, run_block(problem._replace(y=y, inputs=inputs), free, tuning, memory, *sizes, *place)
        )
        parts.append(jax.tree.map(lambda column: column[:count], rows))  # noqa: B023
    return memory, jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
