"""The result of `detect`, and its summary."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import tables
from .._base.status import Status
from .._data.labels import NO_LABELS, Labels, optional_import
from .._data.records import failure
from .._innovations.jacobians import NOISES
from .._residuals.findings import Verdict, direction
from .classical import ChiSquareTest, InnovationSize, InputCorrelation
from .simulated import Simulated

_MOST_ROWS_SHOWN = 12
# On the χ² scale of the scores. A noise that is the same thing as a free parameter must not win by rounding.
_CLEAR_LEAD = 1.0
_NOTABLE_SCORE = 2.0
_NEARLY_ALL = 0.9


def _blame(verdict: Verdict, names: tuple[str, ...]) -> tuple[str, bool]:
    """What explains the misfit best, in words, and whether the scores rank the suspects."""
    findings = verdict.rest
    scores, noise_scores = np.asarray(findings.of_parameters[0]), np.asarray(findings.noise_scores)
    top, noise = np.abs(scores).max(initial=0), int(np.argmax(np.abs(noise_scores)))
    best = max(top, abs(noise_scores[noise]))
    if best < _NOTABLE_SCORE:
        return "No single parameter explains it: the model may lack a term, which `diagnose` looks for.", True
    # A large score is only a straight line's guess, so a rival needs to come within a share of it.
    is_close = scores**2 >= min(best**2 - _CLEAR_LEAD, _NEARLY_ALL * best**2)
    if not is_close.any() and (on_law := verdict.on_law(noise)):
        return on_law, True
    if not findings.test.is_explained_by(best):
        return (
            "No single value explains it, and this far from a fit the test cannot rank the suspects. Run "
            "`correct`, which fits them together, or `diagnose`, which looks for missing terms too."
        ), False
    if not is_close.any():
        return (
            f"A wrong noise level explains this best: {NOISES[noise]} looks "
            f"{direction(noise_scores[noise])}. Make its variance a free parameter, and test again."
        ), True
    first, *rivals = (i for i in np.argsort(-np.abs(scores), kind="stable") if is_close[i])
    words = f"The main suspect is {names[first]}, which looks {direction(scores[first])}."
    if rivals:
        words += f" It could almost as well be {' or '.join(names[i] for i in rivals[:3])}."
    return words, True


class Detection(eqx.Module):
    """Whether the residuals are the white noise that a right model leaves.

    Attributes:
        misspecified: Whether the test rejects at `level`. False if the filter failed: see `status`.
        p_value: The chance of residuals this far from white under a right model. NaN if the filter failed.
            With `simulations`, it is the data's rank among them.
        statistic: N·Ĵ, about χ² under a right model. Where a changing variance or a season is clearer, it is
            raised to match that test's p-value.
        degrees_of_freedom: Its degrees of freedom.
        scores: A N(0, 1) statistic for each of `names`, positive where the value is too high.
        noise_scores: The same for the levels of `transition_cov` and `observation_cov`. Under a law,
            the second is negative where the readings scatter more than the law allows.
        autocorrelations: Of each channel's residual, at lags 1 to `lags`.
        autocorrelation_sds: Their standard deviations under a right model.
        residuals: The residuals behind the checks of each channel, with variance 1; NaN where not scored.
        ljung_box: The Ljung-Box test of each channel.
        normality: The Jarque-Bera test of each channel.
        nis: The normalised innovation squared, with its bounds.
        input_correlation: The residuals against the inputs; None without inputs.
        level: The level of the test.
        status: How the computation ended.
        names: The free parameters.
    """

    # What is said where the test passes, and where it rejects.
    _verdicts: ClassVar[tuple[str, str]] = "No evidence that the model is wrong", "The model is misspecified"

    misspecified: Bool[Array, ""]
    p_value: Float[Array, ""]
    statistic: Float[Array, ""]
    degrees_of_freedom: Int[Array, ""]
    scores: Float[Array, " free"]
    noise_scores: Float[Array, " 2"]
    autocorrelations: Float[Array, "lags channels"]
    autocorrelation_sds: Float[Array, "lags channels"]
    residuals: Float[Array, "rows channels"]
    ljung_box: ChiSquareTest
    normality: ChiSquareTest
    nis: InnovationSize
    input_correlation: InputCorrelation | None
    level: Float[Array, ""]
    status: Status
    _verdict: Verdict
    names: tuple[str, ...] = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=NO_LABELS)
    _simulated: Simulated | None = None

    @property
    def suspects(self) -> list[Any]:
        """Every free parameter, the most suspect first. For a batch, one such list for each series."""
        order = np.argsort(-np.abs(np.asarray(self.scores)), axis=-1, kind="stable")
        return np.array(self.names, dtype=object)[order].tolist()

    @property
    def directions(self) -> dict[str, Any]:
        """For each free parameter, whether the residuals say "too high" or "too low"."""
        words = np.vectorize(direction, otypes=[object])(np.asarray(self.scores))
        return dict(zip(self.names, np.moveaxis(words, -1, 0).tolist(), strict=True))

    def to_frame(self) -> Any:
        """The suspects in order, with their scores and directions, as a pandas frame."""
        columns = {"score": np.asarray(self.scores), "direction": list(self.directions.values())}
        return optional_import("pandas", "pandas").DataFrame(columns, index=self.names).loc[self.suspects]

    @property
    def outliers(self) -> Bool[np.ndarray, "rows channels"]:
        """The readings that stand out. They are part of the test all the same."""
        return self._verdict.outliers

    @property
    def odd_records(self) -> list[Any]:
        """The names of the `Records` that do not fit the others, the oddest first."""
        return self._verdict.odd_records(self.labels)

    def _explanation(self) -> tuple[str, np.ndarray | None]:
        """Why the test rejects, and the scores to show if they can be trusted."""
        verdict, level = self._verdict, float(self.level)
        scores, shares = (np.asarray(column) for column in verdict.whole.of_parameters)
        if (
            not verdict.allowed_share
            and np.abs(shares).max(initial=0) > _NEARLY_ALL * verdict.whole.outlier_share > _NEARLY_ALL / 2
        ):
            top = int(np.argmax(np.abs(shares)))
            return (
                f"A few rows hold most of the misfit. The main suspect is {self.names[top]}, which looks "
                f"{direction(shares[top])}: it alone would explain them."
            ), None
        tails, without = verdict.on_tails(self.labels), "Without them, " if verdict.hidden.any() else ""
        if verdict.is_masked:
            return f"{tails} They hide all else, so this test can say no more. Try `diagnose`.", None
        seen = verdict.on_patterns(self.labels, level)
        if seen and not verdict.rest.test.p_of_dynamics < level:
            advice = "`diagnose` looks for a value or a term that explains it."
            return " ".join(filter(None, [tails, seen, advice])), None
        if not verdict.faults_dynamics(level) and tails:
            return f"{tails} {(without + 'nothing else looks wrong.').capitalize()}", None
        blame, is_ranked = _blame(verdict, self.names)
        scores = np.asarray(verdict.rest.of_parameters[0])
        lead = [tails, f"{without}the residuals are still not white." if without else None]
        return " ".join(filter(None, [*lead, blame, seen])), scores if is_ranked else None

    def _channel_columns(self) -> dict[str, Any]:
        columns = {
            "lag-1 autocorr.": np.round(np.asarray(self.autocorrelations[0]), 3),
            "Ljung-Box p": self.ljung_box.p_value,
            "normality p": self.normality.p_value,
        }
        if self.input_correlation is not None:
            columns["inputs p"] = self.input_correlation.p_value
        return columns

    def _channel_table(self) -> str:
        columns = {"channel": self.labels.channels(self.autocorrelations.shape[1]), **self._channel_columns()}
        cells = [
            [f"{p:.2g}" for p in np.asarray(column)] if title.endswith(" p") else column
            for title, column in columns.items()
        ]
        return tables.table(list(columns), zip(*cells, strict=True), most=_MOST_ROWS_SHOWN)

    def _on_size(self) -> str:
        lower, upper = self.nis.bounds
        return f"Normalised innovation squared: {self.nis.mean:.3g} (expected {lower:.3g} to {upper:.3g})."

    def __str__(self) -> str:
        if self.status.code.ndim:
            count = int(self.misspecified.sum())
            return f"{count} of {self.p_value.size} series misspecified. Status: {self.status}"
        if self.status.failed:
            return tables.paragraph(f"No verdict. {failure(self.status, self.labels)}")
        test = f"{tables.p_text(self.p_value)}, at the {100 * float(self.level):g}% level"
        words, scores = f"{self._verdicts[0]} ({test}).", None
        if self.misspecified:
            explanation, scores = self._explanation()
            words = f"{self._verdicts[1]} ({test}). {explanation}"
        if self._simulated is not None:
            words += " " + self._simulated.in_words(float(self.level), bool(self.misspecified))
        parts = [tables.paragraph(" ".join([words, *self._verdict.remarks(self.labels)]))]
        if scores is not None and self.names:
            order = np.argsort(-np.abs(scores), kind="stable")
            rows = ([self.names[i], f"{scores[i]:+.2f}", direction(scores[i])] for i in order)
            parts.append(tables.table(["suspect", "score", "looks"], rows, most=_MOST_ROWS_SHOWN))
        parts += [self._channel_table(), self._on_size()]
        if not self.status.ok:
            parts.append(tables.paragraph(str(self.status)))
        return "\n\n".join(parts)
