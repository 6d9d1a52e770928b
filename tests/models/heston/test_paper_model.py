import jax
import numpy as np
import pytest
from scipy import stats

import jaxmisspec as jm
from benchmarks.shared.heston import QuantLibCalls, numpy_filter
from benchmarks.shared.values import HESTON_BIASED, HESTON_GUESS, HESTON_TRUTH

NO_FELLER = {"kappa": 0.5, "theta": 0.04, "sigma": 1.0, "rho": -0.8}


def simulate(params, seed):
    return jm.simulate(jm.models.heston(), params, 100, key=jax.random.key(seed))


@jax.jit
def calls_at(params, variances):
    model = jm.models.heston()
    return jax.vmap(model.observation, (None, 0, None))(model.prepare(params), variances, 100.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "tolerance"), [(HESTON_TRUTH, 1e-5), (NO_FELLER, 1e-4), (HESTON_TRUTH | {"rho": -0.999}, 1e-3)]
)
def test_the_observation_is_the_nine_calls_at_any_variance(params, tolerance):
    variances = np.r_[0, np.geomspace(1e-5, 1e6, 100)][:, None]
    strikes, maturities = np.tile([90.0, 100.0, 110.0], 3), np.repeat([0.1, 0.5, 1.0], 3)
    exact = jm.models.heston_price(params, variances, 100.0, strikes, maturities, 0.05)
    np.testing.assert_allclose(calls_at(params, variances), exact, rtol=0, atol=tolerance)


@pytest.mark.slow
def test_the_filter_matches_a_numpy_filter_with_quantlib_prices():
    run = simulate(HESTON_TRUTH, 0)
    result = jm.filter(jm.models.heston(), HESTON_GUESS, run.observations, run.inputs)
    y, spots = np.asarray(run.observations[:20]), np.asarray(run.inputs[:20])
    means, standardized = numpy_filter(list(HESTON_GUESS.values()), y, spots, QuantLibCalls(144))
    np.testing.assert_allclose(result.means[:20, 0], means, rtol=1e-6)
    np.testing.assert_allclose(result.standardized[:20], standardized, atol=1e-4)


def test_the_variance_stays_positive_when_the_feller_condition_fails():
    run = simulate(NO_FELLER, 0)
    result = jm.filter(jm.models.heston(), NO_FELLER, run.observations, run.inputs)
    assert 0 <= run.states.min() < 1e-6
    assert result.means.min() > 0
    assert np.all(np.abs(result.means - run.states) < 5 * np.sqrt(result.covs[:, 0]))


def test_simulated_spots_move_against_the_variance():
    runs = [simulate(HESTON_TRUTH, seed) for seed in range(40)]
    spots, variances = np.array([r.inputs for r in runs]), np.array([r.states[:, 0] for r in runs])
    scale = np.sqrt(variances[:, :-1] + variances[:, 1:])
    returns, moves = (np.ravel(np.diff(series) / scale) for series in (np.log(spots), variances))
    low, high = stats.pearsonr(returns, moves).confidence_interval(0.999)
    assert low < HESTON_TRUTH["rho"] < high


@pytest.mark.slow
def test_each_biased_parameter_is_detected_and_named():
    runs = [simulate(HESTON_TRUTH, seed) for seed in range(60)]

    def detect(params, runs):
        return [jm.detect(jm.models.heston(), params, run.observations, run.inputs) for run in runs]

    assert sum(bool(r.misspecified) for r in detect(HESTON_TRUTH, runs)) <= stats.binom.isf(1e-3, 60, 0.08)
    for name, value in HESTON_BIASED.items():
        results = detect(HESTON_TRUTH | {name: value}, runs[:20])
        assert sum(bool(r.misspecified) for r in results) >= stats.binom.ppf(1e-3, 20, 0.95)
        assert sum(r.suspects[0] == name for r in results) >= stats.binom.ppf(1e-3, 20, 0.9)


@pytest.mark.slow
def test_all_four_parameters_are_corrected():
    runs = [simulate(HESTON_TRUTH, seed) for seed in range(20)]
    fits = [
        jm.correct(jm.models.heston(), HESTON_GUESS, run.observations, run.inputs, lags=8) for run in runs
    ]
    assert all(fit.converged for fit in fits)
    for name, target in {"kappa": 2e-3, "theta": 2.3e-9, "sigma": 3e-5, "rho": 3e-5}.items():
        mse = np.mean([(fit.params[name] - HESTON_TRUTH[name]) ** 2 for fit in fits])
        assert mse < target * stats.chi2.isf(1e-3, 20) / 20


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="noise_sd must be positive"):
        jm.models.heston(noise_sd=0)
    with pytest.raises(ValueError, match="needs each day's spot as inputs"):
        jm.filter(jm.models.heston(), HESTON_TRUTH, np.ones((100, 9)))
