"""Models on which a verdict is easily fooled. Tests share them, and so share their compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import jaxmisspec as jm

LEVEL_TRUTH = {"level_var": 0.09, "observation_var": 1.0}


def words(result):
    return " ".join(str(result).split())


def minimised(model, params, y, objective="whiteness"):
    """What `correct` minimises on 500 Gaussian rows of one channel, as the manual states it."""
    total, moments = 2 * float(jm.loss(model, params, y, objective="likelihood")), 12
    if objective == "whiteness":
        total += moments * np.log1p(len(y) * float(jm.loss(model, params, y)) / moments)
    return total


def level_series(seed, rows=500):
    rng = np.random.default_rng(seed)
    return 10 + np.cumsum(0.3 * rng.normal(size=rows)) + rng.normal(size=rows)


def _spring(p, x, u):
    return jnp.array([x[1], -p["stiffness"] * x[0] - p["damping"] * x[1] + p["gain"] * u])


OSCILLATOR = jm.StateSpaceModel(
    transition=jm.discretize(_spring, 0.1),
    observation=lambda p, x, u: x[0],
    transition_cov=lambda p, x, u: jnp.array([0, p["q"]]),
    observation_cov=lambda p, x, u: p["r"],
    initial_mean=[0.0, 0.0],
    initial_cov=1.0,
    bounds={"q": (0, None), "r": (0, None)},
)
OSCILLATOR_TRUTH = {"stiffness": 4.0, "damping": 0.6, "gain": 1.0, "q": 0.0025, "r": 0.0025}


def oscillator_series(seed, model=OSCILLATOR, rows=1000):
    push = scipy.signal.lfilter([2 * 0.19**0.5], [1, -0.9], np.random.default_rng(seed).normal(size=rows))
    series = jm.simulate(model, OSCILLATOR_TRUTH, rows, key=jax.random.key(seed), inputs=push)
    return np.array(series.observations[:, 0]), push
