"""The result of `diagnose`."""

import os
from pathlib import Path
from typing import Any

from .._base import tables
from .._data.labels import optional_import
from .._report import blocks, page
from . import wording
from .account import Account

_COLUMNS = ("kind", "equation", "term", "coefficient", "stderr", "p_value", "row", "gain", "name", "code")


class Diagnosis(Account):
    """What is wrong with a model, and a model that works.

    Attributes:
        verdict: `"right"` (no fault was found), `"parameters"` (new values mend it), `"repaired"` (added
            terms mend it), `"unexplained"` (something is still wrong, with or without repairs) or
            `"inconclusive"` (too little data, or the fit failed). Outliers alone do not change it.
        repairs: The accepted terms, in the order found.
        near_misses: Terms that were not added, the strongest first: those that a guard refused, and a few
            that fell just short of their threshold. Each has a `why`.
        cautions: Sentences on what the repairs did to the states and the parameters, and on any fit's
            warning.
        outliers: The readings that were set aside, of shape (rows, channels).
        model: The model with its repairs. It takes the same `y` and `inputs`.
        params: Its fitted values: the model's own, and each repair's.
        misfit: What is still wrong and where, or why nothing can be concluded. Otherwise empty.
        purpose: As it was given.
    """

    def to_frame(self) -> Any:
        """One row for each repair, as a pandas frame."""
        rows = [
            [*(getattr(r, name) for name in _COLUMNS), [rival.formula for rival in r.rivals]]
            for r in self.repairs
        ]
        return optional_import("pandas", "pandas").DataFrame(rows, columns=[*_COLUMNS, "rivals"])

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as one page that needs no other file and runs no script, also written to `path`."""
        text = page.as_page(wording.sections(self, with_figures=True))
        if path is not None:
            Path(path).write_text(text, encoding="utf-8")
        return text

    def _repr_html_(self) -> str:
        return page.as_fragment(wording.sections(self, with_figures=True))

    def __str__(self) -> str:
        return blocks.as_text(wording.sections(self, with_figures=False))

    def __repr__(self) -> str:
        return tables.printable(
            f"Diagnosis(verdict={self.verdict!r}, repairs={[repair.formula for repair in self.repairs]})"
        )
