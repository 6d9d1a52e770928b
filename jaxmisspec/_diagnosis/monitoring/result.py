"""The result of `monitor`, and its summary."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core import tables
from ..._core.labels import NO_LABELS, Labels, optional_import
from ..._core.status import Status
from .evidence import FAULTS
from .state import MonitorState

_MOST_ALARMS_SHOWN = 20


class Alarm(NamedTuple):
    """One alarm. Rows count from 0 at the first row that the monitor ever took in.

    Attributes:
        row: The row that raised it.
        onset: The row at which the change is estimated to have begun. It may lie in an earlier batch.
        parameter: The free parameter that explains the change best; None if there is none.
        cause: The likeliest change in words: "gamma fell", say, or "mean of y rose" where a fault in the
            residuals explains it clearly better than any parameter.
    """

    row: int
    onset: int
    parameter: str | None
    cause: str


class Monitoring(eqx.Module):
    """What the monitor saw in one batch of rows.

    Attributes:
        alarms: Whether each row raised an alarm.
        statistic: The evidence for a change at each row, in nats. It starts again after an alarm.
        threshold: The statistic that raises an alarm.
        outliers: The rows that `skip_outliers` took as missing.
        state: Pass it in with the next rows.
        status: Names the first row of this batch at which the filter failed. Such rows are passed over.
        names: The free parameters.
    """

    alarms: Bool[np.ndarray, " rows"]
    statistic: Float[np.ndarray, " rows"]
    threshold: Float[np.ndarray, ""]
    outliers: Bool[np.ndarray, " rows"]
    state: MonitorState
    status: Status
    _causes: Int[np.ndarray, " rows"]
    _parameters: Int[np.ndarray, " rows"]
    _ages: Int[np.ndarray, " rows"]
    names: tuple[str, ...] = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=NO_LABELS)

    @property
    def first_row(self) -> int:
        """How many rows came before this batch."""
        return int(self.state.rows) - len(self.alarms)

    @property
    def events(self) -> list[Alarm]:
        """The alarms of this batch, each with its onset and its likely cause."""
        channels = [*self.labels.channels(len(self.state._memory.residuals)), "all channels"]
        causes = [f"{name} {way}" for name in self.names for way in ("fell", "rose")]
        causes += [f"{moment} of {channel} {way}" for channel in channels for moment, way in FAULTS]
        return [
            Alarm(
                self.first_row + row,
                self.first_row + row + 1 - int(self._ages[row]),
                self.names[self._parameters[row] // 2] if self.names else None,
                causes[self._causes[row]],
            )
            for row in np.flatnonzero(self.alarms).tolist()
        ]

    @property
    def suspects(self) -> list[str | None]:
        """The likely parameter of each alarm."""
        return [event.parameter for event in self.events]

    def to_frame(self) -> Any:
        """The statistic, the alarms and their onsets and causes, as a pandas frame on the index of `y`."""
        pandas = optional_import("pandas", "pandas")
        events = pandas.DataFrame(self.events, columns=Alarm._fields).astype({"row": int, "onset": "Int64"})
        frame = events.set_index("row").reindex(self.first_row + np.arange(len(self.alarms)))
        for title, column in (
            ("outlier", self.outliers),
            ("alarm", self.alarms),
            ("statistic", self.statistic),
        ):
            frame.insert(0, title, np.asarray(column))
        return frame if self.labels.index is None else frame.set_axis(self.labels.index)

    def _when(self, row: int) -> str:
        if self.labels.index is None or row < self.first_row:
            return f"row {row}"
        return str(self.labels.index[row - self.first_row]).removesuffix(" 00:00:00")

    def __str__(self) -> str:
        events, skipped = self.events, int(np.sum(self.outliers))
        count = "No alarm" if not events else "1 alarm" if len(events) == 1 else f"{len(events):,} alarms"
        heading = f"{count} in rows {self.first_row:,} to {int(self.state.rows) - 1:,}."
        parts = [heading + (f" Skipped as outliers: {skipped:,}." if skipped else "")]
        if events:
            rows = ([self._when(e.row), self._when(e.onset), e.cause, e.parameter or "-"] for e in events)
            header = ["alarm", "began about", "likely cause", "likeliest parameter"]
            parts.append(tables.table(header, rows, most=_MOST_ALARMS_SHOWN))
        if not self.status.ok:
            parts.append(tables.paragraph(str(self.status)))
        return "\n\n".join(parts)
