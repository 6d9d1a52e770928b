"""A term's fitted values, from which it tells its story and draws its picture."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.panels import Line, Panel
from .._screening.survey import Clock
from .now import Now
from .term import Term, Values
from .vocabulary import Vocabulary, rounded

POINTS = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    term: Term
    values: Values
    fitted: tuple[str, ...]  # The names of those that were fitted
    covariance: Float[np.ndarray, "fitted fitted"]
    now: Now  # The rows of the data
    clock: Clock
    # The smoothed means and variances of its states.
    path: Callable[[], tuple[Float[np.ndarray, "rows states"], Float[np.ndarray, "rows states"]]]

    def with_error(self, function: Callable[[Values], Any]) -> tuple[Any, Any]:
        """A function of the values, and its standard error by the delta method."""
        centre, slopes = np.asarray(function(self.values), float), []
        for name in self.fitted:
            value = np.asarray(self.values[name], float)
            for unit in np.eye(value.size):
                step = 1e-6 * (np.abs(value).max() or 1)
                slopes.append(
                    (function(self.values | {name: value + step * unit.reshape(value.shape)}) - centre) / step
                )
        table = np.reshape(slopes, (len(slopes), centre.size))
        is_read = table.any(axis=1)
        table, covariance = table[is_read], self.covariance[np.ix_(is_read, is_read)]
        with np.errstate(invalid="ignore"):
            variances = np.einsum("ik,ij,jk->k", table, covariance, table)
        return centre, np.sqrt(np.where(variances >= 0, variances, np.inf)).reshape(centre.shape)

    @functools.cached_property
    def _size_and_error(self) -> tuple[float, float]:
        size, error = self.with_error(lambda values: self.term._size(values, self.now))
        return float(size), float(error)

    @property
    def size(self) -> float:
        return self._size_and_error[0]

    @property
    def stderr(self) -> float:
        return self._size_and_error[1]

    @functools.cached_property
    def errors(self) -> dict[str, Any]:
        return {name: self.with_error(lambda values, name=name: values[name])[1] for name in self.fitted}  # type: ignore[misc]

    def text(self, name: str | None = None) -> str:
        """The size, or one of the values, with its error."""
        if name is not None and name not in self.errors:
            return rounded(float(self.values[name]))
        if name is not None and np.ndim(self.values[name]):
            return f"[{', '.join(map(rounded, self.values[name]))}]"
        value, error = self._size_and_error if name is None else (self.values[name], self.errors[name])
        shown = rounded(float(value), float(error))
        return f"{shown} (± {float(error):.2g})" if np.isfinite(error) else f"{shown} (poorly known)"

    @property
    def short(self) -> str:
        return rounded(self.size, self.stderr)

    def panel(
        self, words: Vocabulary, x_label: str, y_label: str, x: Any, function: Callable[[Values], Any]
    ) -> Panel:
        """A function of the values against x, with two standard errors."""
        y, error = self.with_error(lambda values: np.broadcast_to(function(values), np.shape(x)))
        error = np.where(np.isfinite(error), 2 * error, 0)
        title = f"{self.term.kind.replace('_', ' ').capitalize()} in {words.place(self.term.equation)}"
        return Panel(title, x_label, y_label, [Line("", x, y, "after")], (x, y - error, y + error))

    def amount(self, values: Values, now: Now) -> Any:
        return self.term.effects(values, now)[0].amount

    def against_variable(self, words: Vocabulary, place: int) -> Panel:
        seen = self.now.variables[place]
        x = np.linspace(seen.min(), seen.max(), POINTS)
        now = self.now.replace(variables=np.broadcast_to(x, (len(self.now.variables), POINTS)))
        panel = self.panel(
            words, words.variables[place].text, "term", x, lambda values: self.amount(values, now)
        )
        return panel._replace(rug=np.quantile(seen, np.linspace(0, 1, POINTS // 2)))

    def against_rows(
        self, words: Vocabulary, y_label: str = "term", change: Any = lambda amount: amount
    ) -> Panel:
        x = np.arange(self.clock.ages.max() + 1.0)
        now = self.now.replace(count=x, time=x)
        return self.panel(words, "row", y_label, x, lambda values: change(self.amount(values, now)))

    def path_panel(self, words: Vocabulary, y_label: str, change: Any = lambda state: state) -> Panel:
        """Its first state, given all the data."""
        means, variances = (part[:, 0] for part in self.path())
        x, reach = np.arange(len(means)), 2 * np.sqrt(np.maximum(variances, 0))
        panel = self.panel(words, "row", y_label, x, lambda _: change(means))
        return panel._replace(band=(x, change(means - reach), change(means + reach)), shows_zero=False)
