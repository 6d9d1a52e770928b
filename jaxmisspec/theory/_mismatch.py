"""The arguments that the theory's functions share, checked and ready for compiled code."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Float, PyTree

from .._base import checks
from .._data import arrays
from .._data.problem import deliver
from .._model import parameters
from .._model.model import StateSpaceModel
from .._model.parameters import Layout
from .._model.system import System
from .._xla.compiling import is_plain_call

_NOT_LINEAR = (
    "The theory is exact only for a linear model, and this one is nonlinear: its transition or observation "
    "is not linear in the state, a noise depends on the state, or a `constraint` or `residual` acts. Pass "
    "linearize=True for an approximation along the noise-free path, or simulate."
)


class Mismatch(NamedTuple):
    model: StateSpaceModel
    layout: Layout
    true_values: Float[Any, " entries"]
    values: Float[Any, " entries"]
    inputs: PyTree
    steps: int
    lags: int

    def system(self, values: Float[Any, " entries"]) -> System:
        system = System(self.model, self.layout.tree(values), self.inputs, values.dtype)
        if (tangent := system.tangent) is not None:  # Both models are read about the true one's reading.
            own = system.observation
            true = System(
                self.model, self.layout.tree(self.true_values), self.inputs, values.dtype
            ).observation
            system.observation = lambda x, u: tangent.around(own(x, u), jax.lax.stop_gradient(true(x, u)))  # type: ignore[method-assign]
        return system


def read_setting(
    model: StateSpaceModel, true_params: PyTree, params: PyTree, steps: int, lags: int, inputs: PyTree
) -> Mismatch:
    if model.observation_law is not None:
        raise ValueError(
            "theory holds for Gaussian noise only, and this model has an observation_law. Measure the error "
            "by simulation, with `simulate` and `filter` or with `monte_carlo`."
        )
    steps, lags = checks.whole_number("steps", steps, 1), checks.whole_number("lags", lags, 0)
    if lags >= steps:
        raise ValueError(f"lags={lags} reaches back before the first of steps={steps} rows. Raise steps.")
    dtype = arrays.default_dtype()
    layout, true_values = parameters.flatten(model, true_params, dtype)
    other, values = parameters.flatten(model, params, dtype)
    if other != layout:
        raise ValueError(
            f"true_params and params must have the same names and shapes, but hold {list(layout.names)} and "
            f"{list(other.names)}. Give every parameter in both."
        )
    if is_plain_call():
        parameters.check_values(layout, true_values)
        parameters.check_values(layout, values)
    return Mismatch(model, layout, true_values, values, arrays.read_inputs(inputs, steps, dtype), steps, lags)


def deliver_if_linear(result: Any, linearize: bool) -> Any:
    if linearize:
        return deliver(result)
    if not is_plain_call():
        return eqx.error_if(result, ~result.is_linear, _NOT_LINEAR)
    if not result.is_linear:
        raise ValueError(_NOT_LINEAR)
    return deliver(result)
