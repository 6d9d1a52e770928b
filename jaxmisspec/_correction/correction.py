"""The result of `correct`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import checks
from .._base.backend import namespace, on_host
from .._base.status import Status
from .._data.labels import NO_LABELS, Labels, optional_import
from .._model.parameters import Entries, Layout
from .._optimization.starts import Ends, LocalMinimum
from .._residuals.findings import Verdict
from . import summary
from .summary import LEVEL


class Correction(eqx.Module):
    """Corrected parameters, how sure they are, and whether they make the model right.

    Attributes:
        converged: Whether a minimum was reached. It may lie on a bound or along a ridge: see `status`.
        status: How the fit ended.
        p_value: Of the structure test. A small value says that the residuals at this fit are not Gaussian
            white noise, and the summary says how. NaN if the filter failed or nothing could be tested.
        statistic: The structure test's statistic.
        degrees_of_freedom: Its degrees of freedom.
        noise_scores: N(0, 1) statistics for the levels of `transition_cov` and `observation_cov`, after the
            fit. Positive means too high.
        steps: The optimiser's steps.
        log_likelihood: The filter's at the fit, whatever the objective.
        aic: Twice the number of fitted entries, less twice `log_likelihood`. Lower is better. statsmodels
            also counts each diffuse state, so its figure is higher by 2 for each.
        objective: The objective's name.
    """

    converged: Bool[Array, ""]
    status: Status
    p_value: Float[Array, ""]
    statistic: Float[Array, ""]
    degrees_of_freedom: Int[Array, ""]
    noise_scores: Float[Array, " 2"]
    steps: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    aic: Float[Array, ""]
    _given: Float[Array, " entries"]
    _values: Float[Array, " entries"]
    _stderr: Float[Array, " entries"]
    _point: Float[Array, " free"]
    _is_unidentified: Bool[Array, " free"]
    _is_at_bound: Bool[Array, " free"]
    _fell_back: Bool[Array, ""]
    _ends: Ends | None
    _verdict: Verdict
    _layout: Layout = eqx.field(static=True)
    _free: Entries = eqx.field(static=True)
    objective: str = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=NO_LABELS)

    @property
    def params(self) -> PyTree:
        """The corrected parameters, in the structure that was given."""
        return self._tree(self._values)

    @property
    def bias(self) -> PyTree:
        """Given minus corrected: the paper's ε̂."""
        return self._tree(self._given - self._values)

    @property
    def stderr(self) -> PyTree:
        """Standard errors: 0 for a frozen entry, and infinite if it is unidentified or the fit failed."""
        return self._tree(self._stderr)

    @property
    def names(self) -> list[str]:
        """The free parameters."""
        return [self._layout.names[entry] for entry in self._free]

    def _names_where(self, flags: Any) -> list[Any]:
        flags = np.asarray(flags)
        if flags.ndim > 1:
            return [self._names_where(row) for row in flags]
        return [name for name, flag in zip(self.names, flags, strict=True) if flag]

    @property
    def unidentified(self) -> list[Any]:
        """The parameters that the data cannot fix. For a batch, one list for each series."""
        return self._names_where(self._is_unidentified)

    @property
    def at_bound(self) -> list[Any]:
        """The parameters that ended at a bound. For a batch, one list for each series."""
        return self._names_where(self._is_at_bound)

    @property
    def outliers(self) -> Bool[np.ndarray, "rows channels"]:
        """The readings that stand out at the fit. They are part of it all the same."""
        return self._verdict.outliers

    @property
    def odd_records(self) -> list[Any]:
        """The names of the `Records` that do not fit the others, the oddest first."""
        return self._verdict.odd_records(self.labels)

    @property
    def minima(self) -> list[LocalMinimum]:
        """The distinct minima that the starts reached, the best first."""
        if self._ends is None:
            return [LocalMinimum(self.params, 0.0, 1)] if self.converged else []
        layout, found = self._layout, self._ends.minima(np.asarray(self._stderr)[list(self._free)])
        return [
            one._replace(params=self._tree(layout.replace(self._values, self._free, one.params)))
            for one in found
        ]

    def _limits(self, level: float) -> tuple[Array, Array]:
        values, stderr = on_host((self._values, self._stderr))
        xp, (lower, upper) = namespace(values), self._layout.limits.astype(values.dtype)
        half_width = float(scipy.special.ndtri(0.5 + checks.probability("level", level) / 2)) * stderr
        lower, upper = (limit.reshape((1,) * (values.ndim - 1) + (-1,)) for limit in (lower, upper))
        return xp.maximum(values - half_width, lower), xp.minimum(values + half_width, upper)

    def _tree(self, values: Any) -> PyTree:
        return self._layout.tree(values if isinstance(values, jax.Array) else jax.device_put(values))

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Lower and upper confidence limits: the estimate ± z standard errors, cut at the bounds."""
        lower, upper = self._limits(level)
        return self._tree(lower), self._tree(upper)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = (
            self._given,
            self._values,
            self._given - self._values,
            self._stderr,
            *self._limits(1 - LEVEL),
        )
        titles = ("given", "corrected", "bias", "stderr", "lower", "upper")
        return {
            title: np.asarray(column)[list(self._free)] for title, column in zip(titles, columns, strict=True)
        }

    def to_frame(self) -> Any:
        """One row for each free parameter, with 95% limits, as a pandas frame."""
        return optional_import("pandas", "pandas").DataFrame(self._columns(), index=self.names)

    def __str__(self) -> str:
        if self.status.code.ndim:
            return (
                f"{int(self.converged.sum())} of {self.converged.size} fits converged. Status: {self.status}"
            )
        return summary.describe(self)
