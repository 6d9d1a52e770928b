"""Reads another filter's log: its innovations and the covariances that it claims for them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.status import DataWarning, warn
from .._data import alignment, arrays, frames, times
from .._data.labels import Labels

# A log may hold few digits.
_ASYMMETRY = 1e-3


class FilterLog(NamedTuple):
    """Each array is NaN where there is nothing to score."""

    scaled: Float[np.ndarray, "rows channels"]  # Each innovation over its own standard deviation
    # Given the row's earlier channels too. None if the log has several channels and only their variances.
    standardized: Float[np.ndarray, "rows channels"] | None
    inputs: PyTree
    labels: Labels


def _read_innovations(innovations: Any) -> tuple[Float[np.ndarray, "rows channels"], Labels]:
    values, labels = arrays.read_numbers("innovations", innovations)
    if values.ndim == 3 and values.shape[2] == 1:  # Column vectors, as filterpy keeps them
        values = values[:, :, 0]
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(
            f"innovations has shape {values.shape}, but must be (N,) or (N, m), with a row a step."
        )
    values = np.array(values, float).reshape(len(values), -1)
    if values.shape[1] > len(values):
        raise ValueError(
            f"innovations has shape {values.shape}, with more channels than rows. Rows must be time steps: "
            "if time is the last axis, as in statsmodels, pass innovations.T and covs.T."
        )
    if labels.index is not None:
        # Uneven times need no warning here, since the other filter has dealt with them.
        readings = times.readings(labels.index)
        if readings and (fault := alignment.disorder(labels.index, readings[0])):
            alignment.point_out_disorder("innovations", fault)
        labels = Labels(labels.columns, labels.index.copy(deep=True))
    for row in np.flatnonzero(np.isinf(values).any(axis=1)):
        raise ValueError(f"innovations is infinite at {labels.row(int(row))}. Mark a missing value with NaN.")
    return values, labels


def _read_covs(covs: Any, rows: int, channels: int, labels: Labels) -> Float[np.ndarray, "rows channels ..."]:
    """Variances or matrices, for each row."""
    values, own = arrays.read_numbers("covs", covs)
    values = np.array(values, float)
    names, wanted = own.columns or (), labels.columns or ()
    if len(names) == len(set(names)) == channels > 1 and set(names) == set(wanted):
        order = [names.index(name) for name in wanted]
        values = values[np.ix_(order, order)] if len(values) == channels else values[:, order]
    if values.shape in ((), (rows,), (rows, channels)):
        return np.broadcast_to(values.reshape(*values.shape[:1], -1), (rows, channels))
    if values.shape in ((rows, channels, channels), (rows, channels**2)):
        return values.reshape(rows, channels, channels)
    if values.shape in ((channels,), (channels, channels)):
        return np.broadcast_to(values, (rows, *values.shape))
    raise ValueError(
        f"covs has shape {values.shape}, but innovations has {rows} rows of {channels} channel(s). Give "
        f"variances of shape ({rows}, {channels}), or matrices of shape ({rows}, {channels}, {channels})."
    )


def _standardized(
    scaled: Float[np.ndarray, "rows m"], correlations: Float[np.ndarray, "rows m m"], labels: Labels
) -> Float[np.ndarray, "rows m"]:
    seen = ~np.isnan(scaled)
    correlations = np.where(seen[:, :, None] & seen[:, None], correlations, np.eye(seen.shape[1]))
    is_sound = np.abs(correlations - correlations.mT).max(axis=(1, 2)) <= _ASYMMETRY
    correlations = (correlations + correlations.mT) / 2
    is_sound[is_sound] = np.linalg.eigvalsh(correlations[is_sound])[:, 0] > 1e-14 * seen.shape[1]
    for row in np.flatnonzero(~is_sound):
        raise ValueError(
            f"covs is not a covariance at {labels.row(int(row))}: it must be symmetric and positive "
            "definite. Log the whole of S = H P Hᵀ + R, with all its digits, or give only its diagonal."
        )
    values = np.linalg.solve(np.linalg.cholesky(correlations), np.nan_to_num(scaled)[:, :, None])
    return np.where(seen, values[:, :, 0], np.nan)


def _point_out_zeros(values: Float[np.ndarray, "rows channels"], labels: Labels) -> None:
    """Rounded innovations are zero at times, but then other values repeat too."""
    is_zero = np.all(values == 0, axis=1)
    others = values[~is_zero & ~np.isnan(values).all(axis=1)]
    if is_zero.sum() > 1 and len(np.unique(others, axis=0)) > 0.99 * len(others):
        warn(
            f"innovations is exactly zero in {is_zero.sum():,} rows, first at "
            f"{labels.row(int(np.argmax(is_zero)))}. If the filter had no reading there, as after filterpy's "
            "update(None), mark them with NaN.",
            DataWarning,
        )


def read_log(innovations: Any, covs: Any, inputs: PyTree) -> FilterLog:
    values, labels = _read_innovations(innovations)
    covs_given, (rows, channels) = covs, values.shape
    covs = _read_covs(covs, rows, channels, labels)
    if labels.index is not None:
        indexes = frames.indexes("inputs", inputs)
        indexes |= frames.indexes("covs", covs_given) if np.shape(covs_given)[:1] == (rows,) else {}
        for name in (name for name, own in indexes.items() if not alignment.is_same_index(own, labels.index)):
            raise ValueError(f"{name} has another index than innovations. Align them with .reindex(...).")
    variances = covs if covs.ndim == 2 else np.diagonal(covs, axis1=1, axis2=2)
    for row, channel in np.argwhere(~np.isnan(values) & ~(variances > 0)):
        raise ValueError(
            f"covs gives {labels.channels(channels)[channel]!r} the variance {variances[row, channel]:g} at "
            f"{labels.row(int(row))}, where it has an innovation. It must be positive. If the filter had no "
            "reading there, mark the innovation with NaN."
        )
    _point_out_zeros(values, labels)
    # A diffuse start gives the first rows an infinite variance, and the other channels' are then unknown.
    values[np.any(np.isinf(variances) & ~np.isnan(values), axis=1)] = np.nan
    sds = np.sqrt(np.where(np.isnan(values), 1, variances))
    scaled = values / sds
    standardized = scaled if channels == 1 else None
    if channels > 1 and covs.ndim == 3:
        standardized = _standardized(scaled, covs / sds[:, :, None] / sds[:, None], labels)
    inputs = jax.tree.map(np.asarray, arrays.read_inputs(inputs, rows, np.dtype(float), labels))
    return FilterLog(scaled, standardized, inputs, labels)
