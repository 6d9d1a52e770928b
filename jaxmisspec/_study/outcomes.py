"""What is kept of each replication, on the host."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from .replication import Outcome

# Saved chunks hold this number. Raise it when a release changes a replication's fit or p-values.
ESTIMATOR = 3


class Outcomes(NamedTuple):
    """One row for each replication. These are the arrays of a saved chunk: never rename one."""

    start: Float[np.ndarray, "n entries"]
    estimate: Float[np.ndarray, "n entries"]
    stderr: Float[np.ndarray, "n entries"]
    status: Int[np.ndarray, " n"]
    bad_row: Int[np.ndarray, " n"]
    detection_p_value: Float[np.ndarray, " n"]
    structure_p_value: Float[np.ndarray, " n"]
    estimator: Int[np.ndarray, " n"]

    @classmethod
    def blank(cls, size: int, entries: int, dtype: Any) -> "Outcomes":
        start, estimate, stderr = np.zeros((3, size, entries), dtype)
        status, bad_row, estimator = np.zeros((3, size), np.int32)
        detection, structure = np.zeros((2, size), dtype)
        return cls(start, estimate, stderr, status, bad_row, detection, structure, estimator)

    @classmethod
    def of(cls, starts: Float[np.ndarray, "n entries"], outcome: Outcome) -> "Outcomes":
        p_values = _p_value(*outcome.detection), _p_value(*outcome.structure)
        made_by = np.full(len(starts), ESTIMATOR, np.int32)
        return cls(
            starts, outcome.estimate, outcome.stderr, outcome.code, outcome.bad_row, *p_values, made_by
        )

    def put(self, span: range, rows: "Outcomes") -> None:
        """Copy in the replications of `span`, as far as there is room."""
        for whole, part in zip(self, rows, strict=True):
            whole[span.start : span.stop] = part[: len(whole) - span.start]


def _p_value(statistic: Float[np.ndarray, " n"], degrees: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    tail = scipy.special.chdtrc(np.maximum(degrees, 1), np.where(degrees > 0, statistic, 0))
    return np.where(np.isnan(statistic), np.nan, tail).astype(statistic.dtype)
