import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxmisspec as jm
from benchmarks.shared.moments import INPUTS, LAGS, MODEL, STEPS, TRUE, remainders, wrong, z_scores
from jaxmisspec import theory

SIZE = {"steps": STEPS, "lags": LAGS, "inputs": INPUTS}
AR1, RIGHT = jm.models.ar1(), {"gamma": 0.9, "alpha": 3.0}


def written_out(true, given):
    """By a textbook filter: each row's (e, v, ζ) as matrices on (1, x_0, noises), and that vector's cov."""

    def noises(p):
        return np.asarray(MODEL.transition_cov(p, None, None)), np.asarray(
            MODEL.observation_cov(p, None, None)
        )

    cov = scipy.linalg.block_diag(0, true["q"] * np.eye(3), *noises(true) * STEPS)
    one, start, *draws = np.split(np.eye(len(cov)), np.cumsum([1, 3, *[3, 2] * STEPS])[:-1])
    x, estimate, P = true["b"][:, None] * one + start, given["b"][:, None] * one, given["q"] * np.eye(3)
    (Q, R), A, C, rows = noises(given), given["A"], given["C"], []
    for u, w, noise in zip(INPUTS, draws[::2], draws[1::2], strict=True):
        x = true["A"] @ x + u * true["b"][:, None] * one + w
        y = true["C"] @ x + true["d"][:, None] ** 2 * one + noise
        estimate, P = A @ estimate + u * given["b"][:, None] * one, A @ P @ A.T + Q
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        innovation = y - C @ estimate - given["d"][:, None] ** 2 * one
        estimate, P = estimate + gain @ innovation, P - gain @ C @ P
        rows.append((x - estimate, innovation, y - C @ estimate - given["d"][:, None] ** 2 * one))
    return *map(np.array, zip(*rows, strict=True)), cov


def test_exact_moments_equal_those_of_the_whole_series_written_out():
    result = theory.moments(MODEL, TRUE, wrong(1), **SIZE)
    errors, innovations, interpolations, cov = written_out(TRUE, wrong(1))
    np.testing.assert_allclose(result.error_means, errors[:, :, 0], atol=1e-12)
    np.testing.assert_allclose(result.error_covs, errors @ cov @ errors.mT, atol=1e-12)
    for name, rows in (("innovation", innovations), ("interpolation", interpolations)):
        expected = rows[-1] @ cov @ rows[::-1][: LAGS + 1].mT
        np.testing.assert_allclose(getattr(result, f"{name}_means"), rows[:, :, 0], atol=1e-12)
        np.testing.assert_allclose(getattr(result, f"{name}_autocovariances"), expected, atol=1e-12)
        alone = theory.autocovariance(MODEL, TRUE, wrong(1), residual=name, **SIZE)
        np.testing.assert_allclose(alone, expected, atol=1e-12)
    best = written_out(TRUE, TRUE)[0]
    np.testing.assert_allclose(result.optimal_covs, best @ cov @ best.mT, atol=1e-12)


@pytest.mark.slow
def test_a_diffuse_start_agrees_with_simulation():
    true, given = {"observation_var": 1.0, "level_var": 0.5}, {"observation_var": 2.0, "level_var": 0.05}
    scores = z_scores(jm.models.local_level(), true, given, None, 20_000)
    assert np.abs(scores).max() < scipy.stats.norm.isf(1e-4 / scores.size)


def test_true_parameters_leave_white_residuals_and_an_honest_filter():
    result = theory.moments(MODEL, TRUE, TRUE, **SIZE)
    for covs in (result.innovation_autocovariances, result.interpolation_autocovariances):
        assert np.abs(covs[1:]).max() < 1e-14 < np.abs(covs[0]).min()
    assert not np.any(result.error_means)
    np.testing.assert_allclose(result.error_covs, result.filter_covs, atol=1e-13)


@pytest.mark.slow
def test_the_first_order_remainder_falls_fourfold_when_the_error_is_halved():
    before, after = remainders(0.05), remainders(0.025)
    for name in before:
        assert before[name] / after[name] == pytest.approx(4, abs=0.2), name


