"""Detect and correct wrong parameters in state space models."""

from . import laws, models, plot, theory
from ._base.status import DataWarning, NumericalWarning, Status, StatusCode
from ._conversion.convert import convert
from ._correction.correct import correct
from ._correction.correction import Correction
from ._correction.influence import Influence, influence
from ._correction.profile import Profile, profile
from ._data.records import Records
from ._detection.detect import detect
from ._detection.detect_innovations import detect_innovations
from ._detection.detection import Detection
from ._detection.innovation_detection import InnovationDetection
from ._diagnosis.diagnose import diagnose
from ._diagnosis.diagnosis import Diagnosis
from ._diagnosis.repair import Repair
from ._filtering.filter import Filtered, filter
from ._filtering.filter_state import FilterState
from ._filtering.forecast import Forecast, forecast
from ._filtering.path_sampler import draw_states
from ._filtering.smoother import Smoothed, smooth
from ._kalman.extended import EKF
from ._kalman.unscented import UKF
from ._model.model import StateSpaceModel
from ._model.ode import discretize, discretize_noise
from ._monitoring import Alarm, Episode, Monitoring, MonitorState, monitor
from ._optimization.starts import LocalMinimum
from ._particles.particles import Particles
from ._residuals.log_density import LogDensity, log_density
from ._residuals.loss import loss
from ._simulation.simulate import Simulation, simulate
from ._storage.saving import load_state, save_state
from ._study.monte_carlo import monte_carlo
from ._study.study import Study
from ._terms.term import Term
from ._validation.validate import Validation, validate

__version__ = "0.1.0"

__all__ = [
    "EKF",
    "UKF",
    "Alarm",
    "Correction",
    "DataWarning",
    "Detection",
    "Diagnosis",
    "Episode",
    "FilterState",
    "Filtered",
    "Forecast",
    "Influence",
    "InnovationDetection",
    "LocalMinimum",
    "LogDensity",
    "MonitorState",
    "Monitoring",
    "NumericalWarning",
    "Particles",
    "Profile",
    "Records",
    "Repair",
    "Simulation",
    "Smoothed",
    "StateSpaceModel",
    "Status",
    "StatusCode",
    "Study",
    "Term",
    "Validation",
    "convert",
    "correct",
    "detect",
    "detect_innovations",
    "diagnose",
    "discretize",
    "discretize_noise",
    "draw_states",
    "filter",
    "forecast",
    "influence",
    "laws",
    "load_state",
    "log_density",
    "loss",
    "models",
    "monitor",
    "monte_carlo",
    "plot",
    "profile",
    "save_state",
    "simulate",
    "smooth",
    "theory",
    "validate",
]
