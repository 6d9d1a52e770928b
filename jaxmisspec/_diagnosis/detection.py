"""The result of `detect`, and its summary."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core import tables
from .._core.labels import NO_LABELS, Labels, optional_import
from .._core.status import Status
from .._residuals.sensitivity import NOISES
from .classical import ChiSquareTest, InnovationSize, InputCorrelation

_MOST_ROWS_SHOWN = 12
# On the χ² scale of the scores. A noise that is the same thing as a free parameter must not win by rounding.
_CLEAR_LEAD = 1.0
_NOTABLE_SCORE = 2.0


def direction(score: Any) -> str:
    return "no effect" if score == 0 else "too high" if score > 0 else "too low"


class Detection(eqx.Module):
    """Whether the residuals are the white noise that a right model leaves.

    Attributes:
        misspecified: Whether the test rejects at `level`. False if the filter failed: see `status`.
        p_value: The chance of residuals this far from white under a right model. NaN if the filter failed.
        statistic: N·Ĵ, about χ² under a right model.
        degrees_of_freedom: Its degrees of freedom.
        scores: A N(0, 1) statistic for each of `names`, positive where the value is too high.
        noise_scores: The same for the levels of `transition_cov` and `observation_cov`.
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
    names: tuple[str, ...] = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=NO_LABELS)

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

    def _verdict(self) -> str:
        test = f"{tables.p_text(self.p_value)}, at the {100 * float(self.level):g}% level"
        if not self.misspecified:
            return f"No evidence that the model is wrong ({test})."
        scores, noise_scores = np.asarray(self.scores), np.asarray(self.noise_scores)
        top, noise = np.abs(scores).max(initial=0), int(np.argmax(np.abs(noise_scores)))
        verdict = f"The model is misspecified ({test}). "
        if noise_scores[noise] ** 2 > max(top**2 + _CLEAR_LEAD, _NOTABLE_SCORE**2):
            return verdict + (
                f"A wrong noise level explains this best: {NOISES[noise]} looks "
                f"{direction(noise_scores[noise])}. Make its variance a free parameter, and test again."
            )
        if top < _NOTABLE_SCORE:
            return verdict + "No single parameter explains it: the structure of the model may be wrong."
        suspect = self.suspects[0]
        return verdict + f"The main suspect is {suspect}, which looks {self.directions[suspect]}."

    def _channel_table(self) -> str:
        columns = {
            "channel": self.labels.channels(self.autocorrelations.shape[1]),
            "lag-1 autocorr.": np.round(np.asarray(self.autocorrelations[0]), 3),
            "Ljung-Box p": self.ljung_box.p_value,
            "normality p": self.normality.p_value,
        }
        if self.input_correlation is not None:
            columns["inputs p"] = self.input_correlation.p_value
        cells = [
            [f"{p:.2g}" for p in np.asarray(column)] if title.endswith(" p") else column
            for title, column in columns.items()
        ]
        return tables.table(list(columns), zip(*cells, strict=True), most=_MOST_ROWS_SHOWN)

    def __str__(self) -> str:
        if self.status.code.ndim:
            count = int(self.misspecified.sum())
            return f"{count} of {self.p_value.size} series misspecified. Status: {self.status}"
        if self.status.failed:
            return tables.paragraph(f"No verdict. {self.status}")
        parts = [tables.paragraph(self._verdict())]
        if self.misspecified and self.names:
            scores = dict(zip(self.names, np.asarray(self.scores), strict=True))
            rows = ([name, f"{scores[name]:+.2f}", direction(scores[name])] for name in self.suspects)
            parts.append(tables.table(["suspect", "score", "looks"], rows, most=_MOST_ROWS_SHOWN))
        lower, upper = self.nis.bounds
        parts += [
            self._channel_table(),
            f"Normalised innovation squared: {self.nis.mean:.3g} (expected {lower:.3g} to {upper:.3g}).",
        ]
        if self.misspecified and self.normality.p_value.min() < 1e-3 / len(self.normality.statistic):
            parts.append(
                "The residuals are far from normal: outliers or heavy tails alone can fail this test."
            )
        if not self.status.ok:
            parts.append(tables.paragraph(str(self.status)))
        return "\n\n".join(parts)
