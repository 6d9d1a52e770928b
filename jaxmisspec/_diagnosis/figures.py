"""The figures of a diagnosis."""

import numpy as np

from .._base.panels import Line, Panel
from . import performance
from .account import Account
from .guards import states_moved

_MOST_CHANNELS, _MOST_STATES = 3, 3


def of_repairs(report: Account) -> list[Panel | None]:
    return [repair._picture and repair._picture() for repair in report.repairs]


def of_views(report: Account) -> tuple[list[Panel], list[Panel]]:
    """Each view that rejected: before the repairs, and at the end."""
    before = [seen.panel() for seen in report._outcome.first_seen]
    return [one._replace(title=f"{one.title}, unrepaired") for one in before], [
        seen.panel() for seen in report._outcome.seen
    ]


def of_states(report: Account) -> list[Panel]:
    """The smoothed states before and after the repairs, for those that moved most."""
    fits = {"fitted": report._outcome.unrepaired, "repaired": report._outcome.filtering}
    if not report.repairs:
        return []
    rows, panels = np.arange(len(report.outliers)), []
    for state in np.sort(np.argsort(-states_moved(*list(fits.values())[::-1]), kind="stable")[:_MOST_STATES]):
        lines = [
            Line(stage, rows, fit.disturbances.means[:, state], role)
            for (stage, fit), role in zip(fits.items(), ("before", "after"), strict=True)
        ]
        name = report._words.equations[state]
        panels.append(Panel(f"The smoothed {name}", "row", name, lines, shows_zero=False))
    return panels


def of_channels(report: Account) -> list[Panel]:
    """The residuals and the free run, for the channels whose residuals were the largest."""
    fits, y = dict(list(report._stages.items())[-2:]), report._outcome.final.setting.series.y
    roles, rows, panels = dict(zip(fits, ("before", "after"), strict=True)), np.arange(len(y)), []
    errors = {
        s: np.where(f.run.coverage.scored & ~f.outliers, f.run.residuals.tested, np.nan)
        for s, f in fits.items()
    }
    runs = {stage: performance.in_sample(fit).free_run for stage, fit in fits.items()}
    worst = np.argsort(-np.nansum(next(iter(errors.values())) ** 2, axis=0), kind="stable")[:_MOST_CHANNELS]
    for channel in np.sort(worst):
        name, bad = report._words.channels[channel], report.outliers[:, channel]
        lines = [Line(stage, rows, errors[stage][:, channel], role) for stage, role in roles.items()]
        panels.append(Panel(f"Residuals of {name}", "row", "standard deviations", lines))
        lines = [Line("data", rows, np.where(bad, np.nan, y[:, channel]), "data")]
        lines += [Line(stage, rows, (y - runs[stage])[:, channel], role) for stage, role in roles.items()]
        lines += [Line("outliers", rows[bad], y[bad, channel], "marks")] * bool(bad.any())
        panels.append(Panel(f"Free run of {name}", "row", name, lines))
        lines = [Line(stage, rows, runs[stage][:, channel], role) for stage, role in roles.items()]
        panels.append(Panel(f"Error of the free run of {name}", "row", name, lines))
    return panels


@np.errstate(all="ignore")
def every(report: Account) -> list[Panel]:
    before, after = of_views(report)
    return [*filter(None, of_repairs(report)), *before, *after, *of_states(report), *of_channels(report)]
