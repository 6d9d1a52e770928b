"""A naive NumPy filter, written from the textbook formulas, and small models that many tests share."""

import jax
import numpy as np
from scipy.stats import multivariate_normal

import jaxmisspec as jm
from benchmarks.shared.values import TRUTH


def ar1_series(seed=0, rows=500):
    return np.array(jm.simulate(jm.models.ar1(), TRUTH, rows, key=jax.random.key(seed)).observations[:, 0])


def identity(p, x, u):
    return x


def first_state(p, x, u):
    return x[0]


def static_model(initial_mean=0.0, initial_cov=1.0, observation_cov=1.0, **options):
    return jm.StateSpaceModel(identity, identity, 0.0, observation_cov, initial_mean, initial_cov, **options)


def _companion(p, x, u):
    return jax.numpy.array([p["a1"] * x[0] + p["a2"] * x[1], x[0]])


def ar2_model(observation_cov):
    return jm.StateSpaceModel(_companion, first_state, [0.1, 0.0], observation_cov, [0.0, 0.0], 0.0)


def sampling_error(rate, count):
    return np.sqrt(rate * (1 - rate) / count)


def _jacobian(function, x, step=1e-6):
    return np.stack(
        [(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))], 1
    )


def naive_filter(f, h, q, r, mean, cov, y, inputs, iterations=1):
    """f, h, q and r are functions of (x, u). Returns a dict named as the fields of `jm.Filtered`."""
    rows, log_likelihood = [], 0.0
    for row, u in zip(y, inputs, strict=True):
        slope = _jacobian(lambda x, u=u: f(x, u), mean)
        prior_mean, prior_cov = f(mean, u), slope @ cov @ slope.T + q(mean, u)
        seen, mean = ~np.isnan(row), prior_mean
        for _ in range(iterations):
            design, noise = _jacobian(lambda x, u=u: h(x, u), mean), r(mean, u)
            innovation = row - h(mean, u) - design @ (prior_mean - mean)
            full = design @ prior_cov @ design.T + noise
            s = full[np.ix_(seen, seen)]
            gain = prior_cov @ design[seen].T @ np.linalg.inv(s)
            mean, cov = prior_mean + gain @ innovation[seen], prior_cov - gain @ s @ gain.T
        interpolation, standardized = np.full((2, len(row)), np.nan)
        if seen.any():
            interpolation[seen] = noise[np.ix_(seen, seen)] @ np.linalg.solve(s, innovation[seen])
            standardized[seen] = np.linalg.solve(np.linalg.cholesky(s), innovation[seen])
            log_likelihood += multivariate_normal.logpdf(innovation[seen], cov=s)
        rows.append((mean, cov, prior_mean, prior_cov, innovation, full, interpolation, standardized))
    names = (
        "means covs predicted_means predicted_covs innovations innovation_covs interpolations standardized"
    )
    fields = dict(zip(names.split(), map(np.array, zip(*rows, strict=True)), strict=True))
    return {**fields, "log_likelihood": log_likelihood}


_EVENTS = []
jax.monitoring.register_event_duration_secs_listener(lambda event, duration, **_: _EVENTS.append(event))


def compilations(action):
    before = len(_EVENTS)
    action()
    return sum(event.endswith("backend_compile_duration") for event in _EVENTS[before:])
