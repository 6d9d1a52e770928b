import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.linear import gradient_gap, linear_case, statsmodels_gaps
from benchmarks.shared.values import GUESS
from tests.reference import ar1_series, ar2_model, first_state, identity, naive_filter, static_model


@pytest.mark.slow_except("3-2-known-True", "1-9-known-False")
@pytest.mark.parametrize(
    ("states", "channels", "start", "correlated"),
    [
        (3, 2, "known", True),
        (1, 9, "known", False),
        (10, 5, "known", False),
        (2, 14, "stationary", True),
        (3, 2, "diffuse", True),
    ],
)
def test_filter_smoother_and_forecast_match_statsmodels(states, channels, start, correlated):
    gaps = statsmodels_gaps(*linear_case(states, channels, start, correlated))
    assert all(gap < 1e-9 for gap in gaps.values()), gaps


@pytest.mark.parametrize("iterations", [1, 3])
def test_nonlinear_model_matches_a_naive_filter(iterations):
    def functions(xp):
        return (
            lambda x, u: xp.array([x[0] + 0.1 * x[1], x[1] - 0.5 * xp.sin(x[0]) + u]),
            lambda x, u: xp.array([xp.sin(x[0]), x[0] * x[1] + u]),
            lambda x, u: xp.diag(0.01 + 0.01 * x**2),
            lambda x, u: xp.array([[0.1, 0.03], [0.03, 0.2 + 0.1 * x[0] ** 2]]),
        )

    model = jm.StateSpaceModel(*(lambda p, x, u, f=f: f(x, u) for f in functions(jnp)), [0.5, 0.0], 0.2)
    rng = np.random.default_rng(0)
    y, inputs = 0.5 * rng.normal(size=(30, 2)), 0.1 * rng.normal(size=30)
    y[3, 0] = y[7] = y[8, 1] = np.nan
    result = jm.filter(model, {}, y, inputs, method=jm.EKF(iterations=iterations))
    expected = naive_filter(*functions(np), np.array([0.5, 0.0]), 0.2 * np.eye(2), y, inputs, iterations)
    for name, value in expected.items():
        assert_allclose(getattr(result, name), value, atol=1e-7, err_msg=name)


def test_one_row_has_the_closed_form_likelihood():
    assert jm.filter(static_model(), {}, [2]).log_likelihood == pytest.approx(-2.265512, abs=1e-6)


def test_tiny_variances_get_no_jitter():
    result = jm.filter(static_model(0.0, 1e-12, 1e-12), {}, [1e-6])
    assert_allclose(result.means, [[5e-7]], rtol=1e-12)


@pytest.mark.slow
def test_missing_channel_of_a_correlated_pair():
    def run(scale):
        noise = scale * jnp.array([[1, 0.5], [0.5, 1]])
        return jm.filter(static_model([0.0, 0.0], 1.0, noise), {}, [[2, np.nan]])

    assert_allclose(run(1.0).means, [[1, 0]], atol=1e-14)
    assert run(1.0).log_likelihood == pytest.approx(-2.265512, abs=1e-6)
    assert jax.grad(lambda scale: run(scale).log_likelihood)(1.0) == pytest.approx(0.25)


@pytest.mark.slow
def test_wide_prior_with_precise_data_stays_semidefinite():
    model = jm.StateSpaceModel(
        lambda p, x, u: jnp.array([x[0] + p["dt"] * x[1], x[1]]), first_state, 1e-10, 1e-8, [0.0, 0.0], 1e8
    )
    y = 0.5 * np.arange(5000) + 1e-4 * np.random.default_rng(0).normal(size=5000)
    result = jm.filter(model, {"dt": 1.0}, y)
    for covs in map(np.asarray, (result.covs, result.predicted_covs, jm.smooth(model, {"dt": 1.0}, y).covs)):
        assert np.array_equal(covs, covs.swapaxes(1, 2))
        eigenvalues = np.linalg.eigvalsh(covs)
        assert (eigenvalues[:, 0] >= -1e-15 * eigenvalues[:, 1]).all()
    assert result.means[-1, 1] == pytest.approx(0.5, abs=1e-4)
    assert np.isfinite(jax.grad(lambda p: jm.filter(model, p, y).log_likelihood)({"dt": 1.0})["dt"])