def test_first_order_terms_of_ar1_equal_the_papers_formulas():
    result = theory.first_order(AR1, RIGHT, {"gamma": 0.8, "alpha": 2.8}, steps=200)
    P = scipy.linalg.solve_discrete_are([[0.8]], [[2.8]], [[0.1]], [[0.2]]).item()
    K = P * 2.8 / (2.8**2 * P + 0.2)
    assert result.gains[-1].item() == pytest.approx(K)
    assert result.F_x[-1].item() == pytest.approx(0.1 * (1 - K * 2.8) - 0.2 * K * 0.8)
    np.testing.assert_allclose(result.W_x[-1], [[-0.2 * K * 0.1**0.5, 0]])
    assert result.F_y[-1].item() == pytest.approx(0.2)
    assert not (result.E_x.any() or result.E_y.any() or result.W_y.any())
    assert "interpolation" in str(result)
    assert len(result.to_frame()) == 200


def test_the_summary_gives_the_cost():
    result = theory.moments(MODEL, TRUE, wrong(1), **SIZE)
    frame = result.to_frame()
    cost = frame["rmse", "x[2]"].iloc[-1] / frame["optimal_rmse", "x[2]"].iloc[-1] - 1
    assert cost > 0
    assert f"{cost:+.1%}" in str(result)
    assert "approximation" not in str(result)


def test_the_cost_has_a_derivative_that_vanishes_at_the_truth():
    def cost(gamma):
        return theory.moments(AR1, RIGHT, RIGHT | {"gamma": gamma}, steps=30).error_covs[-1, 0, 0]

    slopes = jax.jit(jax.vmap(jax.jacfwd(cost)))(jnp.array([0.8, 0.9]))
    assert slopes[0] < -1e-4
    assert abs(slopes[1]) < 1e-12


def test_a_nonlinear_model_is_refused_or_said_to_be_linearised():
    model, true = jm.models.square_root(), {"alpha": 5.0, "gamma": 0.008}
    arguments = (model, true, true | {"alpha": 5.1})
    with pytest.raises(ValueError, match="linearize=True"):
        theory.autocovariance(*arguments, steps=50, lags=0)
    result = theory.moments(*arguments, steps=50, linearize=True)
    assert not result.is_linear
    assert "approximation" in str(result)
    # The filter is linear in y to well within 2% here, so noise-free data give its bias.
    path = [24.992]
    for _ in range(50):
        path.append(5 * np.sqrt(path[-1] - 0.008))
    bias = path[-1] - jm.filter(model, arguments[2], path[1:]).means[-1, 0]
    assert result.error_means[-1, 0] == pytest.approx(float(bias), rel=0.02)


def test_noise_that_depends_on_the_state_is_not_linear():
    model = dataclasses.replace(AR1, observation_cov=lambda p, x, u: 0.2 + x**2)
    with pytest.raises(ValueError, match="nonlinear"):
        theory.autocovariance(model, RIGHT, RIGHT, steps=5, lags=0)


def test_a_failure_warns_and_has_a_status():
    with pytest.warns(jm.NumericalWarning, match="stationary"):
        result = theory.moments(AR1, RIGHT | {"gamma": 1.0}, RIGHT, steps=5)
    assert result.status.code == jm.StatusCode.NOT_STATIONARY
    assert "No result" in str(result)


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"gamma": 0.8}, {}, "same names"),
        (RIGHT | {"gamma": 2.0}, {}, "outside its bounds"),
        (RIGHT, {"lags": 5}, "Raise steps"),
        (RIGHT, {"residual": "inovation"}, "Did you mean"),
        (RIGHT, {"inputs": np.ones(3)}, "length of 5"),
    ],
)
def test_bad_arguments(params, options, message):
    with pytest.raises(ValueError, match=message):
        theory.autocovariance(AR1, RIGHT, params, **{"steps": 5, "lags": 1} | options)
