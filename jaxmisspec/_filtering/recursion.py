"""The scan over all rows, for any filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg, mixture
from .._base.backend import namespace
from .._base.status import Status, StatusCode, first_of, status_if
from .._data.problem import Problem
from .._kalman import constraint, square_root
from .._kalman.linear import Channels
from .._kalman.step import Carried, Step
from .._model import clues
from .._model.system import System
from .._xla import fusion
from .._xla.compiling import is_under_transform
from .health import Checkup, Health


class Row(NamedTuple):
    y: Channels
    u: PyTree
    is_first: Bool[Array, ""] | None
    is_real: Bool[Array, ""] | None


class Loop(NamedTuple):
    """The arguments of the scan over all rows, which gives what is kept and each step's `Health`."""

    advance: Callable[..., tuple[Any, tuple[Any, Health]]]
    first: Any  # A `Belief` or a `Factored`
    rows: Row
    status_of_start: Status
    checkup: Checkup

    def status(self, health: Health | Bool[Array, " rows"]) -> Status:
        """From each row's `Health`, or only whether it was sound."""
        health = health if isinstance(health, Health) else Health(health)
        of_rows = self.checkup.status(health, self.first.mean, self.rows.u, self.rows.is_real)
        return first_of(self.status_of_start, of_rows)


def where_real(is_real: Bool[Array, ""] | None, new: Any, old: Any) -> Any:
    """A row of padding leaves a loop's carry as it was."""
    return new if is_real is None else jax.tree.map(lambda a, b: jnp.where(is_real, a, b), new, old)


def in_blocks(rows: PyTree, size: int) -> PyTree:
    """With blocks on a new first axis. The last row is repeated to fill the last block."""

    def split(leaf: Array) -> Array:
        padded = jnp.pad(leaf, [(0, -len(leaf) % size)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")
        return padded.reshape(-1, size, *leaf.shape[1:])

    return jax.tree.map(split, rows)


def real_in_blocks(problem: Problem, size: int) -> Bool[Array, "blocks size"]:
    length = len(problem.y) if problem.length is None else problem.length
    return (jnp.arange(len(problem.y) + -len(problem.y) % size, dtype=jnp.int32) < length).reshape(-1, size)


def out_of_blocks(blocks: PyTree, rows: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:rows], blocks)


def defer_checks(system: System, problem: Problem) -> None:
    """For a bare filter, whose plain call can run again with `Precautions`."""
    if not (problem.precautions.long_steps or is_under_transform()):
        clues.defer_stability(system)


def loop_of(system: System, problem: Problem, keep: Callable[[Step], Any], first: Any = None) -> Loop:
    """`first` is the `posterior` of an earlier row, to go on from."""
    checkup = Checkup(system)

    def advance(belief: Carried, row: Row, observed: Any = None) -> tuple[Carried, tuple[Any, Health]]:
        result = problem.method.step(system, belief, row.y, row.u, row.is_first, observed)
        return where_real(row.is_real, result.posterior, belief), (keep(result), checkup.of_step(result))

    def with_readings(status: Status) -> Status:
        return (
            first_of(system.status_of_readings(problem.y, problem.inputs), status)
            if system.has_law
            else status
        )

    if first is not None:
        if not system.is_fused:
            fusion.decline()
        is_first = None if first.unknown is None else jnp.zeros(len(problem.y), bool)
        return Loop(
            advance,
            first,
            Row(problem.y, system.inputs, is_first, problem.is_real),
            with_readings(system.status_of_noises()),
            checkup,
        )
    first, status = problem.method.start(system)
    is_first = None if first.unknown is None else jnp.arange(len(problem.y)) == 0
    return Loop(
        advance,
        square_root.where_it_helps(constraint.confine(system, first)[0]),
        Row(problem.y, system.inputs, is_first, problem.is_real),
        with_readings(status),
        checkup,
    )


def scan_to_end(
    system: System, problem: Problem, keep: Callable[[Step], Any], first: Any = None
) -> tuple[Any, Any, Status]:
    """Filter every row: the last `posterior`, what `keep` takes from each step, stacked, and the status."""
    loop = loop_of(system, problem, keep, first)
    last, (kept, health) = fusion.as_one_kernel(lambda: jax.lax.scan(loop.advance, loop.first, loop.rows))
    return last, kept, loop.status(health)


def scan(system: System, problem: Problem, keep: Callable[[Step], Any]) -> tuple[Any, Status]:
    return scan_to_end(system, problem, keep)[1:]


def believed(
    y: Float[Array, "*shape"], standardized: Float[Array, "*shape"], share: float
) -> Float[Array, "*shape"]:
    """y with 0 for each outlier, whose rounding does not matter."""
    return namespace(y).where(mixture.trust(standardized**2, share) < 0.5, 0, y) if share else y


def status_of_precision(y: Float[Array, "rows channels"], variances: Float[Array, "rows channels"]) -> Status:
    """Flags data whose rounding error passes a twentieth of the sd of their prediction error."""
    return status_if(((20 * linalg.epsilon(y) * y) ** 2 > variances).any(), StatusCode.LOW_PRECISION)
