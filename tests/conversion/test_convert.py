import copy
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxmisspec as jm
from benchmarks.shared import peer_models
from benchmarks.shared.peer_models import STARTS, STATSMODELS, A, B, C, D, Pushed, gaps, statsmodels_case
from jaxmisspec._model import parameters

NOISES = {"transition_cov": 0.1, "observation_cov": 0.2}
Y, EXOG = peer_models.data()


def free_names(model, params):
    layout, _ = parameters.flatten(model, params, float)
    return {layout.names[entry] for entry in parameters.select_free(model, layout, None)}


def tracker():
    common = pytest.importorskip("filterpy.common")
    kf = common.kinematic_kf(1, 1, 0.5)
    kf.Q, kf.P = common.Q_discrete_white_noise(2, 0.5, 0.01), 10 * np.eye(2)
    return kf


@pytest.mark.slow_except("ARMA with a constant")
@pytest.mark.parametrize("name", STATSMODELS)
def test_statsmodels_states_and_likelihood(name):
    assert max(gaps(statsmodels_case(name))) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("has_control", [False, True])
def test_filterpys_states_and_likelihood(has_control):
    pytest.importorskip("filterpy")
    assert max(gaps(peer_models.filterpy_case(has_control))) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("is_continuous", [False, True])
@pytest.mark.parametrize("library", ["SciPy", "control"])
def test_a_systems_states_and_likelihood(library, is_continuous, start):
    if library == "control":
        pytest.importorskip("control")
    assert max(gaps(peer_models.system_case(library, is_continuous, start))) < 1e-8


@pytest.mark.slow
def test_without_process_noise_a_system_follows_its_own_librarys_simulation():
    control = pytest.importorskip("control")
    times, start = 0.5 * np.arange(len(EXOG)), [1.0, -2.0]
    continuous, discrete = scipy.signal.StateSpace(A, B, C, D), control.ss(A, B, C, D, 0.5, states=["a", "b"])
    response = control.forced_response(discrete, times, EXOG.T, start)
    for system, keywords, outputs, states in (
        (continuous, {"dt": 0.5}, *scipy.signal.lsim(continuous, EXOG, times, start, interp=False)[1:]),
        (discrete, {}, response.outputs[0], response.states.T),
    ):
        model, params = jm.convert(
            system, transition_cov=0, observation_cov=1, initial_mean=start, **keywords
        )
        ours = jm.filter(model, params, outputs, EXOG)
        assert_allclose(ours.means[:, :2], states, atol=1e-10)
        assert_allclose(ours.innovations, 0, atol=1e-10)
    assert model.state_names == ("a", "b", "last u[0]", "last u[1]", "row count")


@pytest.mark.slow
def test_forecasts_and_later_rows_are_statsmodels():
    results = statsmodels_case("an offset quadratic trend").thing
    ours = jm.forecast(*jm.convert(results), Y, pd.DataFrame(EXOG), steps=4, future_inputs=EXOG[:4])
    assert_allclose(ours.observation_means[:, 0], results.forecast(4, exog=EXOG[:4]))
    later = results.extend(Y[:20], exog=EXOG[:20])
    assert max(gaps(peer_models.of_results(later, later, EXOG[:20]))) < 1e-8


@pytest.mark.slow
def test_the_free_entries_are_the_fits_own_degrees_of_freedom():
    for name in STATSMODELS.keys() - {
        "seasonal ARIMA",
        "factors with correlated AR errors",
        "exponential smoothing",
    }:
        results = statsmodels_case(name).thing
        count = len(results.params) + results.model.ssm.filter_concentrated
        assert len(free_names(*jm.convert(results))) == count, name


def test_a_fixed_parameter_is_frozen_and_the_results_are_left_alone():
    model = sm.tsa.SARIMAX(Y, order=(2, 0, 0), enforce_stationarity=False)
    results = model.fit_constrained({"ar.L1": 0.4}, disp=False)
    model.update([0.1, 0.1, 1.0])
    converted = jm.convert(results)
    assert free_names(*converted) == {"transition[1,0]", "state_cov[0]"}
    assert_array_equal(converted[1]["transition"][:, 0], results.params[:2])
    assert model["transition", 0, 0] == 0.1


