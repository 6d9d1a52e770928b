"""The views that a verdict rests on. Each is a score test on a pass that has been made already."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from .._base.panels import Line, Panel
from .._residuals import patterns
from .._screening.score_tests import Regression, log_tail
from .._screening.survey import LONGEST_DELAY, Parameter, Survey
from .._terms.vocabulary import Vocabulary
from .fitter import Fit

_LAGS, _BINS, _MOST_VARIABLES = 10, 12, 32
_CLEAR = 3.5  # Standard deviations


class Sight(NamedTuple):
    """One test within a view."""

    log_p: float
    sentence: Callable[[], str]
    panel: Callable[[], Panel]


class Seen(NamedTuple):
    view: str
    log_p: float  # Allowing for all that the view tried
    sentence: str
    panel: Callable[[], Panel]


def _log_p(regression: Regression) -> float:
    statistic, degrees, _ = regression.solved()
    return log_tail(statistic, degrees) if degrees else 0.0


def _panel(title: str, x_label: str, y_label: str, x: np.ndarray, y: np.ndarray, limit: Any = None) -> Panel:
    band = None if limit is None else (x, -np.broadcast_to(limit, x.shape), np.broadcast_to(limit, x.shape))
    return Panel(title, x_label, y_label, [Line("", x, y, "before")], band)


def _binned(values: np.ndarray, against: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bin's place, its mean, and its count."""
    edges = np.quantile(
        against, np.linspace(0, 1, min(_BINS, max(len(values) // 10, 3)) + 1)[1:-1], method="lower"
    )
    # Equal values share a bin.
    places = np.searchsorted(edges, against) + (against == against.max()) * (edges[-1] == against.max())
    bins = [np.flatnonzero(places == place) for place in np.unique(places)]
    return tuple(np.array([(against[own].mean(), values[own].mean(), len(own)) for own in bins]).T)  # type: ignore[return-value]


class _Viewer:
    def __init__(self, fit: Fit, survey: Survey, words: Vocabulary) -> None:
        self.fit, self.survey, self.scores, self.words = fit, survey, survey.scores, words
        self.errors = np.where(fit.run.coverage.scored & ~fit.outliers, fit.run.residuals.tested, np.nan)
        self.channels = [c for c in range(survey.channels) if self.scores.scored[:, c].sum() > 2 * _LAGS]

    def _of(self, channel: int) -> str:
        return f"the residuals of {self.words.channels[channel]}"

    def _pairs(self, channel: int, place: int) -> tuple[np.ndarray, np.ndarray]:
        is_there = ~np.isnan(self.errors[:, channel])
        return self.errors[is_there, channel], self.survey.values[1, is_there, place]

    def _short_faults(self) -> Iterator[tuple[float, str]]:
        """Each with its size in standard deviations."""
        for channel in self.channels:
            values = self.errors[~np.isnan(self.errors[:, channel]), channel]
            square, root, name = np.mean(values**2), len(values) ** 0.5, f"T{self._of(channel)[1:]}"
            yield (
                abs(values.mean()) * root / square**0.5,
                f"{name} have a mean of {values.mean():.2g} standard deviations.",
            )
            yield (
                abs(square - 1) * root / 2**0.5,
                f"{name} have {square:.3g} times the variance that the model expects.",
            )
            links = _autocorrelations(values, _LAGS)
            lag = int(np.argmax(np.abs(links)))
            yield (
                abs(links[lag]) * root,
                f"{name} have an autocorrelation of {links[lag]:.2f} at lag {lag + 1}.",
            )
        for first, second in ((a, b) for a in self.channels for b in self.channels if a < b <= a + 8):
            products = self.errors[:, first] * self.errors[:, second]
            if (count := np.sum(~np.isnan(products))) > _LAGS:
                link = np.nansum(products) / np.sqrt(
                    np.nansum(self.errors[:, first] ** 2 + 0 * products)
                    * np.nansum(self.errors[:, second] ** 2 + 0 * products)
                )
                yield (
                    abs(link) * count**0.5,
                    f"T{self._of(first)[1:]} and of {self.words.channels[second]} have a correlation of "
                    f"{link:.2f}.",
                )

    def short_lags(self) -> Iterator[Sight]:
        """The structure test of `correct`: one test gives one number."""
        test = self.fit.assessment.structure.test

        def sentence() -> str:
            faults = sorted(self._short_faults(), reverse=True)[:3]
            clear = [text for size, text in faults if size > _CLEAR]
            return (
                " ".join(clear)
                or "The residuals fail the structure test, though no one correlation stands out."
            )

        def panel() -> Panel:
            own = [self.errors[~np.isnan(column), c] for c, column in enumerate(self.errors.T)]
            channel = max(self.channels or [0], key=lambda c: np.abs(_autocorrelations(own[c], _LAGS)).max())
            lags = min(3 * _LAGS, len(own[channel]) // 3)
            links, limit = _autocorrelations(own[channel], lags), 2 / len(own[channel]) ** 0.5
            return _panel(
                f"Autocorrelation of {self._of(channel)}",
                "lag",
                "correlation",
                np.arange(1, lags + 1),
                links,
                limit,
            )

        yield Sight(math.log(max(test.p_of_dynamics, 1e-300)), sentence, panel)

    def _power(self, channel: int) -> Sight:
        periods, powers = self.survey.periodogram(channel)

        def sentence() -> str:
            period, _, is_line = patterns.repeat_of(self.scores.clipped[:, channel])
            if not self.survey.clock.is_even or self.survey.has_records:
                period, is_line = float(periods[np.argmax(powers)]), False
            if is_line:
                return (
                    f"T{self._of(channel)[1:]} repeat every "
                    f"{patterns.period_in_words(period, self.survey.rows)} rows."
                )
            return (
                f"T{self._of(channel)[1:]} swing, most strongly with a period of about "
                f"{periods[np.argmax(powers)]:.3g} rows."
            )

        def panel() -> Panel:
            return _panel(
                f"Periodogram of {self._of(channel)}",
                "cycles a row",
                "power (1 is usual)",
                1 / periods,
                powers / 2,
            )

        return Sight(-powers.max(initial=0) / 2 + math.log(1.25 * self.survey.longest), sentence, panel)

    def _past_input(self, channel: int, place: int) -> Sight:
        survey, name = self.survey, self.words.variables[place].text
        lags = np.arange(min(LONGEST_DELAY, survey.longest // 10) + 1)
        signals = (
            np.stack([survey.earlier(place, lag) for lag in lags.tolist()], axis=1)
            - survey.seen[:, place].mean()
        )

        def links() -> np.ndarray:
            errors = np.nan_to_num(self.errors[:, channel])
            return (
                errors
                @ signals
                / np.sqrt(errors @ errors * np.sum(signals[errors != 0] ** 2, axis=0) + 1e-300)
            )

        def sentence() -> str:
            lag = int(np.argmax(np.abs(links())))
            when = f"{lag} row{'s' * (lag > 1)} earlier" if lag else "in the same row"
            return (
                f"T{self._of(channel)[1:]} depend on the past of {name}, most on its value {when} (a "
                f"correlation of {links()[lag]:.2f})."
            )

        def panel() -> Panel:
            return _panel(
                f"T{self._of(channel)[1:]} against {name}",
                "lag",
                "correlation",
                lags,
                links(),
                2 / survey.rows**0.5,
            )

        return Sight(_log_p(self.scores.in_channel(signals, channel)), sentence, panel)

    def long_lags(self) -> Iterator[Sight]:
        inputs = [place for place in self.survey.moving if place >= self.survey.states]
        for channel in self.channels:
            yield self._power(channel)
            yield from (self._past_input(channel, place) for place in inputs)

    def variance_over_time(self) -> Iterator[Sight]:
        for channel in self.channels:
            yield from self._variance_over_time(channel)

    def _variance_over_time(self, channel: int) -> Iterator[Sight]:
        name, squares = f"The variance of {self._of(channel)}", self.errors[:, channel] ** 2
        width = max(self.survey.rows // 25, 10)

        def local() -> np.ndarray:
            sums, counts = (
                scipy.ndimage.uniform_filter1d(own, width)
                for own in (np.nan_to_num(squares), 1.0 * ~np.isnan(squares))
            )
            return np.where(counts > 0.2, sums / np.maximum(counts, 0.2), np.nan)

        def panel() -> Panel:
            return _panel(name, "row", f"mean square of {width} rows", np.arange(len(squares)), local())

        def on_step() -> str:
            row, factor = self.scores.likeliest_variance_step([channel])
            return f"{name} {patterns.factor_in_words(factor)} at about {self.words.row(row)}."

        def on_clusters() -> str:
            row = int(np.nanargmax(local()))
            return (
                f"{name} comes in bursts: around {self.words.labels.row(row)} it is "
                f"{local()[row] / np.nanmean(squares):.2g} times its mean."
            )

        yield Sight(
            log_tail(self.scores.break_in_variance([channel]).statistic, 1) + math.log(patterns.BREAK_TRIES),
            on_step,
            panel,
        )
        yield Sight(log_tail(max(self.survey.clustering_score([channel]), 0) ** 2, 1), on_clusters, panel)

    def _variance_against(self, channel: int, place: int) -> Sight:
        survey, name = self.survey, self.words.variables[place].text
        ranks = np.stack(
            [survey.ranks(place), survey.ranks(place, float(np.median(survey.seen[:, place]))) ** 2], axis=1
        )

        def bins() -> tuple[np.ndarray, ...]:
            errors, values = self._pairs(channel, place)
            return _binned(errors**2, values)

        def sentence() -> str:
            places, means, _ = bins()
            return (
                f"The variance of {self._of(channel)} depends on {name}: near "
                f"{places[np.argmax(means)]:.3g} it is {means.max() / means.min():.2g} times what it is "
                f"near {places[np.argmin(means)]:.3g}."
            )

        title = f"The variance of {self._of(channel)}"
        return Sight(
            _log_p(self.scores.variance_against(ranks, channel)),
            sentence,
            lambda: _panel(title, name, "mean square", *bins()[:2]),
        )

    def variance_against_variables(self) -> Iterator[Sight]:
        return (
            self._variance_against(c, place)
            for c in self.channels
            for place in self.survey.moving[:_MOST_VARIABLES]
        )

    def _bend(self, channel: int, place: int) -> Sight:
        name, ranks = self.words.variables[place].text, self.survey.ranks(place)
        count = 7 if self.survey.rows > 200 else 4
        hats = np.maximum(1 - np.abs(ranks[:, None] * (count - 1) - np.arange(count)), 0)

        def sentence() -> str:
            places, means, _ = _binned(*self._pairs(channel, place))
            ends = (f"{means[k]:+.2g} near {places[k]:.3g}" for k in (np.argmin(means), np.argmax(means)))
            return (
                f"The mean of {self._of(channel)} depends on {name}: in standard deviations it is "
                f"{' and '.join(ends)}."
            )

        def panel() -> Panel:
            places, means, counts = _binned(*self._pairs(channel, place))
            return _panel(
                f"The mean of {self._of(channel)}",
                name,
                "standard deviations",
                places,
                means,
                2 / counts**0.5,
            )

        return Sight(_log_p(self.scores.in_channel(hats, channel)), sentence, panel)

    def bends(self) -> Iterator[Sight]:
        return (
            self._bend(channel, place)
            for channel in self.channels
            for place in self.survey.moving[:_MOST_VARIABLES]
        )

    def _parameter(self, parameter: Parameter) -> Iterator[Sight]:
        name, effect, records = parameter.name, parameter.effect, self.survey.clock.records
        found = self.scores.break_in(effect, is_robust=True)
        way, title = "higher" if found.size > 0 else "lower", f"The evidence that {name} changes"
        yield Sight(
            log_tail(found.statistic, 1) + math.log(patterns.BREAK_TRIES),
            lambda: (
                f"The rows from about {self.words.row(found.row)} on ask for a {way} {name} than "
                "those before."
            ),
            lambda: _panel(title, "row", "standard deviations", np.arange(len(found.path)), found.path, 3),
        )
        if parameter.may_differ:
            sums, squares = (
                np.bincount(records, np.sum(effect * other, axis=1))
                for other in (self.scores.clipped, effect)
            )
            sizes, names = sums / np.sqrt(squares + 1e-300), self.words.labels.names  # type: ignore[attr-defined]
            yield Sight(
                log_tail(*self.scores.spread_among(effect, records)),
                lambda: (
                    f"The records ask for different values of {name}: record {names[np.argmax(sizes)]!r} "
                    f"for a higher one, and record {names[np.argmin(sizes)]!r} for a lower."
                ),
                lambda: _panel(
                    f"Each record's pull on {name}",
                    "record",
                    "standard deviations",
                    np.arange(len(sizes)),
                    sizes,
                    2,
                ),
            )

    def parameters(self) -> Iterator[Sight]:
        return (
            sight
            for parameter in self.survey.parameters[:_MOST_VARIABLES]
            for sight in self._parameter(parameter)
        )


def _autocorrelations(values: Float[np.ndarray, " rows"], lags: int) -> Float[np.ndarray, " lags"]:
    return np.array([values[lag:] @ values[:-lag] for lag in range(1, lags + 1)]) / max(
        values @ values, 1e-300
    )


# Each view's share of what the views have of the level.
_VIEWS = {
    "short lags": (_Viewer.short_lags, 0.3),
    "long lags": (_Viewer.long_lags, 0.14),
    "variance over time": (_Viewer.variance_over_time, 0.14),
    "variance against a variable": (_Viewer.variance_against_variables, 0.14),
    "parameters": (_Viewer.parameters, 0.14),
    "bends": (_Viewer.bends, 0.14),
}


def look(fit: Fit, survey: Survey, words: Vocabulary, level: float) -> list[Seen]:
    """What the views that reject have seen, the clearest first."""
    viewer, found = _Viewer(fit, survey, words), []
    for name, (view, share) in _VIEWS.items():
        sights = list(view(viewer))
        if sights:
            best = min(sights, key=lambda sight: sight.log_p)
            log_p = best.log_p + math.log(len(sights) / share)
            if log_p < math.log(level):
                found.append(Seen(name, log_p, best.sentence(), best.panel))
    test, labels = fit.assessment.structure.test, words.labels
    # The structure test has two quick views of its own, and what it clearly rejects is never cleared.
    if not found and min(test.log_p_of_variance, test.log_p_of_season) < math.log(level):
        is_variance = test.log_p_of_variance < test.log_p_of_season
        name = "variance over time" if is_variance else "long lags"
        best = min(_VIEWS[name][0](viewer), key=lambda sight: sight.log_p, default=next(viewer.short_lags()))
        found.append(
            Seen(
                name,
                math.log(level),
                patterns.on_variance(viewer.errors, labels) if is_variance else best.sentence(),
                best.panel,
            )
        )
    return sorted(found, key=lambda seen: seen.log_p)
