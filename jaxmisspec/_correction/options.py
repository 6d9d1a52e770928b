"""The options of a fit, checked."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Float

from .._base import checks
from .._model import parameters
from .._model.model import StateSpaceModel
from .._model.parameters import Entries, Layout
from .._residuals import objectives
from .._residuals.scoring import Scoring, read_scoring
from .prior import read_prior

_DEFAULT_STEPS = 200
_DEFAULT_STEPS_OF_GIVEN_OPTIMIZER = 10_000


class FitOptions(NamedTuple):
    scoring: Scoring
    free: Entries
    optimizer: optax.GradientTransformation | None
    prior_sd: Float[Any, " free"] | None
    max_steps: np.int32


def read_fit_options(
    model: StateSpaceModel,
    layout: Layout,
    y: Any,
    free: str | Iterable[str] | None = None,
    objective: str = "whiteness",
    residual: str = "interpolation",
    lags: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    prior_sd: Mapping[str, Any] | None = None,
    max_steps: int | None = None,
    burn_in: int = 0,
) -> FitOptions:
    """Checks the options of `correct`. Only the shape and type of `y` are read."""
    objectives.named(objective)
    scoring = read_scoring(y.shape, objective, residual, lags, burn_in)
    entries = parameters.select_free(model, layout, free)
    if not entries:
        raise ValueError("No parameter is free, so there is nothing to correct. Name one in `free`.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}.")
    if max_steps is None:
        max_steps = _DEFAULT_STEPS if optimizer is None else _DEFAULT_STEPS_OF_GIVEN_OPTIMIZER
    steps = np.int32(min(checks.whole_number("max_steps", max_steps, 1), 2**31 - 2))
    return FitOptions(scoring, entries, optimizer, read_prior(layout, entries, prior_sd, y.dtype), steps)