@pytest.mark.slow
def test_a_likelihood_fit_from_elsewhere_returns_to_statsmodels_cycle():
    rng, options = np.random.default_rng(0), {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    y = scipy.signal.lfilter([1], [1, -1.5, 0.8], rng.normal(size=400)) + rng.normal(0, 2, 400)
    peer = sm.tsa.UnobservedComponents(y, irregular=True, use_exact_diffuse=True, **options)
    best = peer.fit([4, 1, 0.6, 0.9], disp=False, pgtol=1e-8)
    fit = jm.correct(*jm.convert(peer.smooth([3, 2, 0.5, 0.8])), y, objective="likelihood")
    assert fit.status.ok and fit.log_likelihood == pytest.approx(best.llf, abs=1e-3)
    assert_allclose([*fit.params["obs_cov"], *fit.params["state_cov"]], best.params[:2], rtol=1e-2)


@pytest.mark.slow
def test_a_trackers_singular_noise_is_blamed_and_its_time_step_is_not():
    kf, rng, state, y = tracker(), np.random.default_rng(0), np.zeros(2), []
    for push in rng.normal(0, 0.5, 400):
        state = kf.F @ state + push * np.array([0.125, 0.5])
        y.append(state[0] + rng.normal())
    model, params = jm.convert(kf)
    assert_allclose(params["Q"] * params["Q_shape"], kf.Q)
    assert jm.detect(model, params, y).suspects == ["Q[0]", "R[0]"]
    fit = jm.correct(model, params, y, free=["Q", "R"])
    assert fit.status.ok and abs(fit.params["Q"] - 25 * params["Q"]) < 3 * fit.stderr["Q"]


@pytest.mark.slow
def test_a_gain_that_trades_off_against_a_noise_is_called_unidentified():
    system = scipy.signal.StateSpace(0.7, 0, 2.0, 0, dt=1)
    y = scipy.signal.lfilter([2], [1, -0.7], np.random.default_rng(0).normal(size=(2, 500))[0])
    y += np.random.default_rng(1).normal(size=500)
    fit = jm.correct(*jm.convert(system, transition_cov=1, observation_cov=1, initial_cov="stationary"), y)
    assert set(fit.unidentified) == {"C[0,0]", "Q[0]"}


@pytest.mark.slow
def test_the_whole_program_finds_the_niles_jump():
    y = sm.datasets.nile.load_pandas().data["volume"]
    report = jm.diagnose(*jm.convert(sm.tsa.UnobservedComponents(y, "llevel").fit(disp=False)), y)
    assert report.verdict == "repaired" and "row 28" in " ".join(str(report).split())


@pytest.mark.parametrize("matrix", ["transition", "design", "obs_cov", "obs_intercept", "state_intercept"])
def test_a_matrix_that_varies_with_time_is_refused_by_name(matrix):
    class Varying(Pushed):
        def update(self, params, **options):
            self["transition"] = np.zeros((1, 1))
            super().update(params, **options)
            values = 0.5 + 0.1 * np.sin(np.arange(self.nobs))
            self[matrix] = values[None] if "intercept" in matrix else values[None, None]

    with pytest.raises(ValueError, match=f"its {matrix} varies with time"):
        jm.convert(Varying(Y, EXOG).filter([0.5, 1, 1]))


def test_other_things_and_keywords_are_refused_by_name():
    model, continuous = sm.tsa.SARIMAX(Y, EXOG, order=(1, 0, 0)), scipy.signal.StateSpace(A, B, C, D)
    results = model.filter([1, 1, 0.5, 1])
    with warnings.catch_warnings(action="ignore"):
        differenced = sm.tsa.SARIMAX(Y, order=(0, 1, 0), simple_differencing=True).filter([1.0])
        rescaled = (factors := sm.tsa.DynamicFactorMQ(EXOG)).filter(factors.start_params)
    for thing, keywords, message in [
        (model, {}, r"SARIMAX cannot be converted.*\.fit\(\)"),
        (sm.OLS(EXOG[:, 0], EXOG[:, 1]).fit(), {}, "RegressionResultsWrapper cannot be converted"),
        (differenced, {}, "simple_differencing"),
        (rescaled, {}, "standardize=True"),
        (results, {"dt": 1}, "drop dt"),
        (scipy.signal.lti([1], [1, 1]), NOISES, "to_ss"),
        (continuous, {"dt": 1}, "transition_cov= and observation_cov="),
        (continuous, NOISES, "dt must be the time between rows"),
        (continuous.to_discrete(1), NOISES | {"dt": 1}, "discrete"),
        (continuous, NOISES | {"dt": 1, "transition_cov": np.eye(3)}, r"transition_cov has shape \(3, 3\)"),
        (continuous, NOISES | {"dt": 1, "transition_cov": [[1, 2], [2, 1]]}, "Q is not a covariance"),
        (continuous, NOISES | {"dt": 1, "initial_mean": [0, 0, 0]}, "initial_mean has 3"),
        (continuous, NOISES | {"dt": 1, "initial_cov": "difuse"}, "Did you mean 'diffuse'"),
        (scipy.signal.StateSpace(A * 1j, B, C, D), NOISES | {"dt": 1}, "A must hold real numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jm.convert(thing, **keywords)
    for inputs in (None, EXOG[:, 0], {"a": EXOG[:, 0], "b": EXOG[:, 1]}):
        with pytest.raises(ValueError, match=r"needs `inputs` with 2 column"):
            jm.filter(*jm.convert(results), Y, inputs)
    with pytest.warns(jm.DataWarning, match="'x2' has no effect"):
        jm.convert(sm.tsa.SARIMAX(Y, EXOG[:, [0, 0]], order=(1, 0, 0)).filter([1, 1, 0.5, 1]))


def test_what_filterpy_cannot_give_is_refused_by_name():
    kf = tracker()
    for field, value, message in [
        ("alpha", 1.02, "alpha = 1.02"),
        ("M", np.ones((2, 1)), "has M"),
        ("Q", 0.1, "Q is not a matrix"),
        ("H", np.zeros((1, 2)), "H is all zero"),
        ("F", np.eye(3), r"F has shape \(3, 3\)"),
        ("R", np.nan, "R holds NaN"),
    ]:
        setattr(changed := copy.deepcopy(kf), field, value)
        with pytest.raises(ValueError, match=message):
            jm.convert(changed)
    with pytest.raises(TypeError, match="ExtendedKalmanFilter cannot be converted"):
        jm.convert(pytest.importorskip("filterpy.kalman").ExtendedKalmanFilter(2, 1))
    kf.update(5.0)
    with pytest.warns(jm.DataWarning, match="has taken in readings"):
        assert_array_equal(jm.convert(kf)[1]["x"], kf.x[:, 0])
    assert_array_equal(jm.convert(kf, initial_mean=[1, 2], initial_cov=3)[1]["x"], [1, 2])


@pytest.mark.slow
def test_no_peer_is_imported():
    script = (
        "import sys, jaxmisspec; assert not {'statsmodels', 'filterpy', 'control', 'blackjax'} & "
        "set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
