"""What wrong parameters do to the Kalman filter's state error and residuals, without simulation."""

from ._exact import ErrorMoments, autocovariance, moments
from ._first_order import FirstOrder, first_order

__all__ = ["ErrorMoments", "FirstOrder", "autocovariance", "first_order", "moments"]
