import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

import jaxmisspec as jm
from benchmarks.shared import rates
from benchmarks.shared.ar1 import scenario_series
from benchmarks.shared.linear import linear_case
from benchmarks.shared.values import GUESS, TRUTH
from tests.reference import ar1_series, ar2_model, identity, sampling_error

AR1 = jm.models.ar1()


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_right_model_is_rejected_at_the_level_asked_for(missing):
    results = [jax.device_get(jm.detect(AR1, TRUTH, y)) for y in rates.series(AR1, TRUTH, 1000, 500, missing)]
    tolerance = 3.5 * sampling_error(0.05, 1000)
    assert rates.rejection_rate(results) == pytest.approx(0.05, abs=tolerance)
    ljung_box = scipy.stats.chi2.sf([result.ljung_box.statistic[0] for result in results], 10)
    assert np.mean(ljung_box < 0.05) == pytest.approx(0.05, abs=tolerance)


@pytest.mark.slow
def test_wrong_values_are_rejected_and_the_right_one_is_blamed():
    batch = rates.series(AR1, TRUTH, 300)
    power = rates.rejection_rate(jm.detect(AR1, GUESS, y) for y in batch)
    assert power > 0.9 - 3 * sampling_error(0.9, 300)
    for factor in (0.9, 1.1):
        assert rates.blame_rate(batch, "alpha", factor) > 0.8 - 3 * sampling_error(0.8, 300)


@pytest.mark.parametrize(
    ("name", "value", "direction"), [("gamma", 0.6, "too low"), ("alpha", 4.5, "too high")]
)
def test_summary_names_the_suspect_and_its_direction(name, value, direction):
    result = jm.detect(AR1, {**TRUTH, name: value}, ar1_series())
    assert result.misspecified and result.directions[name] == direction
    assert f"suspect is {name}, which looks {direction}" in " ".join(str(result).split())
    assert list(result.to_frame().index) == result.suspects


def test_summary_blames_nothing_when_the_test_passes():
    result = jm.detect(AR1, TRUTH, ar1_series(), level=1e-6)
    assert sorted(result.suspects) == ["alpha", "gamma"]
    assert "No evidence" in str(result) and "gamma" not in str(result)


def test_wrong_noise_level_is_named_in_place_of_a_parameter():
    verdicts = [jm.detect(AR1, TRUTH, y) for y in scenario_series("observation variance 4x", 40)]
    assert rates.names_the_noise(verdicts) > 0.8


def test_classical_checks_match_statsmodels_and_scipy():
    model, params, y = linear_case(2, 2, missing=0, rows=200)
    result = jm.detect(model, params, y, lags=6, residual="innovation", fitted=2, free=[])
    standardized = np.asarray(jm.filter(model, params, y).standardized)
    for channel, e in enumerate(standardized.T):
        theirs = acorr_ljungbox(e, lags=[6], model_df=2).iloc[0]
        assert_allclose(result.autocorrelations[:, channel], acf(e, nlags=6)[1:], atol=1e-10)
        assert_allclose(result.ljung_box.statistic[channel], theirs["lb_stat"], rtol=1e-10)
        assert_allclose(result.ljung_box.p_value[channel], theirs["lb_pvalue"], rtol=1e-8)
        assert_allclose(result.normality.p_value[channel], scipy.stats.jarque_bera(e).pvalue, rtol=1e-8)
    assert_allclose(result.nis.mean, np.mean(standardized**2))
    assert_allclose(result.nis.bounds, scipy.stats.chi2.ppf([0.025, 0.975], 400) / 400)
    assert_allclose(result.nis.row_bounds[1], scipy.stats.chi2.ppf(0.975, 2))


@pytest.mark.slow
def test_default_residual_is_the_scaled_interpolation():
    model, params, y = linear_case(2, 2, missing=0)
    filtered, noise = jm.filter(model, params, y), model.observation_cov
    variances = np.diagonal(noise @ np.linalg.inv(filtered.innovation_covs) @ noise, axis1=1, axis2=2)
    assert_allclose(
        jm.detect(model, params, y, free=[]).residuals, filtered.interpolations / np.sqrt(variances)
    )


def test_delayed_input_shows_at_its_lag():
    model = jm.StateSpaceModel(lambda p, x, u: 0 * x, identity, 0.5, 0.5, 0.0, 1.0)
    noise, push = np.random.default_rng(0).normal(size=(2, 400))
    inputs = np.c_[push, np.full(400, 0.1)]
    check = jm.detect(model, {}, noise + 0.5 * np.roll(push, 3), inputs).input_correlation
    assert np.abs(check.correlations[:, 0, 0]).argmax() == 3 and check.p_value[0] < 1e-6
    assert not check.correlations[:, 0, 1].any()
    assert jm.detect(model, {}, noise, inputs).input_correlation.p_value[0] > 1e-3


def test_noiseless_channel_is_tested_although_its_interpolation_is_zero():
    model = ar2_model(0.0)
    y = jm.simulate(model, {"a1": 0.5, "a2": 0.3}, 500, key=jax.random.key(0)).observations
    result = jm.detect(model, {"a1": 0.1, "a2": 0.3}, y)
    assert result.misspecified and result.autocorrelations[0, 0] > 0.2


@pytest.mark.parametrize("function", [jm.detect, jm.correct, jm.loss])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "'dead'.*all missing"), (3.0, "'dead'.*constant")])
def test_channel_with_nothing_to_test_is_named(function, value, message):
    model, params, y = linear_case(2, 2)
    with pytest.raises(ValueError, match=message):
        function(model, params, pd.DataFrame({"live": y[:, 0], "dead": value}))


def test_failed_filter_gives_no_verdict():
    y = 25 + ar1_series(rows=50)
    y[10] = -500
    with pytest.warns(jm.NumericalWarning, match="step 11"):
        result = jm.detect(jm.models.square_root(), {"alpha": 5.0, "gamma": 0.008}, y)
    assert np.isnan(result.p_value) and str(result).startswith("No verdict")
