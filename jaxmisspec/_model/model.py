"""The description of a state space model, as the user gives it."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._base import checks
from .._base.status import NOT_A_COVARIANCE
from .._kalman.extended import EKF
from .._kalman.interface import BayesFilter, Filter
from ..laws._channels import GivenLaws, read_laws
from ..laws._law import Law
from .bounds import Bounds
from .hold import reads_last

StateFunction = Callable[[PyTree, jax.Array, PyTree], Any]


_STARTS = ("stationary", "diffuse")


class NamedStart(str):
    """ "stationary" or "diffuse", as static data, so that a model can be an argument of `jax.jit`."""


jax.tree_util.register_static(NamedStart)


def as_pytree_function(name: str, function: Any, signature: str) -> Any:
    """A function as a pytree, so that a model holds arrays and nothing else as leaves."""
    if not callable(function):
        raise TypeError(f"{name} must be a function {signature}, not {type(function).__name__}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def _optional_function(name: str, function: Any, signature: str) -> Any:
    return None if function is None else as_pytree_function(name, function, signature)


def _value_or_function(name: str, value: Any, signature: str) -> Any:
    if callable(value):
        return as_pytree_function(name, value, signature)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all() or array.size == 0:
        raise ValueError(f"{name} must hold finite numbers or be a function {signature}, not {value!r}.")
    return array


def _covariance(name: str, value: Any, signature: str) -> Any:
    cov = _value_or_function(name, value, signature)
    if isinstance(cov, np.ndarray):
        if cov.ndim > 2 or (cov.ndim == 2 and cov.shape[0] != cov.shape[1]):
            raise ValueError(f"{name} has shape {cov.shape}. Give a scalar, a diagonal or a square matrix.")
        if cov.ndim == 2 and np.array_equal(cov, np.diag(np.diag(cov))):
            cov = np.diag(cov).copy()  # The filter is faster on a diagonal.
        if (cov.ndim < 2 and (cov < 0).any()) or (cov.ndim == 2 and not _is_semidefinite(cov)):
            raise ValueError(f"{name} {NOT_A_COVARIANCE}")
    return cov


def _is_semidefinite(cov: np.ndarray) -> bool:
    scale = np.sqrt(np.abs(np.diag(cov)))
    unit = cov / np.maximum(np.outer(scale, scale), 1e-300)
    slack = 1e-6  # The matrix may have been computed in float32.
    return bool(np.abs(unit - unit.T).max() < slack and np.linalg.eigvalsh(unit)[0] > -slack)


def is_start_by_state(start: Any) -> bool:
    return isinstance(start, (list, tuple)) and any(isinstance(entry, str) for entry in start)


def start_by_state(start: Any) -> tuple[Any, ...]:
    """Each state's `NamedStart` or variance."""

    def read(name: str, entry: Any) -> Any:
        if isinstance(entry, str):
            return NamedStart(checks.one_of(name, entry, _STARTS))
        if callable(entry) or np.ndim(entry):
            raise ValueError(
                f'{name} must be "diffuse", "stationary" or one variance, not {entry!r}. To use parameters, '
                "give a function of p that returns the whole list."
            )
        return _covariance(name, entry, "of p")

    return tuple(read(f"initial_cov[{state}]", entry) for state, entry in enumerate(start))


