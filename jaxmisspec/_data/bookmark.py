"""What a stream's state recalls of its labels, and the check that the next rows go on from there."""

import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.status import DataWarning, warn
from . import alignment, times
from .labels import Labels
from .problem import Problem
from .times import Times


@dataclasses.dataclass(frozen=True)
class Bookmark:
    """A static field of a state, which adds no leaf. Files hold its fields: never rename one.

    The times take no part in comparisons, or each call would give a state of another pytree structure. So
    JAX or a template may hand a state the times of another, and they count only where `owner` matches.
    """

    channels: tuple[str, ...] | None = None
    kind: str = dataclasses.field(default="", compare=False)
    dtype: str = dataclasses.field(default="", compare=False)
    ticks: tuple[tuple[int, ...], ...] = dataclasses.field(default=(), compare=False)
    last: str = dataclasses.field(default="", compare=False)
    owner: int = dataclasses.field(default=0, compare=False)

    def times_of(self, arrays: Sequence[Any]) -> Times | None:
        """The times of the last rows, if they belong to the state that has these arrays."""
        if not self.ticks or self.owner != _checksum(arrays):
            return None
        values, local = np.array(self.ticks, np.int64).view(self.dtype)
        return Times(self.kind, values, local)


NO_BOOKMARK = Bookmark()
# In saved files. The number is the version of this part.
SAVED_AS = {"bookmark-1": Bookmark}


def _checksum(arrays: Sequence[Any]) -> int:
    return zlib.crc32(b"".join(np.asarray(array).tobytes() for array in arrays))


def _channels(labels: Labels) -> tuple[str, ...] | None:
    """None for a lone column, which is often named after its batch."""
    if labels.columns is None or len(labels.columns) < 2:
        return None
    return tuple(str(column).strip() for column in labels.columns)


def in_earlier_order(mark: Bookmark, problem: Problem, labels: Labels) -> tuple[Problem, Labels]:
    """With the channels in the order that the stream began with."""
    own, earlier = _channels(labels), mark.channels
    if own is None or earlier is None or own == earlier or len(own) != len(earlier):
        return problem, labels
    if set(own) == set(earlier) and len(set(own)) == len(own):
        order = [own.index(name) for name in earlier]
        columns = tuple((labels.columns or ())[place] for place in order)
        return problem._replace(y=problem.y[:, order]), dataclasses.replace(labels, columns=columns)
    fault = f"y has the columns {list(own)}, but the earlier rows had {list(earlier)}."
    if any(name != other and name in earlier for name, other in zip(own, earlier, strict=True)):
        raise ValueError(f"{fault} Give the same columns, with NaN for one that was not measured.")
    if tuple(map(str, range(len(own)))) not in (own, earlier):  # A frame of a bare array has no names.
        warn(f"{fault} They are matched by position. Rename them, or pass y.to_numpy().", DataWarning)
    return problem, labels


def check_follows(mark: Bookmark, arrays: Sequence[Any], labels: Labels, has_inputs: bool) -> Times | None:
    """Point out rows that repeat earlier ones or skip some. Gives the times of the stream's last rows."""
    index = labels.clock
    readings = times.readings(index)
    if len(readings) != 1:
        return None
    own, earlier = readings[0], mark.times_of(arrays)
    recent = own.part(slice(-alignment.ROWS_RECALLED, None))
    if earlier is None or (both := earlier.followed_by(own.part(slice(alignment.ROWS_RECALLED)))) is None:
        return recent
    seam = len(earlier.values)
    if both.part(slice(seam - 1, seam + 1)).disorder():
        warn(
            f"These rows begin at {index[0]}, but the state has taken in rows up to {mark.last}. They are "
            "taken as the next rows. Drop those that it has seen, or pass the state from before them.",
            DataWarning,
        )
        return recent
    holes = both.holes() if both.disorder() is None and labels.index is not None else []
    # Steps that the inputs give are often all uneven.
    if seam in holes and not (has_inputs and len(holes) > 1):
        alignment.point_out_hole("The stream", mark.last, index[0], has_inputs)
    return recent if len(own.values) >= alignment.ROWS_RECALLED else both


def moved_to(mark: Bookmark, arrays: Sequence[Any], labels: Labels, recent: Times | None) -> Bookmark:
    """The bookmark of the state that has these arrays, after these rows."""
    channels = mark.channels or _channels(labels)
    if recent is None:
        return NO_BOOKMARK if channels is None else Bookmark(channels)
    pair = np.stack(recent.part(slice(-alignment.ROWS_RECALLED, None))[1:3])
    ticks = tuple(map(tuple, pair.view(np.int64).tolist()))
    return Bookmark(channels, recent.kind, pair.dtype.str, ticks, str(labels.clock[-1]), _checksum(arrays))
