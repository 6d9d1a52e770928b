"""All that a kind of repair may know of a fit when it proposes its candidates."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.signal
import scipy.stats
from jaxtyping import Bool, Float, Int

from .linear_filter import Batch, Disturbances, LinearFilter
from .score_tests import Regressors, Scores

# A variable's values at the last row's filtered state, and at this row's predicted one.
Signals = Float[np.ndarray, "2 rows *k"]

# Beyond this many pairs of an equation and a variable, the costly kinds try only neighbours.
_MOST_PAIRS = 48
_ECHO, _CLUSTER_MEMORY = 5, 0.92
LONGEST_DELAY, _MANY_ROWS = 40, 4000


class Clock(NamedTuple):
    ages: Int[np.ndarray, " rows"]  # Rows since the record began
    records: Int[np.ndarray, " rows"]
    durations: Float[np.ndarray, " rows"]  # In the model's time: 1 without `discretize`
    step: float  # A typical duration
    shortest_lag: float  # The shortest time constant that the integrator can follow
    is_continuous: bool
    has_linear_hold: bool = False

    @property
    def time(self) -> Float[np.ndarray, " rows"]:
        """In typical steps since the record's first row."""
        total = np.cumsum(self.durations / self.step)
        return total - total[np.arange(len(total)) - self.ages]

    @property
    def is_even(self) -> bool:
        return bool(np.allclose(self.durations[self.ages > 0], self.step, rtol=1e-6))


class Parameter(NamedTuple):
    """A free parameter of the model's own, which a term may move."""

    entry: int
    name: str
    value: float
    limits: tuple[float, float]
    equation: int  # The one that it moves most
    effect: Float[np.ndarray, "rows channels"]  # Of a unit more on the standardised predictions
    may_move: bool  # From row to row
    may_differ: bool  # From record to record


class Equations(NamedTuple):
    """Of the model as it was given: the states' equations, and then the sensors'."""

    slopes: Float[np.ndarray, "rows equations variables"]
    noises: Float[np.ndarray, "rows equations"]
    has_parameter: Bool[np.ndarray, " equations"]
    has_free_noise: Bool[np.ndarray, " equations"]  # Whether the parameters can scale that noise alone
    is_exact: Bool[np.ndarray, " equations"]
    is_real: Bool[np.ndarray, " variables"]  # Not a whole number, a flag, or the step's length
    has_known_start: Bool[np.ndarray, " states"]


