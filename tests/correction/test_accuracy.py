"""Smaller versions of the benchmarks. Each tolerance is the target, widened by its sampling error."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxmisspec as jm
from benchmarks.shared import nile, rates, vix
from benchmarks.shared.ar1 import NINE_CHANNELS, scenario_series
from benchmarks.shared.values import GUESS, TRUTH
from tests.reference import sampling_error

AR1 = jm.models.ar1()
COUNT = 600
MSE_SLACK = 1 + 3 * np.sqrt(3 / COUNT)  # A squared error's variance is 2 to 3 times its squared mean.
RATE_SLACK = 3.5 * sampling_error(0.05, COUNT)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["whiteness", "likelihood"])
def test_ar1_error_coverage_and_structure_test(objective):
    fits = rates.fit_each(AR1, GUESS, rates.series(AR1, TRUTH, COUNT), objective=objective)
    result = rates.accuracy(fits, TRUTH)
    assert result["failed"] == 0
    assert result["mse"]["gamma"] < 1e-3 * MSE_SLACK and result["mse"]["alpha"] < 0.022 * MSE_SLACK
    assert list(result["coverage"].values()) == pytest.approx([0.95, 0.95], abs=RATE_SLACK)
    assert rates.rejection_rate(fits) == pytest.approx(0.05, abs=RATE_SLACK)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "count", "rows", "missing"),
    [(AR1, COUNT, 500, 0.3), (NINE_CHANNELS, 300, 100, 0.0)],
)
def test_false_alarms_with_gaps_and_with_many_channels(model, count, rows, missing):
    assert rates.false_alarms(model, count, rows, missing) == pytest.approx(
        (0.05, 0.05), abs=3.5 * sampling_error(0.05, count)
    )


@pytest.mark.slow
def test_whiteness_is_as_precise_as_the_likelihood_with_many_moments_and_few_rows():
    model = NINE_CHANNELS
    batch = rates.series(model, TRUTH, 200, rows=100)
    whiteness, likelihood = (
        rates.accuracy(rates.fit_each(model, GUESS, batch, objective=objective), TRUTH)
        for objective in ("whiteness", "likelihood")
    )
    assert min(whiteness["coverage"].values()) > 0.95 - 3.5 * sampling_error(0.05, 200)
    assert all(whiteness["mse"][name] < 1.5 * likelihood["mse"][name] for name in TRUTH)


@pytest.mark.slow
def test_far_starts_reach_the_same_fit():
    share, misleading = rates.far_starts(rates.series(AR1, TRUTH, 300))
    assert share > 0.99 - 3 * sampling_error(0.01, 300) and misleading == 0


@pytest.mark.slow
def test_square_root_alpha_is_precise_and_gamma_is_unidentified():
    alone, named = rates.square_root(100)
    assert alone["mse"]["alpha"] < 3e-5 and alone["failed"] == 0
    assert named > 0.95


@pytest.mark.slow
def test_intervals_cover_under_heavy_tails():
    fits = rates.fit_each(AR1, GUESS, scenario_series("t(5) in both noises", COUNT))
    assert min(rates.accuracy(fits, TRUTH)["coverage"].values()) > 0.92 - RATE_SLACK


def test_nile_matches_durbin_and_koopman():
    model, y = jm.models.local_level(), nile.flows()
    likelihood, whiteness = (
        jm.correct(model, nile.GUESS, y, objective=name) for name in ("likelihood", "whiteness")
    )
    lower, upper = whiteness.interval()
    for name, published in nile.PUBLISHED.items():
        assert likelihood.params[name] == pytest.approx(published, rel=5e-4)
        assert lower[name] < published < upper[name]
    assert jm.detect(model, nile.PUBLISHED, y, lags=9).ljung_box.statistic[0] == pytest.approx(
        8.84, abs=0.005
    )


@pytest.mark.slow
def test_vix_matches_statsmodels_by_likelihood():
    y = vix.log_vix()
    fit = jm.correct(vix.MODEL, vix.GUESS, y, objective="likelihood")
    assert fit.status.ok
    for name, value in vix.statsmodels_fit(y).items():
        assert abs(fit.params[name] - value) < 0.01 * fit.stderr[name]


@pytest.mark.slow
def test_variance_whose_best_value_is_zero_converges_to_its_bound():
    # Smoothing leaves less than no noise to explain.
    y = np.convolve(vix.log_vix(), [0.7, 0.3])[1:-1]
    fit = jm.correct(vix.MODEL, vix.GUESS, np.r_[y[0], y])
    assert fit.converged and fit.status.code == jm.StatusCode.AT_BOUND
    assert fit.at_bound == ["noise_var"] and "At a bound: noise_var" in str(fit)


@pytest.mark.slow
def test_intervals_cover_a_gain_that_only_the_inputs_reveal():
    model = dataclasses.replace(
        AR1, transition=lambda p, x, u: p["gamma"] * x + p["gain"] * u, frozen="alpha"
    )
    truth, inputs = {**TRUTH, "gain": 0.5}, np.random.default_rng(0).normal(size=500)

    def fit(seed):
        y = jm.simulate(model, truth, 500, key=jax.random.key(seed), inputs=inputs).observations
        return jm.correct(model, {**truth, "gain": 0.4}, y, inputs)

    result = rates.accuracy([fit(seed) for seed in range(300)], truth)
    assert result["coverage"]["gain"] > 0.95 - 3.5 * sampling_error(0.05, 300)
    # Least squares on the true states would have an MSE of 0.1 / 500.
    assert result["mse"]["gain"] < 2 * 0.1 / 500
