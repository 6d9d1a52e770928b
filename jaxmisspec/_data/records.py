"""`Records`: several series of one model."""

import collections
import contextlib
import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._base import checks, tables
from .._base.status import Status
from . import arrays, frames, named
from .labels import Labels


@dataclasses.dataclass(frozen=True, eq=False)
class RecordLabels(Labels):
    """The labels of records whose rows are laid end to end."""

    names: tuple[Hashable, ...] = ()
    lengths: tuple[int, ...] = ()
    each: tuple[Labels, ...] = ()
    is_dict: bool = False

    def __eq__(self, other: object) -> bool:
        fields = ("states", "residuals", "names", "lengths", "each", "is_dict")
        return isinstance(other, RecordLabels) and all(getattr(self, f) == getattr(other, f) for f in fields)

    def __hash__(self) -> int:
        return hash(self.lengths)

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *self.lengths[:-1]])

    def row(self, position: int) -> str:
        record = int(np.searchsorted(self.starts, position, side="right")) - 1
        return f"{self.each[record].row(position - self.starts[record])} of record {self.names[record]!r}"

    def frame(self, blocks: dict[str, tuple[Any, list[str]]]) -> Any:
        frame = super().frame(blocks)
        rows = [
            range(n) if own.index is None else own.index
            for own, n in zip(self.each, self.lengths, strict=True)
        ]
        pairs = [(name, row) for name, own in zip(self.names, rows, strict=True) for row in own]
        return frame.set_axis(type(frame.columns).from_tuples(pairs, names=["record", "row"]))

    def of_record(self, record: int) -> Labels:
        return dataclasses.replace(self.each[record], states=self.states, residuals=self.residuals)

    def gather(self, results: Iterable[Any]) -> Any:
        """One result for each record, held as the records were."""
        return dict(zip(self.names, results, strict=True)) if self.is_dict else list(results)


def failure(status: Status, labels: Labels) -> str:
    """A status in words, with the record that it points to."""
    has_record = isinstance(labels, RecordLabels) and status.step >= 0
    return str(status) + (f" That step is {labels.row(int(status.step))}." if has_record else "")


@contextlib.contextmanager
def about(name: Hashable) -> Iterator[None]:
    """Names the record in an error."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"Record {name!r}: {error}") from None


def in_order(argument: str, value: Any, names: Sequence[Hashable]) -> list[Any]:
    """What belongs to each record, from a list or from a dict with the records' names."""
    if isinstance(value, Mapping):
        for name in (name for name in names if name not in value):
            raise ValueError(f"{argument} has nothing for record {name!r}. Give one item for each record.")
        return [value[name] for name in names]
    if not hasattr(value, "__len__") or frames.is_frame(value) or len(value) != len(names):
        raise ValueError(
            f"{argument} must be a list or dict with one item for each of the {len(names)} records."
        )
    return list(value)


def _end_to_end(*parts: Any) -> Any:
    return (jnp if any(isinstance(part, jax.core.Tracer) for part in parts) else np).concatenate(parts)