class Survey:
    """The variables are the model's states and then its input columns."""

    def __init__(
        self,
        scores: Scores,
        linear: LinearFilter,
        disturbances: Disturbances,
        inputs: Float[np.ndarray, "rows inputs"],
        clock: Clock,
        equations: Equations,
        parameters: list[Parameter],
        runs_free: bool,
    ) -> None:
        self.scores, self.linear, self.clock, self.equations = scores, linear, clock, equations
        self.parameters, self.disturbances, self.runs_free = parameters, disturbances, runs_free
        (self.rows, self.channels), trace = scores.errors.shape, linear.trace
        self.states = n = equations.slopes.shape[1] - self.channels
        self.sensors, self.longest = range(n, n + self.channels), int(clock.ages.max()) + 1
        last = np.where(clock.ages[:, None] > 0, np.roll(trace.updated, 1, axis=0), trace.predicted)
        states = np.stack([last, trace.predicted])[:, :, :n]
        self.values: Signals = np.concatenate([states, self.held(inputs)], axis=2)
        # A filter that has yet to find the state says nothing of its spread.
        self.is_used = np.asarray(scores.scored.any(axis=1))
        self.seen: Float[np.ndarray, "used variables"] = self.values[1, self.is_used]
        self.values = np.where(self.is_used[:, None], self.values, self.values.clip(*_range(self.seen)))
        self.moving = np.flatnonzero(
            np.ptp(self.seen, axis=0) > 1e-12 * np.abs(self.seen).max(axis=0)
        ).tolist()
        self.smooth = [place for place in self.moving if len(np.unique(self.seen[:, place])) > 3]
        self.uses: Bool[np.ndarray, "equations variables"] = (equations.slopes != 0).any(axis=0)
        self.has_noise: Bool[Any, " equations"] = (equations.noises > 0).any(axis=0)
        self.has_law = (np.arange(len(self.uses)) >= n) & scores.has_law
        self.is_likely = self.has_noise | equations.has_parameter | (np.arange(len(self.uses)) >= n)

    @property
    def every_equation(self) -> range:
        return range(self.states + self.channels)

    @property
    def is_long(self) -> bool:
        """Whether scores tell a term's near forms apart as well as fits would."""
        return self.rows >= _MANY_ROWS

    @property
    def has_records(self) -> bool:
        return bool(self.clock.records[-1])

    def equations_near(self, place: int) -> list[int]:
        """Where a costly kind tries a variable. In a small model that is everywhere."""
        is_small = self.uses.size <= _MOST_PAIRS or not self.uses[:, place].any()
        return [e for e in self.every_equation if is_small or e == place or self.uses[e, place]]

    def is_real_input(self, place: int) -> bool:
        """Whether a term can stand in for this variable wherever the model reads it."""
        return place >= self.states and bool(self.equations.is_real[place] and self.uses[:, place].any())

    def moved_most_by(self, place: int) -> int:
        """The equation in which a variable weighs most, beside how much that equation's own value varies."""
        sizes = np.abs(self.equations.slopes[:, :, place]).mean(axis=0)
        return int(np.argmax(sizes * np.sqrt(np.median(self.disturbances.precisions, axis=0) + 1e-300)))

    def batches(self, signals: Signals) -> list[Batch]:
        """For signals that `respond` takes at several places."""
        return self.linear.batches(signals.reshape(2, self.rows, -1))

    def respond(self, signals: Signals | list[Batch], port: str, place: int) -> Regressors:
        """What the signals would add to the standardised innovations, by way of that port."""
        n, trace = self.states, self.linear.trace
        if port == "input":
            loading = np.nan_to_num(self.equations.slopes[:, :, self.states + place])
        else:
            loading = np.broadcast_to(np.eye(len(self.uses))[place], (self.rows, len(self.uses)))
        early, late = (
            np.pad(loading[:, :n], ((0, 0), (0, trace.cov.shape[1] - n))),
            np.zeros(trace.predicted.shape),
        )
        if self.clock.is_continuous and port != "shock":  # The trapezoid rule over the row.
            late = early * self.clock.durations[:, None] / 2
            early = np.einsum("tij,tj->ti", trace.transition, late)
        batches = signals if isinstance(signals, list) else self.batches(signals)
        return self.linear.respond((early, late, loading[:, n:]), batches)

    def constant(self, values: Float[np.ndarray, "rows *k"]) -> Signals:
        """Signals that do not move within a row."""
        return np.broadcast_to(values, (2, *values.shape))

    def held(self, values: Float[np.ndarray, "rows *k"]) -> Signals:
        """Signals that move within a row as the inputs do."""
        if not self.clock.has_linear_hold:
            return self.constant(values)
        return np.stack([values[np.arange(self.rows) - (self.clock.ages > 0)], values])

    def earlier(self, place: int, rows: int) -> Float[np.ndarray, " rows"]:
        """An input so many rows late. Before its record began, it is taken to have had its first value."""
        return self.values[1, np.arange(self.rows) - np.minimum(self.clock.ages, rows), place]

    def filtered(self, numerator: Any, denominator: Any, values: Float[np.ndarray, "rows *k"]) -> np.ndarray:
        """`scipy.signal.lfilter` on each record."""
        parts = np.split(values, np.flatnonzero(self.clock.ages == 0)[1:])
        return np.concatenate([scipy.signal.lfilter(numerator, denominator, part, axis=0) for part in parts])

    def low_pass(
        self, values: Float[np.ndarray, "rows k"], time_constant: float
    ) -> Float[np.ndarray, "rows k"]:
        """From rest at each record's first value."""
        first, keeps = (
            values[np.arange(self.rows) - self.clock.ages],
            np.exp(-self.clock.durations / time_constant),
        )
        if self.clock.is_even:
            keep = np.exp(-self.clock.step / time_constant)
            return first + self.filtered([1 - keep], [1, -keep], values - first)
        # The recursion by doubling, since its coefficient changes from row to row.
        keeps = np.where(self.clock.ages > 0, keeps, 0)[:, None]
        total, shift = (1 - keeps) * values, 1
        while shift < self.longest:
            total[shift:], keeps[shift:] = (
                total[shift:] + keeps[shift:] * total[:-shift],
                keeps[shift:] * keeps[:-shift],
            )
            shift *= 2
        return total

    @functools.cached_property
    def kicks(self) -> Float[np.ndarray, "rows equations"]:
        """What each row's reading says of each equation's noise, up to a factor."""
        trace = self.linear.trace
        pulls = np.einsum("tij,ti->tj", self.linear.whitening, self.scores.errors)
        return np.hstack([(trace.updated - trace.predicted)[:, : self.states], pulls])

    def usual_variance(self, equation: int) -> float:
        """Of a noise in this equation that the readings could just show in one row."""
        if equation >= self.states:
            precisions = np.sum(self.linear.whitening[:, :, equation - self.states] ** 2, axis=1)
        else:
            precisions = self.disturbances.precisions[:, equation]
        return 1 / float(np.median(precisions[precisions > 0])) if (precisions > 0).any() else 0.0

    def periodogram(
        self, channel: int
    ) -> tuple[Float[np.ndarray, " periods"], Float[np.ndarray, " periods"]]:
        """Periods in typical steps, and a χ²(2) statistic for each. A season must come 2.5 times."""
        time, parts = self.clock.time, 1 if self.clock.is_even else 4
        parts = min(parts, 16 * self.rows / max(time.max(), 1))
        binned = np.bincount(np.rint(time * parts).astype(int), self.scores.clipped[:, channel])
        size = 2 * scipy.fft.next_fast_len(4 * len(binned), real=True)
        frequencies = np.arange(size // 2 + 1) * parts / size
        is_kept = (frequencies >= 2.5 / max(time.max(), 1)) & (frequencies <= 0.5)
        power = (
            2
            * np.abs(scipy.fft.rfft(binned, size)[is_kept]) ** 2
            / max(self.scores.scored[:, channel].sum(), 1)
        )
        # Half a turn a row has no sine, so all of the noise is in its cosine.
        frequencies = frequencies[is_kept]
        return 1 / frequencies, power / (1 + np.abs(np.sinc(2 * (0.5 - frequencies) * time.max())))

    def clustering_score(self, channels: list[int]) -> float:
        """N(0, 1): Engle's ARCH test on ranks. One wild reading echoes, so the nearest rows are left out."""
        spreads = self.scores.spreads[:, channels].sum(axis=1)
        is_there = self.scores.scored[:, channels].any(axis=1)
        recent = self.filtered([0] * _ECHO + [1], [1, -_CLUSTER_MEMORY], spreads) * is_there
        return float(spreads @ recent / max(np.sqrt(np.sum((spreads * recent) ** 2)), 1e-300))

    def ranks(self, place: int, centre: float | None = None) -> Float[np.ndarray, " rows"]:
        """Of a variable, or of its distance from a centre, as shares."""
        values = self.values[1, :, place]
        return scipy.stats.rankdata(values if centre is None else np.abs(values - centre)) / self.rows

    def rows_around(self, row: int) -> list[int]:
        """Other places for a break that was put at this row."""
        steps = {max(self.longest // share, 1) for share in (40, 160)}
        return [
            other
            for step in sorted(steps)
            for other in (row - step, row + step)
            if 1 < other < self.longest - 1
        ]

    def noisy(self) -> Iterator[int]:
        """The equations whose noise is a notable part of what the readings show."""
        for equation in np.flatnonzero(self.has_noise).tolist():
            if self.equations.noises[:, equation].mean() > 1e-4 * self.usual_variance(equation):
                yield equation


def _range(values: Float[np.ndarray, "rows k"]) -> tuple[np.ndarray, np.ndarray]:
    low, high = values.min(axis=0), values.max(axis=0)
    return 2 * low - high, 2 * high - low
