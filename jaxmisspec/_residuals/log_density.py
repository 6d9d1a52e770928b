"""`log_density`: the likelihood or the posterior as a function of one vector, for samplers and optimisers."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._base.status import Status, announce, first_of
from .._data.pool import Series, read_series
from .._data.problem import Problem, status_of_values
from .._filtering import recursion, steady_state
from .._innovations.scoring import Scoring
from .._kalman.interface import Filter
from .._model import parameters
from .._model.coordinates import Coordinates, Vector
from .._model.model import StateSpaceModel, as_pytree_function
from .._model.parameters import Entries
from .._xla import fusion
from .._xla.compiling import compiled, is_plain_call, is_under_transform
from . import objectives
from .loss import _loss


def _log_jacobian(coordinates: Coordinates, vector: Vector) -> Float[Array, ""]:
    powers = np.ones(len(vector), vector.dtype)
    for places in coordinates.matrices:
        # In L D Lᵀ each pivot also scales the entries below it, and a pivot is its own slope.
        powers[np.diag(places)] += np.arange(len(places))[::-1]
    return jnp.sum(powers * jnp.log(jnp.abs(coordinates.slope(vector))))


@compiled
def _params(series: Series, free: Entries, vector: Float[Array, "*batch free"]) -> PyTree:
    natural = Coordinates.of(series.layout, series.values, free).natural

    def values(point: Vector) -> Float[Array, " entries"]:
        return series.layout.replace(series.values, free, natural(point))

    return series.layout.tree(jnp.vectorize(values, signature="(k)->(n)")(vector.astype(series.values.dtype)))


def _negative_log_likelihood(series: Series, scoring: Scoring) -> tuple[Float[Array, ""], Status]:
    """As `loss`, but a plain call too sums inside the loop.

    XLA then counts the work of one row. If that is little it spares the call a change of thread, which costs
    more than a short series does.
    """
    is_simple = isinstance(series, Problem) and series.y.dtype == np.float64 and not scoring.burn_in
    if not is_simple or is_under_transform():
        return objectives.Likelihood.loss(series, scoring)
    assert isinstance(series, Problem)
    if steady_state.pays(system := series.system(), series):
        return objectives.Likelihood.loss(series, scoring)
    loop = recursion.loop_of(system, series, lambda step: step.log_likelihood)

    def advance(carry: tuple[Any, Array], row: recursion.Row) -> tuple[tuple[Any, Array], None]:
        belief, (term, health) = loop.advance(carry[0], row)
        return (belief, carry[1] - jnp.where(health.is_sound, term, jnp.nan)), None

    (_, cost), _ = fusion.as_one_kernel(lambda: jax.lax.scan(advance, (loop.first, jnp.zeros(())), loop.rows))
    return cost, first_of(status_of_values(series.layout, series.values), loop.status_of_start)


@compiled
def _value(
    series: Series, scoring: Scoring, free: Entries, log_prior: Any, vector: Vector
) -> Float[Array, ""]:
    layout, vector = series.layout, vector.astype(series.values.dtype)
    coordinates = Coordinates.of(layout, series.values, free)
    values = layout.replace(series.values, free, coordinates.natural(vector))
    cost, status = _negative_log_likelihood(series._replace(values=values), scoring)
    value = -cost
    if log_prior is not None:
        prior = jnp.asarray(log_prior(layout.tree(values)), vector.dtype)
        if prior.size != 1:
            raise ValueError(f"log_prior gives shape {prior.shape}, but must give one number. Sum its terms.")
        value += prior.reshape(()) + _log_jacobian(coordinates, vector)
    return jnp.where(status.failed | ~jnp.isfinite(value), -jnp.inf, value)


class LogDensity:
    """Call it on a vector like `start`, plainly or under `jit`, `vmap` and `grad`.

    It gives −∞, with no warning, where the filter fails or the log prior is not finite.

    Attributes:
        start: The vector of the given values, of shape (free,).
        names: The parameter behind each entry of the vector.
    """

    def __init__(self, series: Series, scoring: Scoring, free: Entries, log_prior: Any) -> None:
        start = Coordinates.of(series.layout, series.values, free).start
        self.start: Float[Array, " free"] = jnp.asarray(start)
        self.names = tuple(series.layout.names[entry] for entry in free)
        self._series, self._free, self._options = series, free, (scoring, free, log_prior)
        self._plainly: Callable[[Any], Any] | None = None
        if is_plain_call():
            # Sent once, and not with every call.
            sent = jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, series)
            self._plainly = _value.for_other([self.start], sent, *self._options, self.start)
            if not np.isfinite(self._plainly(start)):
                announce(status := _loss(series, scoring)[1])
                if not status.failed:
                    raise ValueError("log_prior is not finite at params. Start where the prior has density.")

    def _read(self, vector: Any, may_be_batch: bool) -> Any:
        if not isinstance(vector, (np.ndarray, jax.Array)):
            if isinstance(vector, dict):
                raise TypeError(
                    "Give a flat vector like `start`, not params. `to_params` turns it into those."
                )
            vector = jnp.asarray(vector)
        if (vector.shape[-1:] if may_be_batch else vector.shape) != (len(self.names),):
            raise ValueError(
                f"The vector has shape {vector.shape}, but needs one entry for each free parameter: "
                f"({len(self.names)},), like `start`."
                + ("" if may_be_batch else " For a batch, use jax.vmap.")
            )
        return vector

    def __call__(self, vector: Float[ArrayLike, " free"]) -> Float[Array, ""]:
        vector = self._read(vector, False)
        if self._plainly is not None and is_plain_call():
            return self._plainly(vector)
        return _value(self._series, *self._options, vector)

    def to_params(self, vector: Float[ArrayLike, "*batch free"]) -> PyTree:
        """The parameters that a vector stands for.

        Args:
            vector: Of shape (free,), or (..., free) for many draws.

        Returns:
            All parameters, in the structure of `params`. Each leaf has the leading axes of `vector`.

        Raises:
            ValueError: The last axis has another length than `start`.
        """
        return _params(self._series._replace(y=None, inputs=None), self._free, self._read(vector, True))


def log_density(
    model: StateSpaceModel,
    params: PyTree,
    y: Any,
    inputs: PyTree = None,
    *,
    free: str | Iterable[str] | None = None,
    log_prior: Callable[[PyTree], Any] | None = None,
    burn_in: int = 0,
    method: Filter | None = None,
) -> LogDensity:
    """The log-likelihood or the log posterior, as a compiled function of one flat, unconstrained vector.

    The arguments are read and checked once, here. The vector holds the logit of a parameter with two bounds,
    the log of its distance from one bound, and else its value over the size of the given one (over 1 if
    that is 0). A covariance is held as its L D Lᵀ factors.

    Args:
        model: The model.
        params: The values at `start`. Those that are not free stay at them.
        y: Observations, as for `filter`, or `Records`.
        inputs: Inputs, as for `filter`.
        free: Names of the parameters in the vector. None takes all that the model does not freeze.
        log_prior: `params` to the log of their prior density, in their own units. It is added with the log
            Jacobian of `to_params`, so a sampler draws from the posterior. None adds neither.
        burn_in: How many first rows to filter but not score.
        method: The filter. None takes the model's own.

    Returns:
        A function from shape (free,) to a scalar, with `start`, `names` and `to_params`.

    Raises:
        ValueError: No parameter is free, a free one is on its bound, or `log_prior` is not one finite number
            at `params`.
    """
    series, _ = read_series(model, params, y, inputs, method)
    scoring = objectives.read_scoring(
        series.y.shape, series.method, "likelihood", "innovation", 1, burn_in, model.observation_law
    )
    entries = parameters.select_free(model, series.layout, free)
    if not entries:
        raise ValueError("No parameter is free, so the density has no argument. Name some in `free`.")
    if is_plain_call():
        parameters.check_values(series.layout, series.values, interior=entries)
    prior = None if log_prior is None else as_pytree_function("log_prior", log_prior, "of the parameters")
    return LogDensity(series, scoring, entries, prior)
