"""Converts filterpy's `KalmanFilter`, and SciPy's and python-control's `StateSpace`."""

import math
import numbers
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import checks
from .._base.status import DataWarning, warn
from .._model.model import StateSpaceModel
from .linear_model import Matrices, Start, build

Converted = tuple[StateSpaceModel, dict[str, np.ndarray]]


def _real(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold real numbers, not {value!r:.60}. For a function or a list of starts, write a "
            "StateSpaceModel."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity, so it cannot be converted. Give it finite numbers.")
    return array.astype(float)


def _matrix(name: str, value: Any, rows: int, columns: int | None) -> Float[np.ndarray, "rows columns"]:
    """A scalar is that multiple of the identity, and a vector is the only row or column."""
    array = _real(name, value)
    if array.ndim == 0 and columns in (None, rows):
        return array * np.eye(rows)
    if array.ndim == 1 and (rows == 1 or (columns in (None, 1) and len(array) == rows)):
        array = array.reshape(rows, -1)
    if array.ndim != 2 or len(array) != rows or columns not in (None, array.shape[1]):
        raise ValueError(f"{name} has shape {array.shape}, but must have ({rows}, {columns or 'inputs'}).")
    return array


def _cov(name: str, value: Any, size: int) -> Float[np.ndarray, "size size"]:
    array = _real(name, value)
    return np.diag(array) if array.shape == (size,) else _matrix(name, array, size, size)


def _add_transition(matrices: Matrices, name: str, values: np.ndarray, *, seen_by: np.ndarray) -> None:
    """The time step in x += dt · v is frozen too, if no reading sees v. It stands for the 1 of dx/dt = v.

    It only sets the unit of v, so a fit would trade it for v's noise, and then blame it.
    """
    is_step = np.outer(np.diag(values) == 1, ~seen_by.any(axis=0))
    matrices.add("state_map", name, values, is_held=is_step)


def _add_start(matrices: Matrices, names: tuple[str, str], mean: Any, cov: Any, states: int) -> Start:
    is_word = isinstance(cov, str) and checks.one_of("initial_cov", cov, ("diffuse", "stationary"))
    if mean is not None or not is_word:
        values = _real("initial_mean", 0 if mean is None else mean).ravel()
        if len(values) not in (1, states):
            raise ValueError(f"initial_mean has {len(values)} entries, but there are {states} states.")
        matrices.add("start_mean", names[0], np.broadcast_to(values, states), is_held=True)
    if is_word:
        return Start(tuple(range(states))) if cov == "diffuse" else Start(stationary=(tuple(range(states)),))
    cov = _cov("initial_cov", cov, states)
    matrices.add_covariance("start_cov", names[1], cov, cov)
    return Start()


def from_filterpy(
    kf: Any,
    transition_cov: Any = None,
    observation_cov: Any = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
) -> Converted:
    """`predict(u)` and then `update(z)` is one of our rows, so nothing needs to move."""
    if kf.alpha != 1:
        raise ValueError(
            f"The filter has alpha = {kf.alpha:g}, a fading memory, which is no model of the data and "
            "cannot be converted. Set it to 1, or test the filter's log with detect_innovations."
        )
    if np.any(kf.M):
        raise ValueError(
            "The filter has M, a correlation between its two noises, which cannot be converted. Set it to "
            "zero, or test the filter's log with detect_innovations."
        )
    if np.any(kf.K) and (initial_mean is None or initial_cov is None):
        warn(
            "This filter has taken in readings, so the model starts where they left x and P. That is right "
            "only for the rows that follow. For the same rows, pass the first initial_mean and initial_cov.",
            DataWarning,
        )
    matrices, states, channels = Matrices(), kf.dim_x, kf.dim_z
    matrices.add("reading_map", "H", _matrix("H", kf.H, channels, states))
    if not matrices.params["H"].any():
        raise ValueError(
            "H is all zero, as in a new KalmanFilter, so no reading sees the state. Set it first."
        )
    _add_transition(matrices, "F", _matrix("F", kf.F, states, states), seen_by=matrices.params["H"])
    gain = np.zeros((states, 0)) if kf.B is None else _matrix("B", kf.B, states, None)
    if gain.any():
        matrices.add("state_gain", "B", gain)
    for role, name, given, size in (
        ("state_noise", "Q", transition_cov, states),
        ("reading_noise", "R", observation_cov, channels),
    ):
        if given is None and size > 1 and np.ndim(getattr(kf, name)) < 2 and np.any(getattr(kf, name)):
            raise ValueError(
                f"{name} is not a matrix, and filterpy's predict and update add it to every entry, not to "
                f"the diagonal. Make it a {size} × {size} matrix."
            )
        matrices.add_covariance(role, name, _cov(name, getattr(kf, name) if given is None else given, size))
    mean, cov = (
        own if given is None else given for own, given in ((kf.x, initial_mean), (kf.P, initial_cov))
    )
    start = _add_start(matrices, ("x", "P"), mean, cov, states)
    return build(matrices, start, input_names=[f"u[{place}]" for place in range(gain.shape[1] * gain.any())])


def _checked_step(dt: Any, is_continuous: bool) -> float | None:
    if not is_continuous:
        if dt is not None:
            raise TypeError(
                "dt is for a continuous system. This one is discrete, and a row is one of its steps."
            )
        return None
    if isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < float(dt) < math.inf:
        raise ValueError(
            f"The system is continuous, so dt must be the time between rows: a positive number, not {dt!r}. "
            "For uneven times, write the model with `discretize`."
        )
    return float(dt)


def from_system(
    system: Any,
    is_continuous: bool,
    transition_cov: Any = None,
    observation_cov: Any = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
    dt: Any = None,
) -> Converted:
    """x[k + 1] = A x[k] + B u[k] and y[k] = C x[k] + D u[k], where x[0] is the state at the first row."""
    a, b, c, d = (_real(name, getattr(system, name)) for name in "ABCD")
    if not a.size:
        raise ValueError("The system has no state, so there is nothing to filter.")
    if transition_cov is None or observation_cov is None:
        raise TypeError(
            "A StateSpace has no noises. Pass transition_cov= and observation_cov=, its Q and R. Guesses "
            "will do, since `correct` and `diagnose` fit them."
        )
    matrices, dt = Matrices(), _checked_step(dt, is_continuous)
    if is_continuous:
        matrices.add("state_map", "A", a)
    else:
        _add_transition(matrices, "A", a, seen_by=c)
    for role, name, values in (("state_gain", "B", b), ("reading_map", "C", c), ("reading_gain", "D", d)):
        if values.any() or name == "C":
            matrices.add(role, name, values)
    matrices.add_covariance("state_noise", "Q", _cov("transition_cov", transition_cov, len(a)))
    matrices.add_covariance("reading_noise", "R", _cov("observation_cov", observation_cov, len(c)))
    if initial_cov is None:
        initial_cov = "diffuse" if initial_mean is None else 0.0
    start = _add_start(matrices, ("x0", "P0"), initial_mean, initial_cov, len(a))
    inputs = getattr(system, "input_labels", [f"u[{place}]" for place in range(b.shape[1])])
    return build(
        matrices,
        start._replace(is_at_first_row="start_mean" in matrices.roles and not start.diffuse),
        state_names=getattr(system, "state_labels", None),
        input_names=inputs if b.any() or d.any() else (),
        holds_inputs=True,
        dt=dt,
    )
