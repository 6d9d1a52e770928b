"""The built-in models, each with a truth and a wrong start. All but the local level's are the paper's."""

from collections.abc import Callable
from typing import NamedTuple

from .. import models
from .._model.model import StateSpaceModel


class Preset(NamedTuple):
    model: Callable[[], StateSpaceModel]
    truth: dict[str, float]
    start: dict[str, float]
    steps: int


PRESETS = {
    "ar1": Preset(models.ar1, {"gamma": 0.9, "alpha": 3.0}, {"gamma": 0.8, "alpha": 2.8}, 500),
    "square_root": Preset(
        models.square_root, {"alpha": 5.0, "gamma": 0.008}, {"alpha": 5.1, "gamma": 0.007}, 500
    ),
    "local_level": Preset(
        models.local_level,
        {"observation_var": 1.0, "level_var": 0.1},
        {"observation_var": 0.7, "level_var": 0.2},
        500,
    ),
    "heston": Preset(
        models.heston,
        {"kappa": 4.0, "theta": 0.03, "sigma": 0.4, "rho": -0.5},
        {"kappa": 3.8, "theta": 0.025, "sigma": 0.43, "rho": -0.55},
        100,
    ),
}
