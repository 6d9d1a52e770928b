"""The result of `monte_carlo`, and its summary."""

import math
from typing import Any

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int, PyTree

from .._base import tables
from .._base.status import Status, StatusCode
from .._data.labels import optional_import
from .._model.parameters import Entries, Layout
from .outcomes import ESTIMATOR, Outcomes

_LEVEL = 0.05
_TRY_FLOAT64 = ' Rounding may be to blame: try float64, with jax.config.update("jax_enable_x64", True).'


def _mean(rows: np.ndarray) -> Any:
    return rows.mean(axis=0, dtype=float) if len(rows) else np.full(rows.shape[1:], np.nan)


def _error_of_mean(rows: np.ndarray) -> Any:
    if len(rows) < 2:
        return np.full(rows.shape[1:], np.inf)
    return rows.std(axis=0, ddof=1, dtype=float) / math.sqrt(len(rows))


def _rejected(p_values: Float[np.ndarray, " replications"]) -> Bool[np.ndarray, " tested"]:
    return p_values[~np.isnan(p_values)] < _LEVEL


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


class Study(eqx.Module):
    """The fits of a Monte Carlo study, and how well they recover the truth.

    Every replication is kept, failed or not. `mean`, `bias`, `mse` and `coverage` are shaped as the
    parameters and cover the converged fits; `failed` counts the others.

    Attributes:
        steps: The rows in each series.
        objective: The objective's name.
    """

    _records: Outcomes
    _truth: Float[np.ndarray, " entries"]
    _layout: Layout = eqx.field(static=True)
    _free: Entries = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    objective: str = eqx.field(static=True)

    @property
    def replications(self) -> int:
        """How many series were simulated."""
        return len(self._records.status)

    @property
    def names(self) -> list[str]:
        """The free parameters."""
        return [self._layout.names[entry] for entry in self._free]

    @property
    def estimates(self) -> PyTree:
        """The corrected parameters, with a leading axis of replications. A failed fit gives its last try."""
        return self._layout.tree(self._records.estimate)

    @property
    def stderr(self) -> PyTree:
        """Each fit's standard errors, as `correct` gives them."""
        return self._layout.tree(self._records.stderr)

    @property
    def starts(self) -> PyTree:
        """Where each fit began."""
        return self._layout.tree(self._records.start)

    @property
    def status(self) -> Status:
        """How each replication ended: its simulation's failure, or else its fit's status."""
        return Status(self._records.status, self._records.bad_row)  # type: ignore[arg-type]

    @property
    def converged(self) -> Bool[np.ndarray, " replications"]:
        """Whether each fit reached a minimum."""
        return ~np.asarray(self.status.failed)

    @property
    def failed(self) -> int:
        """How many fits did not converge."""
        return int(np.sum(~self.converged))

    @property
    def detection_p_values(self) -> Float[np.ndarray, " replications"]:
        """Of `detect` at each start. NaN where the filter or the simulation failed."""
        return self._records.detection_p_value

    @property
    def structure_p_values(self) -> Float[np.ndarray, " replications"]:
        """Of the structure test after each fit. NaN where the fit failed."""
        return self._records.structure_p_value

    @property
    def detection_rate(self) -> float:
        """The share of the tested series in which `detect` rejects the start, at the 5% level."""
        return float(_mean(_rejected(self.detection_p_values)))

    @property
    def structure_rejection_rate(self) -> float:
        """The share of the converged fits that the structure test rejects, at the 5% level."""
        return float(_mean(_rejected(self.structure_p_values)))

    @property
    def estimators(self) -> Int[np.ndarray, " replications"]:
        """Which version of the fit and the tests made each replication. A saved study keeps its own."""
        return self._records.estimator

    @property
    def mixes_estimators(self) -> bool:
        """Whether the replications come from several estimators, so that the figures pool them."""
        return len(self._estimator_counts()) > 1

    def _estimator_counts(self) -> dict[int, int]:
        numbers, counts = np.unique(self.estimators, return_counts=True)
        return dict(zip(numbers.tolist(), counts.tolist(), strict=True))

    def _provenance(self) -> str:
        """Empty if this release's estimator made every replication."""
        counts = self._estimator_counts()
        remedy = f"For this release's estimator {ESTIMATOR} alone, run the study in a new directory."
        if len(counts) > 1:
            shares = tables.listing([f"estimator {number} made {n:,}" for number, n in counts.items()])
            return (
                f"This study mixes estimators: of its replications, {shares}. Their fits and p-values "
                f"differ, and the figures pool them. {remedy}"
            )
        (number,) = counts
        if number == ESTIMATOR:
            return ""
        which = "An earlier" if number < ESTIMATOR else "A later"
        return f"{which} estimator made this study (estimator {number}). Its numbers are as saved. {remedy}"

    def _statistics(self) -> dict[str, Float[np.ndarray, " entries"]]:
        errors = self._records.estimate[self.converged].astype(float) - self._truth
        stderr = self._records.stderr[self.converged]
        return {
            "true": self._truth,
            "mean": self._truth + _mean(errors),
            "bias": _mean(errors),
            "bias_stderr": _error_of_mean(errors),
            "mse": _mean(errors**2),
            "mse_stderr": _error_of_mean(errors**2),
            "coverage": _mean(np.abs(errors) <= scipy.special.ndtri(1 - _LEVEL / 2) * stderr),
            "unidentified": _mean(np.isinf(stderr)),
        }

    @property
    def mean(self) -> PyTree:
        """The mean estimate."""
        return self._layout.tree(self._statistics()["mean"])

    @property
    def bias(self) -> PyTree:
        """The mean estimate minus the truth."""
        return self._layout.tree(self._statistics()["bias"])

    @property
    def bias_stderr(self) -> PyTree:
        """The Monte Carlo standard error of `mean` and of `bias`."""
        return self._layout.tree(self._statistics()["bias_stderr"])

    @property
    def mse(self) -> PyTree:
        """The mean squared error."""
        return self._layout.tree(self._statistics()["mse"])

    @property
    def mse_stderr(self) -> PyTree:
        """The Monte Carlo standard error of `mse`."""
        return self._layout.tree(self._statistics()["mse_stderr"])

    @property
    def coverage(self) -> PyTree:
        """The share of 95% intervals that hold the truth. An unidentified parameter's always does."""
        return self._layout.tree(self._statistics()["coverage"])

    def _by_name(self) -> dict[str, dict[str, Any]]:
        columns = self._statistics()
        return {
            name: {title: column[entry] for title, column in columns.items()}
            for name, entry in zip(self.names, self._free, strict=True)
        }

    def _status_counts(self) -> dict[StatusCode, int]:
        pairs = zip(*np.unique(self._records.status, return_counts=True), strict=True)
        return {StatusCode(code): int(count) for code, count in pairs}

    def to_dict(self) -> dict[str, Any]:
        """The summary in plain types, ready for JSON. A figure that is not finite is None."""
        return {
            "replications": self.replications,
            "steps": self.steps,
            "objective": self.objective,
            "estimators": {str(number): count for number, count in self._estimator_counts().items()},
            "mixes_estimators": self.mixes_estimators,
            "failed": self.failed,
            "status": {code.name: count for code, count in self._status_counts().items()},
            "detection_rate": _number(self.detection_rate),
            "structure_rejection_rate": _number(self.structure_rejection_rate),
            "parameters": {
                name: {title: _number(value) for title, value in row.items()}
                for name, row in self._by_name().items()
            },
        }

    def to_frame(self, *, summary: bool = False) -> Any:
        """A pandas frame with one row for each replication, or with `summary` for each free parameter.

        Unless this release's estimator made them all, the summary counts each estimator's replications.
        """
        pandas, records = optional_import("pandas", "pandas"), self._records
        if summary:
            counts = self._estimator_counts() if self._provenance() else {}
            frame = pandas.DataFrame.from_dict(self._by_name(), orient="index")
            return frame.assign(**{f"estimator_{number}": count for number, count in counts.items()})
        # Two levels, so that no parameter's name can clash with another column's.
        columns = {
            (title, name): getattr(records, title)[:, entry]
            for title in ("estimate", "stderr", "start")
            for name, entry in zip(self.names, self._free, strict=True)
        }
        columns["converged", ""] = self.converged
        columns["status", ""] = [StatusCode(code).name for code in records.status]
        columns["detection_p_value", ""] = records.detection_p_value
        columns["structure_p_value", ""] = records.structure_p_value
        columns["estimator", ""] = records.estimator
        return pandas.DataFrame(columns).rename_axis("replication")

    def _troubles(self) -> list[str]:
        """What went wrong, for the summary and for warnings."""
        counts, troubles = self._status_counts(), []
        if self.failed:
            codes = sorted({StatusCode(code) for code in self._records.status[~self.converged]})
            listed = tables.listing([f"{counts[code]:,} {code.name}" for code in codes])
            troubles.append(
                f"{self.failed:,} of {self.replications:,} fits failed ({listed}), and are left out of the "
                f"mean, bias, MSE and coverage. {max(codes, key=counts.__getitem__).message}"
            )
            if self._truth.dtype == np.float32:
                troubles[-1] += _TRY_FLOAT64
        if rough := counts.get(StatusCode.LOW_PRECISION):
            troubles.append(f"In {rough:,} of {self.replications:,} fits: {StatusCode.LOW_PRECISION.message}")
        return troubles

    def _verdicts(self) -> list[str]:
        verdicts = self._troubles() if self.failed else ["Every fit converged.", *self._troubles()]
        if at_bound := self._status_counts().get(StatusCode.AT_BOUND):
            verdicts.append(f"{at_bound:,} of them ended at a bound.")
        for name, row in self._by_name().items():
            if row["unidentified"] > 0:
                verdicts.append(
                    f"{name} was unidentified in {row['unidentified']:.1%} of the converged fits, where its "
                    "interval is endless and counts as covering."
                )
        tests = {"detect rejects the start": self.detection_p_values}
        tests["the structure test rejects the fit"] = self.structure_p_values
        for title, p_values in tests.items():
            if len(rejected := _rejected(p_values)):
                verdicts.append(
                    f"At the 5% level, {title} in {rejected.mean():.1%} of {len(rejected):,} series."
                )
        return verdicts

    def __str__(self) -> str:
        parts = [
            f'{self.replications:,} replications of {self.steps:,} rows, by the "{self.objective}" objective.'
        ]
        if provenance := self._provenance():
            parts.append(tables.paragraph(provenance))
        if self.failed < self.replications:
            styles = {"bias": ".2g", "mse": ".3g", "mse_stderr": ".2g", "coverage": ".1%"}
            rows = (
                [name, row["true"], row["mean"], *(format(row[title], styles[title]) for title in styles)]
                for name, row in self._by_name().items()
            )
            header = ["parameter", "true", "mean", "bias", "MSE", "its MC error", "95% coverage"]
            parts.append(tables.table(header, rows))
        return "\n\n".join([*parts, "\n".join(map(tables.paragraph, self._verdicts()))])
