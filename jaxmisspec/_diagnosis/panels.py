"""What the figures of a diagnosis show. The page and matplotlib both draw from this."""

from typing import Any, NamedTuple

import numpy as np

from .fitter import Fit
from .performance import Performance
from .repair import Repair, fitted
from .terms import CURVES
from .verdict import standardized
from .vocabulary import Vocabulary

_POINTS, _MOST_CHANNELS, _LAGS = 200, 3, 30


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


def of_repair(repair: Repair, fit: Fit, index: int, words: Vocabulary) -> Panel:
    """The term against its variable, with two standard errors of its coefficient."""
    term, coefficient, shape = fitted(fit, index)
    rows, rug, y_label = fit.trace.after[fit.run.coverage.scored.any(axis=1)], np.zeros(0), "term"
    x, x_label = np.unique(fit.fitter.setting.ages), "row"
    if term.form == "coloured":
        x, x_label, y_label = np.arange(_LAGS + 1), "lag", "autocovariance"
        values = shape**x
    elif term.kind in ("noise", "offset"):
        values, y_label = (
            np.ones(len(x)),
            {"factor": "factor on the variance", "added": "variance"}.get(term.form, "term"),
        )
    elif term.kind == "jump":
        values = 1.0 * (x >= shape if term.form == "step" else x == shape)
    else:
        seen, is_line = rows[:, term.first] * rows[:, term.second], term.form == "product"
        x, rug = (
            np.linspace(seen.min(), seen.max(), _POINTS),
            np.quantile(seen, np.linspace(0, 1, _POINTS // 2)),
        )
        values = x if is_line else np.asarray(CURVES[term.form](x, 1, shape, term.rounding))
        x_label = repair.term if is_line else words.variable(term.first).text
    error = 2 * repair.stderr * np.abs(values) if np.isfinite(repair.stderr) else 0
    band = (x, coefficient * values - error, coefficient * values + error)
    title = f"{repair.kind.capitalize()} in {repair._place}"
    return Panel(title, x_label, y_label, [Line("", x, coefficient * values, "after")], band, rug)


def of_channels(
    stages: dict[str, Performance], fits: dict[str, Fit], outliers: Any, words: Vocabulary
) -> list[Panel]:
    """The residuals and the free run, for the channels whose residuals were the largest."""
    y = next(iter(fits.values())).fitter.setting.series.y
    rows, errors, panels = np.arange(len(y)), {stage: standardized(fit) for stage, fit in fits.items()}, []
    roles = dict(zip(fits, ("before", "after"), strict=True))
    worst = np.argsort(-np.nansum(next(iter(errors.values())) ** 2, axis=0), kind="stable")[:_MOST_CHANNELS]
    for channel in np.sort(worst):
        name, bad = words.equations[words.states + channel], outliers[:, channel]
        lines = [Line(stage, rows, errors[stage][:, channel], role) for stage, role in roles.items()]
        panels.append(Panel(f"Residuals of {name}", "row", "standard deviations", lines))
        lines = [Line("data", rows, np.where(bad, np.nan, y[:, channel]), "data")]
        lines += [
            Line(stage, rows, (y - stages[stage].free_run)[:, channel], role) for stage, role in roles.items()
        ]
        lines += [Line("outliers", rows[bad], y[bad, channel], "marks")] * bool(bad.any())
        panels.append(Panel(f"Free run of {name}", "row", name, lines))
        lines = [Line(stage, rows, stages[stage].free_run[:, channel], role) for stage, role in roles.items()]
        panels.append(Panel(f"Error of the free run of {name}", "row", name, lines))
    return panels


def y_range(panel: Panel) -> tuple[float, float]:
    """Where there are data, a run that diverges or a wild reading must not flatten them."""
    data = [line.y for line in panel.lines if line.role == "data"]
    values = np.concatenate(data or [*(line.y for line in panel.lines), *(panel.band or [0])[1:]])
    values = values[np.abs(values) < 1e100]
    if not len(values):
        return -1.0, 1.0
    low, high = (values.min(), values.max()) if data else (min(values.min(), 0), max(values.max(), 0))
    margin = (0.2 if data else 0.06) * (high - low) or 1.0
    return float(low - margin), float(high + margin)
