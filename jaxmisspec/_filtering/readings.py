"""What `filter`, `forecast` and `validate` say of readings that have a law."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .._base import checks, linalg
from .._base.backend import namespace
from .._base.linalg import Covariance
from .._kalman.step import Step, observation_cov
from .._model.system import System
from .._xla import jax_settings
from .._xla.compiling import compiled
from ..laws._channels import ChannelLaws, Values
from ..laws._predictive import Predictive
from ..laws._quantiles import Ranks, Seed


def signal_variances(belief: Any, slope: Float[Array, "channels states"], blur: Covariance) -> Values:
    each = jax.vmap(lambda h, r: observation_cov(belief, h[None], r[None])[0, 0])
    return each(slope, linalg.diagonal(blur))


def keep_signals(step: Step) -> tuple[Any, ...]:
    """The `Signal`, and the signal's mean and variance before the row and after it."""
    assert step.signal is not None and step.blur is not None
    moved = step.prediction + linalg.matvec(step.slope, step.change)
    before, after = (
        signal_variances(belief, step.slope, step.blur) for belief in (step.prior, step.posterior)
    )
    return step.signal, step.scored, step.blur, (step.prediction, before), (moved, after)


def residuals_of(
    system: System, y: Values, kept: tuple[Any, ...], seed: Seed
) -> tuple[list[Values], Values, Predictive, Seed]:
    """The innovations, interpolations and quantile residuals; each signal's blur and law; the next seed."""
    signal, scored, blur, *beliefs = kept
    laws = system.laws_by_row(system.inputs, len(y))
    before, after = (Predictive(laws, *belief) for belief in beliefs)
    quantiles, seed = Ranks.of(laws, y, signal).residuals(seed)
    quantiles = jnp.where(jnp.isnan(y), jnp.nan, jnp.where(scored, quantiles, 0))
    return [y - before.moments()[0], y - after.moments()[0], quantiles], blur, before, seed


@jax_settings.own_settings()
def reading_cov(belief: Any, slope: Array, blur: Covariance, predictive: Predictive) -> Array:
    return predictive.cov(observation_cov(belief, slope, blur))


def predict(laws: ChannelLaws, value: Values, of_signals: Array) -> tuple[Predictive, Values, Array]:
    """One row's law, mean and covariance, from the signals' mean and covariance."""
    predictive = Predictive(laws, value, jnp.diagonal(of_signals))
    return predictive, predictive.moments()[0], predictive.cov(of_signals)


@compiled
def _law_interval(predictive: Any, level: Array) -> tuple[Values, Values]:
    return predictive.interval(level)


def interval(means: Values, sds: Values, predictive: Any, level: float) -> tuple[Values, Values]:
    """The central band of the readings: that of `predictive`, or else a Gaussian's."""
    level = checks.probability("level", level)
    if predictive is None:
        half_width = float(scipy.special.ndtri(0.5 + level / 2)) * sds
        return means - half_width, means + half_width
    checks.fits_in_memory("The band", 400 * means.size, means.dtype, "Pass fewer rows.")
    return _law_interval(predictive, namespace(level).asarray(level, np.dtype(means.dtype)))
