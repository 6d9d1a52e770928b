"""Figures of `detect`'s result."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from .._base import tables
from .._detection.detection import Detection
from .._detection.innovation_detection import InnovationDetection
from .._innovations.jacobians import NOISES
from . import _canvas
from ._canvas import BLUE, GREY, PLAIN, RED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SUSPECTS = 8


def _channels(detection: Detection) -> list[str]:
    return detection.labels.channels(detection.residuals.shape[1])


def _least_white(detection: Detection) -> list[int]:
    """The channels, from the worst in the Ljung-Box test to the best."""
    test = detection.ljung_box
    return np.lexsort((-np.asarray(test.statistic), np.asarray(test.p_value))).tolist()


def _draw_autocorrelations(ax: Any, channel: int, series: Sequence[tuple[Detection, str, str]]) -> None:
    longest = max((detection for detection, *_ in series), key=lambda d: len(d.autocorrelations))
    level = 1 - float(longest.level)
    band = _canvas.normal_quantile(level) * np.asarray(longest.autocorrelation_sds)[:, channel]
    edges, label = np.arange(len(band) + 1) + 0.5, f"{100 * level:g}% band of a right model"
    ax.use_sticky_edges = False
    ax.stairs(band, edges, baseline=-band, fill=True, color=GREY, alpha=0.2, linewidth=0, label=label)
    width = 0.7 / max(len(series), 2)
    for position, (detection, label, color) in enumerate(series):
        values = np.asarray(detection.autocorrelations)[:, channel]
        lags = np.arange(1, len(values) + 1) + width * (position - (len(series) - 1) / 2)
        ax.bar(lags, values, width, color=color, label=label)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_xlim(edges[0], edges[-1])
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="lag", ylabel="autocorrelation")


def autocorrelations(
    before: Detection, after: Detection | None = None, *, channels: Any = None, axes: Any = None
) -> "Figure":
    """The residuals' autocorrelations with their band, one panel for each channel.

    Args:
        before: The result of `detect` or `detect_innovations`.
        after: The result of `detect` at the corrected parameters, to draw beside it.
        channels: Names or positions of the channels to draw. None takes all, or the 16 least white.
        axes: One for each channel. None makes a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: The filter or the fit failed, a name is unknown, or `axes` has the wrong number of panels.
        ImportError: matplotlib is not installed.
    """
    _canvas.pyplot()
    _canvas.check_result("before", before, (Detection,), "detect")
    names, series = _channels(before), [(before, f"residuals ({tables.p_text(before.p_value)})", BLUE)]
    if after is not None:
        _canvas.check_result("after", after, (Detection,), "detect at the corrected parameters")
        if len(_channels(after)) != len(names):
            raise ValueError("before and after have different channels. Run detect on the same y for both.")
        series = [
            (before, f"before ({tables.p_text(before.p_value)})", RED),
            (after, f"after ({tables.p_text(after.p_value)})", BLUE),
        ]
    worst = sorted(_least_white(before)[: _canvas.MOST_PANELS])
    chosen = worst if channels is None else _canvas.choose("channels", channels, names)
    figure, panels = _canvas.panels(axes, len(chosen), (3.3, 2.1), sharex=True, sharey=True)
    for ax, channel in zip(panels, chosen, strict=True):
        _draw_autocorrelations(ax, channel, series)
        ax.set_title(_canvas.short(names[channel]), fontsize="medium", **PLAIN)
        if axes is None and not ax.get_subplotspec().is_first_col():
            ax.set_ylabel("")
        if axes is None and not ax.xaxis.get_tick_params().get("labelbottom", True):
            ax.set_xlabel("")
    if axes is None and channels is None and len(chosen) < len(names):
        figure.supxlabel(f"The {len(chosen)} least white of {len(names)} channels", fontsize="medium")
    _canvas.legend(figure, panels[0], axes is None)
    return figure


def _draw_residuals(ax: Any, detection: Detection, channel: int, limit: float) -> None:
    values = np.asarray(detection.residuals)[:, channel]
    ax.axhspan(-limit, limit, color=GREY, alpha=0.2, linewidth=0)
    times, is_outlier = (
        _canvas.time_axis(ax, detection.labels.index, len(values)),
        detection.outliers[:, channel],
    )
    _canvas.line(ax, times, values, color=BLUE, linewidth=0.7)
    if is_outlier.any():
        ax.plot(times[is_outlier], values[is_outlier], "x", color="black", markersize=4, label="outlier")
        ax.legend(loc="upper right", fontsize="small")
    ax.set_ylabel("standard deviations")


def _draw_innovation_size(ax: Any, detection: Detection) -> None:
    nis = detection.nis
    counts = np.maximum(np.asarray(nis.counts), 1)
    times = _canvas.time_axis(ax, detection.labels.index, len(counts))
    lower, upper = (np.where(np.asarray(nis.counts) > 0, bound / counts, np.nan) for bound in nis.row_bounds)
    # A row with no data takes its neighbours' bounds, or gaps would shred the band.
    known = np.isfinite(upper)
    ax.fill_between(times[known], lower[known], upper[known], step="mid", color=GREY, alpha=0.2, linewidth=0)
    ax.plot(times, np.asarray(nis.values) / counts, ".", color=BLUE, markersize=2)
    ax.set_ylabel("NIS per channel")
    low, high = nis.bounds
    ax.set_title(f"Normalised innovation squared: mean {nis.mean:.3g}, expected {low:.3g} to {high:.3g}")


def _draw_quantiles(ax: Any, detection: Detection, channel: int) -> None:
    values = np.asarray(detection.residuals)[:, channel]
    values = np.sort(values[~np.isnan(values)])
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1)
    ax.plot(
        scipy.special.ndtri((np.arange(len(values)) + 0.5) / len(values)),
        values,
        ".",
        color=BLUE,
        markersize=3,
    )
    ax.set(xlabel="normal quantile", ylabel="residual")
    ax.set_title(f"Normality: {tables.p_text(detection.normality.p_value[channel])}")


def _draw_suspects(ax: Any, detection: Detection, limit: float) -> None:
    scores = np.asarray(detection.scores)
    order = np.argsort(-np.abs(scores), kind="stable")[:_MOST_SUSPECTS]
    names = [*(_canvas.short(detection.names[entry]) for entry in order), *NOISES]
    colors = [RED if detection.misspecified else BLUE] * len(order) + [GREY] * len(NOISES)
    ax.axvspan(-limit, limit, color=GREY, alpha=0.2, linewidth=0)
    ax.barh(range(len(names)), [*scores[order], *np.asarray(detection.noise_scores)], 0.6, color=colors)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(range(len(names)), names, **PLAIN)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="score: too low ← → too high", title="Suspects")


def _draw_channel_sizes(ax: Any, detection: InnovationDetection) -> None:
    shown = np.sort(np.argsort(np.asarray(detection.variance_p_value), kind="stable")[:_MOST_SUSPECTS])
    ratios, counts = np.asarray(detection.variance_ratio)[shown], detection._counts[shown]
    tail, places = float(detection.level) / 2, np.arange(len(shown))
    lower, upper = (scipy.special.chdtri(counts, share) / counts for share in (1 - tail, tail))
    ax.barh(places, upper - lower, 0.8, lower, color=GREY, alpha=0.2)
    ax.scatter(ratios, places, color=[RED if odd else BLUE for odd in (ratios < lower) | (ratios > upper)])
    ax.axvline(1, color="black", linewidth=0.6)
    ax.use_sticky_edges = False
    ax.set_yticks(places, [_canvas.short(_channels(detection)[channel]) for channel in shown], **PLAIN)
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel="mean square over the filter's variance", title="Variances")


def diagnostics(detection: Detection, *, channel: str | int | None = None, axes: Any = None) -> "Figure":
    """Five panels: the residuals, the normalised innovation squared, autocorrelations, normality, suspects.

    Grey marks where a right model stays, at the level of the test. A log has no suspects, so its last panel
    shows each channel's variance.

    Args:
        detection: The result of `detect` or `detect_innovations`.
        channel: The name or position of the channel whose residuals are drawn. None takes the one that
            does worst in the Ljung-Box test.
        axes: Five axes. None makes a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: The filter or the fit failed, a name is unknown, or `axes` has the wrong number of panels.
        ImportError: matplotlib is not installed.
    """
    pyplot = _canvas.pyplot()
    _canvas.check_result("detection", detection, (Detection,), "detect")
    names, limit = _channels(detection), _canvas.normal_quantile(1 - detection.level)
    candidates = _least_white(detection) if channel is None else _canvas.choose("channel", [channel], names)
    shown = candidates[0]
    if axes is None:
        figure, named = pyplot.subplot_mosaic(
            "aa;bb;cd;ee", figsize=(9, 8.5), height_ratios=(1, 1, 1.3, 1.1), layout="constrained"
        )
        panels = [named[key] for key in "abcde"]
        verdict = detection._verdicts[bool(detection.misspecified)]
        figure.suptitle(f"{verdict} ({tables.p_text(detection.p_value)})")
    else:
        figure, panels = _canvas.given_axes(axes, 5)
    _draw_residuals(panels[0], detection, shown, limit)
    which = f", the least white of {len(names)} channels" if channel is None and len(names) > 1 else ""
    panels[0].set_title(f"Residuals of {_canvas.short(names[shown])}{which}", **PLAIN)
    _draw_innovation_size(panels[1], detection)
    _draw_autocorrelations(panels[2], shown, [(detection, "residuals", BLUE)])
    panels[2].set_title(f"Ljung-Box: {tables.p_text(detection.ljung_box.p_value[shown])}")
    _draw_quantiles(panels[3], detection, shown)
    if isinstance(detection, InnovationDetection):
        _draw_channel_sizes(panels[4], detection)
    else:
        _draw_suspects(panels[4], detection, limit)
    for ax in panels:
        ax.title.set_fontsize("medium")
    return figure
