"""Scores every candidate at once, on the filter made linear with its gains held.

A candidate then costs a product of a matrix and a vector in each row, not a run of the filter. The scores
only choose what to refit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from jaxtyping import Array, Bool, Float

from .._base import linalg, mixture
from .._data.padding import first_rows, with_zero_rows
from .._xla import fusion
from .._xla.compiling import compiled
from .extension import is_continuous
from .fitter import Fit
from .passes import Trace
from .slots import Slots, curve
from .terms import Term

# The AR(1) coefficients at which coloured noise is scored.
MEMORIES = (0.5, 0.9, 0.98)
_BATCH = 128


def _stacked(fit: Fit) -> tuple[Float[np.ndarray, " twice"], Float[np.ndarray, "twice coordinates"]]:
    """The errors in the mean and then in the variance, and their slopes: a score is a sum of products."""
    run = fit.run
    scored, (errors, variances) = run.coverage.scored, run.residuals[:2]
    of_variance = np.where(scored[None], run.slopes.variance / variances[None], 0)
    slopes = np.stack(
        [-run.slopes.standardized - errors[None] * of_variance / 2, of_variance / 2**0.5], axis=1
    )
    if run.sharing is not None:
        owner = run.sharing.owner[:, None]
        is_moved = (owner < 0) | (owner == run.coverage.timeline.record[None])
        slopes = slopes[run.sharing.direction] * is_moved[:, None, :, None]
    weights = _weights(fit)
    values = np.stack([errors, np.where(scored, errors**2 - 1, 0) / 2**0.5]) * weights**2
    return values.ravel().astype(float), (slopes * weights).reshape(len(slopes), -1).T.astype(float)


def _weights(fit: Fit) -> Float[np.ndarray, "rows channels"]:
    share, scored = fit.fitter.setting.scoring.outliers, fit.run.coverage.scored
    trust = mixture.trust(fit.run.residuals.standardized**2, share) if share else 1
    return (scored * np.sqrt(trust)).astype(fit.point.dtype)


def _basis(slopes: Float[np.ndarray, "twice k"], epsilon: float) -> Float[np.ndarray, "twice k"]:
    """Orthonormal columns with the same span, and zeros for the rest."""
    sizes = np.linalg.norm(slopes, axis=0)
    basis = np.zeros_like(slopes)
    if sizes.any():
        unit = slopes[:, sizes > 0] / sizes[sizes > 0]
        values, vectors = np.linalg.eigh(unit.T @ unit)
        is_kept = values > epsilon**0.75
        basis[:, : is_kept.sum()] = unit @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))
    return basis


def exact_score(start: Fit) -> float | None:
    """The score statistic of the last term, from a run where it has no effect. None if the model has it."""
    errors, slopes = _stacked(start)
    place, epsilon = start.places(-1)[0], linalg.epsilon(start.point)
    own, others = slopes[:, place], _basis(np.delete(slopes, start.places(-1), axis=1), epsilon)
    new = own - others @ (others.T @ own)
    return float((new @ errors) ** 2 / (new @ new)) if new @ new > epsilon**0.55 * (own @ own) else None


class Linearised(NamedTuple):
    trace: Trace
    # The residuals that no change of the fitted values can remove, and then a basis of what such changes do.
    columns: Float[Any, "rows channels columns"]
    is_first: Bool[Any, " rows"]  # Of its record

    @classmethod
    def of(cls, fit: Fit) -> "Linearised":
        errors, slopes = _stacked(fit)
        basis, trace = _basis(slopes, linalg.epsilon(fit.point)), fit.trace
        columns = np.column_stack([errors - basis @ (basis.T @ errors), basis])
        columns = columns.reshape(2, *fit.hidden.shape, -1)[0].astype(fit.point.dtype)
        weighted = trace._replace(whitening=trace.whitening * _weights(fit)[:, :, None])
        return cls(weighted, columns, fit.fitter.setting.ages == 0)


def _ratio(sums: Float[Array, "k columns"], squares: Float[Array, " k"]) -> Float[Array, " k"]:
    """N(0, 1) statistics, or 0 for what the fitted values can do as well."""
    left = squares - jnp.sum(sums[:, 1:] ** 2, axis=1)
    return linalg.divide(sums[:, 0], jnp.sqrt(jnp.abs(left)), left > linalg.epsilon(left) ** 0.55 * squares)


@compiled
def _forward(linear: Linearised, slots: Slots, states: int, continuous: bool) -> Float[Array, " slots"]:
    size, channels = linear.trace.gain.shape[1:]
    in_state = (slots.equation[None] == np.arange(size, dtype=np.int32)[:, None]) & (slots.equation < states)[
        None
    ]
    in_sensor = slots.equation[None] == states + np.arange(channels, dtype=np.int32)[:, None]

    def values(variables: Array) -> Array:
        a, b = variables[:, slots.first], variables[:, slots.second]
        form, shape, rounding = (
            jnp.broadcast_to(v, a.shape) for v in (slots.form, slots.lowest, slots.rounding)
        )
        return curve(form, a, b, shape, rounding) * slots.unit[None]

    def advance(carry: tuple[Array, Array, Array], row: Any) -> tuple[Any, None]:
        (shift, sums, squares), ((now, columns, is_first), before, after) = carry, row
        shift, push = jnp.where(is_first, 0, shift), jnp.where(in_state, before[None], 0)
        if continuous:  # The trapezoid rule over the row.
            half = now.duration / 2
            shift = linalg.matmul(now.transition, shift + half * push) + half * jnp.where(
                in_state, after[None], 0
            )
        else:
            shift = linalg.matmul(now.transition, shift) + push
        change = linalg.matmul(now.observation, shift) + jnp.where(in_sensor, after[None], 0)
        white = linalg.matmul(now.whitening, change)
        sums, squares = sums + linalg.matmul(white.T, columns), squares + jnp.sum(white**2, axis=0)
        return (shift - linalg.matmul(now.gain, change), sums, squares), None

    shapes = (in_state.shape, (len(slots.form), linear.columns.shape[2]), slots.form.shape)
    first = tuple(jnp.zeros(shape, linear.columns.dtype) for shape in shapes)
    rows = (linear, values(linear.trace.before), values(linear.trace.after))
    return _ratio(*jax.lax.scan(advance, first, rows)[0][1:])  # type: ignore[arg-type]


def scores(fit: Fit, linear: Linearised, terms: list[Term]) -> Float[np.ndarray, " terms"]:
    """χ²(1) statistics for curves and for coloured noise."""
    setting, trace = fit.fitter.setting, linear.trace
    # To first order, a filter's estimate of coloured noise is a fading sum of the earlier corrections.
    pulls = np.einsum("tij,ti->tj", trace.whitening, linear.columns[:, :, 0])
    kicks = np.concatenate([trace.changes, pulls], axis=1)
    faded = [scipy.signal.lfilter([0, 1], [1, -memory], kicks, axis=0) for memory in MEMORIES]
    faded = [part / np.maximum(part.std(axis=0), np.finfo(float).tiny) for part in faded]
    before, after = (np.hstack([*faded, rows]).astype(rows.dtype) for rows in (trace.before, trace.after))
    linear, offset = (
        linear._replace(trace=trace._replace(before=before, after=after)),
        len(faded) * kicks.shape[1],
    )

    def as_curve(term: Term) -> Term:
        if term.form == "coloured":
            return Term(
                "", "product", term.equation, MEMORIES.index(term.shape) * kicks.shape[1] + term.equation
            )
        first, second = (place + offset * (place >= 0) for place in (term.first, term.second))
        return Term("", term.form, term.equation, first, second, term.shape, None, term.rounding, term.unit)

    curves, options = (
        list(map(as_curve, terms)),
        (setting.variables.states, is_continuous(setting.series.model)),
    )
    linear = jax.device_put(with_zero_rows(linear))
    batches = (Slots.of(curves[i : i + _BATCH], _BATCH, before.dtype) for i in range(0, len(curves), _BATCH))
    found = [np.asarray(_forward(linear, batch, *options)) for batch in batches]
    return np.nan_to_num(np.concatenate([[], *found])[: len(terms)]) ** 2


class Disturbances(NamedTuple):
    """N(0, 1) statistics for each row, from one backward pass (de Jong and Penzer, 1998)."""

    jumps: Float[Any, "rows equations"]  # A shock to a state, or a lasting step in a sensor
    outliers: Float[Any, "rows channels"]
    precisions: Float[Any, "rows equations"]  # Of a jump's size


def disturbances(linear: Linearised) -> Disturbances:
    return first_rows(_backward(with_zero_rows(linear)), len(linear.is_first))


@compiled
def _backward(linear: Linearised) -> Disturbances:
    size, channels = linear.trace.gain.shape[1:]
    states, dtype = linear.trace.changes.shape[1], linear.columns.dtype
    eye, kept = np.eye(size + channels, dtype=dtype), np.r_[:states, size : size + channels]
    if size + channels > linalg.MOST_FUSED_STATES:
        fusion.decline()

    # The state is widened by a constant step in each sensor.
    def step_back(later: tuple[Array, Array], row: Linearised) -> tuple[Any, Any]:
        (sums, squares), (now, columns, is_first) = later, row
        seen, gain = (
            jnp.hstack([now.observation, eye[size:, size:]]),
            jnp.pad(now.gain, ((0, channels), (0, 0))),
        )
        of_reading = linalg.matmul(now.whitening.T, columns) - linalg.matmul(gain.T, sums)
        of_noise = jnp.sum(now.whitening**2, axis=0) + linalg.diagonal(linalg.congruence(gain.T, squares))
        white, left = linalg.matmul(now.whitening, seen), eye - linalg.matmul(gain, seen)
        sums = linalg.matmul(white.T, columns) + linalg.matmul(left.T, sums)
        squares = linalg.matmul(white.T, white) + linalg.congruence(left.T, squares)
        found = _ratio(sums, linalg.diagonal(squares)), _ratio(of_reading, of_noise), linalg.diagonal(squares)
        back = jnp.where(
            is_first,
            0,
            jnp.pad(now.transition, (0, channels)) + np.where(np.arange(len(eye)) >= size, eye, 0),
        )
        return (linalg.matmul(back.T, sums), linalg.congruence(back.T, squares)), found

    last = jnp.zeros((len(eye), linear.columns.shape[2]), dtype), jnp.zeros_like(eye)
    jumps, outliers, precisions = fusion.as_one_kernel(
        lambda: jax.lax.scan(step_back, last, linear, reverse=True)[1]
    )
    return Disturbances(jumps[:, kept], outliers, precisions[:, kept])
