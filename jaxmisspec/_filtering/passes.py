"""Chooses the fastest way to filter all rows. Every way gives the result of `ekf.scan`, to rounding."""

from collections.abc import Callable
from typing import Any

from .._core.problem import Problem
from .._core.status import Status
from .._core.system import System
from . import ekf, steady


def scan(system: System, problem: Problem, keep: Callable[[ekf.Step], Any]) -> tuple[Any, Status]:
    if steady.applies(system, problem):
        return steady.scan(system, problem, keep)
    return ekf.scan(system, problem, keep)
