"""Other libraries' models, each with its own data and its own filter's answer."""

import copy
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
import statsmodels.api as sm
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jaxmisspec as jm

ROWS = 120


class Case(NamedTuple):
    thing: Any
    keywords: dict
    y: np.ndarray
    inputs: Any
    means: np.ndarray  # Of the last rows: those after a diffuse start
    covs: np.ndarray
    log_likelihood: float


def gaps(case):
    """The converted model's largest errors in the states, their covariances and the log-likelihood."""
    ours = jm.filter(*jm.convert(case.thing, **case.keywords), case.y, case.inputs)
    rows, n = case.means.shape
    pairs = (
        (np.asarray(ours.means)[-rows:, :n], case.means),
        (np.asarray(ours.covs)[-rows:, :n, :n], case.covs),
        (float(ours.log_likelihood), case.log_likelihood),
    )
    return [np.abs(own - theirs).max() for own, theirs in pairs]


def data(channels=1):
    """Readings with gaps, and two regressors."""
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(ROWS, 2)) + np.array([0, 2])
    y = scipy.signal.lfilter([1], [1, -0.7], rng.normal(size=(ROWS, 1)), axis=0) + exog @ [[0.5], [-1.0]]
    y = y + np.sin(np.arange(ROWS) * np.pi / 2)[:, None] + rng.normal(0, 0.7, (ROWS, channels))
    y[[30, 31, 70]], y[50, 0] = np.nan, np.nan
    return y, exog


class Pushed(sm.tsa.statespace.MLEModel):
    """A user's own class, in which a row's regressors move the next row's state."""

    start_params, param_names = np.array([0.6, 0.4, 0.8]), ("memory", "gain", "sd")

    def __init__(self, endog, exog):
        super().__init__(endog, 1, exog=exog, initialization="stationary")
        self["design", 0, 0] = self["selection", 0, 0] = self["obs_cov", 0, 0] = 1

    def update(self, params, **options):
        memory, gain, sd = super().update(params, **options)
        self["transition", 0, 0], self["state_cov", 0, 0] = np.tanh(memory), sd**2
        self["state_intercept"] = gain * self.exog.sum(axis=1)[None]


def _case(kind, channels=1, exog=False, start=None, **options):
    return kind, channels, exog, start, options


SARIMAX, UC, VARMAX, FACTORS = (
    sm.tsa.SARIMAX,
    sm.tsa.UnobservedComponents,
    sm.tsa.VARMAX,
    sm.tsa.DynamicFactor,
)
STATSMODELS = {
    "ARMA with a constant": _case(SARIMAX, order=(1, 0, 1), trend="c"),
    "ARIMA with a drift, exog and measurement error": _case(
        SARIMAX, exog=True, order=(2, 1, 1), trend="c", measurement_error=True
    ),
    "seasonal ARIMA": _case(SARIMAX, order=(1, 1, 1), seasonal_order=(1, 1, 1, 4)),
    "an offset quadratic trend": _case(SARIMAX, exog=True, order=(1, 0, 2), trend="ctt", trend_offset=7),
    "a trend in the differences": _case(SARIMAX, order=([0, 1], 1, 0), trend="t"),
    "Hamilton's form": _case(SARIMAX, exog=True, order=(2, 0, 1), trend="ct", hamilton_representation=True),
    "no stationary start": _case(SARIMAX, order=(2, 0, 0), enforce_stationarity=False),
    "a concentrated scale": _case(SARIMAX, order=(1, 0, 1), concentrate_scale=True),
    "moving coefficients": _case(
        SARIMAX, exog=True, order=(1, 0, 0), time_varying_regression=True, mle_regression=False
    ),
    "the ARIMA class": _case(sm.tsa.ARIMA, exog=True, order=(1, 0, 1), trend="ct"),
    "the ARIMA class with a drift": _case(sm.tsa.ARIMA, order=(0, 1, 1), trend="t"),
    "a local level": _case(UC, level="llevel"),
    "trend, season, cycle, AR and exog": _case(
        UC, exog=True, level="lltrend", seasonal=4, cycle=True, stochastic_cycle=True, damped_cycle=True,
        autoregressive=1,
    ),
    "harmonics and regression states": _case(
        UC, exog=True, level="llevel", freq_seasonal=[{"period": 7, "harmonics": 2}], mle_regression=False
    ),
    "noise alone": _case(UC, level="ntrend", start=[1.0]),
    "a fixed line": _case(UC, level="dtrend", start=[1.0]),
    "VAR": _case(VARMAX, 2, order=(2, 0)),
    "VARMAX with a trend and exog": _case(VARMAX, 2, True, order=(1, 1), trend="ct", measurement_error=True),
    "a dynamic factor": _case(FACTORS, 3, True, k_factors=1, factor_order=2),
    "factors with correlated AR errors": _case(
        FACTORS, 3, k_factors=1, factor_order=1, error_order=1, error_cov_type="unstructured",
        start=[1, 1, 1, 1, 0.1, 1, 0.1, 0.1, 1, 0.5, 0.1, 0.1, 0.1],
    ),
    "factors in blocks": _case(sm.tsa.DynamicFactorMQ, 3, factors=1, standardize=False),
    "exponential smoothing": _case(
lambda y, **own: ExponentialSmoothing(np.nan_to_num(y), **own), trend=True),
    "a user's own class": _case(Pushed, exog=True),
}  # fmt: skip


