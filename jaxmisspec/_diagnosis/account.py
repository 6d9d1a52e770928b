"""What a diagnosis has found. `Diagnosis` adds the ways to show it."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._base import checks
from .._correction.correct import checked_fit
from .._correction.correction import Correction
from .._data.problem import deliver
from .._model.model import StateSpaceModel
from .._optimization.options import FitOptions
from .._terms.kinds import NAMES
from . import handover, performance, verdict
from .cautions import cautions
from .fitter import Fit
from .repair import Repair, describe
from .search import Outcome

Errors = dict[str, dict[str, Float[np.ndarray, " channels"]]]

_MOST_STEPS = np.int32(200)


class Account:
    verdict: str
    repairs: list[Repair]
    near_misses: list[Repair]
    cautions: list[str]
    outliers: Bool[np.ndarray, "rows channels"]
    model: StateSpaceModel
    params: PyTree
    misfit: str
    purpose: str

    def __init__(self, outcome: Outcome, given: StateSpaceModel, purpose: str, level: float) -> None:
        self._outcome, self._words, self.purpose = outcome, outcome.final.setting.words, purpose
        self.verdict = verdict.judge(outcome, level)
        self.outliers = outcome.filtering.hidden if outcome.doubt else outcome.filtering.outliers
        self.model, self.params, names = handover.model_and_params(outcome)
        if self.model is outcome.final.setting.series.model:  # The search's copy
            self.model = given
        self.repairs = [
            describe(finding.trial, outcome.final, index, name, finding.rivals)
            for index, (finding, name) in enumerate(zip(outcome.findings, names, strict=True))
        ]
        self.near_misses, self.cautions = verdict.near_misses(outcome), cautions(outcome)
        self.misfit = (
            " ".join(verdict.misfit(outcome)) if self.verdict == "unexplained" else outcome.doubt or ""
        )

    @functools.cached_property
    def fit(self) -> Correction | None:
        """The `Correction` of the structure as given, without the outliers. None if no parameter is free.

        It compiles when it is first read.
        """
        plain = self._outcome.plain
        series, free, labels = plain.setting.series, plain.setting.free, self._words.labels
        if not free:
            return None
        options = FitOptions(plain.program.scoring, free, None, None, _MOST_STEPS, 1, None)
        series = series._replace(y=plain.setting.readings_without(plain.hidden))
        # A value that has rounded onto its bound could not leave it.
        lower, upper = series.layout.limits
        start = plain.values.astype(series.y.dtype)
        start = np.where((lower < start) & (start < upper), start, series.values)
        return deliver(checked_fit(series, labels, options, start), labels)

    @property
    def _stages(self) -> dict[str, Fit]:
        stages = {"given": self._outcome.given, "fitted": self._outcome.plain}
        return stages | ({"repaired": self._outcome.final} if self.repairs else {})

    @np.errstate(all="ignore")
    def _errors(self, measure: Any) -> Errors:
        runs = {name: measure(fit) for name, fit in self._stages.items()}
        return {
            name: {
                way: performance.rmse(np.where(self.outliers, np.nan, own))
                for way, own in zip(("one step", "free run"), run, strict=False)
            }
            for name, run in runs.items()
        }

    @functools.cached_property
    def errors(self) -> Errors:
        """Root mean square errors on the rows that were fitted, without the outliers.

        The first key is `"given"`, `"fitted"` or, with repairs, `"repaired"`. The second is `"one step"` or
        `"free run"`. Each value has shape (channels,).
        """
        return self._errors(performance.in_sample)

    @functools.cached_property
    def held_out(self) -> Errors:
        """As `errors`, for each tenth of the rows under a fit that left it out.

        A free run spans that tenth.
        """
        return self._errors(performance.held_out)

    def without(self, *kinds: str) -> tuple[StateSpaceModel, PyTree]:
        """The model without the repairs of these kinds. The other values are not fitted again.

        Returns:
            A `model` and its `params`. Without a `"differs"`, that parameter is the mean over the records.

        Raises:
            ValueError: A kind is unknown.
        """
        known = list(dict.fromkeys([*NAMES, *(repair.kind for repair in self.repairs)]))
        return handover.model_and_params(
            self._outcome, tuple(checks.one_of("kinds", kind, known) for kind in kinds)
        )[:2]