def _state_names(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if isinstance(names, Set) or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"state_names must be a list of texts, in the order of the states, not {names!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError(f"state_names repeats a name: {list(listed)}. Give each state its own.")
    return tuple(map(str, listed))


def check_state_count(model: "StateSpaceModel", start: Any, states: int) -> None:
    for name, entries in (("state_names", model.state_names), ("initial_cov", start)):
        if isinstance(entries, tuple) and len(entries) != states:
            raise ValueError(
                f"{name} has {len(entries)} entries, but initial_mean has {states}. Give one for each state."
            )


def _check_given(law: Any, observation_cov: Any, residual: Any, initial_mean: Any, initial_cov: Any) -> None:
    if law is not None and observation_cov is not None:
        raise ValueError(
            "observation_cov and observation_law were both given, but a law has its own noise. Leave "
            "observation_cov out or give None, and pass the start by name. A Gaussian channel among others "
            "is laws.Normal(variance)."
        )
    if law is not None and residual is not None:
        raise ValueError(
            "residual cannot go with observation_law, which reads y itself and no difference. Leave one out."
        )
    if law is None and observation_cov is None:
        raise TypeError("The model needs an observation_cov, or an observation_law such as laws.Poisson().")
    for name, value in (("initial_mean", initial_mean), ("initial_cov", initial_cov)):
        if value is None:
            raise TypeError(f'The model needs an {name}, as in initial_mean=0.0, initial_cov="diffuse".')


class StateSpaceModel(eqx.Module):
    """x_t = transition(p, x_{t-1}, u_t) + noise, and y_t = observation(p, x_t, u_t) + noise.

    `p` is the parameters, `x` a state of shape (n,), and `u` a row of `inputs` or None. A covariance is a
    scalar (that multiple of the identity), a diagonal or a matrix, and may be singular.

    Args:
        transition: `(p, x, u)` to the mean of the next state.
        observation: `(p, x, u)` to the mean of the observation, or to the signal of its law.
        transition_cov: A covariance, or a function `(p, x, u)` of the previous state that gives one.
        observation_cov: A covariance, or a function `(p, x, u)` that gives one. Left out under a law.
        initial_mean: The mean of x_0, or a function of `p`. Its length sets n.
        initial_cov: The covariance of x_0, a function of `p`, `"stationary"` or `"diffuse"`. Or a list
            with one of those words or a variance for each state, such as `["diffuse", "stationary", 0.5]`.
        bounds: `{name: (lower, upper)}`, with None for no bound, or `{name: "covariance"}` for a matrix.
        frozen: Names of parameters that stay as given, unless `free=` names them.
        constraint: `(p, x)` to the nearest allowed state. It is applied to the start, to each prediction
            and after each update. The covariance follows its equalities, such as a sum of 1.
        residual: `(y, predicted)` to their difference, for angles that wrap. It may have fewer entries than
            `y`, as a quaternion's error has three. Those are then the channels, and `observation_cov`
            is theirs.
        prepare: Maps the parameters to the `p` that the other functions get. It runs once for each
            parameter value, outside the filter's loop.
        simulator: `(p, key, steps, inputs)` to `(states, observations, inputs)`, an exact law that
            `simulate` uses in place of Gaussian noise.
        method: The filter to use when a call names none. The default is `EKF()`.
        state_names: A name for each state, for summaries, frames and plots.
        observation_law: One of `laws` for all channels, or a list with one for each, in place of Gaussian
            noise.

    Raises:
        TypeError: An argument is missing, or has the wrong form.
        ValueError: A covariance is not valid, or a law is given with `observation_cov`, `residual` or
            `outliers`.
    """

    transition: StateFunction
    observation: StateFunction
    transition_cov: Any
    observation_cov: Any
    initial_mean: Any
    initial_cov: Any
    bounds: Bounds = eqx.field(static=True)
    frozen: tuple[str, ...] = eqx.field(static=True)
    constraint: Callable[..., Any] | None
    residual: Callable[..., Any] | None
    prepare: Callable[..., Any] | None
    simulator: Callable[..., Any] | None
    method: Filter
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    observation_law: GivenLaws | None

    def __init__(
        self,
        transition: StateFunction,
        observation: StateFunction,
        transition_cov: ArrayLike | StateFunction,
        observation_cov: ArrayLike | StateFunction | None = None,
        initial_mean: ArrayLike | Callable[[PyTree], Any] | None = None,
        initial_cov: ArrayLike | Callable[[PyTree], Any] | str | Sequence[Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None] | str] | None = None,
        frozen: str | Iterable[str] = (),
        constraint: Callable[[PyTree, jax.Array], Any] | None = None,
        residual: Callable[[jax.Array, jax.Array], Any] | None = None,
        prepare: Callable[[PyTree], PyTree] | None = None,
        simulator: Callable[[PyTree, jax.Array, int, PyTree], tuple[Any, Any, Any]] | None = None,
        method: Filter | None = None,
        state_names: str | Iterable[str] | None = None,
        observation_law: Law | Sequence[Law] | None = None,
    ) -> None:
        self.observation_law = read_laws(observation_law)
        _check_given(observation_law, observation_cov, residual, initial_mean, initial_cov)
        self.transition = as_pytree_function("transition", transition, "(p, x, u)")
        self.observation = as_pytree_function("observation", observation, "(p, x, u)")
        self.transition_cov = _covariance("transition_cov", transition_cov, "(p, x, u)")
        self.observation_cov = (
            None if observation_cov is None else _covariance("observation_cov", observation_cov, "(p, x, u)")
        )
        self.initial_mean = _value_or_function("initial_mean", initial_mean, "of p")
        if is_start_by_state(initial_cov):
            self.initial_cov = start_by_state(initial_cov)
        elif isinstance(initial_cov, str):
            name = checks.one_of("initial_cov", initial_cov, _STARTS)
            self.initial_cov = NamedStart(name)
        else:
            self.initial_cov = _covariance("initial_cov", initial_cov, "of p")
        self.bounds = Bounds({} if bounds is None else bounds)
        self.frozen = (frozen,) if isinstance(frozen, str) else tuple(frozen)
        self.constraint = _optional_function("constraint", constraint, "(p, x)")
        self.residual = _optional_function("residual", residual, "(y, predicted)")
        self.prepare = _optional_function("prepare", prepare, "of the parameters")
        self.simulator = _optional_function("simulator", simulator, "(p, key, steps, inputs)")
        self.method = checked_method(method, EKF(), observation_law)
        self.state_names = _state_names(state_names)
        if isinstance(self.initial_mean, np.ndarray) and self.initial_mean.ndim < 2:
            check_state_count(self, self.initial_cov, self.initial_mean.size)

    @property
    def _extension(self) -> Any:
        """The terms that a diagnosis has added, if any."""
        return getattr(self.transition, "extension", None)

    @property
    def _has_linear_hold(self) -> bool:
        return reads_last(self.transition) or reads_last(self.transition_cov)

    @property
    def _own(self) -> tuple[str, ...]:
        """The parameters that a repair has made each record's own."""
        return () if self._extension is None else self._extension.own


def checked_method(method: Any, default: Filter, law: Any = None) -> Filter:
    if isinstance(method, BayesFilter) and not isinstance(method, Filter):
        raise TypeError(
            f"{type(method).__name__} has no derivatives and no Gaussian belief, which are needed here. Use "
            f"EKF() or UKF(), and check the result by passing method={type(method).__name__}(...) to filter, "
            'forecast, detect, or loss with objective="likelihood".'
        )
    if law is not None and getattr(method, "outliers", None):
        raise ValueError(
            f"outliers={method.outliers:g} cannot go with observation_law. Leave it out, and mark with NaN "
            "the readings that `detect` names, or take a law with heavy tails: StudentT or NegativeBinomial."
        )
    if method is not None and not isinstance(method, Filter):
        raise TypeError(f"method must be None or a filter such as EKF() or UKF(), not {method!r}.")
    return default if method is None else method
