"""`convert`: a model and its parameters, from another library's."""

import sys
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._model.model import StateSpaceModel
from .statsmodels_results import from_statsmodels
from .systems import from_filterpy, from_system

_STATSMODELS = "statsmodels.tsa.statespace.mlemodel"
# What is close to a thing that converts, with what to do.
_REMEDIES = [
    (_STATSMODELS, "MLEModel", "Pass its results, from .fit() or .smooth(params)."),
    ("scipy.signal", "lti", "Pass its .to_ss()."),
    ("scipy.signal", "dlti", "Pass its .to_ss()."),
    ("control", "TransferFunction", "Pass control.ss(...) of it."),
]


def _is(thing: Any, module: str, name: str) -> bool:
    """Whoever has such a thing has imported its library, so none is imported here."""
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(thing, kind)


def convert(
    thing: Any,
    *,
    transition_cov: ArrayLike | None = None,
    observation_cov: ArrayLike | None = None,
    initial_mean: ArrayLike | None = None,
    initial_cov: ArrayLike | str | None = None,
    dt: float | None = None,
) -> tuple[StateSpaceModel, dict[str, np.ndarray]]:
    """Another library's linear model as ours, with that library's states and likelihood.

    The parameters are its matrices, under its names, with the structural entries frozen. Pass its regressors
    or controls as `inputs`, in its column order. Its states come first. States without noise may follow,
    which hold the last row's inputs or count the rows.

    Args:
        thing: The results of a statsmodels state space model, a filterpy `KalmanFilter`, or a SciPy or
            python-control `StateSpace`. It is not changed. statsmodels' results take no keyword.
        transition_cov: Q, as a scalar, a diagonal or a matrix. A `StateSpace` needs it, and for a continuous
            one it is the noise's intensity. It replaces filterpy's.
        observation_cov: R, in the same way. It is always the covariance of one reading.
        initial_mean: The state of a `StateSpace` at the first row. It replaces filterpy's `x`.
        initial_cov: Its covariance, `"diffuse"` or `"stationary"`. For a `StateSpace`, None is diffuse, or
            zero if `initial_mean` is given. It replaces filterpy's `P`.
        dt: The time between rows, for a continuous `StateSpace`. Each input is held until the next row.

    Returns:
        `(model, params)`, where `params` is a dict of NumPy arrays.

    Raises:
        TypeError: `thing` is of another kind, or a keyword is missing or does not apply to it.
        ValueError: It has a part that cannot be converted, such as a transition that varies with time.
    """
    given = {
        "transition_cov": transition_cov,
        "observation_cov": observation_cov,
        "initial_mean": initial_mean,
        "initial_cov": initial_cov,
        "dt": dt,
    }
    given = {name: value for name, value in given.items() if value is not None}
    if _is(thing, _STATSMODELS, "MLEResults") or _is(
        getattr(thing, "_results", None), _STATSMODELS, "MLEResults"
    ):
        if given:
            raise TypeError(
                f"statsmodels' results lack nothing, so drop {', '.join(given)}. Edit `params` instead."
            )
        return from_statsmodels(thing)
    if _is(thing, "filterpy.kalman", "KalmanFilter"):
        if dt is not None:
            raise TypeError("A KalmanFilter's F already holds its time step, so drop dt.")
        return from_filterpy(thing, **given)
    if _is(thing, "scipy.signal", "StateSpace"):
        return from_system(thing, thing.dt is None, **given)
    if _is(thing, "control", "StateSpace"):
        if thing.dt is None:
            raise ValueError(
                "The system has dt=None, so it may be continuous or discrete. Give it dt=0 or its step."
            )
        return from_system(thing, not thing.dt, **given)
    remedy = next(
        (remedy for module, name, remedy in _REMEDIES if _is(thing, module, name)),
        "convert takes statsmodels' state space results, filterpy's KalmanFilter, and SciPy's and "
        "python-control's StateSpace. Write any other model as a StateSpaceModel, or test its filter's log "
        "with detect_innovations.",
    )
    raise TypeError(f"{type(thing).__name__} cannot be converted. {remedy}")
