"""Converts a fitted state space model of statsmodels, of any class, by reading its matrices.

There y[t] = d[t] + Z[t] α[t] + noise, α[t + 1] = c[t] + T α[t] + R noise, and the start is that of α[0]. An
entry is structural if it stays as it is when the fitted parameters move.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._base.status import DataWarning, warn
from .linear_model import Matrices, Start, build
from .systems import Converted

_NAMES = ("design", "obs_intercept", "obs_cov", "transition", "state_intercept", "selection", "state_cov")
_HIGHEST_POWER = 6
# Relative errors: of a fit that counts as exact, and of a coefficient that counts as unmoved.
_EXACT, _UNMOVED = 1e-12, 1e-5

# The first axis of each holds the fitted values and the moved ones. Time is last.
Pair = Float[np.ndarray, "2 ..."]


def _refusal(
    what: str, remedy: str = "Write it as a StateSpaceModel, with what varies in `inputs`."
) -> ValueError:
    return ValueError(f"This model cannot be converted: {what}. {remedy}")


def _blocks(start: Any, states: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
    if start.initialization_type is not None:
        yield states, start
    else:
        for places, block in start.blocks.items():
            yield from _blocks(block, states[list(places)])


def _read(results: Any) -> tuple[dict[str, Pair], list[tuple[np.ndarray, Any]]]:
    """The matrices, and the blocks of the start."""
    model, fitted = copy.deepcopy(results.model), np.array(results.params, float)
    shrinking = np.random.default_rng(0).uniform(0.8, 0.95, len(fitted))
    moved = np.where(fitted == 0, (1 - shrinking) / 10, fitted * shrinking)
    is_fixed, versions = np.isin(model.param_names, list(results.fixed_params)), []
    scale = float(results.filter_results.scale) if model.ssm.filter_concentrated else 1.0
    for params, factor in ((np.where(is_fixed, fitted, moved), 0.9), (fitted, 1)):
        model.update(params, transformed=True, includes_fixed=True)
        own = {name: np.array(getattr(model.ssm, name).real) for name in _NAMES}
        blocks = list(_blocks(model.ssm.initialization, np.arange(model.k_states)))
        own["initial_state"], own["initial_state_cov"] = (
            np.zeros(model.k_states),
            0 * own["transition"][..., 0],
        )
        for states, block in (pair for pair in blocks if pair[1].initialization_type == "known"):
            own["initial_state"][states] = block.constant.real
            own["initial_state_cov"][np.ix_(states, states)] = block.stationary_cov.real
        for name in ("obs_cov", "state_cov", "initial_state_cov") if model.ssm.filter_concentrated else ():
            own[name] = own[name] * scale * factor
        versions.append(own)
    return {name: np.stack([own[name] for own in versions[::-1]]) for name in versions[0]}, blocks


def _constant(name: str, pair: Pair) -> Pair:
    if np.any(np.ptp(pair, axis=-1) > 0):
        raise _refusal(f"its {name} varies with time")
    return pair[..., 0]


def _sparse_fit(pair: Pair, columns: Float[np.ndarray, "rows terms"]) -> Pair | None:
    """Each entry's coefficients on as few columns as give it exactly; later ones are dropped first."""
    sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    basis, triangle = np.linalg.qr(columns / sizes)
    coefficients = np.zeros((*pair.shape[:-1], len(sizes)))

    def solve(target: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, float]:
        found = scipy.linalg.lstsq(triangle[:, kept], target, 1e-14)[0] if kept.any() else target[:0]
        return found, float(np.linalg.norm(target - triangle[:, kept] @ found))

    for entry in map(tuple, np.argwhere(pair.any(axis=(0, -1)))):
        series, kept = pair[:, *entry].T, np.ones(len(sizes), bool)
        target, slack = basis.T @ series, _EXACT * np.linalg.norm(series)
        if np.linalg.norm(series - basis @ target) + solve(target, kept)[1] > slack:
            return None
        for term in reversed(range(len(sizes))):
            kept[term] = False
            kept[term] = solve(target, kept)[1] > slack
        coefficients[:, *entry][:, kept] = solve(target, kept)[0].T / sizes[kept]
    # Least squares leaves a structural entry a rounding error from itself, and from 1.
    fitted, moved = np.where(np.abs(coefficients - 1) < _EXACT, 1, coefficients)
    return np.stack([fitted, np.where(np.abs(moved - fitted) > _UNMOVED * np.abs(fitted), moved, fitted)])


class _Regression(NamedTuple):
    """A matrix as a function of the regressors and the time."""

    of_exog: Pair
    constant: Pair
    of_time: Pair
    first_time: float

    @classmethod
    def of(
        cls, pair: Pair, exog: np.ndarray, first_times: tuple[float, ...], powers: int
    ) -> "_Regression | None":
        width = exog.shape[1]
        if not np.ptp(pair, axis=-1).any():
            return cls(np.zeros((*pair.shape[:-1], width)), pair[..., 0], pair[..., :0], 0)
        for highest in range(powers + 1):
            fits = []
            for first in first_times:
                trend = (first + np.arange(len(exog), dtype=float))[:, None] ** np.arange(highest + 1)
                if (fit := _sparse_fit(pair, np.hstack([exog, trend]))) is not None:
                    fits.append(cls(fit[..., :width], fit[..., width], fit[..., width + 1 :], first))
            if fits:
                return min(fits, key=lambda fit: sum(map(np.count_nonzero, fit[:3])))
        return None


