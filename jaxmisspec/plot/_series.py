"""Figures over time: the states, and the monitor's trace."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._filtering.filter import Filtered
from .._filtering.forecast import Forecast
from .._filtering.smoother import Smoothed
from .._monitoring import Monitoring
from .._monitoring.result import episodes_of
from . import _canvas
from ._canvas import BLUE, GREY, PLAIN, RED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERBS = {Filtered: "filtered", Smoothed: "smoothed", Forecast: "forecast"}
_MOST_STACKED = 4
_MOST_CAUSES_WRITTEN = 12


def states(
    result: Filtered | Smoothed | Forecast,
    *,
    truth: Any = None,
    level: float = 0.95,
    names: Sequence[str] | None = None,
    states: Any = None,
    axes: Any = None,
) -> "Figure":
    """Each state's mean with its band. Rows at which a diffuse start leaves it unknown are blank.

    The rows in which `filter` took a reading for an outlier are marked.

    Args:
        result: The result of `filter`, `smooth` or `forecast`.
        truth: The true states, such as a simulation's, to draw over it.
        level: The share of the state's law that the band holds.
        names: A name for each state. None takes the model's `state_names`.
        states: Names or positions of the states to draw. None takes all.
        axes: One for each state. None makes a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: The filter or the fit failed, a name is unknown, or `axes` has the wrong number of panels.
        ImportError: matplotlib is not installed.
    """
    _canvas.pyplot()
    _canvas.check_result("result", result, tuple(_VERBS), "filter, smooth or forecast")
    means, quantile = np.asarray(result.means), _canvas.normal_quantile(level)
    rows, count = means.shape
    names = (
        result.labels.state_names(count) if names is None else [str(name) for name in np.atleast_1d(names)]
    )
    if len(names) != count:
        raise ValueError(f"names holds {len(names)} names, but there are {count} states. Give one for each.")
    if truth is not None:
        truth = np.asarray(truth, float)
        if truth.shape != means.shape and (count, truth.shape) != (1, (rows,)):
            raise ValueError(f"truth has shape {truth.shape}, but the states have {means.shape}. Match them.")
    widths = quantile * np.sqrt(np.maximum(np.diagonal(np.asarray(result.covs), axis1=1, axis2=2), 0))
    means = np.where(np.isfinite(widths), means, np.nan)
    chosen = _canvas.choose("states", states, names)
    layout = ((9, 1.9), 1) if len(chosen) <= _MOST_STACKED else ((4, 1.9), None)
    figure, panels = _canvas.panels(axes, len(chosen), *layout, sharex=True)
    is_ahead = isinstance(result, Forecast) and result.labels.index is None
    is_outlier: Any = np.zeros(rows, bool)
    if isinstance(result, Filtered):
        is_outlier = (np.asarray(result.outlier_probabilities) > 0.5).any(axis=1)
    for ax, state in zip(panels, chosen, strict=True):
        times = _canvas.time_axis(ax, result.labels.index, rows, first=int(is_ahead))
        mean, width = means[:, state], widths[:, state]
        _canvas.line(ax, times, mean, color=BLUE, linewidth=1, label=_VERBS[type(result)])
        band = f"{100 * level:g}% band"
        ax.fill_between(times, mean - width, mean + width, color=BLUE, alpha=0.25, linewidth=0, label=band)
        if truth is not None:
            _canvas.line(
                ax, times, truth.reshape(rows, count)[:, state], color=RED, linewidth=0.8, label="true"
            )
        if is_outlier.any():
            ax.plot(times[is_outlier], mean[is_outlier], "x", color="black", markersize=4, label="outlier")
        ax.set_title(_canvas.short(names[state]), fontsize="medium", **PLAIN)
        if is_ahead:
            ax.set_xlabel("steps ahead")
        if axes is None and not ax.xaxis.get_tick_params().get("labelbottom", True):
            ax.set_xlabel("")
    _canvas.legend(figure, panels[0], axes is None)
    return figure


def _read_batches(result: Any) -> list[Monitoring]:
    batches = list(result) if isinstance(result, (list, tuple)) and result else [result]
    for batch in batches:
        if not isinstance(batch, Monitoring):
            raise TypeError(
                f"result must be the result of monitor or a list of them, not {type(batch).__name__}."
            )
    if any(int(a.state.rows) != b.first_row for a, b in itertools.pairwise(batches)):
        raise ValueError("The results do not follow one another. Give every batch, in order.")
    return batches


def monitor(result: Monitoring | Sequence[Monitoring], *, axes: Any = None) -> "Figure":
    """The monitor's statistic and threshold. Each episode is shaded from its onset, and a few are named.

    Args:
        result: The result of `monitor`, or a list of results that follow one another.
        axes: One axes. None makes a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: The filter or the fit failed, a name is unknown, or `axes` has the wrong number of panels.
        ImportError: matplotlib is not installed.
    """
    _canvas.pyplot()
    batches = _read_batches(result)
    first, threshold = batches[0].first_row, float(batches[0].threshold)
    # A gross fault goes far past the threshold, and would flatten the rest.
    statistic = np.minimum(np.concatenate([batch.statistic for batch in batches]), 1.15 * threshold)
    indexes = [batch.labels.index for batch in batches]
    index = None if any(index is None for index in indexes) else indexes[0].append(indexes[1:])
    figure, (ax,) = _canvas.panels(axes, 1, (9, 3))
    times = _canvas.time_axis(ax, index, len(statistic), first)
    _canvas.line(ax, times, statistic, color=BLUE, linewidth=0.8, label="statistic")
    ax.axhline(threshold, color="black", linestyle="--", linewidth=0.8, label="threshold")
    episodes, rows = episodes_of(batches), np.flatnonzero(np.concatenate([b.alarms for b in batches]))
    if episodes:
        ax.plot(times[rows], statistic[rows], "o", color=RED, markersize=4, label="alarm")
    written = -np.inf
    for episode in episodes:
        label, row = "since its onset" if episode is episodes[0] else None, episode.first_alarm - first
        span = times[max(episode.onset - first, 0)], times[episode.last_alarm - first]
        ax.axvspan(*span, color=RED, alpha=0.12, linewidth=0, label=label)
        # Names are written only where they have room.
        if len(episodes) <= _MOST_CAUSES_WRITTEN and row - written > len(statistic) / 50:
            place = {"xycoords": ("data", "axes fraction"), "rotation": 90, "ha": "right", "va": "top"}
            ax.annotate(_canvas.short(episode.cause), (times[row], 0.98), fontsize="small", **place, **PLAIN)
            written = row
    skipped = np.concatenate([batch.outliers for batch in batches])
    if skipped.any():
        ax.plot(times[skipped], statistic[skipped], "x", color=GREY, markersize=4, label="outlier skipped")
    ax.set(ylim=(0, (1.25 if written < 0 else 1.9) * threshold), ylabel="evidence of a change (nats)")
    _canvas.legend(figure, ax, axes is None)
    return figure
