"""Runs a filter's front end on one series, or on each of some `Records` side by side."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.status import Status, StatusCode
from .._data.padding import padded, trimmed
from .._data.pool import Pool, Series
from .._data.problem import Precautions, Problem, deliver, first_precautions, has_singular_noise
from .._data.records import RecordLabels, about
from .._xla.compiling import compiled, is_plain_call


def _further_precautions(problem: Problem, status: Status) -> Precautions:
    """What a second run must do, to name this one's failure or to get past it."""
    model, clues = problem.model, status._clues or {}
    has_failed = int(status.code) == StatusCode.NOT_FINITE
    # A reading that is known only at these parameters or inputs shows first as a failure.
    may_be_exact = has_failed and StatusCode.CONTRADICTION not in clues
    may_be_exact = may_be_exact and (callable(model.observation_cov) or has_singular_noise(model))
    may_diverge = StatusCode.DIVERGED in clues and (has_failed or int(clues[StatusCode.DIVERGED].row) >= 0)
    return Precautions(problem.precautions.exact_readings or may_be_exact, may_diverge)


class FrontEnd:
    """`run(problem, option, extra)` gives a result whose `row_fields` have a value for each row.

    For records, `extra` has a leading axis of them, and the results come as a list or a dict. With
    `numbers`, a record's run gets its number too.
    """

    def __init__(
        self, run: Callable[..., Any], row_fields: Iterable[str] = (), numbers: bool = False
    ) -> None:
        self._row_fields, self._one = tuple(row_fields), compiled(run)

        @compiled
        def on_records(pool: Pool, option: Any, extra: PyTree, precautions: Precautions) -> list[Any]:
            def one(problem: Any, _: PyTree, record: jax.Array) -> Any:
                own = jax.tree.map(lambda leaf: jnp.asarray(leaf)[record], extra)
                return run(problem._replace(precautions=precautions), option, own, *[record] * numbers)

            return pool.map(one, pool.layout.tree(pool.values))

        self._on_records = on_records

    def _trimmed(self, result: Any, rows: int) -> Any:
        return trimmed(result, self._row_fields, rows) if self._row_fields else result

    def of_one(self, series: Series, option: Any = None, extra: PyTree = None) -> Any:
        result = self._one(padded(series), option, extra)
        if isinstance(series, Problem) and is_plain_call():
            precautions = _further_precautions(series, result.status)
            if precautions != series.precautions:
                result = self._one(padded(series._replace(precautions=precautions)), option, extra)
        return self._trimmed(result, len(series.y))

    def of_records(self, pool: Pool, labels: Any, option: Any = None, extra: PyTree = None) -> Any:
        assert isinstance(labels, RecordLabels)
        results, is_plain = {}, is_plain_call()
        precautions = Precautions(first_precautions(pool.model, pool.y.shape[1]).exact_readings, True)
        batches = self._on_records(pool, option, extra, precautions)
        for group, batch in zip(pool.groups, batches, strict=True):
            leaves, structure = jax.tree.flatten(batch)
            leaves = [np.asarray(leaf) for leaf in leaves] if is_plain else leaves
            for member, record in enumerate(group.records.tolist()):
                result = jax.tree.unflatten(structure, [leaf[member] for leaf in leaves])
                with about(labels.names[record]):
                    result = self._trimmed(
                        jax.device_put(result) if is_plain else result, labels.lengths[record]
                    )
                    results[record] = deliver(result, labels.of_record(record))
        return labels.gather(results[record] for record in sorted(results))
