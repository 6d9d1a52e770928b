"""Logs of a NumPy Kalman filter that tracks a driven cart, with or without a fault."""

import numpy as np

F, PUSH = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([0.5, 1.0])
Q = 0.05 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
# The second sensor sees the first's position too, so their innovations are correlated.
H, R = np.array([[1.0, 0.0], [1.0, 2.0]]), np.array([[1.0, 0.5], [0.5, 2.0]])


def cart_logs(rng, runs, rows, channels=1, missing=0.0, q=1.0, r=1.0, push=1.0, drift=0.0, colour=0.0):
    """(innovations, covs, inputs), each for all runs. The filter has Q, R and the input's gain times q, r and
    push. It knows nothing of the cart's steady acceleration `drift` or the sensors' autocorrelation `colour`.
    """
    design, noise, inputs = H[:channels], R[:channels, :channels], rng.normal(0, 0.3, (runs, rows))
    x, mean, cov = rng.normal(size=(runs, 2)), np.zeros((runs, 2)), np.tile(np.eye(2), (runs, 1, 1))
    innovations, covs = np.zeros((runs, rows, channels)), np.zeros((runs, rows, channels, channels))
    errors = rng.multivariate_normal(np.zeros(channels), noise, (rows + 1, runs))
    shocks, error = rng.multivariate_normal(np.zeros(2), Q, (rows, runs)), errors[-1]
    for row in range(rows):
        x = x @ F.T + np.outer(inputs[:, row] + drift, PUSH) + shocks[row]
        error = colour * error + np.sqrt(1 - colour**2) * errors[row]
        mean, cov = mean @ F.T + push * np.outer(inputs[:, row], PUSH), F @ cov @ F.T + q * Q
        v, s = (x - mean) @ design.T + error, design @ cov @ design.T + r * noise
        seen = rng.random(v.shape) >= missing
        innovations[:, row], covs[:, row] = np.where(seen, v, np.nan), s
        s = np.where(seen[:, :, None] & seen[:, None], s, np.eye(channels))
        gain = cov @ design.T * seen[:, None] @ np.linalg.inv(s)
        mean, cov = mean + (gain @ v[:, :, None])[:, :, 0], cov - gain @ s @ gain.mT
        cov = (cov + cov.mT) / 2
    return innovations, covs, inputs
