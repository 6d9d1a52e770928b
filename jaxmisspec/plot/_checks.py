"""Figures that check a fit: its predictions, and its profile likelihoods."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._correction.profile import Profile
from .._data.records import RecordLabels
from .._validation.validate import Validation
from . import _canvas
from ._canvas import BLUE, GREY, PLAIN, RED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_RECORDS_MARKED = 40
# A side that stays open runs on for many e-folds, of which a figure shows this many times the other side.
_OPEN_REACH = 20


def validation(result: Validation, *, channels: Any = None, axes: Any = None) -> "Figure":
    """The predictions and their 95% band against the data. Lines part the records.

    Args:
        result: The result of `validate`.
        channels: Names or positions of the channels to draw. None takes all.
        axes: One for each channel. None makes a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: The filter or the fit failed, a name is unknown, or `axes` has the wrong number of panels.
        ImportError: matplotlib is not installed.
    """
    _canvas.pyplot()
    _canvas.check_result("result", result, (Validation,), "validate")
    y, labels = np.asarray(result.y), result.labels
    if result.errors.shape != y.shape:  # A residual of its own is drawn about zero.
        y, widths = np.asarray(result.errors), _canvas.normal_quantile(0.95) * np.asarray(result.sds)
        centre, band = np.zeros_like(y), np.stack([-widths, widths])
    else:
        centre, band = np.asarray(result.predictions), np.asarray(result.interval())
    names, is_known = labels.channels(y.shape[1]), np.isfinite(band).all(axis=0)
    predictions, band = (np.where(is_known, values, np.nan) for values in (centre, band))
    chosen = _canvas.choose("channels", channels, names)
    figure, panels = _canvas.panels(axes, len(chosen), (9, 2.4), 1, sharex=True)
    kind = "free run" if result.horizon is None else f"{result.horizon} row(s) ahead"
    for ax, channel in zip(panels, chosen, strict=True):
        times, mean = _canvas.time_axis(ax, labels.index, len(y)), predictions[:, channel]
        _canvas.line(ax, times, y[:, channel], color=GREY, linewidth=1, label="data")
        _canvas.line(ax, times, mean, color=BLUE, linewidth=1, label=kind)
        ax.fill_between(times, *band[:, :, channel], color=BLUE, alpha=0.2, linewidth=0, label="95% band")
        if isinstance(labels, RecordLabels) and len(labels.names) <= _MOST_RECORDS_MARKED:
            for start in labels.starts[1:]:
                ax.axvline(start - 0.5, color="black", linewidth=0.5)
        title = f"{_canvas.short(names[channel])}: RMSE {float(result.rmse[channel]):.3g}"
        ax.set_title(title, fontsize="medium", **PLAIN)
    _canvas.legend(figure, panels[0], axes is None)
    return figure


def intervals(result: Profile, *, parameters: Any = None, axes: Any = None) -> "Figure":
    """Each profile likelihood with its interval, beside the parabola that a standard error assumes.

    Args:
        result: The result of `profile`.
        parameters: Names or positions of the parameters to draw. None takes all.
        axes: One for each parameter. None makes a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: The filter or the fit failed, a name is unknown, or `axes` has the wrong number of panels.
        ImportError: matplotlib is not installed.
    """
    _canvas.pyplot()
    _canvas.check_result("result", result, (Profile,), "profile")
    chosen, columns = _canvas.choose("parameters", parameters, result.names), result._columns()
    figure, panels = _canvas.panels(axes, len(chosen), (3.6, 2.6))
    for ax, position in zip(panels, chosen, strict=True):
        name, estimate = result.names[position], columns["estimate"][position]
        values, deviances = result.curves[name]
        limits = np.array([columns["lower"][position], columns["upper"][position]])
        distances = np.abs(limits - estimate)
        reach = _OPEN_REACH * (distances[np.isfinite(distances)].max(initial=0) or abs(estimate) or 1)
        is_shown = np.abs(values - estimate) <= reach
        grid = np.linspace(values[is_shown].min(), values[is_shown].max(), 200)
        stderr = float(result.fit._stderr[result._over[position]])
        ax.plot(values[is_shown], deviances[is_shown], color=BLUE, marker=".", markersize=4, label="profile")
        ax.plot(
            grid,
            ((grid - estimate) / stderr) ** 2,
            color=GREY,
            linestyle=":",
            label="from the standard error",
        )
        ends = np.clip(limits, grid[0], grid[-1])
        ax.plot(ends, [result.threshold] * 2, color=RED, label=f"{100 * result.level:g}% interval")
        ax.set_ylim(0, 1.6 * result.threshold)
        ax.locator_params(axis="x", nbins=5)
        ax.set_xlabel(_canvas.short(name), **PLAIN)
    panels[0].set_ylabel("deviance")
    _canvas.legend(figure, panels[0], axes is None)
    return figure
