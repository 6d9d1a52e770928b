import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxmisspec as jm
from benchmarks.shared.filter_logs import cart_logs
from benchmarks.shared.linear import linear_case
from benchmarks.shared.values import GUESS
from tests.reference import ar1_series, sampling_error


def log(channels=2, rows=500, **fault):
    return [own[0] for own in cart_logs(np.random.default_rng(0), 1, rows, channels, **fault)]


def words(result):
    return " ".join(str(result).split())


def test_each_check_is_the_textbook_one():
    v, covs, _ = log()
    result, scaled = jm.detect_innovations(v, covs), v / np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    assert_allclose(result.nis.values, np.einsum("ti,tij,tj->t", v, np.linalg.inv(covs), v))
    assert_allclose(result.bias_p_value, scipy.stats.ttest_1samp(scaled, 0).pvalue)
    below = scipy.stats.chi2.cdf(np.sum(scaled**2, axis=0), len(v))
    assert_allclose(result.variance_p_value, 2 * np.minimum(below, 1 - below))
    assert_allclose(result.ljung_box.p_value[1], acorr_ljungbox(scaled[:, 1], [10])["lb_pvalue"].item())
    assert_allclose(result.to_frame()["NIS"], np.mean(scaled**2, axis=0))
    assert result.advice is None and result.suspects == [] and "No evidence that the filter" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one channel", "gaps", "diffuse"])
def test_our_own_filters_log_gets_detects_verdict(case):
    model, params, y = jm.models.ar1(), GUESS, ar1_series()
    if case == "gaps":
        model, params, y = linear_case(2, 2)
    elif case == "diffuse":
        model, params = jm.models.structural(), {"observation_var": 0.3, "level_var": 0.8}
    run, inputs = jm.filter(model, params, y), np.random.default_rng(0).normal(size=len(y))
    ours = jm.detect_innovations(run.innovations, run.innovation_covs, inputs)
    theirs = jm.detect(model, params, y, inputs)
    assert ours.degrees_of_freedom == theirs.degrees_of_freedom
    assert_allclose([ours.statistic, ours.nis.mean], [theirs.statistic, theirs.nis.mean], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("is_diagonal", [False, True])
def test_a_right_filter_is_rejected_at_the_level(is_diagonal):
    v, covs, inputs = cart_logs(np.random.default_rng(1), 600, 300, 2, missing=0.1)
    covs = np.diagonal(covs, axis1=2, axis2=3) if is_diagonal else covs
    rate = np.mean([result.misspecified for result in map(jm.detect_innovations, v, covs, inputs)])
    assert abs(rate - 0.05) < 3.5 * sampling_error(0.05, 600)


@pytest.mark.parametrize(
    ("fault", "advice", "seen"),
    [
        ({"q": 0.1}, "raise Q", "follow one another"),
        ({"q": 10}, "lower Q", "alternate in sign"),
        ({"r": 0.25}, "raise R", "larger than"),
        ({"r": 4}, "lower R", "smaller than"),
        ({"q": 1e-3, "r": 1e-3}, "multiply Q and R by", "the gain may be right"),
        ({"drift": 0.1}, None, "have a mean"),
        ({"push": 2}, None, "correlate with the inputs"),
    ],
)
def test_a_fault_is_named_and_advice_comes_only_for_noise_levels(fault, advice, seen):
    result = jm.detect_innovations(*log(1, 1000, **fault))
    assert result.misspecified and seen in words(result)
    assert str(result.advice).rstrip(" 0123456789") == str(advice)
    if "multiply" in str(advice):
        assert float(result.advice.split()[-1]) == pytest.approx(1000, rel=0.2)


def test_frames_name_the_channel_and_the_row_at_fault():
    v, covs, _ = log()
    frame = pd.DataFrame(v, pd.date_range("2020", periods=len(v)), ["gps", "$gain$"])
    spiked, louder = frame.copy(), frame * np.where(np.arange(500) < 250, 1, [[3], [1]]).T
    spiked.iloc[31, 1] = 50
    for changed, own_covs, sentence in [
        (spiked, covs, "at row 31 (2020-02-01 00:00:00) in $gain$"),
        (frame + np.array([1, 0]), covs, "The innovations of gps have a mean"),
        (louder, covs, "residuals of gps changes"),
        (frame, covs * np.eye(2), "gps and $gain$ have another correlation"),
    ]:
        result = jm.detect_innovations(changed, own_covs)
        assert sentence in words(result) and result.advice is None
    axes = Figure().subplots(5)
    jm.plot.diagnostics(result, axes=axes)
    assert [label.get_text() for label in axes[4].get_yticklabels()] == ["gps", "$gain$"]
    assert_allclose(axes[4].collections[0].get_offsets()[:, 0], result.variance_ratio)


def test_every_form_of_a_log_gives_the_same_test():
    v, covs, _ = (own[100:] for own in log())  # The gain has settled.
    frame, variances = pd.DataFrame(v, columns=["a", "b"]), np.diagonal(covs, axis1=1, axis2=2)
    swapped = pd.DataFrame(covs[0][::-1, ::-1], ["b", "a"], ["b", "a"])
    for forms in (
        [(v, covs), (v[:, :, None], covs.reshape(-1, 4)), (frame, swapped), (v * 1e-99, covs[0] * 1e-198)],
        [(v, variances), (frame, pd.DataFrame(variances[:, ::-1], columns=["b", "a"])), (v, variances[0])],
        [(v[:, 0], variances[:, 0]), (frame["a"], variances[0, 0]), (v[:, :1].tolist(), covs[:, :1, :1])],
    ):
        first, *others = (jm.detect_innovations(*form).statistic for form in forms)
        assert_allclose(others, first)


def test_bad_logs_are_explained():
    v, covs, inputs = log(rows=60)
    frame, at_five = pd.DataFrame(v), np.arange(60)[:, None] == 5
    for arguments, message in [
        ((v.T, covs.T), r"innovations\.T"),
        ((v, covs[1:]), r"covs has shape \(59, 2, 2\)"),
        ((v, np.where(at_five, np.nan, [1, 1])), "variance nan at row 5"),
        ((v, np.linalg.cholesky(covs)), "not a covariance at row 0"),
        ((v, np.ones((2, 2))), "positive definite"),
        ((np.where(at_five, np.inf, v), covs), "infinite at row 5"),
        ((np.where(at_five, 1e30, v), covs), "at row 5. If that is a code"),
        ((v * [1, np.nan], covs), r"'y\[1\]' of innovations has only 0"),
        ((v * [0, 1], covs), "is constant"),
        ((v[:4], covs[:4]), "too short"),
        ((v, covs, inputs[1:]), "inputs has shape"),
        ((frame, pd.DataFrame(np.ones((60, 2)), range(1, 61))), "covs has another index than innovations"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.detect_innovations(*arguments)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jm.detect_innovations)(v, covs)
    with pytest.warns(jm.DataWarning, match="exactly zero in 6 rows"):
        jm.detect_innovations(np.where(np.arange(60)[:, None] % 10, v, 0), covs)
