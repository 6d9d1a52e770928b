"""What a figure shows. The page of a report and matplotlib both draw from this."""

from typing import Any, NamedTuple

import numpy as np


class Line(NamedTuple):
    label: str
    x: Any
    y: Any
    role: str  # "data", "before", "after", or "marks" for dots


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    lines: list[Line]
    band: tuple[Any, Any, Any] | None = None  # x, lower, upper
    rug: Any = ()  # Where the data lie
    shows_zero: bool = True

    def y_range(self) -> tuple[float, float]:
        """Where there are data, a run that diverges or a wild reading must not flatten them."""
        data = [line.y for line in self.lines if line.role == "data"]
        values = np.concatenate(data or [*(line.y for line in self.lines), *(self.band or [0])[1:]])
        values = values[np.abs(values) < 1e100]
        if not len(values):
            return -1.0, 1.0
        low, high = values.min(), values.max()
        if self.shows_zero and not data:
            low, high = min(low, 0), max(high, 0)
        margin = (0.2 if data else 0.06) * (high - low) or 1.0
        return float(low - margin), float(high + margin)
