"""The figure of a diagnosis."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.panels import Panel
from .._diagnosis import figures
from .._diagnosis.diagnosis import Diagnosis
from . import _canvas
from ._canvas import BLUE, GREY, PLAIN, RED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {"data": GREY, "before": RED, "after": BLUE}


def _draw(ax: Any, panel: Panel) -> None:
    low, high = panel.y_range()
    if panel.band is not None:
        ax.fill_between(*panel.band, color=BLUE, alpha=0.2, linewidth=0)
    for line in panel.lines:
        y = np.clip(line.y, low, high)
        if line.role == "marks":
            ax.plot(line.x, y, "k.", label=line.label, clip_on=False)
        else:
            _canvas.line(
                ax, line.x, y, color=_COLOURS[line.role], label=line.label, lw=2 if panel.band else 0.8
            )
    ax.plot(panel.rug, np.full(len(panel.rug), low), "|", color=GREY)
    ax.set_ylim(low, high)
    ax.set_title(
        panel.title if len(panel.title) < 50 else _canvas.short(panel.title), fontsize="medium", **PLAIN
    )
    ax.set_xlabel(_canvas.short(panel.x_label), **PLAIN)
    ax.set_ylabel(_canvas.short(panel.y_label), **PLAIN)
    if panel.lines[0].label:
        ax.legend(fontsize="small", ncols=len(panel.lines), loc="upper right")


def diagnosis(report: Diagnosis, *, axes: Any = None) -> "Figure":
    """Each repair, each view that rejected, and the states, the residuals and the free run, before and after.

    Args:
        report: The result of `diagnose`.
        axes: One for each panel of the page. None makes a new figure, and a wrong number is refused with the
            right one.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: The report is inconclusive.
        ImportError: matplotlib is not installed.
    """
    _canvas.pyplot()
    if not isinstance(report, Diagnosis):
        raise TypeError(f"report must be the result of diagnose, not {type(report).__name__}.")
    if report.verdict == "inconclusive":
        raise ValueError(f"report is inconclusive, so there is nothing to draw. {report.misfit}")
    panels = figures.every(report)
    figure, grid = _canvas.panels(axes, len(panels), (4.6, 2.8), columns=2 if len(panels) == 4 else 3)
    for ax, panel in zip(grid, panels, strict=True):
        _draw(ax, panel)
    return figure
