"""A second filter, written from the textbook, works in every function that takes a `method`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import jaxmisspec as jm
from jaxmisspec._kalman.interface import Filter
from jaxmisspec._kalman.linear import Linear
from jaxmisspec._kalman.step import Step
from jaxmisspec._kalman.update import Belief, Surprise
from jaxmisspec._model.system import System

TRUTH = {"gamma": 0.9, "alpha": 3.0}


def _secant(function, x, u):
    return function(x, u), jax.vmap(lambda e: function(x + e, u) - function(x, u))(jnp.eye(len(x))).T


class Naive(Filter):
    """For one channel. It doubles the sensor's noise, so a function that ran another filter would show."""

    outliers: float = eqx.field(static=True, default=0.0)
    description = "Naive()"

    def linear_transition(self, system, belief, u):
        return Linear(*_secant(system.transition, belief.mean, u), system.transition_cov(belief.mean, u))

    def linear_observation(self, system, belief, u):
        return Linear(
            *_secant(system.observation, belief.mean, u), 2 * system.observation_cov(belief.mean, u)
        )

    def update(self, system, predicted, y, u, observed):
        value, h, r = self.linear_observation(system, predicted, u)
        v, s = jnp.where(observed, y, value) - value, (h @ predicted.cov @ h.T)[0] + r
        gain = observed * predicted.cov @ h.T / s
        updated = Belief(predicted.mean + gain @ v, predicted.cov - gain @ h @ predicted.cov)
        surprise = Surprise(v, jnp.where(observed, s, 1), None)
        return Step(predicted, updated, gain @ v, observed, v, r * v / s, surprise, h, r, jnp.all(s > 0))


def _model(noise):
    return jm.models.ar1(observation_var=noise)


def _series():
    y = np.array(jm.simulate(_model(0.2), TRUTH, 500, key=jax.random.key(0)).observations)
    y[7] = np.nan
    return y


SLOW = pytest.mark.slow
CALLS = {
    "filter": lambda *given, **method: jm.filter(*given, **method).standardized,
    "smooth": lambda *given, **method: jm.smooth(*given, **method).covs,
    "forecast": lambda *given, **method: jm.forecast(*given, steps=3, **method).observation_covs,
    "loss": jm.loss,
    "detect": lambda *given, **method: jm.detect(*given, **method).p_value,
    "correct": lambda *given, **method: jm.correct(*given, **method).params["alpha"],
    "monitor": lambda *given, **method: jm.monitor(*given, **method).statistic,
    "study": lambda model, p, y, **method: jm.monte_carlo(
        eqx.tree_at(lambda m: m.simulator, model, jax.tree_util.Partial(_draw), is_leaf=lambda x: x is None),
        *(p, p),
        **{"steps": 200, "replications": 2, "key": jax.random.key(0), **method},
    ).estimates["alpha"],
}


def _draw(p, key, steps, inputs):
    series = jm.simulate(_model(0.2), p, steps, key=key)
    return series.states, series.observations, inputs


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[SLOW] * (name in ("detect", "correct", "monitor", "study")))
        for name in CALLS
    ],
)
def test_every_function_runs_the_filter_that_it_is_given(name):
    models = [_model(0.1), _model(0.2)]
    if name == "monitor":  # It calibrates itself on the model's own series.
        draw = jax.tree_util.Partial(_draw)
        models = [eqx.tree_at(lambda m: m.simulator, m, draw, is_leaf=lambda x: x is None) for m in models]
    naive = CALLS[name](models[0], TRUTH, _series(), method=Naive())
    assert_allclose(naive, CALLS[name](models[1], TRUTH, _series()), rtol=1e-5, atol=1e-9)


def test_a_step_gives_each_readings_density_and_its_predictions_jacobian():
    model = jm.StateSpaceModel(lambda p, x, u: x**2, lambda p, x, u: jnp.tile(x, 3), 0.0, 1.0, 1.0, 0.25)

    @jax.jit
    def first_row(y):
        system = System(model, {}, None, y.dtype)
        step = jm.EKF().step(system, jm.EKF().start(system)[0], y, None, True)
        return step.log_densities, step.log_likelihood, step.transition

    densities, total, transition = first_row(np.array([3.0, np.nan, 0.0]))
    expected = [norm.logpdf(3, 1, 2**0.5), 0, norm.logpdf(0, 2, 1.5**0.5)]
    assert_allclose([*densities, total, transition[0, 0]], [*expected, sum(expected), 2])


def test_the_extended_filter_keeps_the_names_that_saved_files_hold():
    assert_array_equal([jm.EKF().signature, jm.EKF(3).signature], [1, 3])
    assert jm.EKF(3).description == "EKF(iterations=3)" and jm.EKF().outliers == 0
