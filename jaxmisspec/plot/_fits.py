"""Figures of fits: an objective along each parameter, and a study's estimates."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._correction.profile import Profile
from .._data.problem import Problem, read_problem
from .._model import parameters
from .._model.model import StateSpaceModel
from .._residuals.loss import loss
from .._study.study import Study
from . import _canvas
from ._canvas import BLUE, GREY, PLAIN, RED
from ._checks import intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID_POINTS = 61
_GRID_REACH = 0.5
_SHARE_OF_WAY_TO_BOUND = 0.95


def _default_grid(problem: Problem, entry: int) -> Float[np.ndarray, " points"]:
    value, (lower, upper) = problem.values[entry], problem.layout.limits[:, entry]
    reach = _GRID_REACH * abs(value) or 1
    below, above = (min(reach, _SHARE_OF_WAY_TO_BOUND * room) for room in (value - lower, upper - value))
    return np.linspace(value - below, value + above, _GRID_POINTS)


def _read_grids(problem: Problem, over: Any) -> list[tuple[int, Float[np.ndarray, " points"]]]:
    layout = problem.layout
    if not isinstance(over, Mapping):
        names = [over] if isinstance(over, str) else over
        if names is None:
            entries = list(parameters.select_free(problem.model, layout, None))
            _canvas.choose("over", None, [layout.names[entry] for entry in entries])
        else:
            entries = [entry for name in names for entry in layout.find(name, "over")]
        return [(entry, _default_grid(problem, entry)) for entry in entries]
    grids = []
    for name, values in over.items():
        grid = np.asarray(values, float)
        if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all():
            raise ValueError(
                f"over[{name!r}] must be two or more finite values, such as np.linspace(a, b, 50)."
            )
        grids += [(entry, np.sort(grid)) for entry in layout.find(name, "over")]
    return grids


def profile(
    model: StateSpaceModel | Profile,
    params: PyTree = None,
    y: Any = None,
    inputs: PyTree = None,
    *,
    over: str | Iterable[str] | Mapping[str, Any] | None = None,
    objective: str = "whiteness",
    axes: Any = None,
    **loss_options: Any,
) -> "Figure":
    """An objective along each parameter, with the others held as given. A cross marks where the filter fails.

    Args:
        model: The model. The result of `jaxmisspec.profile` in its place is drawn as by `intervals`.
        params: The values to move from.
        y: Observations, as for `filter`.
        inputs: Inputs, as for `filter`.
        over: `{name: values}`, or names alone, which move by up to half their value within their bounds.
            None takes all that the model does not freeze.
        objective: The objective, as for `loss`.
        axes: One for each parameter. None makes a new figure.
        **loss_options: `residual`, `lags`, `burn_in` and `method`, as for `loss`.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: The filter or the fit failed, a name is unknown, or `axes` has the wrong number of panels.
        ImportError: matplotlib is not installed.
    """
    _canvas.pyplot()
    if isinstance(model, Profile):
        return intervals(model, parameters=over, axes=axes)
    problem, _ = read_problem(model, params, y, inputs, None)
    layout, grids = problem.layout, _read_grids(problem, over)
    if not grids:
        raise ValueError("There is no parameter to move. Name one with over=.")
    is_entry = np.eye(len(problem.values), dtype=bool)
    points = np.concatenate(
        [np.where(is_entry[entry], grid[:, None], problem.values) for entry, grid in grids]
    )
    losses = jax.lax.map(
        lambda point: loss(
            model, layout.tree(point), problem.y, problem.inputs, objective=objective, **loss_options
        ),
        points.astype(problem.values.dtype),
    )
    curves = np.split(np.asarray(losses), np.cumsum([len(grid) for _, grid in grids])[:-1])
    if not np.isfinite(losses).any():
        raise ValueError(
            "The filter fails at every value, or each is out of bounds. `filter` gives the reason."
        )
    figure, panels = _canvas.panels(axes, len(grids), (3.6, 2.6))
    for ax, (entry, grid), curve in zip(panels, grids, curves, strict=True):
        failed, lowest = ~np.isfinite(curve), np.argmin(curve)
        _canvas.line(ax, grid, np.where(failed, np.nan, curve), color=BLUE)
        ax.axvline(problem.values[entry], color=RED, linestyle="--", linewidth=1, label="given")
        ax.plot(grid[lowest], curve[lowest], "o", color=BLUE, markersize=5, label="lowest")
        if failed.any():
            ax.plot(
                grid[failed], np.full(failed.sum(), 0.97), "x", color=GREY, transform=ax.get_xaxis_transform()
            )
        ax.locator_params(axis="x", nbins=5)
        ax.set_xlabel(_canvas.short(layout.names[entry]), **PLAIN)
        ax.set_ylabel("negative log-likelihood" if objective == "likelihood" else f'"{objective}" objective')
    _canvas.legend(figure, panels[0], axes is None)
    return figure


def _read_studies(result: Any) -> dict[Any, Study]:
    studies = dict(result) if isinstance(result, Mapping) and result else {None: result}
    for one in studies.values():
        if not isinstance(one, Study):
            raise TypeError(
                f"result must be the result of monte_carlo or a dict of them, not {type(one).__name__}."
            )
    if not any(one.converged.any() for one in studies.values()):
        raise ValueError("No fit converged, so there is nothing to draw. Print the study for the reason.")
    return studies


def _draw_boxes(ax: Any, name: str, studies: dict[Any, Study]) -> None:
    ticks, lines = [], {"color": BLUE}
    for position, (label, one) in enumerate(studies.items()):
        notes = [one.objective if label is None else _canvas.short(label)]
        if name in one.names:
            entry = one._layout.names.index(name)
            ax.boxplot(
                [one._records.estimate[one.converged, entry]],
                positions=[position],
                widths=0.5,
                manage_ticks=False,
                boxprops=lines,
                whiskerprops=lines,
                capprops=lines,
                medianprops=lines | {"linewidth": 2},
                flierprops={"marker": ".", "markersize": 3, "markeredgecolor": BLUE},
            )
            is_first = "true" not in ax.get_legend_handles_labels()[1]
            style = {"color": RED, "linestyles": "--", "linewidth": 1, "label": "true" if is_first else None}
            ax.hlines(one._truth[entry], position - 0.5, position + 0.5, **style)
            notes += [f"{one.failed:,} failed"] * (one.failed > 0)
            if np.isinf(one._records.stderr[one.converged, entry]).sum() > one.converged.sum() / 2:
                notes.append("unidentified")
        else:
            notes.append("frozen")
        ticks.append("\n".join(notes))
    ax.set_xticks(range(len(ticks)), ticks, **PLAIN)
    ax.set_xlim(-0.5, len(ticks) - 0.5)
    ax.set_title(_canvas.short(name), fontsize="medium", **PLAIN)


def study(result: Study | Mapping[Any, Study], *, parameters: Any = None, axes: Any = None) -> "Figure":
    """Box plots of a study's converged estimates around the truth. Failed fits are counted under each box.

    Args:
        result: The result of `monte_carlo`, or `{label: result}` to compare several.
        parameters: Names or positions of the free parameters to draw. None takes all.
        axes: One for each parameter. None makes a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: The filter or the fit failed, a name is unknown, or `axes` has the wrong number of panels.
        ImportError: matplotlib is not installed.
    """
    _canvas.pyplot()
    studies = _read_studies(result)
    names = list(dict.fromkeys(name for one in studies.values() for name in one.names))
    chosen = _canvas.choose("parameters", parameters, names)
    figure, panels = _canvas.panels(axes, len(chosen), (max(3, 1 + 1.0 * len(studies)), 2.7))
    for ax, position in zip(panels, chosen, strict=True):
        _draw_boxes(ax, names[position], studies)
    panels[0].set_ylabel("estimate")
    _canvas.legend(figure, panels[0], axes is None)
    return figure
