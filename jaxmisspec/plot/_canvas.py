"""Panels, time axes and text, shared by the figures."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import scipy.special

from .._base import checks, tables
from .._data.labels import optional_import

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#777777"
# For text that holds a user's names: "$" and "_" are then only characters.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

MOST_PANELS = 16
_LONGEST_NAME = 36
_MOST_TEXT_TICKS = 5


def pyplot() -> ModuleType:
    return optional_import("matplotlib.pyplot", "plot")


def check_result(argument: str, result: Any, kinds: tuple[type, ...], source: str) -> None:
    """Refuse what cannot be drawn: another type, a batch, or a failure."""
    if not isinstance(result, kinds):
        raise TypeError(f"{argument} must be the result of {source}, not {type(result).__name__}.")
    status = result.status  # type: ignore[attr-defined]
    if status.code.ndim:
        raise ValueError(f"{argument} is a batch. Take one with jax.tree.map(lambda a: a[i], result).")
    if status.failed:
        raise ValueError(f"{argument} failed, so there is nothing to draw. {status}")


def short(name: Any) -> str:
    text = tables.one_line(str(name))
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def normal_quantile(level: Any) -> float:
    """The half-width, in standard deviations, of the band that holds a share `level`."""
    return float(scipy.special.ndtri(0.5 + checks.probability("level", float(level)) / 2))


def choose(argument: str, wanted: Any, names: Sequence[str]) -> list[int]:
    """The positions of the names or positions that are wanted. None takes all, if they fit in a figure."""
    if wanted is None:
        if len(names) > MOST_PANELS:
            raise ValueError(
                f"{len(names)} panels would be too small to read. Choose some with {argument}=[...], by name "
                "or position."
            )
        return list(range(len(names)))
    positions = []
    for item in wanted if np.ndim(wanted) or isinstance(wanted, range) else [wanted]:
        if isinstance(item, (int, np.integer)) and str(item) not in names and 0 <= item < len(names):
            positions.append(int(item))
        else:
            positions.append(list(names).index(checks.one_of(argument, str(item), names)))
    if not positions:
        raise ValueError(f"{argument} is empty. Name at least one, or pass None for all.")
    return positions


def given_axes(axes: Any, count: int) -> tuple[Any, list[Any]]:
    flat = list(np.ravel(np.array(axes, dtype=object)))
    if not all(isinstance(ax, pyplot().Axes) for ax in flat):
        raise TypeError(f"axes must be one matplotlib Axes or a sequence of them, not {type(axes).__name__}.")
    if len(flat) < count:
        raise ValueError(f"This figure has {count} panels, but axes holds {len(flat)}. Give one for each.")
    return flat[0].figure.figure, flat[:count]  # The first `.figure` may be a subfigure.


def panels(
    axes: Any, count: int, size: tuple[float, float], columns: int | None = None, **shared: bool
) -> tuple[Any, list[Any]]:
    """A figure and its axes: the user's, or a new grid of panels of `size` inches."""
    if axes is not None:
        return given_axes(axes, count)
    columns = columns or (count if count <= 3 else math.ceil(math.sqrt(count)))
    rows = math.ceil(count / columns)
    inches = (max(columns * size[0], 6.4), max(rows * size[1] + 0.6, 3.2))
    figure, grid = pyplot().subplots(
        rows, columns, figsize=inches, layout="constrained", squeeze=False, **shared
    )
    for spare in range(count, rows * columns):
        grid.flat[spare].remove()
        grid.flat[spare - columns].tick_params(labelbottom=True)
    return figure, list(grid.flat[:count])


def legend(figure: Any, ax: Any, is_own_figure: bool) -> None:
    """Above a figure of ours, where it hides no data; otherwise inside the user's own axes."""
    handles, labels = ax.get_legend_handles_labels()
    if is_own_figure:
        figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    else:
        ax.legend(handles, labels, fontsize="small")


def time_axis(ax: Any, index: Any, rows: int, first: int = 0) -> np.ndarray:
    """Where each row stands on the x axis, which is labelled to match."""
    positions = first + np.arange(rows)
    title = "row" if index is None or index.name is None else short(index.name)
    if index is not None and hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if index is None:
        pass
    elif index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
        dates = optional_import("matplotlib.dates", "plot")
        index = optional_import("pandas", "pandas").DatetimeIndex(index)
        positions, title = index.tz_localize(None).to_numpy(), "" if index.name is None else title
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif index.dtype.kind == "m":
        positions, title = index.total_seconds().to_numpy(), "seconds"
    elif index.dtype.kind in "iuf" and index.is_monotonic_increasing:
        positions = index.to_numpy()
    else:
        ticks = np.unique(np.linspace(0, rows - 1, _MOST_TEXT_TICKS).astype(int))
        ax.set_xticks(positions[ticks], [short(index[tick]) for tick in ticks], **PLAIN)
    ax.set_xlabel(title, **PLAIN)
    return positions


def line(ax: Any, x: np.ndarray, y: Any, **style: Any) -> None:
    """A line, with a dot on each value that gaps leave alone and a line would not show."""
    is_there = np.pad(np.isfinite(y), 1)
    is_alone = is_there[1:-1] & ~is_there[:-2] & ~is_there[2:]
    dots = {"marker": ".", "markersize": 3, "markevery": is_alone} if is_alone.any() else {}
    ax.plot(x, y, **dots, **style)
