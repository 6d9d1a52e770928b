"""What the readers of a quote table's dates and numbers share."""

from __future__ import annotations

import unicodedata
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_NO_VALUE = {
    *("", ".", "-", "--", "–", "—", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none"),
    *("#n/a", "#n/a n/a", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
}


def plain(text: str) -> str:
    """Lower case, without padding or quotation marks, and with ordinary digits and spaces."""
    return unicodedata.normalize("NFKC", text).strip(" \t\r\n\ufeff\u200b\"'").lower()


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and plain(cell) in _NO_VALUE


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the column's distinct values, or -1 where it has none, and those values."""
    codes, distinct = column.factorize()
    cells = distinct.tolist()
    kept = np.array([not is_blank(cell) for cell in cells], bool)
    places = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)
    return places[codes], [cell for cell, keep in zip(cells, kept, strict=True) if keep]
