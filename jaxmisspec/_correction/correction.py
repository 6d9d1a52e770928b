"""The result of `correct`, and its summary."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core import checks, tables
from .._core.labels import optional_import
from .._core.parameters import Entries, Layout
from .._core.status import Status, StatusCode
from .._diagnosis.detection import direction
from .._residuals.sensitivity import NOISES

_LEVEL = 0.05
# Two noises are tested at once.
_NOTABLE_NOISE_SCORE = 2.5


class Correction(eqx.Module):
    """Corrected parameters, how sure they are, and whether they make the model right.

    Attributes:
        converged: Whether a minimum was reached. It may lie on a bound or along a ridge: see `status`.
        status: How the fit ended.
        p_value: Of the structure test. A small value says that no values of the free parameters make the
            residuals white. NaN if the filter failed.
        statistic: The structure test's statistic.
        degrees_of_freedom: Its degrees of freedom.
        noise_scores: N(0, 1) statistics for the levels of `transition_cov` and `observation_cov`, after the
            fit. Positive means too high.
        steps: The optimiser's steps.
        objective: The objective's name.
    """

    converged: Bool[Array, ""]
    status: Status
    p_value: Float[Array, ""]
    statistic: Float[Array, ""]
    degrees_of_freedom: Int[Array, ""]
    noise_scores: Float[Array, " 2"]
    steps: Int[Array, ""]
    _given: Float[Array, " entries"]
    _values: Float[Array, " entries"]
    _stderr: Float[Array, " entries"]
    _is_unidentified: Bool[Array, " free"]
    _is_at_bound: Bool[Array, " free"]
    _rows: Float[Array, ""]
    _layout: Layout = eqx.field(static=True)
    _free: Entries = eqx.field(static=True)
    objective: str = eqx.field(static=True)

    @property
    def params(self) -> PyTree:
        """The corrected parameters, in the structure that was given."""
        return self._layout.tree(self._values)

    @property
    def bias(self) -> PyTree:
        """Given minus corrected: the paper's ε̂."""
        return self._layout.tree(self._given - self._values)

    @property
    def stderr(self) -> PyTree:
        """Standard errors: 0 for a frozen entry, and infinite if it is unidentified or the fit failed."""
        return self._layout.tree(self._stderr)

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

    def _limits(self, level: float) -> tuple[Array, Array]:
        half_width = float(scipy.special.ndtri(0.5 + checks.probability("level", level) / 2)) * self._stderr
        lower, upper = self._layout.limits.astype(self._values.dtype)
        return jnp.maximum(self._values - half_width, lower), jnp.minimum(self._values + half_width, upper)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Lower and upper confidence limits: the estimate ± z standard errors, cut at the bounds."""
        lower, upper = self._limits(level)
        return self._layout.tree(lower), self._layout.tree(upper)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = (
            self._given,
            self._values,
            self._given - self._values,
            self._stderr,
            *self._limits(1 - _LEVEL),
        )
        titles = ("given", "corrected", "bias", "stderr", "lower", "upper")
        return {
            title: np.asarray(column)[list(self._free)] for title, column in zip(titles, columns, strict=True)
        }

    def to_frame(self) -> Any:
        """One row for each free parameter, with 95% limits, as a pandas frame."""
        return optional_import("pandas", "pandas").DataFrame(self._columns(), index=self.names)

    def _table(self) -> str:
        rows, unidentified = [], self.unidentified
        for name, given, value, _, stderr, lower, upper in zip(
            self.names, *self._columns().values(), strict=True
        ):
            if name in unidentified:
                rows.append([name, given, "unidentified", "-", "-"])
            elif np.isfinite(stderr):
                rows.append([name, given, value, f"{stderr:.3g}", f"{lower:.5g} to {upper:.5g}"])
            else:
                rows.append([name, given, value, "-", "-"])
        title = "corrected" if self.converged else "last tried"
        return tables.table(["parameter", "given", title, "std. error", "95% interval"], rows)

    def _verdicts(self) -> list[str]:
        verdicts = []
        if self.unidentified:
            verdicts.append(
                f"The data cannot fix {tables.listing(self.unidentified)}: the effect of each is absent, or "
                "trades off against another's. Freeze one with `free=`, or give it a `prior_sd`."
            )
        if self.at_bound:
            verdicts.append(f"At a bound: {tables.listing(self.at_bound)}. {StatusCode.AT_BOUND.message}")
        if not self.converged:
            return [f"The fit did not converge. {self.status}", *verdicts]
        if self.status.code == StatusCode.LOW_PRECISION:
            verdicts.append(str(self.status))
        if self.objective in ("paper", "squared"):
            return [
                *verdicts,
                f'The "{self.objective}" objective can have its minimum far from the true values, and the '
                'standard errors do not show that. Compare with objective="whiteness". Structure test: '
                f"{tables.p_text(self.p_value)}.",
            ]
        verdicts += filter(None, [self._blame(), self._structure_verdict()])
        if self.objective == "whiteness" and 2 * self.degrees_of_freedom > self._rows:
            verdicts.append(
                f"With only {int(self._rows)} rows for so many moments, these intervals may be too narrow. "
                'objective="likelihood" is more precise here, and its intervals hold.'
            )
        return verdicts

    def _blame(self) -> str | None:
        scores = np.asarray(self.noise_scores)
        noise = int(np.argmax(np.abs(scores)))
        if abs(scores[noise]) > _NOTABLE_NOISE_SCORE:
            return (
                f"A noise level that was held fixed looks wrong: {NOISES[noise]} is "
                f"{direction(scores[noise])}. The corrected values may only be making up for it. Make its "
                "variance a free parameter."
            )
        columns = self._columns()
        is_wrong = (columns["given"] < columns["lower"]) | (columns["given"] > columns["upper"])
        pairs = zip(self.names, columns["bias"], is_wrong, strict=True)
        wrong = [f"{name} was {direction(bias)}" for name, bias, flag in pairs if flag]
        if wrong:
            return f"As given, {tables.listing(wrong)}."
        return None if self.unidentified else "Every given value lies within its interval."

    def _structure_verdict(self) -> str:
        if self.degrees_of_freedom == 0:
            return "There is no structure test: the free parameters use up every moment. Use more lags."
        if self.p_value >= _LEVEL:
            return f"The structure test passes ({tables.p_text(self.p_value)}): the residuals now look white."
        advice = ' Whiteness then drifts more than objective="likelihood" does: compare the two.'
        return (
            f"The structure test rejects the model ({tables.p_text(self.p_value)}): no values of the free "
            "parameters make its residuals white. The corrected values are a compromise, and their intervals "
            f"are too narrow.{advice if self.objective == 'whiteness' else ''}"
        )

    def __str__(self) -> str:
        if self.status.code.ndim:
            return (
                f"{int(self.converged.sum())} of {self.converged.size} fits converged. Status: {self.status}"
            )
        heading = f'Fit by the "{self.objective}" objective, in {int(self.steps)} steps.'
        return "\n\n".join([heading, self._table(), "\n".join(map(tables.paragraph, self._verdicts()))])
