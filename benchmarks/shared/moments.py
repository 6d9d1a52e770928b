"""A model for the theory, whose moments are checked by simulation and to first order."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmisspec as jm
from jaxmisspec import theory

STEPS, LAGS = 12, 3
INPUTS = np.cos(np.arange(STEPS))

# Three states and two channels. Every part of the model has a parameter in it.
MODEL = jm.StateSpaceModel(
    transition=lambda p, x, u: p["A"] @ x + p["b"] * u,
    observation=lambda p, x, u: p["C"] @ x + p["d"] ** 2,
    transition_cov=lambda p, x, u: p["q"] * jnp.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.5]]),
    observation_cov=lambda p, x, u: jnp.array([[p["r"], 0.1], [0.1, 0.4]]),
    initial_mean=lambda p: p["b"],
    initial_cov=lambda p: p["q"],
)
TRUE = {
    "A": np.array([[0.8, 0.2, 0], [-0.1, 0.6, 0.3], [0, 0.1, 0.5]]),
    "b": np.array([1.0, 0, -0.5]),
    "C": np.array([[1, 0.5, 0], [0, 1, -1.0]]),
    "d": np.array([0.5, 1.0]),
    "q": 0.3,
    "r": 0.5,
}
ERROR = {
    "A": np.array([[-0.2, 0, 0.1], [0.1, 0.1, 0], [0, -0.1, 0.2]]),
    "b": np.array([0.3, 0.2, 0]),
    "C": np.array([[0.3, 0, 0.2], [-0.2, 0.1, 0]]),
    "d": np.array([0.2, -0.3]),
    "q": 0.15,
    "r": -0.2,
}


def wrong(size):
    return jax.tree.map(lambda value, error: value + size * error, TRUE, ERROR)


def z_scores(model, true_params, params, inputs, series, seed=0):
    """Each moment's distance from its simulated value, in standard errors."""

    def run(key):
        drawn = jm.simulate(model, true_params, STEPS, key=key, inputs=inputs)
        filtered = jm.filter(model, params, drawn.observations, inputs)
        return drawn.states - filtered.means, filtered.innovations, filtered.interpolations

    keys = jax.random.split(jax.random.key(seed), series)
    errors, innovations, interpolations = map(np.asarray, jax.jit(jax.vmap(run))(keys))
    exact = theory.moments(model, true_params, params, steps=STEPS, lags=LAGS, inputs=inputs)

    def products(rows, lags):
        rows = rows - rows.mean(axis=0)
        return np.einsum("si,shj->shij", rows[:, -1], rows[:, ::-1][:, : lags + 1])

    pairs = [
        (errors, exact.error_means),
        (innovations, exact.innovation_means),
        (interpolations, exact.interpolation_means),
        (products(errors, 0), exact.error_covs[-1]),
        (products(errors[:, :1], 0), exact.error_covs[0]),
        (products(innovations, LAGS), exact.innovation_autocovariances),
        (products(interpolations, LAGS), exact.interpolation_autocovariances),
    ]
    # A residual that a diffuse start absorbs is zero in every draw, and must be so in theory too.
    scores = [
        (draws.mean(0) - np.asarray(value)) / np.maximum(draws.std(0), 1e-10) * series**0.5
        for draws, value in pairs
    ]
    return np.concatenate([score.ravel() for score in scores])


def remainders(size):
    """The largest error of each first-order moment."""
    arguments = {"steps": STEPS, "lags": LAGS, "inputs": INPUTS}
    exact = theory.moments(MODEL, TRUE, wrong(size), **arguments)
    first = theory.first_order(MODEL, TRUE, wrong(size), **arguments)
    fields = ("error_means", "error_covs", "interpolation_means", "interpolation_autocovariances")
    return {name: float(np.abs(getattr(exact, name) - getattr(first, name)).max()) for name in fields}
