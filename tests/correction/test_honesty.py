"""Fits that are easily wrong, and must then not say that all is well."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxmisspec as jm
from benchmarks.shared.ar1 import scenario_series
from benchmarks.shared.systems import LEVEL_TRUTH, level_series, words
from benchmarks.shared.values import GUESS, TRUTH
from jaxmisspec._residuals import objectives
from tests.reference import ar1_series, sampling_error

AR1, LEVEL = jm.models.ar1(), jm.models.local_level()
KNOWN_START = dataclasses.replace(LEVEL, initial_mean=lambda p: p["start"], initial_cov=0.0)
START_TRUTH = {**LEVEL_TRUTH, "start": 10.0}


@pytest.mark.slow
def test_free_start_does_not_run_away_and_its_interval_covers():
    fits = [jm.correct(KNOWN_START, START_TRUTH, level_series(seed)) for seed in range(100)]
    assert np.mean([abs(fit.params["observation_var"] - 1) < 0.4 for fit in fits]) > 0.95
    coverage = np.mean([abs(fit.params["start"] - 10) < 1.96 * fit.stderr["start"] for fit in fits])
    assert coverage > 0.95 - 3 * sampling_error(0.05, 100)


def test_one_giant_residual_does_not_lower_the_loss():
    y = level_series(0)

    def loss(point):
        params = {"start": point[0], "level_var": np.exp(point[1]), "observation_var": np.exp(point[2])}
        return len(y) * float(jm.loss(KNOWN_START, params, y))

    # The first residual holds all of the variance, which the level's noise then scales to 1.
    assert loss([1e4, np.log(1e8 / len(y)), 0]) > 1000
    for start in ([10, -2.4, 0], [14, -2, 0.3]):
        assert abs(np.exp(scipy.optimize.minimize(loss, start, method="Nelder-Mead").x[2]) - 1) < 0.4


@pytest.mark.parametrize("objective", ["whiteness", "likelihood"])
def test_outliers_are_named_and_the_dynamics_are_not_blamed(objective):
    y = pd.Series(level_series(1), pd.date_range("2020-01-01", periods=500))
    y.iloc[[100, 250, 252]] += 60
    fit = jm.correct(LEVEL, LEVEL_TRUTH, y, objective=objective)
    assert fit.p_value < 1e-12 and np.flatnonzero(fit.outliers).tolist() == [100, 250, 252]
    assert "outliers, at row 100 (2020-04-10" in words(fit) and "show no other fault" in words(fit)
    y.iloc[[100, 250, 252]] = np.nan
    clean = jm.correct(LEVEL, LEVEL_TRUTH, y, objective=objective)
    assert f"{clean.params['observation_var']:.5g}"[:4] in words(fit).partition("observation_var")[2]


def test_wrong_dynamics_are_told_from_outliers():
    y = level_series(1) + 2 * np.sin(np.arange(500))
    fit = jm.correct(LEVEL, LEVEL_TRUTH, y)
    assert "not white at this fit" in words(fit) and "outliers" not in words(fit) and not fit.outliers.any()
    assert "no values" not in words(fit)
    y[300] += 80
    both = words(jm.correct(LEVEL, LEVEL_TRUTH, y))
    assert "outliers, at row 300." in both and "Without them, the residuals are not white" in both


def test_jump_is_not_taken_for_bad_readings():
    fit = jm.correct(LEVEL, LEVEL_TRUTH, level_series(1) + 40 * (np.arange(500) >= 250))
    assert fit.p_value < 1e-12 and "row 250" in words(fit) and "jump" in words(fit)


@pytest.mark.slow
def test_heavy_tails_blame_nothing_more_often_than_the_level():
    batch = scenario_series("t(5) in both noises", 300)
    limit = 0.05 + 3 * sampling_error(0.05, 300)
    fits, verdicts = ([words(call(AR1, TRUTH, y)) for y in batch] for call in (jm.correct, jm.detect))
    for phrase in ("As given", "not white", "_cov"):
        assert np.mean([phrase in text for text in fits]) < limit
    assert np.mean(["suspect" in text or "_cov" in text or "No single" in text for text in verdicts]) < limit
    assert (
        np.mean(["suspect is gamma" in words(jm.detect(AR1, {**TRUTH, "gamma": 0.6}, y)) for y in batch[:40]])
        > 0.8
    )


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["whiteness", "likelihood"])
def test_any_mix_of_far_variances_reaches_one_fit(objective):
    y = level_series(2)
    near = jm.correct(LEVEL, LEVEL_TRUTH, y, objective=objective)
    for pair in itertools.product([1e-15, 1e-9, 1e-3, 1e3, 1e9], repeat=2):
        far = jm.correct(LEVEL, dict(zip(LEVEL_TRUTH, pair, strict=True)), y, objective=objective)
        assert far.status.ok, pair
        for name in LEVEL_TRUTH:
            assert far.params[name] == pytest.approx(float(near.params[name]), rel=1e-3)
            assert far.stderr[name] == pytest.approx(float(near.stderr[name]), rel=1e-3)


def _hunt(p, x, u):
    return jnp.array([p["a"] - p["b"] * jnp.exp(x[1]), p["d"] * jnp.exp(x[0]) - p["c"]])


@pytest.mark.slow
def test_predator_and_prey_reach_a_fit_that_the_likelihood_accepts():
    truth = {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024, "q": 0.01, "r": 0.02}
    noises = (lambda p, x, u: p["q"]), (lambda p, x, u: p["r"])
    bounds = dict.fromkeys(truth, (0, None))
    model = jm.StateSpaceModel(
        jm.discretize(_hunt, 1.0), lambda p, x, u: x, *noises, np.log([30, 4]), 0.1, bounds
    )
    start = dict(zip(truth, [1.0, 0.05, 1.0, 0.05, 0.05, 0.05], strict=True))
    for seed in range(20):
        y = jm.simulate(model, truth, 21, key=jax.random.key(seed)).observations
        fitted = jm.correct(model, start, y).params
        losses = [jm.loss(model, params, y, objective="likelihood") for params in (fitted, truth)]
        assert losses[0] < losses[1] + 1


@pytest.mark.slow
def test_fit_that_the_likelihood_contradicts_is_made_again(monkeypatch):
    def misled(self, run):
        local, residuals, slopes = honest(self, run), run.residuals, run.slopes
        return local._replace(
            value=local.value + 0.5 * (residuals.standardized**2).sum() * local.unit,
            gradient=local.gradient
            + (residuals.standardized[None] * slopes.standardized).sum((1, 2)) * local.unit,
        )

    honest, y = objectives.Whiteness.quadratic, ar1_series()
    expected = jm.correct(AR1, GUESS, y, objective="likelihood")
    monkeypatch.setattr(objectives.Whiteness, "quadratic", misled)
    fit = jm.correct(dataclasses.replace(AR1, transition=lambda p, x, u: p["gamma"] * x), GUESS, y)
    assert "astray" in words(fit)
    assert all(fit.params[name] == pytest.approx(float(expected.params[name]), rel=1e-4) for name in GUESS)


@pytest.mark.slow
def test_advice_fits_the_call_and_an_unidentified_value_is_shown():
    assert "whiteness" not in jm.StatusCode.NO_MINIMUM.message
    fit = jm.correct(AR1, {**GUESS, "spare": 1.25}, ar1_series())
    assert "spare 1.25 1.25 - unidentified" in words(fit)
