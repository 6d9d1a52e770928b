"""More moments for a channel whose signal shows only in the size of its readings, as a volatility does.

Its residuals are uncorrelated however wrong the dynamics are. Their sizes are not.
"""

import math

import numpy as np
from jaxtyping import Float

from .._base.backend import Array
from .._innovations.residuals import Coverage
from .._innovations.scoring import Scoring
from .moments import Moments, Rows, Stack

_MEAN, _SD = math.sqrt(2 / math.pi), math.sqrt(1 - 2 / math.pi)  # Of the size of a standard normal value


def standard_sizes(values: Rows) -> Rows:
    return (abs(values) - _MEAN) / _SD


class MomentsWithSizes(Moments):
    """The sizes' autocorrelations follow the other moments, with which they do not correlate."""

    def __init__(self, scoring: Scoring, coverage: Coverage) -> None:
        super().__init__(scoring, coverage)
        channels = coverage.scored.shape[1]
        pairs = (channels * np.arange(scoring.lags)[:, None] + np.array(scoring.sized)[None]).ravel()
        self._places, self.size = 2 * channels + pairs, self.size + self.has_pairs[pairs].sum()

    def _sizes(self, values: Rows) -> Rows:
        return self.xp.where(self.scored, standard_sizes(values), 0)

    def _joined(self, own: Array, of_sizes: Array) -> Array:
        return self.xp.concatenate([own, of_sizes[..., self._places]], axis=-1)

    def __call__(self, standardized: Rows) -> Float[Array, " moments"]:
        return self._joined(super().__call__(standardized), super().__call__(self._sizes(standardized)))

    def with_slopes(
        self, standardized: Rows, slopes: Stack
    ) -> tuple[Float[Array, " moments"], Float[Array, "stack moments"]]:
        own = super().with_slopes(standardized, slopes)
        of_sizes = super().with_slopes(
            self._sizes(standardized), self.xp.sign(standardized)[None] * slopes / _SD
        )
        return self._joined(own[0], of_sizes[0]), self._joined(own[1], of_sizes[1])

    def variances(self, standardized: Rows) -> Float[Array, " moments"]:
        return self._joined(super().variances(standardized), super().variances(self._sizes(standardized)))


def moments_for(scoring: Scoring, coverage: Coverage) -> Moments:
    return (MomentsWithSizes if scoring.sized else Moments)(scoring, coverage)
