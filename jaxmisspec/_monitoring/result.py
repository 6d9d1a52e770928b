"""The result of `monitor`, and its summary."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base import tables
from .._base.status import Status
from .._data.labels import NO_LABELS, Labels, optional_import
from .episodes import Alarm, Episode, group
from .evidence import FAULTS
from .learning import on_length
from .monitor_state import MonitorState

_MOST_EPISODES_SHOWN = 20


class Monitoring(eqx.Module):
    """What the monitor saw in one batch of rows.

    Attributes:
        alarms: Whether each row raised an alarm.
        statistic: The evidence for a change at each row, in nats. It starts again after an alarm.
        threshold: The statistic that raises an alarm.
        outliers: The rows that `skip_outliers` took as missing, or in which a filter with `outliers`
            disbelieved a reading.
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
    _is_missing: Bool[np.ndarray, " rows"]
    _false_alarm_every: float = eqx.field(static=True)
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
    def episodes(self) -> list[Episode]:
        """The alarms of this batch, grouped so that a lasting fault is one episode."""
        return episodes_of([self])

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

    def _table(self, episodes: list[Episode]) -> str:
        columns: dict[str, list[Any]] = {"alarm": [self._when(e.first_alarm) for e in episodes]}
        if any(e.alarms > 1 for e in episodes):
            columns = {"first alarm": columns["alarm"]}
            columns["last alarm"] = [self._when(e.last_alarm) for e in episodes]
            columns["alarms"] = [f"{e.alarms:,}" for e in episodes]
        columns["began about"] = [self._when(e.onset) for e in episodes]
        columns["likely cause"] = [e.cause for e in episodes]
        columns["likeliest parameter"] = [e.parameter or "-" for e in episodes]
        return tables.table(list(columns), zip(*columns.values(), strict=True), most=_MOST_EPISODES_SHOWN)

    def __str__(self) -> str:
        episodes, alarms, skipped = self.episodes, int(np.sum(self.alarms)), int(np.sum(self.outliers))
        count = "No alarm" if not alarms else "1 alarm" if alarms == 1 else f"{alarms:,} alarms"
        heading = f"{count} in rows {self.first_row:,} to {int(self.state.rows) - 1:,}"
        if alarms > 1:
            heading += ", in 1 episode" if len(episodes) == 1 else f", in {len(episodes):,} episodes"
        parts = [f"{heading}." + (f" Skipped as outliers: {skipped:,}." if skipped else "")]
        if episodes:
            parts.append(self._table(episodes))
        if (baseline := self.state._tuning.baseline) is not None:
            caution = on_length(int(baseline.rows), self._false_alarm_every)
            parts.append(tables.paragraph(f"An alarm means a change from the baseline. {caution or ''}"))
        if not self.status.ok:
            parts.append(tables.paragraph(str(self.status)))
        return "\n\n".join(parts)


def episodes_of(batches: Sequence[Monitoring]) -> list[Episode]:
    """Over results that follow one another."""
    events = [event for batch in batches for event in batch.events]
    is_missing = np.concatenate([batch._is_missing for batch in batches])
    return group(events, is_missing, batches[0].first_row, batches[0]._false_alarm_every)
