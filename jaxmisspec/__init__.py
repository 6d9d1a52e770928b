"""Detect and correct wrong parameters in state space models."""

from . import models
from ._core.model import EKF, StateSpaceModel
from ._core.ode import discretize
from ._core.simulation import Simulation, simulate
from ._core.status import DataWarning, NumericalWarning, Status, StatusCode
from ._correction.correct import correct
from ._correction.correction import Correction
from ._diagnosis.detect import detect
from ._diagnosis.detection import Detection
from ._filtering.filter import Filtered, filter
from ._filtering.forecast import Forecast, forecast
from ._filtering.smoother import Smoothed, smooth
from ._residuals.loss import loss

__version__ = "0.1.0"

__all__ = [
    "EKF",
    "Correction",
    "DataWarning",
    "Detection",
    "Filtered",
    "Forecast",
    "NumericalWarning",
    "Simulation",
    "Smoothed",
    "StateSpaceModel",
    "Status",
    "StatusCode",
    "correct",
    "detect",
    "discretize",
    "filter",
    "forecast",
    "loss",
    "models",
    "simulate",
    "smooth",
]
