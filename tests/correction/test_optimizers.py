import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxmisspec as jm
from benchmarks.shared import rates
from benchmarks.shared.systems import minimised
from benchmarks.shared.values import GUESS, TRUTH
from tests.reference import ar1_series

AR1 = jm.models.ar1()
# The observation is NaN wherever alpha is above the wall, which no bound declares.
WALLED = dataclasses.replace(
    AR1, observation=lambda p, x, u: jnp.where(p["alpha"] > p["wall"], jnp.nan, p["alpha"]) * x, frozen="wall"
)


@pytest.fixture(scope="module")
def y():
    return ar1_series()


@pytest.fixture(scope="module")
def minimum(y):
    """Found with no derivative and none of our optimisers."""
    result = scipy.optimize.minimize(
        lambda x: minimised(AR1, {"gamma": x[0], "alpha": x[1]}, y),
        [0.8, 2.8],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-11},
    )
    return dict(zip(("gamma", "alpha"), result.x, strict=True))


OPTIMIZERS = {"default": None, "sgd": optax.sgd(0.9), "adam": optax.adam(0.3), "lbfgs": optax.lbfgs()}


@pytest.mark.slow_except("adam")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizer_backs_off_from_nan_and_never_calls_a_stall_converged(name, y, minimum):
    start = {"gamma": 0.9, "alpha": 2.0}
    fit = jm.correct(WALLED, {**start, "wall": 1.03 * minimum["alpha"]}, y, optimizer=OPTIMIZERS[name])
    assert fit.converged and fit.status.ok
    assert {name: fit.params[name] for name in minimum} == pytest.approx(minimum, rel=1e-4)
    with pytest.warns(jm.NumericalWarning):
        stuck = jm.correct(WALLED, {**start, "wall": 2.5}, y, optimizer=OPTIMIZERS[name], max_steps=300)
    assert not stuck.converged and stuck.stderr["alpha"] == np.inf
    assert 2 <= stuck.params["alpha"] <= 2.5 and "did not converge" in str(stuck)


def test_start_where_the_model_fails_returns_the_given_values(y):
    with pytest.warns(jm.NumericalWarning, match="step 0"):
        fit = jm.correct(WALLED, {**GUESS, "wall": 1.0}, y)
    assert not fit.converged and fit.params["alpha"] == GUESS["alpha"] and np.isnan(fit.p_value)


def test_step_limit_is_reported(y):
    with pytest.warns(jm.NumericalWarning, match="max_steps"):
        fit = jm.correct(AR1, GUESS, y, max_steps=1)
    assert (fit.status.code, fit.steps) == (jm.StatusCode.STEP_LIMIT, 1)


@pytest.mark.slow
def test_papers_recipe_reaches_the_minimum_of_its_objective_which_is_far_from_the_truth(y):
    options = {"objective": "paper", "lags": 2}
    descent = jm.correct(AR1, GUESS, y, optimizer=optax.sgd(0.1), **options)
    assert descent.converged and descent.params["gamma"] > 0.98
    assert "far from the true values" in str(descent)
    simplex = scipy.optimize.minimize(
        lambda x: float(jm.loss(AR1, {"gamma": np.tanh(x[0]), "alpha": x[1]}, y, **options)),
        [1.1, 2.8],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-14},
    )
    assert float(jm.loss(AR1, descent.params, y, **options)) == pytest.approx(simplex.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.1)])
def test_papers_objective_runs_to_the_bound_and_the_status_says_so(y, optimizer):
    model = dataclasses.replace(AR1, bounds={"gamma": (-0.95, 0.95), "alpha": (0, None)})
    fit = jm.correct(model, GUESS, y, objective="paper", lags=2, optimizer=optimizer)
    assert fit.params["gamma"] > 0.9499 and fit.at_bound == ["gamma"] and "bound" in fit.status.message


@pytest.mark.slow
def test_squared_objective_has_no_minimum_in_the_gain(y):
    with pytest.warns(jm.NumericalWarning, match="No minimum"):
        fit = jm.correct(AR1, GUESS, y, objective="squared")
    assert fit.status.code == jm.StatusCode.NO_MINIMUM and fit.params["alpha"] > 100


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["squared", "paper"])
def test_standard_errors_of_the_papers_objectives_match_their_scatter(objective):
    model, count = jm.models.ar1(observation_var=2.0), 300
    batch = rates.series(model, {"gamma": 0.6, "alpha": 3.0}, count, rows=2000)
    options = {"objective": objective, "residual": "innovation", "lags": 2, "free": "gamma"}
    prior = {"prior_sd": {"gamma": 0.01}} if objective == "paper" else {}
    fits = rates.fit_each(model, {"gamma": 0.6, "alpha": 3.0}, batch, **options, **prior)
    scatter, stderr = (
        np.std([fit.params["gamma"] for fit in fits]),
        np.median([fit.stderr["gamma"] for fit in fits]),
    )
    # The given value does not vary here, but a share of its `prior_sd` is part of the standard error.
    assert 0.85 * scatter < stderr < (np.hypot(scatter, 0.01) if prior else 1.2 * scatter)


@pytest.mark.slow
def test_one_bad_series_does_not_spoil_a_batch():
    batch = rates.series(AR1, TRUTH, 64)
    fit = jax.jit(jax.vmap(lambda rows: jm.correct(AR1, GUESS, rows)))
    clean = fit(batch)
    assert clean.params["gamma"][3] == pytest.approx(
        float(jm.correct(AR1, GUESS, batch[3]).params["gamma"]), rel=1e-7
    )
    batch[5, 100] = np.inf
    spoilt, others = fit(batch), np.arange(64) != 5
    assert np.array_equal(spoilt.converged, others)
    assert np.array_equal(spoilt.params["gamma"][others], clean.params["gamma"][others])
    assert (spoilt.status.code[5], spoilt.status.step[5]) == (jm.StatusCode.INFINITE_DATA, 100)
    assert "63 of 64" in str(spoilt)
