import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared import rates
from benchmarks.shared.ar1 import scenario_series
from benchmarks.shared.systems import minimised
from benchmarks.shared.values import GUESS
from tests.reference import ar1_series, ar2_model

AR1 = jm.models.ar1()
# Every number of AR(1) as a parameter, most of them with no bound.
OPEN = jm.StateSpaceModel(
    transition=lambda p, x, u: p["gamma"] * x,
    observation=lambda p, x, u: p["alpha"] * x,
    transition_cov=lambda p, x, u: p["q"],
    observation_cov=lambda p, x, u: p["r"],
    initial_mean=0.0,
    initial_cov="stationary",
    bounds={"q": (0, None)},
)


@pytest.fixture(scope="module")
def y():
    return ar1_series()


def test_result_reports_the_bias_and_reads_well(y):
    fit = jm.correct(AR1, {"gamma": 0, "alpha": 5}, y)
    assert_allclose([fit.bias["gamma"], fit.bias["alpha"]], [-fit.params["gamma"], 5 - fit.params["alpha"]])
    assert "alpha was too high and gamma was too low" in str(fit)
    row = fit.to_frame().loc["alpha"]
    assert row["upper"] - row["corrected"] == pytest.approx(1.959964 * fit.stderr["alpha"])
    assert 0 < 500 * jm.loss(AR1, fit.params, y) - fit.statistic < 1 and fit.degrees_of_freedom == 10


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_other_units_give_the_same_fit_rescaled(y, unit):
    plain = jm.correct(AR1, GUESS, y)
    params = {"gamma": 0.8, "alpha": 2.8 * unit, "q": 0.1, "r": 0.2 * unit**2}
    fit = jm.correct(OPEN, params, y * unit, free=["gamma", "alpha"])
    for ours, theirs in ((fit.params, plain.params), (fit.stderr, plain.stderr)):
        assert_allclose([ours["gamma"], ours["alpha"] / unit], [theirs["gamma"], theirs["alpha"]], rtol=1e-4)


@pytest.mark.slow
def test_unused_and_confounded_parameters_are_unidentified_until_a_prior_fixes_one(y):
    params, free = {**GUESS, "q": 0.1, "r": 0.2, "spare": 1.0}, ["gamma", "alpha", "q", "spare"]
    fit, plain = jm.correct(OPEN, params, y, free=free), jm.correct(AR1, GUESS, y)
    assert fit.unidentified == ["alpha", "q", "spare"] and fit.status.code == jm.StatusCode.UNIDENTIFIED
    assert [fit.stderr[name] for name in fit.unidentified] == [np.inf] * 3
    assert_allclose(fit.stderr["gamma"], plain.stderr["gamma"], rtol=1e-3)
    assert_allclose(fit.p_value, plain.p_value, rtol=1e-4)
    assert "cannot fix alpha, q and spare" in str(fit)
    assert jm.correct(OPEN, params, y, free=free, prior_sd={"q": 0.01}).unidentified == ["spare"]


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["whiteness", "likelihood"])
def test_prior_adds_its_term_to_the_objective(y, objective):
    sd = 0.02
    fit = jm.correct(AR1, GUESS, y, objective=objective, free="gamma", prior_sd={"gamma": sd})

    def total(gamma):
        return minimised(AR1, {**GUESS, "gamma": gamma}, y, objective) + ((gamma - 0.8) / sd) ** 2

    gamma = float(fit.params["gamma"])
    assert total(gamma) < min(total(gamma - 1e-4), total(gamma + 1e-4))
    assert fit.stderr["gamma"] < sd and fit.degrees_of_freedom == 12
    assert (fit.params["alpha"], fit.stderr["alpha"]) == (2.8, 0)


@pytest.mark.slow
def test_intercept_and_slope_that_trade_off_are_still_identified():
    model = dataclasses.replace(
        AR1, transition=lambda p, x, u: p["c"] + p["gamma"] * x, initial_cov="diffuse"
    )
    params = {"c": 20.0, "gamma": 0.8, "alpha": 3.0}
    fit = jm.correct(model, params, 300 + ar1_series(rows=20_000), free=["c", "gamma"])
    assert fit.status.ok and abs(fit.params["gamma"] - 0.9) < 4 * fit.stderr["gamma"] < 0.03


@pytest.mark.slow
def test_noiseless_observations_give_the_least_squares_fit():
    model = ar2_model(0.0)
    y = np.array(jm.simulate(model, {"a1": 0.5, "a2": 0.3}, 500, key=jax.random.key(0)).observations[:, 0])
    past = np.c_[np.r_[0, y[:-1]], np.r_[0, 0, y[:-2]]]
    expected, stderr = np.linalg.lstsq(past, y)[0], np.sqrt(0.1 * np.diag(np.linalg.inv(past.T @ past)))
    fit = jm.correct(model, {"a1": 0.1, "a2": 0.1}, y, objective="likelihood")
    assert_allclose(list(fit.params.values()), expected, atol=1e-5)
    assert_allclose(list(fit.stderr.values()), stderr, rtol=0.15)
    assert_allclose(
        list(jm.correct(model, {"a1": 0.1, "a2": 0.1}, y).params.values()), expected, atol=stderr[0]
    )


def test_wrong_structure_is_rejected_and_said(y):
    fit = jm.correct(AR1, GUESS, y + 2 * np.sin(np.arange(500)))
    assert fit.p_value < 1e-6 and "structure test rejects" in str(fit)


def test_summary_points_to_a_wrong_noise_level():
    fits = [jm.correct(AR1, GUESS, y) for y in scenario_series("observation variance 4x", 40)]
    assert rates.names_the_noise(fits) > 0.8
    assert all("gamma was" not in str(fit) for fit in fits if "observation_cov" in str(fit))


@pytest.mark.slow
def test_float32_fit_is_close_to_the_float64_one(y):
    single, double = jm.correct(AR1, GUESS, y.astype(np.float32)), jm.correct(AR1, GUESS, y)
    assert single.status.ok and single.params["gamma"].dtype == np.float32
    for name in GUESS:
        assert abs(float(single.params[name]) - double.params[name]) < 0.1 * double.stderr[name]


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({**GUESS, "gamma": 1.0}, {}, "'gamma' = 1 is on one of its bounds"),
        ({**GUESS, "alpha": -1.0}, {}, "'alpha' = -1 is outside its bounds"),
        (GUESS, {"free": ["gama"]}, "Did you mean 'gamma'"),
        (GUESS, {"free": []}, "No parameter is free"),
        (GUESS, {"prior_sd": {"beta": 1.0}}, "prior_sd names 'beta'"),
        (GUESS, {"prior_sd": {"gamma": 0.0}}, "must be positive"),
        (GUESS, {"prior_sd": 0.1}, "prior_sd must map"),
        (GUESS, {"optimizer": "adam"}, "optax"),
    ],
)
def test_bad_argument_is_named(y, params, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.correct(AR1, params, y, **options)
