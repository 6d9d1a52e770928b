"""Watches a stream of rows for the moment at which the model stops being right."""

from .episodes import Alarm, Episode
from .monitor import monitor
from .monitor_state import MonitorState
from .result import Monitoring

__all__ = ["Alarm", "Episode", "MonitorState", "Monitoring", "monitor"]