class Records(eqx.Module):
    """Several series of one model, of any lengths. It goes where `y` goes, and brings its own inputs.

    Each record starts afresh from the model's start. Results with a value for each row have the records' rows
    end to end, except that `filter`, `smooth` and `forecast` give a result for each record.

    Args:
        ys: A list or a dict of series, each as `y` is for `filter`.
        inputs: Their inputs, in a list or a dict likewise.
        own: Names of the parameters that each record has for itself. In `params`, give such a parameter one
            value, or one for each record along a leading axis. Results have that axis.
    """

    y: Float[Any, "rows channels"]
    inputs: PyTree
    own: tuple[str, ...] = eqx.field(static=True)
    labels: RecordLabels = eqx.field(static=True)

    def __init__(self, ys: Any, inputs: Any = None, *, own: str | Iterable[str] = ()) -> None:
        is_dict = isinstance(ys, Mapping)
        if not (is_dict or isinstance(ys, (list, tuple)) or getattr(ys, "ndim", 0) > 1) or frames.is_frame(
            ys
        ):
            raise TypeError(
                f"ys must be a list or a dict of series, not {type(ys).__name__}. For one long table, use "
                "Records.from_frame."
            )
        if not len(ys):
            raise ValueError("ys holds no record. Give at least one series.")
        names = tuple(ys) if is_dict else tuple(range(len(ys)))
        given = [None] * len(names) if inputs is None else in_order("inputs", inputs, names)
        read: list[tuple[Any, PyTree, Labels]] = []
        leaders: dict[Any, Any] = {}  # The first record of each form, since a bare array matches any names
        for name, y, u in zip(names, in_order("ys", ys, names), given, strict=True):
            with about(name):
                read.append(record := _read_record(y, u, name))
                form = (record[2].columns is None, *(any(own or ()) for own in named.headers(record[1])))
                leaders.setdefault(form, (record, name))
                for leader in leaders.values():
                    _check_like_first(record, *leader)
        series, rows_of_inputs, labels = zip(*read, strict=True)
        # Short records are padded, which about doubles them.
        arrays.check_room_for_readings(2 * sum(part.size for part in series), series[0].dtype)
        self.y, self.inputs = _end_to_end(*series), named.joined(_end_to_end, rows_of_inputs)
        self.own = (own,) if isinstance(own, str) else tuple(own)
        was_rounded, lengths = any(one.was_rounded for one in labels), tuple(map(len, series))
        columns = next((one.columns for one in labels if one.columns is not None), None)
        columns = labels[0].columns if self.y.shape[1] == 1 else columns
        self.labels = RecordLabels(columns, None, was_rounded, names, lengths, labels, is_dict)

    @classmethod
    def from_frame(
        cls, frame: Any, *, by: Any, y: Any, inputs: Any = None, own: str | Iterable[str] = ()
    ) -> "Records":
        """Records from one long pandas or polars table, in order of first appearance.

        Args:
            frame: The table, with each record's rows in order of time.
            by: The column or index level that tells the records apart, or a list of those.
            y: The observed column, or a list of them.
            inputs: The input columns. The model's functions read them as `u["force"]`, or as an array.
            own: As for `Records`.
        """
        if not (frames.is_frame(frame) and hasattr(frame, "columns")):
            raise TypeError(f"frame must be a pandas or polars DataFrame, not {type(frame).__name__}.")
        frame = _with_levels_as_columns(frame, by if isinstance(by, list) else [by])
        keys, observed = _columns(frame, "by", by), _columns(frame, "y", y)
        rows: dict[Hashable, list[int]] = {}
        for row, key in enumerate(zip(*(frame[column].to_list() for column in keys), strict=True)):
            if any(frames.is_missing(part) or part != part for part in key):
                raise ValueError(f"Row {row} of frame has no value in {by!r}. Name its record, or drop it.")
            rows.setdefault(key if isinstance(by, list) else key[0], []).append(row)

        def split(names: list[Any]) -> dict[Hashable, Any]:
            table = frame[names]
            return {name: getattr(table, "iloc", table)[own_rows] for name, own_rows in rows.items()}

        given = None if inputs is None else split(_columns(frame, "inputs", inputs))
        return cls(split(observed), given, own=own)

    @property
    def names(self) -> list[Hashable]:
        """The dict's keys, or the positions in the list."""
        return list(self.labels.names)

    @property
    def lengths(self) -> list[int]:
        """The rows in each record."""
        return list(self.labels.lengths)

    def __len__(self) -> int:
        return len(self.labels.names)

    def __str__(self) -> str:
        return tables.printable(
            f"{len(self):,} records of {min(self.lengths):,} to {max(self.lengths):,} rows and "
            f"{self.y.shape[-1]} channel(s)."
            + (f" Each has its own {', '.join(self.own)}." if self.own else "")
        )


def _with_levels_as_columns(frame: Any, names: list[Any]) -> Any:
    """The other levels stay as each record's index."""
    known = frame.index.names if hasattr(frame, "index") else ()
    levels = [name for name in names if name is not None and name in known and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _columns(frame: Any, argument: str, names: Any) -> list[Any]:
    names = names if isinstance(names, list) else [names]
    if not names:
        raise ValueError(f"{argument} names no column. Name at least one.")
    for name in (name for name in names if name not in frame.columns):
        levels = frame.index.names if argument == "by" and hasattr(frame, "index") else ()
        known = [str(column) for column in (*frame.columns, *filter(None, levels))]
        raise ValueError(
            f"{argument} names {name!r}, which is not in frame. {checks.suggestion(name, known)}"
        )
    return names


def _read_record(y: Any, inputs: PyTree, name: Hashable) -> tuple[Any, PyTree, Labels]:
    y, labels = arrays.read_observations(y, inputs is not None, record=f"Record {name!r}: ")
    y = (y if isinstance(y, jax.core.Tracer) else np.asarray(y)).reshape(len(y), -1)
    rows = arrays.read_inputs(inputs, len(y), arrays.default_dtype(), labels)
    return y, rows, arrays.with_input_index(labels, inputs)


def _check_like_first(
    record: tuple[Any, PyTree, Labels], first: tuple[Any, PyTree, Labels], name: Any
) -> None:
    (y, inputs, labels), (first_y, first_inputs, first_labels) = record, first
    # A lone column is often named after its record.
    is_named = y.shape[1] > 1 and None not in (labels.columns, first_labels.columns)
    if y.shape[1] != first_y.shape[1] or (is_named and labels.columns != first_labels.columns):
        raise ValueError(
            f"its channels are {labels.channels(y.shape[1])}, but record {name!r} has "
            f"{first_labels.channels(first_y.shape[1])}. Give all records the same channels in the same "
            "order, with NaN for one that was not measured."
        )
    shapes = [named.row_shapes(tree) for tree in (inputs, first_inputs)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"a row of its inputs has shape {shapes[0]}, but one of record {name!r} has {shapes[1]}. Give "
            "all records inputs of one form."
        )
    headers = [named.headers(tree) for tree in (inputs, first_inputs)]
    for own, wanted in zip(*headers, strict=True):
        if own and wanted and collections.Counter(own) != collections.Counter(wanted):
            raise ValueError(
                f"its inputs have the columns {list(own)}, but those of record {name!r} have {list(wanted)}. "
                "Give all records the same columns."
            )
