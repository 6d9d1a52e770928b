"""The objectives. Each brings its value, a local quadratic model for optimisers, and its covariance."""

from typing import Any

from ..._base import checks
from ..._innovations.scoring import LEAST_COUNT, RESIDUALS, Scoring, default_lags
from ...laws._channels import for_each_channel
from .base import Objective, Precision, Quadratic, Surroundings
from .likelihood import Likelihood
from .paper import Paper, Squared
from .simulation import OutputError
from .whiteness import Whiteness

__all__ = ["BY_NAME", "Likelihood", "Objective", "Precision", "Quadratic", "Surroundings", "Whiteness"]

BY_NAME: dict[str, type[Objective]] = {
    "whiteness": Whiteness,
    "paper": Paper,
    "squared": Squared,
    "likelihood": Likelihood,
    "simulation": OutputError,
}


def read_scoring(
    shape: tuple[int, ...],
    method: Any,
    objective: str,
    residual: str,
    lags: int | None,
    burn_in: int,
    law: Any = None,
) -> Scoring:
    rows, channels = shape
    kind = BY_NAME[checks.one_of("objective", objective, list(BY_NAME))]
    if law is not None and kind not in (Whiteness, Likelihood):
        raise ValueError(
            f'objective="{objective}" needs Gaussian noise that is added to the readings, and this model has '
            'an observation_law. Use objective="likelihood".'
        )
    laws = () if law is None else tuple(map(type, for_each_channel(law, channels)))
    burn_in = checks.burn_in(burn_in, rows)
    count = default_lags(rows - burn_in, channels) if lags is None else checks.whole_number("lags", lags, 1)
    least = burn_in + count + LEAST_COUNT
    if kind.needs_lags and rows < least:
        raise ValueError(
            f"y has {rows} rows, too short for lags={count} and burn_in={burn_in}: that needs N of at least "
            f'{least}. Give more rows or fewer lags, or fit with objective="likelihood".'
            + (f" Or is y, with shape {shape}, transposed?" if channels > rows else "")
        )
    residual = checks.one_of("residual", residual, RESIDUALS)
    outliers = method.outliers
    return Scoring(
        objective, residual, count, lags is None, burn_in, outliers, kind.needs_lags, kind.runs_free, laws
    )
