import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxmisspec as jm
from benchmarks.shared import nile
from benchmarks.shared.linear import gradient_gap

# A local linear trend, whose level and slope are each held in a unit of their own.
TREND = jm.StateSpaceModel(
    transition=lambda p, x, u: jnp.array([x[0] + x[1] * p["units"][0] / p["units"][1], x[1]]),
    observation=lambda p, x, u: x[0] / p["units"][0],
    transition_cov=lambda p, x, u: jnp.array([1400.0, 10.0]) * p["units"] ** 2,
    observation_cov=lambda p, x, u: 15000.0 * p["noise"],
    initial_mean=[0.0, 0.0],
    initial_cov="diffuse",
)
PLAIN = {"units": np.ones(2), "noise": 1.0}


@pytest.fixture(scope="module")
def flows():
    y = nile.flows().to_numpy(copy=True)
    y[[0, 2, 40]] = np.nan
    return y


def test_diffuse_start_matches_statsmodels_through_early_gaps(flows):
    theirs = UnobservedComponents(flows, "lltrend", use_exact_diffuse=True).smooth([15000.0, 1400.0, 10.0])
    filtered, smoothed = jm.filter(TREND, PLAIN, flows), jm.smooth(TREND, PLAIN, flows)
    assert filtered.log_likelihood == pytest.approx(theirs.llf, abs=1e-8)
    assert_allclose(filtered.means, theirs.filtered_state.T, atol=1e-8)
    assert_allclose(smoothed.means, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(smoothed.covs, theirs.smoothed_state_cov.T, atol=1e-7)


def test_what_is_not_yet_known_has_infinite_variance(flows):
    result = jm.filter(TREND, PLAIN, flows)
    assert_allclose(np.diag(result.covs[1]), [15000.0, np.inf])
    assert np.isinf(result.innovation_covs[:4]).all()
    assert np.isfinite(result.covs[3:]).all() and np.isfinite(result.predicted_covs[4:]).all()


@pytest.mark.parametrize("units", [(1e6, 1e-6), (1e-6, 1e6), (1e-9, 1e-9)])
def test_diffuse_start_does_not_depend_on_the_units_of_the_states(flows, units):
    scaled = {**PLAIN, "units": np.array(units)}
    ours, plain = jm.filter(TREND, scaled, flows), jm.filter(TREND, PLAIN, flows)
    assert_allclose(np.asarray(ours.means[3:]) / np.asarray(scaled["units"]), plain.means[3:], rtol=1e-7)
    assert_allclose(ours.standardized, plain.standardized, atol=1e-8)
    smoothed = np.asarray(jm.smooth(TREND, scaled, flows).means) / np.asarray(scaled["units"])
    assert_allclose(smoothed, jm.smooth(TREND, PLAIN, flows).means, rtol=1e-7)


@pytest.mark.slow
def test_diffuse_start_has_right_gradients(flows):
    assert gradient_gap(lambda p: jm.loss(TREND, p, flows, objective="likelihood"), PLAIN) < 1e-6


def test_stationary_start_solves_lyapunov_in_any_units_and_refuses_a_unit_root():
    model = jm.StateSpaceModel(
        lambda p, x, u: p["A"] @ x,
        lambda p, x, u: x[0],
        lambda p, x, u: p["q"],
        1.0,
        [0.0, 0.0],
        "stationary",
    )
    slope, noise, units = np.array([[0.5, 0.4999], [1.0, 0.0]]), np.array([0.1, 0.0]), np.array([1e6, 1e-6])
    params = {"A": slope * units[:, None] / units, "q": noise * units**2}
    cov = jm.filter(model, params, [np.nan]).covs[0] / np.outer(units, units)
    expected = np.linalg.solve(np.eye(4) - np.kron(slope, slope), np.diag(noise).ravel())
    assert_allclose(cov.ravel(), expected, rtol=1e-9)
    with pytest.warns(jm.NumericalWarning, match="stable"):
        result = jm.filter(model, {"A": np.array([[0.5, 0.5], [1.0, 0.0]]), "q": noise}, [np.nan])
    assert result.status.code == jm.StatusCode.NOT_STATIONARY


@pytest.mark.slow
def test_smoother_has_right_gradients_through_a_diffuse_start(flows):
    def last_but_one(noise):
        return jm.smooth(TREND, {**PLAIN, "noise": noise}, flows).means[1, 0]

    difference = (last_but_one(1 + 1e-5) - last_but_one(1 - 1e-5)) / 2e-5
    assert jax.grad(last_but_one)(1.0) == pytest.approx(float(difference), rel=1e-6)


REGRESSION = jm.StateSpaceModel(
    lambda p, x, u: x, lambda p, x, u: x[0] + x[1] * u, 0.0, lambda p, x, u: p["r"], [0.0, 0.0], "diffuse"
)


@pytest.mark.parametrize(("level", "step"), [(3e5, 1), (1e6, 1), (2020, 1 / 365), (1e9, 1), (1e-6, 1e-12)])
def test_diffuse_regression_on_a_large_regressor_is_least_squares(level, step):
    u, y = level + step * np.arange(5.0), np.array([1.0, 3.0, 2.0, 5.0, 4.0])
    centred = u - u.mean()
    variance = 1 / (centred @ centred)
    slope = variance * centred @ (y - y.mean())
    mean = [y.mean() - slope * u.mean(), slope]
    cov = variance * np.outer([-u.mean(), 1], [-u.mean(), 1]) + np.diag([1 / len(y), 0])
    filtered, smoothed = (function(REGRESSION, {"r": 1.0}, y, u) for function in (jm.filter, jm.smooth))
    assert filtered.status.code == smoothed.status.code == jm.StatusCode.OK
    assert_allclose([filtered.means[-1], *smoothed.means], [mean] * 6, rtol=1e-6)
    assert_allclose([filtered.covs[-1], *smoothed.covs], [cov] * 6, rtol=1e-6)
    squares = np.sum((y - y.mean() - slope * centred) ** 2)
    expected = -(squares + np.log(len(y) / variance) + len(y) * np.log(2 * np.pi)) / 2
    assert filtered.log_likelihood == pytest.approx(expected, abs=1e-5)
    assert filtered.innovation_covs[2, 0, 0] == pytest.approx(6, rel=1e-6)


@pytest.mark.slow
def test_a_regressor_too_large_for_the_type_is_flagged():
    u, y = np.float32(3e5 + np.arange(20)), np.ones(20, np.float32)
    for function in (jm.filter, jm.smooth):
        with pytest.warns(jm.NumericalWarning, match="Rounding"):
            function(REGRESSION, {"r": np.float32(1)}, y, u)


@pytest.mark.slow
def test_diffuse_start_has_a_derivative_in_a_noise_of_zero(flows):
    def loss(noise):
        return jm.loss(TREND, {**PLAIN, "noise": noise}, flows, objective="likelihood")

    assert jax.grad(loss)(0.0) == pytest.approx(float(loss(1e-8) - loss(0.0)) / 1e-8, rel=1e-5)