def of_results(results, exact, exog):
    """`exact` is the same fit with an exact diffuse start."""
    own, first = exact.filter_results, exact.filter_results.nobs_diffuse
    means, covs = own.filtered_state.T[first:], own.filtered_state_cov.T[first:]
    return Case(results, {}, results.model.endog, exog, means, covs, own.llf_obs.sum())


@functools.cache
def statsmodels_case(name):
    kind, channels, has_exog, start, options = STATSMODELS[name]
    y, exog = data(channels)
    options = options | ({"exog": exog} if has_exog else {})
    with warnings.catch_warnings(action="ignore"):
        model = kind(y, **options)
        results = model.fit(start, disp=False, maxiter=30) if kind is not sm.tsa.ARIMA else model.fit()
        exact = kind(y, **options)
        if kind in (SARIMAX, UC, sm.tsa.ARIMA):
            exact.use_exact_diffuse = True
            exact.initialize_default()
        exact.ssm.tolerance = 0  # Or it stops updating the covariances a little before they settle.
        return of_results(results, exact.filter(results.params), exog if has_exog else None)


def filterpy_case(has_control=True):
    import filterpy.common
    import filterpy.kalman

    (y, inputs), kf = data(2), filterpy.kalman.KalmanFilter(4, 2)
    y[np.isnan(y).any(axis=1)] = np.nan
    kf.F, kf.H = np.kron(np.eye(2), [[1, 0.5], [0, 1]]), np.eye(4)[::2]
    kf.Q, kf.R = filterpy.common.Q_discrete_white_noise(2, 0.5, 0.3, 2), np.array([[1, 0.2], [0.2, 0.5]])
    kf.x, kf.P = np.array([[1.0], [0], [-1], [0.3]]), 5 * np.eye(4) + 1
    kf.B = np.kron(np.eye(2), [[0.125], [0.5]]) if has_control else None
    running, rows, total = copy.deepcopy(kf), [], 0.0
    for z, u in zip(y, inputs, strict=True):
        running.predict(u[:, None])
        running.update(None if np.isnan(z[0]) else z)
        total += 0 if np.isnan(z[0]) else running.log_likelihood
        rows.append((running.x[:, 0], running.P))
    return Case(kf, {}, y, inputs if has_control else None, *map(np.array, zip(*rows, strict=True)), total)


A, B = np.array([[-0.2, 0.9], [-0.6, -0.4]]), np.array([[0.0, 0.3], [1.0, -0.5]])
C, D = np.array([[1.0, 0.2]]), np.array([[0.4, 0.0]])
Q, R, STEP = np.array([[0.3, 0.1], [0.1, 0.2]]), 0.5, 0.7
STARTS = {
    "diffuse": {},
    "stationary": {"initial_cov": "stationary"},
    "known": {"initial_mean": [1.0, -2.0], "initial_cov": [0.01, 0.5]},
}


def system_case(library, is_continuous, start):
    """Neither library has a filter for data, so statsmodels' runs on the matrices that it discretises."""
    if library == "SciPy":
        system = scipy.signal.StateSpace(A, B, C, D, **({} if is_continuous else {"dt": STEP}))
        steps = system.to_discrete(STEP) if is_continuous else system
    else:
        import control

        system = control.ss(A, B, C, D, 0 if is_continuous else STEP)
        steps = control.c2d(system, STEP) if is_continuous else system
    noise, (y, inputs) = Q, data()
    if is_continuous:
        noise = steps.A @ scipy.linalg.expm(STEP * np.block([[-A, Q], [0 * A, A.T]]))[:2, 2:]
    peer = KalmanFilter(1, 2, tolerance=0)
    peer.bind(y)
    peer["transition"], peer["design"], peer["selection"] = steps.A, steps.C, np.eye(2)
    peer["state_intercept"], peer["obs_intercept"] = steps.B @ inputs.T, steps.D @ inputs.T
    peer["state_cov"], peer["obs_cov", 0, 0] = noise, R
    if start == "diffuse":
        peer.initialize_diffuse()
    elif start == "stationary":
        peer.initialize_known(np.zeros(2), scipy.linalg.solve_discrete_lyapunov(steps.A, noise))
    else:
        peer.initialize_known(np.array(STARTS[start]["initial_mean"]), np.diag(STARTS[start]["initial_cov"]))
    own = peer.filter()
    keywords = (
        {"transition_cov": Q, "observation_cov": R} | STARTS[start] | ({"dt": STEP} if is_continuous else {})
    )
    means, covs = own.filtered_state.T[own.nobs_diffuse :], own.filtered_state_cov.T[own.nobs_diffuse :]
    return Case(system, keywords, y, inputs, means, covs, own.llf_obs.sum())
