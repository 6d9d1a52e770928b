"""The exact step of a linear stochastic differential equation, from one block exponential."""

import numpy as np
import scipy.linalg


def van_loan(slope, intensity, dt):
    """The transition matrix and the noise's covariance. It overflows on a stiff step."""
    size = len(slope)
    block = scipy.linalg.expm(np.block([[-slope, intensity], [0 * slope, slope.T]]) * dt)
    transition = block[size:, size:].T
    return transition, transition @ block[:size, size:]