def test_large_model_survives_a_wide_prior():
    model = static_model(np.zeros(10), initial_cov=1e10, observation_cov=1e-6)
    variances = np.diagonal(jm.filter(model, {}, np.ones((3, 10))).covs, axis1=1, axis2=2)
    assert_allclose(variances, 1e-6 / np.arange(1, 4)[:, None] * np.ones(10), rtol=1e-6)


@pytest.mark.slow
def test_singular_noise_simulates_and_has_right_gradients():
    model, params = ar2_model(1.0), {"a1": 0.5, "a2": 0.3}
    run = jm.simulate(model, params, 300, key=jax.random.key(0))
    assert np.array_equal(run.states[1:, 1], run.states[:-1, 0])
    assert gradient_gap(lambda p: jm.filter(model, p, run.observations).log_likelihood, params) < 1e-7


def test_noiseless_observations_are_the_state():
    model, params = ar2_model(0.0), {"a1": 0.5, "a2": 0.3}
    run = jm.simulate(model, params, 300, key=jax.random.key(0))
    result = jm.filter(model, params, run.observations)
    assert_allclose(result.means, run.states, atol=1e-12)
    assert not result.interpolations.any()
    assert_allclose(jm.smooth(model, params, run.observations).means, run.states, atol=1e-12)


def test_angles_wrap():
    model = static_model(3.13, 0.01, 0.01, residual=lambda y, h: (y - h + jnp.pi) % (2 * jnp.pi) - jnp.pi)
    assert jm.filter(model, {}, [-3.13]).innovations[0, 0] == pytest.approx(0.023185, abs=1e-6)


def test_constraint_and_prepare_are_applied():
    model = static_model(
        constraint=lambda p, x: jnp.maximum(x, p), prepare=lambda params: 2 * params["floor"]
    )
    assert jm.filter(model, {"floor": 0.25}, [-4.0]).means[0, 0] == 0.5


def test_failure_names_the_first_bad_step():
    model, params, y = jm.models.square_root(), {"alpha": 5.0, "gamma": 0.008}, np.full(20, 25.0)
    y[6] = -500
    with pytest.warns(jm.NumericalWarning, match="step 7") as caught:
        result = jm.filter(model, params, y)
    assert caught[0].filename == __file__
    assert (result.status.code, result.status.step) == (jm.StatusCode.NOT_FINITE, 7)
    assert result.log_likelihood == -np.inf
    with pytest.warns(jm.NumericalWarning):
        assert jm.loss(model, params, y, objective="likelihood") == np.inf


def test_variance_that_turns_negative_later_is_a_failure():
    model = jm.StateSpaceModel(identity, identity, lambda p, x, u: u, 1.0, 0.0, 5.0)
    with pytest.warns(jm.NumericalWarning, match="step 2"):
        jm.filter(model, {}, np.zeros(4), [0.1, 0.1, -0.01, 0.1])


def test_burn_in_leaves_out_the_first_terms():
    model, y = jm.models.ar1(), ar1_series()
    whole, head = (jm.filter(model, GUESS, rows).log_likelihood for rows in (y, y[:5]))
    assert jm.filter(model, GUESS, y, burn_in=5).log_likelihood == pytest.approx(whole - head)


def test_float32_stays_float32_and_says_when_it_is_too_coarse():
    y = ar1_series()
    single = jm.filter(jm.models.ar1(), GUESS, y.astype(np.float32))
    assert single.means.dtype == np.float32
    assert_allclose(single.means, jm.filter(jm.models.ar1(), GUESS, y).means, atol=1e-5)
    with pytest.warns(jm.NumericalWarning, match="float64"):
        coarse = jm.filter(static_model(1e8), {}, np.float32([1e8]))
    assert coarse.status.code == jm.StatusCode.LOW_PRECISION


def test_float64_data_with_x64_off_gets_one_warning():
    with jax.enable_x64(False), pytest.warns(Warning, match="jax_enable_x64") as caught:
        jm.filter(static_model(1e8), {}, np.array([1e8 + 1]))
    assert len(caught) == 1
