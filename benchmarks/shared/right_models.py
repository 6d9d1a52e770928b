"""Right models of several kinds, drawn by NumPy alone: clean, with outliers, or with Student's noise."""

import jax.numpy as jnp
import numpy as np
import scipy.signal

import jaxmisspec as jm
from benchmarks.shared import oscillator

NOISES = {"clean": {}, "1% outliers": {"outliers": 0.01}, "Student's t(4)": {"degrees": 4}}

AR1 = jm.StateSpaceModel(
    transition=lambda p, x, u: p["memory"] * x,
    observation=lambda p, x, u: p["mean"] + x,
    transition_cov=lambda p, x, u: p["shock_var"],
    observation_cov=lambda p, x, u: p["sensor_var"],
    initial_mean=0.0,
    initial_cov="stationary",
    bounds={"memory": (-1, 1), "shock_var": (0, None), "sensor_var": (0, None)},
)
AR1_TRUTH = {"mean": 3.0, "memory": 0.8, "shock_var": 1.0, "sensor_var": 0.5}
LEVEL, SEASONAL = jm.models.local_level(), jm.models.structural(season=4)


def _hunt(p, x, u, xp=jnp):
    return xp.array([p["birth"] - p["eaten"] * xp.exp(x[1]), p["fed"] * xp.exp(x[0]) - p["death"]])


HUNT_TRUTH = {
    "birth": 0.55,
    "eaten": 0.028,
    "death": 0.8,
    "fed": 0.024,
    "shock_var": 2e-4,
    "sensor_var": 0.02,
}
HUNT = jm.StateSpaceModel(
    jm.discretize(_hunt, 0.25),
    lambda p, x, u: x,
    AR1.transition_cov,
    AR1.observation_cov,
    np.log([30, 10]),
    0.01,
    dict.fromkeys(HUNT_TRUTH, (0, None)),
    state_names=["log_prey", "log_predators"],
)


class _Draws:
    def __init__(self, seed, outliers=0.0, degrees=None):
        self.rng, self._outliers, self._degrees = np.random.default_rng(seed), outliers, degrees

    def shocks(self, variance, *shape):
        if self._degrees:
            return self.rng.standard_t(self._degrees, shape) * np.sqrt(variance * (1 - 2 / self._degrees))
        return self.rng.normal(0, np.sqrt(variance), shape)

    def errors(self, variance, *shape):
        wild = 10 * self.rng.choice([-1, 1], shape) * (self.rng.random(shape) < self._outliers)
        return self.shocks(variance, *shape) + np.sqrt(variance) * wild

    def ar1(self, rows):
        return (
            3 + scipy.signal.lfilter([1], [1, -0.8], self.shocks(1, rows + 50))[50:] + self.errors(0.5, rows)
        )


def spring(seed, rows, **noise):
    return oscillator.MODEL, oscillator.TRUTH, *oscillator.record(None, seed, rows, **noise)


def ar1(seed, rows, **noise):
    return AR1, AR1_TRUTH, _Draws(seed, **noise).ar1(rows)


def level(seed, rows, **noise):
    draws = _Draws(seed, **noise)
    return (
        LEVEL,
        {"level_var": 0.09, "observation_var": 1.0},
        np.cumsum(draws.shocks(0.09, rows)) + draws.errors(1, rows),
    )


def season(seed, rows, **noise):
    draws, truth = _Draws(seed, **noise), {"level_var": 0.09, "season_var": 0.02, "observation_var": 1.0}
    seasons = scipy.signal.lfilter([1], np.ones(4), draws.shocks(0.02, rows)) + np.resize(
        [3, -1, 0, -2], rows
    )
    return SEASONAL, truth, np.cumsum(draws.shocks(0.09, rows)) + seasons + draws.errors(1, rows)


def hunt(seed, rows, **noise):
    draws, states = _Draws(seed, **noise), []
    x, h = np.log([30, 10]) + draws.rng.normal(0, 0.1, 2), 0.25
    for shock in draws.shocks(HUNT_TRUTH["shock_var"], rows, 2):
        k1 = _hunt(HUNT_TRUTH, x, None, np)
        k2 = _hunt(HUNT_TRUTH, x + h / 2 * k1, None, np)
        k3 = _hunt(HUNT_TRUTH, x + h / 2 * k2, None, np)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + _hunt(HUNT_TRUTH, x + h * k3, None, np)) + shock
        states.append(x)
    return HUNT, HUNT_TRUTH, np.array(states) + draws.errors(HUNT_TRUTH["sensor_var"], rows, 2)


def pooled(seed, rows, **noise):
    draws = _Draws(seed, **noise)
    return AR1, AR1_TRUTH, jm.Records([draws.ar1(rows // 5) for _ in range(5)])


CASES = {case.__name__: case for case in (spring, ar1, level, season, hunt, pooled)}
