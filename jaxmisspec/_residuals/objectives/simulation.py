"""The output error method: the error of a free run."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._base import linalg
from ..._base.backend import Array, each, namespace, rsqrt
from ..._base.status import Status
from ..._data.pool import Series
from ..._innovations.residuals import collect, status_of_data
from ..._innovations.scoring import Scoring
from ..directions import gram
from ..sensitivity import Sensitivity
from .base import Precision, Scalar, Surroundings
from .likelihood import Likelihood

# The errors' spectrum is read at neighbouring frequencies: few are noisy, and many blur a peak.
_MOST_NEIGHBOURS, _WORTH_OF_A_NEIGHBOUR = 8, 25


class OutputError(Likelihood):
    """With no process noise the filter learns only the start, so its squared errors sum to the free run's.

    `variance` is then the observation's noise alone, whose logarithm lets that noise be fitted too.
    """

    runs_free: ClassVar[bool] = True
    takes_padding: ClassVar[bool] = False
    takes_compact_slopes: ClassVar[bool] = False

    @classmethod
    def loss(cls, series: Series, scoring: Scoring) -> tuple[Scalar, Status]:
        residuals, coverage = collect(series, scoring, cls.needs(scoring))
        # In units of the noise's variance, with no constant.
        constant = math.log(2 * math.pi) * jnp.sum(~jnp.isnan(coverage.y)) / coverage.rows
        return cls(scoring, coverage).value(residuals) - constant, status_of_data(coverage, scoring)

    def precision(self, run: Sensitivity, around: Surroundings) -> Precision:
        xp = namespace(run.residuals.standardized)
        information = self._with_prior(self.information(run), around)
        inverse, values = linalg.regular_inverse(information), run.residuals.standardized
        pulls, scored = self._pulls(values), self.coverage.scored
        errors = xp.concatenate([pulls, xp.where(scored, 1 - values * pulls / 2, 0)], axis=1)
        weights = xp.tensordot(inverse, xp.concatenate(run.prediction_slopes(), axis=2), 1) / self.rows
        white = self._sandwich(inverse, self._shares(run), around)
        coloured = _coloured_covariance(*_without_gaps(weights, errors, scored), self.rows)
        is_wider = linalg.diagonal(white) > linalg.diagonal(coloured)
        return Precision(
            coloured + linalg.dense(xp.where(is_wider, linalg.diagonal(white - coloured), 0)), information
        )


def _without_gaps(
    weights: Float[Array, "free rows k"], errors: Float[Array, "rows k"], scored: Bool[Array, "rows channels"]
) -> tuple[Array, Array]:
    """With the empty rows last, and each channel raised to the power that it would have in all the others."""
    xp = namespace(errors)
    order, counts = xp.argsort(~scored.any(axis=1), stable=True), scored.sum(axis=0).astype(errors.dtype)
    factors = xp.sqrt(scored.any(axis=1).sum().astype(errors.dtype) / xp.maximum(counts, 1))
    return weights[:, order], errors[order] * xp.tile(factors, 2)[None]


def _coloured_covariance(
    weights: Float[Array, "free rows k"], errors: Float[Array, "rows k"], count: Scalar
) -> Float[Array, "free free"]:
    """A HAC covariance of Σ weights · errors, for errors of any smooth spectrum in the first `count` rows.

    The fit has taken the errors' power out at the weights' own frequencies, so it is read beside them.
    """
    xp = namespace(errors)
    spectra, of_errors = xp.fft.fft(weights, axis=1).conj(), xp.fft.fft(errors, axis=0)
    power = linalg.divide(xp.abs(of_errors) ** 2, xp.sum(errors**2, axis=0)[None], errors.any(axis=0)[None])
    # How many independent errors the most coloured channel is worth.
    worth = 2 * len(errors) * count / xp.maximum(xp.sum(power**2, axis=0).max(), 1)
    shifts = np.arange(1, _MOST_NEIGHBOURS + 1, dtype=np.int32)  # A shift the other way gives the conjugates.
    shares = xp.maximum(
        1 + xp.clip(worth / _WORTH_OF_A_NEIGHBOUR, 2, _MOST_NEIGHBOURS) - shifts.astype(errors.dtype), 0
    )
    shares /= shares.sum()

    stride, scale = xp.round(len(errors) / count).astype(xp.int32), rsqrt(len(errors) * count)

    # The errors' memory of one row is moved onto the weights, which flattens a peak at frequency zero.
    memory = linalg.divide(
        xp.sum(errors[1:] * errors[:-1], axis=0), xp.sum(errors**2, axis=0), errors.any(axis=0)
    )
    memory = xp.clip(
        memory + (1 + 4 * memory) / count, 0, xp.maximum(1 - 2 / count, 0)
    )  # A short run understates it.
    turns = np.exp(-2j * np.pi * np.arange(len(errors)) / len(errors)).astype(spectra.dtype)
    flattening = 1 - memory.astype(turns.dtype)[None] * turns[:, None]
    spectra, of_errors = spectra / flattening[None], of_errors * flattening

    def at(shift: Array) -> tuple[Array, Array]:
        terms = xp.sum(spectra * xp.roll(of_errors, shift * stride, axis=0)[None], axis=2)
        real, imaginary = terms.real * scale, terms.imag * scale
        return gram(real) + gram(imaginary), xp.sum((real**2 + imaginary**2) ** 2, axis=1)

    covariances, fourths = each(at, shifts) if xp is np else jax.lax.map(at, shifts)
    covariance = xp.tensordot(shares, covariances, 1)
    # Few independent errors, or weights with few frequencies, leave few degrees of freedom: widen as
    # Student's t does.
    variances = linalg.diagonal(covariance)
    looseness = linalg.divide(xp.tensordot(shares**2, fourths, 1), variances**2, variances > 0)
    widening = (1 + looseness * (1.2 + 20 / worth)) * xp.sqrt(
        1 + (xp.sum(variances > 0).astype(worth.dtype) + 8) / worth
    )
    return covariance * linalg.outer(widening, widening)
