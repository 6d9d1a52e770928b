"""Watches a stream of rows for the moment at which the model stops being right."""

from .monitor import monitor
from .result import Alarm, Monitoring
from .state import MonitorState

__all__ = ["Alarm", "MonitorState", "Monitoring", "monitor"]
