"""Figures of the results. They need matplotlib, which comes with the extra `jaxmisspec[plot]`.

Each function draws on `axes` if it is given some, and returns the figure.
"""

from ._checks import intervals, validation
from ._diagnosis import diagnosis
from ._fits import profile, study
from ._residuals import autocorrelations, diagnostics
from ._series import monitor, states

__all__ = [
    "autocorrelations",
    "diagnosis",
    "diagnostics",
    "intervals",
    "monitor",
    "profile",
    "states",
    "study",
    "validation",
]
