"""The noises of each row given all rows, and the covariance of each state with the one before."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import linalg
from .._base.linalg import Covariance
from .._kalman import diffuse
from .._kalman.step import Step
from .._kalman.update import Belief, update_by_channel
from .backward import Link

Moments = tuple[Float[Array, " size"], Float[Array, "size size"]]


def readings_of(step: Step) -> tuple[Array, ...]:
    return step.innovation, step.slope, step.noise, step.observed


def _part_of(total: Moments, noise: Covariance, weights: Float[Array, " size"], other: Covariance) -> Moments:
    """A noise's moments, from those of `total`: that noise times the weights, plus another."""
    prior = Belief(jnp.zeros_like(total[0]), linalg.dense(noise))

    def condition(value: Array) -> tuple[Array, Belief]:
        given, _ = update_by_channel(prior, value, linalg.dense(weights), other, skip_known=True)
        return given.mean, given

    gain, given = jax.jacfwd(condition, has_aux=True)(total[0])
    return given.mean, given.cov + linalg.congruence(gain, total[1])


def _where_noisy(moments: Moments, noise: Covariance) -> Moments:
    """Exactly zero where there is no noise, and with no variance that has rounded to below zero."""
    (mean, cov), is_noisy = moments, linalg.diagonal(noise) != 0
    cov = linalg.symmetrize(cov) - linalg.dense(jnp.minimum(linalg.diagonal(cov), 0))
    return jnp.where(is_noisy, mean, 0), jnp.where(is_noisy[:, None] & is_noisy[None], cov, 0)


def _of_state(smoothed: Belief, link: Link) -> Moments:
    (_, slope, noise), cov = link.transition, smoothed.cov if link.blur is None else smoothed.cov + link.blur
    left = np.eye(len(slope), dtype=slope.dtype) - linalg.matmul(slope, link.gain)
    found = (
        link.distance - linalg.matvec(slope, link.shift),
        linalg.congruence(left, cov) + linalg.congruence(slope, link.cov),
    )
    if link.blur is not None:
        found = _part_of(found, noise, jnp.ones_like(link.shift), link.blur)
    return _where_noisy(found, noise)


def _of_reading(smoothed: Belief, link: Link, readings: tuple[Array, ...]) -> Moments:
    innovation, slope, noise, observed = readings
    slope, weights = jnp.where(observed[:, None], slope, 0), observed.astype(slope.dtype)
    mean, cov = innovation - linalg.matvec(slope, link.distance), linalg.congruence(slope, smoothed.cov)
    if noise.ndim == 1:
        return _where_noisy((mean, cov + linalg.dense(jnp.where(observed, 0, noise))), noise)
    # The noise of a missing reading is told by its neighbours'.
    return _where_noisy(_part_of((mean, cov), noise, weights, jnp.zeros_like(weights)), noise)


def of_row(smoothed: Belief, link: Link, readings: tuple[Array, ...]) -> tuple[Any, ...]:
    """The fields of `Smoothed` that `disturbances=True` adds."""
    lagged = linalg.matmul(smoothed.cov, link.gain.T)
    if smoothed.unknown is not None:
        infinite = diffuse.transform(smoothed.unknown, diffuse.transform(link.gain, smoothed.unknown).T)
        lagged = jnp.where(infinite == 0, lagged, jnp.where(infinite > 0, jnp.inf, -jnp.inf))
    return *_of_state(smoothed, link), *_of_reading(smoothed, link, readings), lagged
