"""A plain call runs on NumPy around one compiled pass. It must agree with the same call under `jit`."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.linear import linear_case
from benchmarks.shared.values import GUESS, TRUTH
from jaxmisspec._correction import correct
from jaxmisspec._innovations.residuals import Coverage
from jaxmisspec._residuals import moments, objectives
from jaxmisspec._xla import takeover
from tests.reference import ar1_series, compilations, sampling_error

AR1 = jm.models.ar1()


def assert_same_fit(ours, theirs):
    for name in ours.params:
        assert np.all(abs(ours.params[name] - theirs.params[name]) <= 1e-3 * theirs.stderr[name])
        assert_allclose(ours.stderr[name], theirs.stderr[name], rtol=1e-3)
    assert_allclose([ours.p_value, ours.aic], [theirs.p_value, theirs.aic], rtol=1e-3)
    assert int(ours.status) == int(theirs.status) and isinstance(ours.p_value, jax.Array)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "simulation"},
        {"method": jm.EKF(outliers=0.01), "prior_sd": {"alpha": 0.3}, "starts": 3},
    ],
    ids=["default", "simulation", "robust"],
)
def test_a_plain_fit_is_the_fit_under_jit(options):
    y = ar1_series(rows=300)
    y[40:50] = np.nan
    assert_same_fit(
        jm.correct(AR1, GUESS, y, **options), jax.jit(lambda y: jm.correct(AR1, GUESS, y, **options))(y)
    )


@pytest.mark.slow
def test_a_plain_detection_of_several_channels_is_the_one_under_jit():
    model, params, y = linear_case(2, 3)
    plain, traced = jm.detect(model, params, y), jax.jit(lambda y: jm.detect(model, params, y))(y)
    for name in ("statistic", "p_value", "scores", "noise_scores", "autocorrelations", "residuals"):
        assert_allclose(getattr(plain, name), getattr(traced, name), rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_a_result_does_not_depend_on_how_many_calls_came_before(monkeypatch):
    model, y = dataclasses.replace(AR1, transition=lambda p, x, u: p["gamma"] * x), ar1_series(rows=300)
    monkeypatch.setattr(takeover, "_CALLS_ON_HOST", 1)
    monkeypatch.setattr(correct, "_takeover", takeover.Takeover())
    first, verdict = jm.correct(model, GUESS, y), jm.detect(model, GUESS, y)
    assert compilations(lambda: assert_same_fit(jm.correct(model, GUESS, y), first))
    assert str(jm.detect(model, GUESS, y)) == str(verdict)


def test_a_new_model_compiles_one_program_for_a_fit_a_test_and_a_profile():
    def everything(model):
        for function in (jm.correct, jm.detect, jm.profile):
            str(function(model, GUESS, y))

    y = ar1_series()
    everything(dataclasses.replace(AR1, transition=lambda p, x, u: p["gamma"] * x))
    other = dataclasses.replace(AR1, transition=lambda p, x, u: x * p["gamma"] + 1e-3 * np.random.rand())
    assert compilations(lambda: everything(other)) == 1


@pytest.mark.parametrize(("channels", "share"), [(1, 0.0), (3, 0.05), (18, 0.0)])
def test_the_moments_written_out_slopes_are_their_finite_differences(channels, share):
    rng = np.random.default_rng(0)
    scored = rng.random((60, channels)) > 0.2
    values, slopes = (
        1.5 * rng.normal(size=scored.shape) * scored,
        rng.normal(size=(2, *scored.shape)) * scored,
    )
    scoring = objectives.read_scoring(scored.shape, jm.EKF(outliers=share), "whiteness", "innovation", 3, 0)
    function = moments.Moments(scoring, Coverage(values, scored, rng.normal(size=(60, 2)), None, None))
    terms, jacobian = function.with_slopes(values, slopes)
    expected = [
        (function(values + 1e-6 * slope) - function(values - 1e-6 * slope)) / 2e-6 for slope in slopes
    ]
    assert_allclose(terms, function(values), atol=1e-12)
    assert_allclose(jacobian, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [30, 5])
def test_intervals_cover_when_the_share_of_outliers_is_five_times_the_one_given(size):
    rng, covers = np.random.default_rng(0), []
    for seed in range(200):
        y = ar1_series(seed) + size * rng.normal(size=500) * (rng.random(500) < 0.05)
        fit = jm.correct(AR1, GUESS, y, method=jm.EKF(outliers=0.01))
        covers.append(abs(fit.params["alpha"] - TRUTH["alpha"]) < 1.96 * fit.stderr["alpha"])
    assert np.mean(covers) > 0.95 - 3 * sampling_error(0.05, 200)
