"""From a fit to its `Survey`, and to the `Estimate` of each of its terms."""

import numpy as np

from .._data.pool import Pool
from .._screening.survey import Parameter, Survey
from .._terms.estimate import Estimate
from .._terms.now import Now
from .equations import Inspection, equations_of
from .fitter import Fit
from .setting import shared_layout


class Surveyor:
    """The equations are read once, at the first fit. What they use and which are exact does not change."""

    def __init__(self, first: Fit, exact: list[int] | None) -> None:
        setting, is_used = first.setting, first.run.coverage.scored.any(axis=1)
        states = first.trace.predicted[:, : setting.extension.shape.states]
        self.inspection, given = (
            Inspection(setting, values, states, is_used) for values in (first.values, setting.series.values)
        )
        self.equations = equations_of(setting, self.inspection, given, states[is_used], exact)
        self.inputs = setting.columns_of(setting.series.inputs)

    def _parameters(self, fit: Fit) -> list[Parameter]:
        setting, program = fit.setting, fit.program
        layout, names = program.series.layout, shared_layout(program.series.layout).names
        origins = getattr(layout, "origins", np.arange(len(names)))[list(program.free)]
        precisions = np.sqrt(np.median(fit.disturbances.precisions, axis=0) + 1e-300)
        movable = {one.entry: k for k, one in enumerate(setting.extension.movable)}
        slopes, found = program.coordinates.slope(fit.point), []
        for own, entry in enumerate(setting.own_entries):
            places = np.flatnonzero(origins == entry)
            sizes = self.inspection.of_means[:, movable.get(own, -1)]
            if len(places) and sizes.any():
                effect = np.nan_to_num(np.sum(fit.scores.effects[:, :, places] / slopes[places], axis=2))
                may_differ = (
                    isinstance(program.series, Pool)
                    and program.series.layout.records > 1
                    and len(places) == 1
                    and "[" not in names[entry]
                )
                limits = tuple(program.coordinates.limits[:, places[0]].tolist())
                equation, value = int(np.argmax(sizes * precisions)), float(fit.vector[places].mean())
                found.append(
                    Parameter(own, names[entry], value, limits, equation, effect, own in movable, may_differ)
                )
        return found

    def __call__(self, fit: Fit) -> Survey:
        if "survey" not in fit.notes:
            setting = fit.setting
            fit.notes["survey"] = Survey(
                fit.scores,
                fit.linear,
                fit.disturbances,
                self.inputs,
                setting.clock,
                self.equations,
                self._parameters(fit),
                fit.runs_free,
            )
        return fit.notes["survey"]


def rows_of(fit: Fit) -> Now:
    """The rows of the data, as a term sees them."""
    setting, is_used = fit.setting, fit.run.coverage.scored.any(axis=1)
    n, layout = setting.extension.shape.states, fit.program.series.layout
    table = np.hstack([fit.trace.predicted[:, :n], setting.columns_of(setting.series.inputs)])[is_used]
    origins = getattr(layout, "origins", np.arange(len(fit.values)))
    means = np.bincount(origins, fit.values) / np.bincount(origins) if len(origins) else np.zeros(0)
    own = {place: float(means[entry]) for place, entry in enumerate(setting.own_entries)}
    return Now(
        table.T,
        n,
        count=setting.ages[is_used] * 1.0,
        time=setting.clock.time[is_used],
        parameters=own,
        is_continuous=setting.clock.is_continuous,
    )


def estimate_of(fit: Fit, index: int) -> Estimate:
    index, program = index % len(fit.terms), fit.program
    term, places, values = fit.terms[index], program.places[index], fit.numbers(index)
    if term._owns is not None:
        places = {"values": np.searchsorted(program.free, program.series.layout.find(term._owns, "own"))}
        values = {"values": fit.vector[places["values"]]}
    flat = np.concatenate(list(places.values()))

    def path() -> tuple[np.ndarray, np.ndarray]:
        return fit.disturbances.means[:, program.states_of(index)], fit.disturbances.variances[
            :, program.states_of(index)
        ]

    return Estimate(
        term, values, tuple(places), fit.covariance[np.ix_(flat, flat)], rows_of(fit), fit.setting.clock, path
    )
