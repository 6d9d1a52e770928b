"""What the summaries of `detect` and `correct` rest on, and their words on outliers and heavy tails."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.labels import Labels
from . import outliers
from .sensitivity import Sensitivity
from .statistics import Test

# Shares of a channel's squares. Outliers that hold the first bend a fit, and the second hides all else.
_NOTABLE_SHARE, _MASKING_SHARE = 0.1, 0.25
_MOST_ROUNDS = 4
_FIRST_READINGS = 3


def direction(score: Any) -> str:
    return "no effect" if score == 0 else "too high" if score > 0 else "too low"


class Findings(NamedTuple):
    """Of one run over the data."""

    test: Test
    noise_scores: Float[Any, " noises"]
    standardized: Float[Any, "rows channels"]  # NaN where not scored
    of_parameters: tuple[Float[Any, " parameters"], ...]

    @classmethod
    def of(
        cls, test: Test, noise_scores: Array, run: Sensitivity, burn_in: int, *of_parameters: Array
    ) -> "Findings":
        values = jnp.where(run.coverage.scored, run.residuals.standardized, jnp.nan)
        values = jnp.pad(values, ((burn_in, 0), (0, 0)), constant_values=jnp.nan)
        return cls(test, noise_scores, values, of_parameters)

    @property
    def outlier_share(self) -> float:
        return outliers.share_of_variance(self.standardized) if self.test.has_heavy_tails else 0.0


class Verdict(NamedTuple):
    """An outlier pulls the filter and the fit, so the other rows look wrong too. Only a run with it set aside
    can tell it from wrong dynamics. A plain call makes that run, with the code that it has compiled.
    """

    whole: Findings
    rest: Findings  # Without the hidden readings
    hidden: Bool[Any, "rows channels"]

    @classmethod
    def of(cls, findings: Findings) -> "Verdict":
        return cls(findings, findings, jnp.zeros(findings.standardized.shape, bool))

    def with_outliers_set_aside(
        self, again: Callable[[outliers.Flags, Findings], Findings | None], level: float
    ) -> "Verdict":
        """`again` runs with some readings hidden, given the last run. It gives None if it fails."""
        hidden, rest = np.zeros(self.hidden.shape, bool), self.whole
        for _ in range(_MOST_ROUNDS):
            if not rest.test.has_heavy_tails:
                break
            more = hidden | outliers.first_of_each_run(np.asarray(rest.standardized))
            may_decide = rest.outlier_share >= _NOTABLE_SHARE or rest.test.p_of_dynamics < level
            later = again(more, rest) if (more != hidden).any() and (may_decide or hidden.any()) else None
            if later is None:
                break
            hidden, rest = more, later
        return Verdict(self.whole, rest, jax.device_put(hidden)) if hidden.any() else self

    @property
    def outliers(self) -> outliers.Flags:
        if self.hidden.ndim > 2:
            batch = (jax.tree.map(lambda leaf: leaf[i], self) for i in range(len(self.hidden)))  # noqa: B023
            return np.stack([one.outliers for one in batch])
        if self.hidden.any() or not self.whole.test.has_heavy_tails:
            return np.asarray(self.hidden)
        return outliers.first_of_each_run(np.asarray(self.whole.standardized))

    @property
    def is_masked(self) -> bool:
        """Whether outliers still hold so much of the variance that nothing else can be judged."""
        return self.rest.outlier_share >= _MASKING_SHARE

    def faults_dynamics(self, level: float) -> bool:
        """Whether the test rejects for more than the tails."""
        # Heavy tails stretch the law of the statistic even so, and half the level makes up for that.
        level /= 2 if self.whole.test.has_heavy_tails else 1
        return not self.is_masked and self.rest.test.p_of_dynamics < level

    def on_tails(self, labels: Labels) -> str | None:
        """What to tell a user whose test has rejected."""
        if not self.whole.test.has_heavy_tails:
            return None
        flags, standardized = self.outliers, np.asarray(self.whole.standardized)
        if not flags.any():
            return "The residuals have heavier tails than Gaussian noise has, with no clear outliers."
        kind = "outliers" if self.whole.outlier_share >= _NOTABLE_SHARE else "heavy tails or outliers"
        text = f"The residuals have {kind}, at {outliers.name_rows(flags, standardized, labels)}."
        first_readings = np.flatnonzero(~np.isnan(standardized).all(axis=1))[:_FIRST_READINGS]
        if flags[first_readings].any():
            text += " A wrong initial_mean, or too small an initial_cov, would explain the first."
        if outliers.has_run(flags, standardized):
            return f"{text} They come in a run, as they would after a jump in the state."
        return f"{text} If they are bad readings, mark them with NaN."
