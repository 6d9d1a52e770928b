"""A sine with many minima, a lag whose free run has coloured errors, and a fit that is differentiated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import jaxmisspec as jm
from benchmarks.shared.values import GUESS

SINE = jm.StateSpaceModel(
    lambda p, x, u: x, lambda p, x, u: jnp.sin(p["rate"] * u) + x, 0.0, 0.25, 0.0, 0.0, {"rate": (0.1, 1.5)}
)
TIMES = np.arange(120.0)


def sine(seed):
    return np.sin(1.1 * TIMES) + 0.5 * np.random.default_rng(seed).normal(size=120)


LAG = jm.StateSpaceModel(
    transition=lambda p, x, u: p["keep"] * x + p["gain"] * u,
    observation=lambda p, x, u: x + p["offset"],
    transition_cov=lambda p, x, u: p["q"],
    observation_cov=lambda p, x, u: p["r"],
    initial_mean=0.0,
    initial_cov="diffuse",
    bounds={"keep": (0, 1), "q": (0, None), "r": (0, None)},
)
LAG_TRUTH = {"keep": 0.9, "gain": 1.0, "offset": 0.0, "q": 0.04, "r": 0.01}


def lag_series(seed, rows=600):
    u, shocks, noise = np.random.default_rng(seed).normal(size=(3, rows))
    return scipy.signal.lfilter([1], [1, -0.9], u + 0.2 * shocks) + 0.1 * noise, u


DRIVEN = dataclasses.replace(jm.models.ar1(), transition=lambda p, x, u: p["gamma"] * x + 0.3 * u)


def gaps_to_finite_differences(objective, step=0.01):
    """The relative error of an estimate's gradient, along one direction in y and one in the inputs."""
    u, along_y, along_u = np.random.default_rng(0).normal(size=(3, 150))
    y = np.array(jm.simulate(DRIVEN, GUESS, 150, key=jax.random.key(0), inputs=u).observations[:, 0])
    y[7] = np.nan

    def gamma(y, u):
        return jm.correct(DRIVEN, GUESS, y, u, objective=objective).params["gamma"]

    of_y, of_u = jax.grad(gamma, (0, 1))(y, u)
    in_y = gamma(y + step * along_y, u) - gamma(y - step * along_y, u)
    in_u = gamma(y, u + step * along_u) - gamma(y, u - step * along_u)
    return [
        abs(float(2 * step * slope / change) - 1)
        for slope, change in ((of_y @ along_y, in_y), (of_u @ along_u, in_u))
    ]