def _regressors(model: Any) -> tuple[Float[np.ndarray, "rows inputs"], list[str]]:
    """The user's own. ARIMA puts its trend in front of them."""
    exog = (
        np.zeros((model.nobs, 0))
        if model.exog is None
        else np.asarray(model.exog, float).reshape(model.nobs, -1)
    )
    is_arima = any(kind.__name__ == "ARIMA" for kind in type(model).__mro__)
    first = exog.shape[1] - model.k_exog if is_arima else 0
    names = model.exog_names or [f"u[{place}]" for place in range(exog.shape[1])]
    return exog[:, first:], list(names)[first:]


def _check_supported(model: Any) -> None:
    if getattr(model, "simple_differencing", False) and model.orig_k_diff + model.orig_k_seasonal_diff:
        raise _refusal(
            "with simple_differencing=True it describes the differences, not the data",
            "Fit it without that, or on data that you have differenced.",
        )
    if getattr(model, "standardize", False):
        raise _refusal(
            "with standardize=True it describes rescaled data",
            "Fit it with standardize=False, on data that you have rescaled.",
        )
    if model.ssm.filter_timing:
        raise _refusal("its timing_init_filtered is set", "Fit it with the default timing.")


def _start(pairs: dict[str, Pair], blocks: list[tuple[np.ndarray, Any]], is_driven: bool) -> Start:
    def of_kind(*kinds: str) -> list[tuple[int, ...]]:
        return [
            tuple(own.tolist()) for own, block in blocks if block.initialization_type in kinds and len(own)
        ]

    stationary, diffuse = of_kind("stationary"), sum(of_kind("diffuse", "approximate_diffuse"), ())
    # A block that is stationary by itself has the same law a step earlier, so its start need not be set.
    is_set: Any = bool(of_kind("known")) or (is_driven and bool(stationary))
    moves, loads, shocks = (
        np.asarray(pairs[name].any(axis=0)) for name in ("transition", "selection", "state_cov")
    )
    for states in stationary:
        others = [state for state in range(len(moves)) if state not in states]
        is_set |= moves[np.ix_(states, others)].any()
        is_set |= (loads @ shocks @ loads.T)[
            np.ix_(states, [own for own in others if own not in diffuse])
        ].any()
    return Start(diffuse, tuple(stationary), bool(is_set))


def from_statsmodels(results: Any) -> Converted:
    model = results.model
    _check_supported(model)
    if not np.isfinite(results.params).all():
        raise _refusal("its fit left a parameter NaN or infinite", "Fit it again from other start_params.")
    (pairs, blocks), (exog, input_names) = _read(results), _regressors(model)
    for name in ("transition", "selection", "state_cov", "obs_cov"):
        pairs[name] = _constant(name, pairs[name])

    time = float(getattr(model, "trend_offset", 1))
    design = _Regression.of(pairs["design"], exog, (time,), 0)
    reading = _Regression.of(pairs["obs_intercept"], exog, (time,), _HIGHEST_POWER)
    # c[t] leads to row t + 1. VARMAX builds it from that row's regressors, and others from row t's.
    steps = pairs["state_intercept"][..., : max(model.nobs - 1, 1)]
    state = _Regression.of(steps, exog[1:], (time, time + 1), _HIGHEST_POWER)
    holds_inputs = state is None
    state = state or _Regression.of(steps, exog[:-1], (time, time + 1), _HIGHEST_POWER)
    if design is None or reading is None or state is None:
        name = "design" if design is None else "obs_intercept" if reading is None else "state_intercept"
        trend = "" if design is None else " or a polynomial trend"
        raise _refusal(f"its {name} varies with time, and not as a linear function of its exog{trend}")

    matrices = Matrices()
    for role, name, pair in (
        ("state_map", "transition", pairs["transition"]),
        ("loading", "selection", pairs["selection"]),
        ("state_offset", "state_intercept", state.constant),
        ("state_gain", "state_exog", state.of_exog),
        ("state_time", "state_trend", state.of_time),
        ("reading_map", "design", design.constant),
        ("reading_map_gain", "design_exog", design.of_exog),
        ("reading_offset", "obs_intercept", reading.constant),
        ("reading_gain", "obs_exog", reading.of_exog),
        ("reading_time", "obs_trend", reading.of_time),
    ):
        is_identity = role == "loading" and np.array_equal(pair, [np.eye(model.k_states)] * 2)
        if role.endswith("_map") or (pair.any() and not is_identity):
            matrices.add(role, name, *pair)
    shocks = pairs["state_cov"] if pairs["selection"].any() else np.zeros_like(pairs["transition"])
    matrices.add_covariance("state_noise", "state_cov", *shocks)
    matrices.add_covariance("reading_noise", "obs_cov", *pairs["obs_cov"])
    if any(block.initialization_type == "known" for _, block in blocks):
        matrices.add("start_mean", "initial_state", *pairs["initial_state"])
        matrices.add_covariance("start_cov", "initial_state_cov", *pairs["initial_state_cov"][[0, 0]])

    is_used: Any = (
        sum(fit.of_exog.any(axis=tuple(range(fit.of_exog.ndim - 1))) for fit in (design, reading, state)) > 0
    )
    for place in np.flatnonzero(~is_used & (np.ptp(exog, axis=0) > 0) | ~exog.any(axis=0)):
        warn(
            f"The regressor {input_names[place]!r} has no effect in the converted model. In the fitted rows "
            "it has none of its own: it is zero, unused, or a sum of other terms.",
            DataWarning,
        )
    start = _start(pairs, blocks, bool(state.of_exog.any() or state.of_time.any()))
    if start.is_at_first_row:  # statsmodels takes the stationary mean from c[0].
        row = exog[int(not holds_inputs)].tolist() if state.of_exog.any() else ()
        start = start._replace(inputs=tuple(row), time=state.first_time)
    return build(
        matrices,
        start,
        state_names=model.state_names,
        input_names=input_names if is_used.any() else (),
        holds_inputs=holds_inputs,
        times=(state.first_time - 1, reading.first_time),
    )
