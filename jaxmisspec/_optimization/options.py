"""The options of a fit, checked."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float, UInt32

from .._base import checks
from .._innovations.scoring import Scoring
from .._kalman.interface import Filter
from .._model import parameters
from .._model.model import StateSpaceModel
from .._model.parameters import Entries, Layout
from .._residuals import objectives
from .prior import read_prior

_DEFAULT_STEPS = 200
_DEFAULT_STEPS_OF_GIVEN_OPTIMIZER = 10_000


class FitOptions(NamedTuple):
    scoring: Scoring
    free: Entries
    optimizer: optax.GradientTransformation | None
    prior_sd: Float[Any, " free"] | None
    max_steps: np.int32
    starts: int
    key_data: UInt32[Any, " 2"] | None  # For the further starts


def read_fit_options(
    layout: Layout,
    y: Any,
    model: StateSpaceModel,
    method: Filter,
    *,
    free: str | Iterable[str] | None = None,
    objective: str = "whiteness",
    residual: str = "interpolation",
    lags: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    prior_sd: Mapping[str, Any] | None = None,
    max_steps: int | None = None,
    burn_in: int = 0,
    starts: int = 1,
    key: Any = None,
) -> FitOptions:
    """Checks the options of `correct`. Only the shape and type of `y` are read."""
    if (law := model.observation_law) is not None and objective == "whiteness":
        objective = "likelihood"  # The residuals of counts hold a random draw, which a fit should not follow.
    scoring = objectives.read_scoring(y.shape, method, objective, residual, lags, burn_in, law)
    entries = parameters.select_free(model, layout, free)
    if not entries:
        raise ValueError("No parameter is free, so there is nothing to correct. Name one in `free`.")
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}.")
    if max_steps is None:
        max_steps = _DEFAULT_STEPS if optimizer is None else _DEFAULT_STEPS_OF_GIVEN_OPTIMIZER
    steps = np.int32(min(checks.whole_number("max_steps", max_steps, 1), 2**31 - 2))
    prior, starts = read_prior(layout, entries, prior_sd, y.dtype), checks.whole_number("starts", starts, 1)
    checks.fits_in_memory(f"starts={starts:,}", 8 * starts * len(entries), y.dtype, "Use fewer starts.")
    key_data = (
        np.zeros(2, np.uint32) if key is None else jax.random.bits(checks.random_key(key), (2,), np.uint32)
    )
    return FitOptions(scoring, entries, optimizer, prior, steps, starts, key_data if starts > 1 else None)
