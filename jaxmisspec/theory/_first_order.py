"""Theorem 3.1 and Proposition 3.2 of El Kolei and Patras: the errors to first order in ε = θ − θ₀."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import linalg, tables
from .._base.linalg import matmul, matvec
from .._base.status import Status
from .._data.labels import NO_LABELS, Labels
from .._model.model import StateSpaceModel
from .._xla.compiling import compiled
from ._exact import LINEARIZED
from ._expansion import Matrices, Path, expand, matrices
from ._mismatch import Mismatch, deliver_if_linear, read_setting
from ._recursion import LinearRow, Terms, propagate


class FirstOrder(eqx.Module):
    """The terms that wrong parameters add to the state error e and the interpolation residual ζ.

    The model is x_t = u + A x_{t−1} + β η_t and y_t = d + C x_t + σ ε_t, where η and ε are standard normal
    and β and σ are the Cholesky factors of the two noises. With every matrix at the filter's parameters, and
    up to second order in their error::

        e_t = (I − K C)(A e_{t−1} + β η_t) − K σ ε_t + E_x + F_x x_{t−1} + W_x (η_t, ε_t)
        ζ_t = C e_t + σ ε_t + E_y + F_y x_t + W_y ε_t

    Attributes:
        E_x: The constant added to e at each row.
        F_x: The matrix on the true state of the row before.
        W_x: The matrix on η and ε, stacked.
        E_y: The constant added to ζ.
        F_y: The matrix on the true state.
        W_y: The matrix on ε.
        gains: The filter's gain K.
        error_means: The mean of e by these two equations.
        error_covs: Its covariance.
        interpolation_means: The mean of ζ.
        interpolation_autocovariances: Proposition 3.2's Cov(ζ_t, ζ_{t−h}) at the last row, from h = 0.
        is_linear: Whether the model is linear.
        status: Names the first bad row, if any.
    """

    E_x: Float[Array, "rows states"]
    F_x: Float[Array, "rows states states"]
    W_x: Float[Array, "rows states states+channels"]
    E_y: Float[Array, "rows channels"]
    F_y: Float[Array, "rows channels states"]
    W_y: Float[Array, "rows channels channels"]
    gains: Float[Array, "rows states channels"]
    error_means: Float[Array, "rows states"]
    error_covs: Float[Array, "rows states states"]
    interpolation_means: Float[Array, "rows channels"]
    interpolation_autocovariances: Float[Array, "lags+1 channels channels"]
    is_linear: Bool[Array, ""]
    status: Status
    labels: Labels = eqx.field(static=True, default=NO_LABELS)

    def to_frame(self) -> Any:
        """The constant terms and the means that they lead to at each row, as a pandas frame."""
        states, channels = self.labels.state_names(self.E_x.shape[-1]), NO_LABELS.channels(self.E_y.shape[-1])
        return NO_LABELS.frame(
            {
                "E_x": (self.E_x, states),
                "E_y": (self.E_y, channels),
                "bias": (self.error_means, states),
                "interpolation_mean": (self.interpolation_means, channels),
            }
        )

    def __str__(self) -> str:
        if self.status.code.ndim:
            return f"A batch of shape {self.status.code.shape}: {self.status}"
        if self.status.failed:
            return tables.paragraph(f"No result. {self.status}")
        equations = (
            ("state error", self.E_x, self.F_x, self.W_x),
            ("interpolation", self.E_y, self.F_y, self.W_y),
        )
        rows = ([title, *(np.abs(term[-1]).max() for term in terms)] for title, *terms in equations)
        parts = [
            f"The largest entry of each first-order term after {len(self.E_x):,} rows, in absolute value.",
            tables.table(["added to", "E", "F", "W"], rows),
        ]
        return "\n\n".join(parts if self.is_linear else [*parts, tables.paragraph(LINEARIZED)])


class _Coefficients(NamedTuple):
    u: Array
    A: Array
    beta: Array
    d: Array
    C: Array
    sigma: Array


def _coefficients(m: Matrices, path: Path) -> _Coefficients:
    u, d = m.transition - matvec(m.A, path.before), m.observation - matvec(m.C, path.after)
    return _Coefficients(u, m.A, linalg.root(m.Q), d, m.C, linalg.root(m.R))


def _theorem(given: _Coefficients, change: _Coefficients, gain: Array) -> tuple[Array, ...]:
    """E, F and W for the state and then for ζ. `change` is −ε times the derivative of each coefficient."""
    kept, misread = jnp.eye(len(gain), dtype=gain.dtype) - matmul(gain, given.C), matmul(gain, change.C)
    E = matvec(kept, change.u) - matvec(gain, change.d) - matvec(misread, given.u)
    F = matmul(kept, change.A) - matmul(misread, given.A)
    W = [matmul(kept, change.beta) - matmul(misread, given.beta), -matmul(gain, change.sigma)]
    return E, F, jnp.concatenate(W, axis=1), change.d, change.C, change.sigma


def _first_order_law(z: Terms, data: tuple[Any, ...]) -> LinearRow:
    true, given, gain, (E_x, F_x, W_x, E_y, F_y, W_y), path = data
    eta, epsilon = z.transition_noise, z.observation_noise
    state = matmul(true.A, z.state) + matmul(linalg.root(true.Q), eta)
    prior_error, noise = matmul(given.A, z.error) + matmul(given.beta, eta), matmul(given.sigma, epsilon)
    error = prior_error - matmul(gain, matmul(given.C, prior_error) + noise)
    error += z.constant(E_x) + matmul(F_x, z.state + z.constant(path.before))
    error += matmul(W_x, jnp.concatenate([eta, epsilon]))
    interpolation = matmul(given.C, error) + noise
    interpolation += z.constant(E_y) + matmul(F_y, state + z.constant(path.after)) + matmul(W_y, epsilon)
    units = (jnp.eye(len(eta), dtype=gain.dtype), jnp.eye(len(epsilon), dtype=gain.dtype))
    return LinearRow(state, error, interpolation, units)


@compiled
def _first_order(setting: Mismatch) -> FirstOrder:
    expansion = expand(setting)
    path, gains = expansion.path, expansion.gains

    def coefficients(values: Float[Array, " entries"]) -> _Coefficients:
        return jax.vmap(_coefficients)(matrices(setting.system(values), path), path)

    given, change = jax.jvp(coefficients, (setting.values,), (setting.true_values - setting.values,))
    terms = jax.vmap(_theorem)(given, change, gains)
    found = propagate(setting, expansion, _first_order_law, (expansion.true, given, gains, terms, path))
    E_x, F_x, W_x, E_y, F_y, W_y = terms
    return FirstOrder(E_x, F_x, W_x, E_y, F_y, W_y, gains, *found, Labels(states=setting.model.state_names))


def first_order(
    model: StateSpaceModel,
    true_params: PyTree,
    params: PyTree,
    *,
    steps: int,
    lags: int = 0,
    inputs: PyTree = None,
    linearize: bool = False,
) -> FirstOrder:
    """The paper's first-order terms E, F and W, and the moments that they imply.

    The derivatives are taken at `params`, by automatic differentiation. The arguments are those of `moments`.

    Returns:
        A `FirstOrder`.

    Raises:
        ValueError: As for `moments`.
    """
    setting = read_setting(model, true_params, params, steps, lags, inputs)
    return deliver_if_linear(_first_order(setting), linearize)
