"""The paper's AR(1): seen through nine channels, and drawn without the library."""

import numpy as np
import scipy.signal

import jaxmisspec as jm
from benchmarks.shared.values import TRUTH


def _seen_through(loadings):
    return jm.StateSpaceModel(
        transition=lambda p, x, u: p["gamma"] * x,
        observation=lambda p, x, u: p["alpha"] * loadings * x,
        transition_cov=0.1,
        observation_cov=0.2,
        initial_mean=0.0,
        initial_cov="stationary",
        bounds={"gamma": (-1, 1), "alpha": (0, None)},
    )


NINE_CHANNELS = _seen_through(np.linspace(0.2, 1.0, 9))
STRONG_LOADINGS = np.linspace(0.5, 1.5, 9)
NINE_STRONG_CHANNELS = _seen_through(STRONG_LOADINGS)


def ar1_rows(rng, *stretches, loadings=1.0, push=0.0):
    """The paper's AR(1), drawn without the library. Each stretch is (rows, gamma)."""
    states = [rng.normal(0, np.sqrt(0.1 / (1 - 0.9**2)), 1)]
    for rows, gamma in stretches:
        if rows:
            noise = rng.normal(0, 0.1**0.5, rows) + push
            states.append(scipy.signal.lfilter([1], [1, -gamma], noise, zi=gamma * states[-1][-1:])[0])
    clean = 3 * np.outer(np.concatenate(states[1:]), loadings)
    return clean + rng.normal(0, 0.2**0.5, clean.shape)


def with_gaps(rng, y, share):
    return np.where(rng.random(y.shape) < share, np.nan, y)


def normal(rng, shape):
    return rng.normal(size=shape)


def student(rng, shape):
    """Student's t with 5 degrees of freedom, scaled to variance 1."""
    return rng.standard_t(5, size=shape) * np.sqrt(3 / 5)


def outliers(rng, shape):
    """One value in 100 has ten times the standard deviation, which doubles the variance."""
    return normal(rng, shape) * np.where(rng.random(shape) < 0.01, 10, 1)


# The transition's noise, the observation's noise, and the observation's variance over the assumed 0.2.
SCENARIOS = {
    "Gaussian": (normal, normal, 1),
    "t(5) in both noises": (student, student, 1),
    "1% outliers of 10 sd": (normal, outliers, 1),
    "observation variance 2x": (normal, normal, 2),
    "observation variance 4x": (normal, normal, 4),
}


def scenario_series(scenario, replications, rows=500, seed=0):
    transition_noise, observation_noise, factor = SCENARIOS[scenario]
    rng, warm_up = np.random.default_rng(seed), 200
    shocks = np.sqrt(0.1) * transition_noise(rng, (replications, warm_up + rows))
    states = scipy.signal.lfilter([1], [1, -TRUTH["gamma"]], shocks)[:, warm_up:]
    return TRUTH["alpha"] * states + np.sqrt(0.2 * factor) * observation_noise(rng, states.shape)


def coloured_rows(rng, *stretches, colour=0.8, noise=normal, missing=0.0):
    """As `ar1_rows`, with a second sensor noise that the model lacks: AR(1) with variance 2."""
    y = ar1_rows(rng, *stretches)
    if colour:
        shocks = np.sqrt(2 * (1 - colour**2)) * noise(rng, len(y) + 200)
        y += scipy.signal.lfilter([1], [1, -colour], shocks)[200:, None]
    return with_gaps(rng, y, missing)
