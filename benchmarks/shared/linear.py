"""Random linear models, and checks against statsmodels and finite differences."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxmisspec as jm

OBJECTIVES = [
    ("whiteness", "interpolation"),
    ("likelihood", "interpolation"),
    ("paper", "interpolation"),
    ("paper", "innovation"),
    ("squared", "interpolation"),
    ("squared", "innovation"),
]


def _transition(p, x, u):
    return p["A"] @ x


def _observation(p, x, u):
    return p["H"] @ x


def linear_case(states, channels, start="known", correlated=True, rows=60, missing=0.2, seed=0):
    """A random stable linear model, its parameters, and data with gaps."""
    rng = np.random.default_rng(seed)

    def covariance(size):
        factor = rng.normal(size=(size, size))
        return factor @ factor.T / size + 0.2 * np.eye(size)

    params = {
        "A": 0.9 * np.linalg.qr(rng.normal(size=(states, states)))[0],
        "H": rng.normal(size=(channels, states)),
    }
    noise = covariance(channels) if correlated else rng.uniform(0.2, 1, channels)
    mean, cov = (
        (rng.normal(size=states), covariance(states)) if start == "known" else (np.zeros(states), start)
    )
    model = jm.StateSpaceModel(_transition, _observation, covariance(states), noise, mean, cov)
    y = 2 * rng.normal(size=(rows, channels))
    y[rng.random(y.shape) < missing] = np.nan
    return model, params, y


def _dense(cov, size):
    return cov if cov.ndim == 2 else np.diag(np.broadcast_to(cov, size))


def statsmodels_twin(model, params, y):
    """The same linear model in statsmodels, whose start is the state of the first row."""
    slope, (channels, states) = params["A"], params["H"].shape
    twin = MLEModel(y, k_states=states)
    twin["design"], twin["transition"], twin["selection"] = params["H"], slope, np.eye(states)
    twin["state_cov"], twin["obs_cov"] = (
        _dense(model.transition_cov, states),
        _dense(model.observation_cov, channels),
    )
    if isinstance(model.initial_cov, str):
        getattr(twin.ssm, f"initialize_{model.initial_cov}")()
    else:
        cov = slope @ _dense(model.initial_cov, states) @ slope.T + twin["state_cov"]
        twin.ssm.initialize_known(slope @ model.initial_mean, cov)
    return twin


def statsmodels_gaps(model, params, y, steps=5):
    """The largest absolute difference in each output. Rows of a diffuse start have no finite covariance."""
    twin = statsmodels_twin(model, params, y)
    twin.ssm.tolerance = 0  # Otherwise it freezes the covariances once they nearly settle.
    theirs = twin.smooth([])
    ahead, skip = theirs.get_forecast(steps), theirs.nobs_diffuse
    filtered, smoothed = jm.filter(model, params, y), jm.smooth(model, params, y)
    forecast = jm.forecast(model, params, y, steps=steps)
    pairs = {
        "log-likelihood": (filtered.log_likelihood, theirs.llf),
        "filtered means": (filtered.means[skip:], theirs.filtered_state.T[skip:]),
        "filtered covariances": (filtered.covs[skip:], theirs.filtered_state_cov.T[skip:]),
        "predicted means": (filtered.predicted_means[skip:], theirs.predicted_state.T[skip:-1]),
        "predicted covariances": (filtered.predicted_covs[skip:], theirs.predicted_state_cov.T[skip:-1]),
        "smoothed means": (smoothed.means, theirs.smoothed_state.T),
        "smoothed covariances": (smoothed.covs[skip:], theirs.smoothed_state_cov.T[skip:]),
        "forecast means": (forecast.observation_means, ahead.predicted_mean.reshape(steps, -1)),
        "forecast covariances": (forecast.observation_covs.ravel(), ahead.var_pred_mean.ravel()),
    }
    return {name: float(np.max(np.abs(np.asarray(ours) - other))) for name, (ours, other) in pairs.items()}


def gradient_gap(function, params, step=1e-4):
    """The relative distance from `jax.grad` to five-point finite differences."""
    flat, unravel = ravel_pytree(params)
    gradient = ravel_pytree(jax.grad(function)(unravel(flat)))[0]
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    differences = [
        sum(weight * function(unravel(flat + k * step * axis)) for k, weight in weights.items()) / (12 * step)
        for axis in np.eye(len(flat))
    ]
    return float(np.linalg.norm(gradient - np.array(differences)) / np.linalg.norm(gradient))


def objective_gradient_gap(objective, residual):
    model, params, y = linear_case(2, 2)
    return gradient_gap(
        lambda p: jm.loss(model, p, y, objective=objective, residual=residual, lags=3), params
    )
