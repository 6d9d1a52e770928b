"""The filter made linear along its own path, with its gains held.

What a term would do to the innovations then costs a product of a matrix and a vector in each row. Neither
loop here holds a model, so both compile in a moment.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import linalg
from .._data.padding import first_rows, with_zero_rows
from .._xla import fusion
from .._xla.compiling import compiled

_BATCH = 16
# A diffuse direction stands in as one with this many times a reading's usual variance.
_DIFFUSE = 1e7


class Trace(NamedTuple):
    """What a run of the filter keeps of each row."""

    transition: Float[Any, "rows states states"]
    observation: Float[Any, "rows channels states"]
    noise: Float[Any, "rows channels *channels"]
    predicted: Float[Any, "rows states"]
    updated: Float[Any, "rows states"]
    cov: Float[Any, "rows states states"]  # Of the prediction
    unknown: Float[Any, "rows states states"] | None
    errors: Float[Any, "rows channels"]  # Of the predictions, for readings that the filter did not see too


class Gains(NamedTuple):
    transition: Float[Any, "rows states states"]  # Zero where a record begins
    observation: Float[Any, "rows channels states"]
    gain: Float[Any, "rows states channels"]
    whitening: Float[Any, "rows channels channels"]  # From innovations to standardised ones


class Batch(NamedTuple):
    """Some signals on the device, each divided by its size."""

    signals: Float[Array, "rows 2 batch"]
    sizes: Float[np.ndarray, " k"]


class Disturbances(NamedTuple):
    """From one backward pass of a disturbance smoother (de Jong and Penzer, 1998)."""

    jumps: Float[Any, "rows equations"]  # N(0, 1), for a shock to a state or a lasting step in a sensor
    outliers: Float[Any, "rows channels"]  # N(0, 1)
    precisions: Float[Any, "rows equations"]  # Of a jump's size
    means: Float[Any, "rows states"]  # Smoothed
    variances: Float[Any, "rows states"]


def _inverse_roots(covs: Float[np.ndarray, "rows m m"]) -> Float[np.ndarray, "rows m m"]:
    """L⁻¹ for each Cholesky factor L, with a row of zeros for a channel that the earlier ones fix."""
    size = covs.shape[1]
    table = np.concatenate([covs, np.broadcast_to(np.eye(size), covs.shape)], axis=2)
    for i in range(size):
        is_new = table[:, i, i] > 1e-13 * covs[:, i, i]
        table[:, i] *= linalg.divide(1, np.abs(table[:, i, i]) ** 0.5, is_new)[:, None]
        table[:, i + 1 :] -= table[:, i, i + 1 : size, None] * table[:, None, i]
    return table[:, :, size:]


class LinearFilter:
    """`weights` multiply the standardised innovations: 0 where one is not scored."""

    def __init__(
        self,
        trace: Trace,
        is_seen: Bool[np.ndarray, "rows channels"],
        weights: Float[np.ndarray, "rows channels"],
        is_first: Bool[np.ndarray, " rows"],
        runs_free: bool,
    ) -> None:
        self.trace, self.dtype = trace, trace.cov.dtype
        slope, cov = np.nan_to_num(trace.observation.astype(float)), trace.cov.astype(float)
        eye, seen = np.eye(is_seen.shape[1]), slope * is_seen[:, :, None]
        noise = np.nan_to_num(trace.noise[:, :, None] * eye if trace.noise.ndim == 2 else trace.noise)
        if trace.unknown is not None and trace.unknown.any():
            usual = np.median(np.trace(slope @ cov @ slope.mT + noise, axis1=1, axis2=2))
            spread = trace.unknown.astype(float) @ trace.unknown.mT
            shown = np.trace(slope @ spread @ slope.mT, axis1=1, axis2=2)
            cov = cov + linalg.divide(_DIFFUSE * usual, shown, shown > 0)[:, None, None] * spread
        is_pair = is_seen[:, :, None] & is_seen[:, None]
        whitening = _inverse_roots(seen @ cov @ seen.mT + np.where(is_pair, noise, 0))
        trust = np.where(weights > 0, weights**2, 1)[:, :, None] if not runs_free else 1
        gain = cov @ seen.mT @ whitening.mT @ (trust * whitening)
        self.whitening, self._cov = weights[:, :, None] * (eye if runs_free else whitening), cov
        self.gains = Gains(trace.transition * ~is_first[:, None, None], slope, gain, self.whitening)
        self._is_first = is_first

    def _sent(self, tree: Any) -> Any:
        return with_zero_rows(jax.tree.map(lambda rows: np.asarray(rows, self.dtype), tree))

    @functools.cached_property
    def _on_device(self) -> Gains:
        return jax.device_put(self._sent(self.gains))

    def batches(self, signals: Float[np.ndarray, "2 rows k"]) -> list[Batch]:
        """Of signals before and after each row. A value that is not finite counts as 0."""
        (_, rows, count), found = signals.shape, []
        for first in range(0, count, _BATCH):
            part = np.ascontiguousarray(signals[:, :, first : first + _BATCH].swapaxes(0, 1), float)
            part = part if np.isfinite(part.sum()) else np.nan_to_num(part, posinf=0, neginf=0)
            sizes = np.maximum(np.abs(part[:, 1]).max(axis=0), np.finfo(float).tiny)
            scaled = np.zeros((len(self._on_device.gain), 2, _BATCH), self.dtype)
            np.divide(part, sizes, out=scaled[:rows, :, : len(sizes)])
            found.append(Batch(jax.device_put(scaled), sizes))
        return found

    def respond(
        self, loadings: tuple[Float[np.ndarray, "rows states"], ...], batches: list[Batch]
    ) -> Float[np.ndarray, "rows channels k"]:
        """What each signal adds to the standardised innovations.

        The loadings take its value before the row into the states, its value after the row into the states,
        and that value into the readings.
        """
        sent, ends = jax.device_put(self._sent(loadings)), np.cumsum([len(one.sizes) for one in batches])
        found = np.empty((*loadings[-1].shape, ends[-1]))
        for (signals, sizes), end in zip(batches, ends, strict=True):
            part = np.asarray(_forward(self._on_device, sent, signals))[: len(found), :, : len(sizes)]
            np.multiply(part, sizes, out=found[:, :, end - len(sizes) : end])
        return found

    def disturbances(self, columns: Float[np.ndarray, "rows channels k"], states: int) -> Disturbances:
        """The columns are the residuals, and then a basis of what the fitted values can do to them."""
        # A few widths, so that a further term seldom compiles anything.
        columns = np.pad(columns, ((0, 0), (0, 0), (0, -columns.shape[2] % _BATCH)))
        found = _backward(self._on_device, *self._sent((columns, self._cov, ~self._is_first)))
        jumps, outliers, precisions, shifts, variances = first_rows(found, len(columns))
        kept = np.r_[:states, self._cov.shape[1] : jumps.shape[1]]
        return Disturbances(
            jumps[:, kept], outliers, precisions[:, kept], self.trace.predicted + shifts, variances
        )


@compiled
def _forward(
    gains: Gains, loadings: tuple[Array, ...], signals: Float[Any, "rows 2 k"]
) -> Float[Array, "rows channels k"]:
    def advance(shift: Array, row: Any) -> tuple[Array, Array]:
        now, (early, late, direct), (before, after) = row
        shift = linalg.matmul(now.transition, shift) + linalg.outer(early, before) + linalg.outer(late, after)
        change = linalg.matmul(now.observation, shift) + linalg.outer(direct, after)
        return shift - linalg.matmul(now.gain, change), linalg.matmul(now.whitening, change)

    first = jnp.zeros((gains.gain.shape[1], signals.shape[2]), signals.dtype)
    return _scanned(advance, first, (gains, loadings, signals), first.shape[0])


def _scanned(step: Any, first: Any, rows: Any, size: int, reverse: bool = False) -> Any:
    if size**2 * _BATCH > linalg.FUSED_PRODUCT_SIZE:
        fusion.decline()
    return fusion.as_one_kernel(lambda: jax.lax.scan(step, first, rows, reverse=reverse)[1])


def _ratio(sums: Float[Array, "k columns"], squares: Float[Array, " k"]) -> Float[Array, " k"]:
    """N(0, 1) statistics, or 0 for what the fitted values can do as well."""
    left = squares - jnp.sum(sums[:, 1:] ** 2, axis=1)
    return linalg.divide(sums[:, 0], jnp.sqrt(jnp.abs(left)), left > linalg.epsilon(left) ** 0.45 * squares)


@compiled
def _backward(gains: Gains, columns: Array, covs: Array, goes_on: Array) -> tuple[Array, ...]:
    size, channels = gains.gain.shape[1:]
    eye = np.eye(size + channels, dtype=columns.dtype)

    # The state is widened by a constant step in each sensor.
    def step_back(later: tuple[Array, Array], row: Any) -> tuple[Any, Any]:
        (sums, squares), (now, columns, cov, goes_on) = later, row
        seen = jnp.hstack([now.observation, eye[size:, size:]])
        gain = jnp.pad(now.gain, ((0, channels), (0, 0)))
        of_reading = linalg.matmul(now.whitening.T, columns) - linalg.matmul(gain.T, sums)
        of_noise = jnp.sum(now.whitening**2, axis=0) + linalg.diagonal(linalg.congruence(gain.T, squares))
        white, left = linalg.matmul(now.whitening, seen), eye - linalg.matmul(gain, seen)
        sums = linalg.matmul(white.T, columns) + linalg.matmul(left.T, sums)
        squares = linalg.matmul(white.T, white) + linalg.congruence(left.T, squares)
        found = (
            _ratio(sums, linalg.diagonal(squares)),
            _ratio(of_reading, of_noise),
            linalg.diagonal(squares),
            linalg.matvec(cov, sums[:size, 0]),
            linalg.diagonal(cov - linalg.congruence(cov, squares[:size, :size])),
        )
        back = jnp.pad(now.transition, (0, channels)) + goes_on * (eye * (np.arange(len(eye)) >= size))
        return (linalg.matmul(back.T, sums), linalg.congruence(back.T, squares)), found

    last = jnp.zeros((len(eye), columns.shape[2]), columns.dtype), jnp.zeros_like(eye)
    return _scanned(step_back, last, (gains, columns, covs, goes_on), len(eye), reverse=True)
