"""Runs a filter's front end on one series, or on each of some `Records` side by side."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._data.padding import padded, trimmed
from .._data.pool import Pool, Series
from .._data.problem import deliver
from .._data.records import RecordLabels, about
from .._xla.compiling import compiled, is_plain_call


class FrontEnd:
    """`run(problem, option, extra)` gives a result whose `row_fields` have a value for each row.

    For records, `extra` has a leading axis of them, and the results come as a list or a dict.
    """

    def __init__(self, run: Callable[..., Any], row_fields: Iterable[str] = ()) -> None:
        self._row_fields, self._one = tuple(row_fields), compiled(run)

        @compiled
        def on_records(pool: Pool, option: Any, extra: PyTree) -> list[Any]:
            def one(problem: Any, _: PyTree, record: jax.Array) -> Any:
                return run(problem, option, jax.tree.map(lambda leaf: jnp.asarray(leaf)[record], extra))

            return pool.map(one, pool.layout.tree(pool.values))

        self._on_records = on_records

    def _trimmed(self, result: Any, rows: int) -> Any:
        return trimmed(result, self._row_fields, rows) if self._row_fields else result

    def of_one(self, series: Series, option: Any = None, extra: PyTree = None) -> Any:
        return self._trimmed(self._one(padded(series), option, extra), len(series.y))

    def of_records(self, pool: Pool, labels: Any, option: Any = None, extra: PyTree = None) -> Any:
        assert isinstance(labels, RecordLabels)
        results, is_plain = {}, is_plain_call()
        for group, batch in zip(pool.groups, self._on_records(pool, option, extra), strict=True):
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
