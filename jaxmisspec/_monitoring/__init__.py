"""Watches a stream of rows for the moment at which the model stops being right."""

from .episodes import Alarm, Episode
from .monitor import monitor
from .result import Monitoring
from .state import MonitorState

__all__ = ["Alarm", "Episode", "MonitorState", "Monitoring", "monitor"]
