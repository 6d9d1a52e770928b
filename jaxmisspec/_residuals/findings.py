"""What the summaries of `detect` and `correct` rest on, and their words on outliers and heavy tails."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base import mixture, tables
from .._base.backend import Array, namespace
from .._base.results import replaced
from .._data.labels import Labels
from .._data.padding import first_rows
from .._innovations.jacobians import NOISES
from .._innovations.scoring import Scoring
from ..laws import Poisson
from . import moments, outliers, patterns
from .hints import Hints, small_counts
from .odd_records import RecordSums
from .sensitivity import Sensitivity
from .statistics import Test

# Shares of a channel's squares. Outliers that hold the first bend a fit, and the second hides all else.
_NOTABLE_SHARE, _MASKING_SHARE = 0.1, 0.25
_MOST_ROUNDS = 5
_FIRST_READINGS = 3
_RECORDS_NAMED = 5


def direction(score: Any) -> str:
    return "no effect" if score == 0 else "too high" if score > 0 else "too low"


class Findings(NamedTuple):
    """Of one run over the data."""

    test: Test
    noise_scores: Float[Any, " noises"]
    standardized: Float[Any, "rows channels"]  # NaN where not scored
    of_records: RecordSums | None
    of_parameters: tuple[Float[Any, " parameters"], ...]

    @classmethod
    def of(
        cls, test: Test, noise_scores: Array, run: Sensitivity, scoring: Scoring, *of_parameters: Array
    ) -> "Findings":
        values = run.residuals.tested
        of_records = (
            None
            if scoring.runs_free
            else RecordSums.of(run, moments.trusted(values, values, scoring.outliers))
        )
        return cls(
            test,
            noise_scores,
            namespace(values).where(run.coverage.scored, values, np.nan),
            of_records,
            of_parameters,
        )

    @property
    def outlier_share(self) -> float:
        return outliers.share_of_variance(self.standardized) if self.test.has_heavy_tails else 0.0


class Verdict(eqx.Module):
    """An outlier pulls the filter and the fit, so the other rows look wrong too. Only a run with it set aside
    can tell it from wrong dynamics. A plain call makes that run, with the code that it has compiled.
    """

    whole: Findings
    rest: Findings  # Without the hidden readings
    hidden: Bool[Any, "rows channels"]
    hints: Hints
    allowed_share: float = eqx.field(static=True)  # Of outliers, by the filter
    on_codes: str = eqx.field(static=True, default="")
    laws: tuple[type, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, findings: Findings, scoring: Scoring) -> "Verdict":
        none = namespace(findings.standardized).zeros(findings.standardized.shape, bool)
        return cls(findings, findings, none, Hints(none), scoring.outliers, laws=scoring.laws)

    def with_counts(
        self, y: Float[np.ndarray, "rows channels"], is_rejected: bool, level: float
    ) -> "Verdict":
        """Looks for small counts among the readings of a Gaussian model."""
        if self.laws or not (counts := small_counts(y)).any():
            return self
        test, scores = self.whole.test, np.abs(np.asarray(self.whole.noise_scores))
        faults_noise = test.has_heavy_tails or test.log_p_of_variance < math.log(level) or (scores > 2).any()
        return replaced(self, hints=Hints(counts, np.bool_(is_rejected and faults_noise)))

    def with_outliers_set_aside(
        self,
        y: Float[np.ndarray, "rows channels"],
        again: Callable[[Findings, outliers.Flags], Findings | None],
        level: float,
    ) -> "Verdict":
        """`again` runs with some readings hidden, given the last run. It gives None if it fails."""
        may_be_bad = ~np.asarray(self.hints.counts) & ~np.isnan(self.whole.standardized)
        # A law's own residuals show a code, and a run of zeros is none.
        coded = outliers.codes(y, self.whole.standardized) & may_be_bad & (not self.laws)

        def suspects(rest: Findings, hidden: outliers.Flags) -> outliers.Flags:
            if (coded & ~hidden).any():
                return coded
            may_decide = rest.outlier_share >= _NOTABLE_SHARE or rest.test.p_of_dynamics < level
            if self.allowed_share or not rest.test.has_heavy_tails or not (may_decide or hidden.any()):
                return hidden
            return hidden | outliers.first_of_each_run(np.asarray(rest.standardized), may_be_bad)

        rest, hidden = outliers.set_aside(self.whole, np.zeros(y.shape, bool), suspects, again, _MOST_ROUNDS)
        if not hidden.any():
            return self
        return replaced(self, rest=rest, hidden=hidden, on_codes=outliers.on_codes(y, hidden))

    def trimmed(self, rows: int) -> "Verdict":
        """Without the padding."""
        if len(self.hidden) == rows:
            return self
        whole, rest = (
            part._replace(standardized=first_rows(part.standardized, rows))
            for part in (self.whole, self.rest)
        )
        hidden, counts = first_rows((self.hidden, self.hints.counts), rows)
        return replaced(self, whole=whole, rest=rest, hidden=hidden, hints=self.hints._replace(counts=counts))

    @property
    def outliers(self) -> outliers.Flags:
        if self.allowed_share:
            trust = mixture.trust(np.asarray(self.whole.standardized, float) ** 2, self.allowed_share)
            return (trust < 0.5) | np.asarray(self.hidden)
        if self.hidden.ndim > 2:
            batch = (jax.tree.map(lambda leaf: leaf[i], self) for i in range(len(self.hidden)))  # noqa: B023
            return np.stack([one.outliers for one in batch])
        if self.hidden.any() or not self.whole.test.has_heavy_tails:
            return np.asarray(self.hidden)
        return outliers.first_of_each_run(np.asarray(self.whole.standardized), ~np.asarray(self.hints.counts))

    @property
    def is_masked(self) -> bool:
        """Whether outliers still hold so much of the variance that nothing else can be judged."""
        if self.allowed_share:
            return self.rest.test.has_heavy_tails
        return self.rest.outlier_share >= _MASKING_SHARE

    def faults_dynamics(self, level: float) -> bool:
        """Whether the test rejects for more than the tails."""
        # Heavy tails stretch the law of the statistic even so, and half the level makes up for that.
        level /= 2 if self.whole.test.has_heavy_tails else 1
        test = self.rest.test
        return not self.is_masked and bool(
            test.p_of_dynamics < level or test.log_p_of_season < math.log(level)
        )

    def on_patterns(self, labels: Labels, level: float) -> str:
        """A changing variance and a season, where their tests reject. Empty if neither does."""
        test, standardized, sentences = self.rest.test, self.rest.standardized, []
        if not self.is_masked and test.log_p_of_variance < math.log(level):
            sentences.append(patterns.on_variance(standardized, labels))
        if not self.is_masked and test.log_p_of_season < math.log(level):
            sentences.append(patterns.on_season(standardized, labels) or "")
        return " ".join(filter(None, sentences))

    def on_tails(self, labels: Labels) -> str | None:
        """What to tell a user whose test has rejected."""
        if not (self.whole.test.has_heavy_tails or self.on_codes):
            return None
        flags, standardized = self.outliers, np.asarray(self.whole.standardized)
        if self.on_codes:
            return (
                f"The readings have outliers, at {outliers.name_rows(flags, standardized, labels)}. "
                f"{self.on_codes}"
            )
        if self.allowed_share:
            doubted = flags.sum(axis=0) / np.maximum(np.sum(~np.isnan(standardized), axis=0), 1)
            return (
                f"The filter takes {doubted.max():.0%} of {labels.channels(len(doubted))[doubted.argmax()]} "
                "as outliers, which is too many: that sensor is broken, or a noise level is far too low."
            )
        if not flags.any():
            usual = "their law allows" if self.laws else "Gaussian noise has"
            return f"The residuals have heavier tails than {usual}, with no clear outliers."
        kind = "outliers" if self.whole.outlier_share >= _NOTABLE_SHARE else "heavy tails or outliers"
        text = f"The residuals have {kind}, at {outliers.name_rows(flags, standardized, labels)}."
        first_readings = np.flatnonzero(~np.isnan(standardized).all(axis=1))[:_FIRST_READINGS]
        if flags[first_readings].any():
            text += " A wrong initial_mean, or too small an initial_cov, would explain the first."
        if outliers.has_run(flags, standardized):
            return f"{text} They come in a run, as they would after a jump in the state."
        if self.laws:
            return (
                f"{text} If they are bad readings, mark them with NaN. If not, the law's tails are too light."
            )
        return f"{text} If they are bad readings, mark them with NaN or pass method=EKF(outliers=0.01)."

    def on_law(self, noise: int) -> str | None:
        """Under a law, the second noise is white noise on the signal, which the model does not have."""
        if not (self.laws and NOISES[noise] == "observation_cov"):
            return None
        score = float(self.rest.noise_scores[noise])
        if score > 0:
            return "The readings scatter less than their law says."
        remedy = (
            "Try laws.NegativeBinomial, with a free dispersion" if Poisson in self.laws else "Widen the law"
        )
        if not self.rest.test.is_explained_by(score):
            remedy += ", and test again: a missing term would look like this too"
        return f"The readings scatter more than their law allows (overdispersion). {remedy}."

    def odd_records(self, labels: Any) -> list[Any]:
        sums = self.whole.of_records
        if sums is not None and sums.counts.ndim > 1:
            raise ValueError("This result is a batch. Take one with jax.tree.map(lambda a: a[i], result).")
        return [] if sums is None else [labels.names[record] for record in sums.odd()]

    def remarks(self, labels: Any) -> list[str]:
        """What to tell a user whatever the test says."""
        remarks, odd = [], [repr(name) for name in self.odd_records(labels)]
        if self.allowed_share and (count := self.outliers.sum()):
            remarks.append(f"The filter set {count:,} reading(s) aside as outliers.")
        if len(odd) == 1:
            remarks.append(f"Record {odd[0]} does not fit the others.")
        elif odd and 2 * len(odd) <= len(labels.names):
            more = [f"{len(odd) - _RECORDS_NAMED} more"] * (len(odd) > _RECORDS_NAMED)
            remarks.append(f"Records {tables.listing(odd[:_RECORDS_NAMED] + more)} do not fit the others.")
        elif odd:
            remarks.append(
                f"The records differ from each other by more than chance, record {odd[0]} the most."
            )
        return remarks + self.hints.remarks()
