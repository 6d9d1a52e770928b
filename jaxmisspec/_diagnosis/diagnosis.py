"""The result of `diagnose`."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._base import checks
from .._correction.correct import checked_fit
from .._correction.correction import Correction
from .._data.labels import optional_import
from .._data.problem import deliver
from .._model.model import StateSpaceModel
from .._optimization.options import FitOptions
from . import handover, panels, performance, report, verdict
from .extension import is_continuous
from .fitter import Fit
from .performance import Performance
from .repair import Repair, describe
from .search import Outcome
from .terms import KINDS
from .vocabulary import Vocabulary

_MOST_STEPS = np.int32(200)


class Diagnosis:
    """What is wrong with a model, and a model that works.

    Attributes:
        verdict: `"right"` (nothing to change), `"parameters"` (new values mend it), `"repaired"` (added terms
            mend it), `"unexplained"` (something is still wrong, with or without repairs) or `"inconclusive"`
            (too little data, or the fit failed). Outliers alone do not change it.
        repairs: The accepted terms, in the order found.
        outliers: The readings that were set aside.
        model: The model with its repairs. It takes the same `y` and `inputs`.
        params: Its fitted values: the model's own, and one or two for each repair.
        misfit: What is still wrong and where, or why nothing can be concluded. Otherwise empty.
        purpose: As it was given.
    """

    verdict: str
    repairs: list[Repair]
    outliers: Bool[np.ndarray, "rows channels"]
    model: StateSpaceModel
    params: PyTree
    misfit: str
    purpose: str

    def __init__(self, outcome: Outcome, words: Vocabulary, purpose: str, level: float) -> None:
        self._outcome, self._words, self.purpose = outcome, words, purpose
        self.verdict, self.outliers = verdict.judge(outcome, level), verdict.outliers_of(outcome.filtering)
        self.model, self.params, names = handover.model_and_params(outcome, self.outliers)
        self.repairs = [
            describe(finding.trial, outcome.final, index, words, name, tuple(finding.rivals))
            for index, (finding, name) in enumerate(zip(outcome.findings, names, strict=True))
        ]
        is_unexplained = self.verdict == "unexplained"
        self.misfit = " ".join(verdict.misfit(outcome, words)) if is_unexplained else outcome.doubt or ""
        self._channels, self._rows_to_start = (
            words.equations[words.states :],
            performance.rows_to_start(outcome.final),
        )
        self._is_continuous = is_continuous(outcome.final.fitter.setting.series.model)

    @functools.cached_property
    def fit(self) -> Correction | None:
        """The `Correction` of the structure as given, without the outliers. None if no parameter is free.

        It compiles when it is first read.
        """
        plain, labels = self._outcome.plain, self._words.labels
        series, scoring, free = plain.setting[:3]
        if not free:
            return None
        options = FitOptions(scoring, free, None, None, _MOST_STEPS, 1, None)
        return deliver(checked_fit(series, labels, options, handover.values_of(plain)), labels)

    @property
    def _stages(self) -> dict[str, Fit]:
        stages = {"given": self._outcome.given, "fitted": self._outcome.plain}
        return stages | ({"repaired": self._outcome.final} if self.repairs else {})

    @functools.cached_property
    def _performances(self) -> dict[str, Performance]:
        return {
            name: Performance.of(fit, self.outliers, self._rows_to_start)
            for name, fit in self._stages.items()
        }

    @functools.cached_property
    def errors(self) -> dict[str, dict[str, Float[np.ndarray, " channels"]]]:
        """Root mean square errors on the rows that were fitted, without the outliers.

        The first key is `"given"`, `"fitted"` or, with repairs, `"repaired"`. The second is `"one step"` or
        `"free run"`.
        """
        return {
            name: {"one step": performance.rmse(own.one_step), "free run": performance.rmse(own.free_run)}
            for name, own in self._performances.items()
        }

    @functools.cached_property
    def _panels(self) -> tuple[list[panels.Panel], list[panels.Panel]]:
        if self.verdict == "inconclusive":
            return [], []
        final, last_two = self._outcome.final, dict(list(self._stages.items())[-2:])
        of_repairs = [
            panels.of_repair(repair, final, i, self._words) for i, repair in enumerate(self.repairs)
        ]
        return of_repairs, panels.of_channels(self._performances, last_two, self.outliers, self._words)

    def without(self, *kinds: str) -> tuple[StateSpaceModel, PyTree]:
        """`model` and `params` without the repairs of these kinds. The other values are not fitted again."""
        kinds = tuple(checks.one_of("kinds", kind, KINDS) for kind in kinds)
        return handover.model_and_params(self._outcome, self.outliers, kinds)[:2]

    def _columns(self) -> dict[str, list[Any]]:
        final = self._outcome.final
        series, _, free = final.setting[:3]
        blank = [np.nan] * len(self.repairs)
        columns: dict[str, list[Any]] = {
            "parameter": [series.layout.names[entry] for entry in free] + [r.name for r in self.repairs]
        }
        for name, fit in self._stages.items():
            values = series.values if name == "given" else handover.values_of(fit)
            columns[name] = [
                *values[list(free)],
                *([r.coefficient for r in self.repairs] if fit.terms else blank),
            ]
        is_held = ~final.has_effect & final.fitter.setting.scoring.runs_free
        stderr = np.where(is_held, np.nan, final.assessment.stderr)[: len(free)]
        return columns | {"stderr": [*stderr, *(r.stderr for r in self.repairs)]}

    def to_frame(self) -> Any:
        """One row for each repair, as a pandas frame."""
        names = [
            "kind",
            "equation",
            "term",
            "coefficient",
            "stderr",
            "p_value",
            "row",
            "gain",
            "name",
            "code",
        ]
        rows = [
            [*(getattr(r, name) for name in names), [rival.formula for rival in r.rivals]]
            for r in self.repairs
        ]
        return optional_import("pandas", "pandas").DataFrame(rows, columns=[*names, "rivals"])

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as one page that needs no other file and runs no script, also written to `path`."""
        page = report.as_page(self)
        if path is not None:
            Path(path).write_text(page, encoding="utf-8")
        return page

    def _repr_html_(self) -> str:
        return report.as_fragment(self)

    def __str__(self) -> str:
        return report.as_text(self)

    def __repr__(self) -> str:
        return f"Diagnosis(verdict={self.verdict!r}, repairs={[repair.formula for repair in self.repairs]})"
