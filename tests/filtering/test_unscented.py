"""The unscented filter against the textbook's sums, and against the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm

RNG = np.random.default_rng(0)


def _swing(x, xp=np):
    return xp.array([x[0] + 0.3 * x[1], 0.95 * x[1] - 0.6 * xp.sin(x[0])])


def _look(x, xp=np):
    return xp.array([xp.sin(x[0]), x[0] * x[1]])


SWING = jm.StateSpaceModel(
    lambda p, x, u: _swing(x, jnp), lambda p, x, u: _look(x, jnp), lambda p, x, u: p, 0.1, [0.5, 0.0], 0.3
)


def _transform(function, mean, cov, noise, alpha, beta, kappa):
    scale = alpha**2 * (len(mean) + kappa)
    arms = np.linalg.cholesky(scale * cov).T
    steps = np.vstack([0 * mean, arms, -arms])
    weights = np.r_[1 - len(mean) / scale, np.full(2 * len(mean), 0.5 / scale)]
    values = np.array([function(mean + step) for step in steps])
    centre = weights @ values
    weights[0] += 1 - alpha**2 + beta
    spread = weights[:, None] * (values - centre)
    return centre, (values - centre).T @ spread + noise * np.eye(len(centre)), steps.T @ spread


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "settings"),
    [(jm.UKF(), (1, 0, 1)), pytest.param(jm.UKF(0, 0.5, 2, 0), (0.5, 2, 0), marks=pytest.mark.slow)],
)
def test_filter_smoother_and_forecast_equal_the_textbook_sums(method, settings):
    y = np.array(jm.simulate(SWING, 0.05, 30, key=jax.random.key(0)).observations)
    y[5, 0], y[9] = np.nan, np.nan
    mean, cov, rows = np.array([0.5, 0.0]), 0.3 * np.eye(2), []
    for row in [*y, np.full(2, np.nan)]:
        prior, prior_cov, link = _transform(_swing, mean, cov, 0.05, *settings)
        value, total, cross = _transform(_look, prior, prior_cov, 0.1, *settings)
        seen = ~np.isnan(row)
        gain = cross[:, seen] @ np.linalg.inv(total[np.ix_(seen, seen)])
        mean, cov = prior + gain @ (row - value)[seen], prior_cov - gain @ cross[:, seen].T
        rows.append((mean, cov, prior, prior_cov, link, total))
    means, covs, priors, prior_covs, links, totals = map(np.array, zip(*rows, strict=True))
    result = jm.filter(SWING, 0.05, y, method=method)
    assert_allclose(result.means, means[:-1], atol=1e-10)
    assert_allclose(result.innovation_covs, totals[:-1], atol=1e-10)
    ahead = jm.forecast(SWING, 0.05, y, steps=1, method=method)
    assert_allclose(ahead.observation_means[0], value, atol=1e-10)
    assert_allclose(ahead.observation_covs[0], total, atol=1e-10)
    for row in reversed(range(len(y) - 1)):
        gain = links[row + 1] @ np.linalg.inv(prior_covs[row + 1])
        means[row] += gain @ (means[row + 1] - priors[row + 1])
        covs[row] += gain @ (covs[row + 1] - prior_covs[row + 1]) @ gain.T
    smoothed = jm.smooth(SWING, 0.05, y, method=method)
    assert_allclose(smoothed.means, means[:-1], atol=1e-10)
    assert_allclose(smoothed.covs, covs[:-1], atol=1e-10)


def _linear(start):
    return jm.StateSpaceModel(
        lambda p, x, u: p["A"] @ x,
        lambda p, x, u: x[0] + 0.5 * x[1],
        lambda p, x, u: p["Q"],
        lambda p, x, u: p["r"],
        lambda p: p["mean"],
        start,
    )


LINEAR = {"A": np.array([[0.7, 0.2], [1.0, 0.0]]), "Q": np.diag([0.3, 0]), "r": 0.2, "mean": np.zeros(2)}


@pytest.mark.parametrize(
    "start", [0.0, *(pytest.param(start, marks=pytest.mark.slow) for start in ("stationary", "diffuse"))]
)
def test_on_a_linear_model_it_is_the_kalman_filter(start):
    model, y = _linear(start), RNG.normal(size=25)
    y[3] = np.nan
    for change in (
        {},
        {"r": 0.0},
        {"Q": np.ones((2, 2))},
        {"Q": np.zeros((2, 2))},
        {"mean": np.full(2, 1e9)},
    ):
        p = {**LINEAR, **change}
        for function in (jm.filter, jm.smooth):
            ours, exact = function(model, p, y, method=jm.UKF()), function(model, p, y)
            assert_allclose(ours.means, exact.means, rtol=1e-12, atol=1e-12 + 1e-15 * p["mean"].max())
            assert_allclose(ours.covs, exact.covs, rtol=1e-12, atol=1e-12)


@pytest.mark.slow
def test_gradients_hold_at_singular_covariances_and_on_a_curve():
    model, y = _linear(0.0), RNG.normal(size=25)
    slopes = jax.jit(jax.grad(lambda p, method: jm.loss(model, p, y, objective="likelihood", method=method)))
    for p in (LINEAR, {**LINEAR, "Q": np.zeros((2, 2))}, {**LINEAR, "r": 0.0}):
        jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6, 1e-8), slopes(p, jm.UKF()), slopes(p, None))
    y = jm.simulate(SWING, 0.05, 30, key=jax.random.key(0)).observations

    def loss(q):
        return jm.loss(SWING, q, y, objective="likelihood", method=jm.UKF())

    assert_allclose(jax.grad(loss)(0.05), (loss(0.05 + 1e-7) - loss(0.05 - 1e-7)) / 2e-7, rtol=1e-5)


@pytest.mark.parametrize(("turn", "has_constraint"), [(2 * np.pi, True), (24.0, False)])
def test_an_angle_gives_the_same_wherever_its_seam_is(turn, has_constraint):
    def wrap(angle):
        return (angle + turn / 2) % turn - turn / 2

    options = {
        "residual": lambda a, b: wrap(a - b),
        "constraint": (lambda p, x: wrap(x)) if has_constraint else None,
    }
    noises = (0.01 * turn**2, 0.005 * turn**2, 0.49 * turn, 0.3 * turn**2)
    wrapped = jm.StateSpaceModel(lambda p, x, u: wrap(x + 0.1), lambda p, x, u: wrap(x), *noises, **options)
    straight = jm.StateSpaceModel(lambda p, x, u: x + 0.1, lambda p, x, u: x, *noises)
    y = turn * (0.5 + 0.05 * np.random.default_rng(1).normal(size=30).cumsum())
    ours, exact = jm.smooth(wrapped, {}, wrap(y), method=jm.UKF()), jm.smooth(straight, {}, y)
    assert_allclose(wrap(ours.means - exact.means), 0, atol=1e-9)
    assert_allclose(ours.covs, exact.covs, rtol=1e-9)


def test_a_wrap_that_is_not_declared_is_seen_and_a_step_is_not_taken_for_one():
    def transition(p, x, u):
        return jnp.array([x[0] % (2 * np.pi), jnp.sign(x[1])])

    model = jm.StateSpaceModel(transition, lambda p, x, u: x[0], 0.0, 1.0, [6.2, 0.1], 0.25)
    predicted = jm.filter(model, {}, [np.nan], method=jm.UKF())
    assert_allclose(predicted.means[0], [6.2, 2 / 3])
    assert_allclose(np.diag(predicted.covs[0]), [0.25, 5 / 9])


def test_points_keep_to_the_constraint_and_outliers_are_ignored():
    model = jm.StateSpaceModel(
        lambda p, x, u: x,
        lambda p, x, u: jnp.sqrt(x),
        0.01,
        0.01,
        0.1,
        1.0,
        constraint=lambda p, x: jnp.maximum(x, 1e-6),
    )
    y = np.array([0.3, 0.35, 50, 0.3])
    result = jm.filter(model, {}, y, method=jm.UKF(outliers=0.01))
    assert result.status.ok and result.means.max() < 0.5
    assert list(result.outlier_probabilities[:, 0] > 0.5) == [False, False, True, False]


@pytest.mark.parametrize(
    "settings", [{"alpha": 0}, {"beta": "2"}, {"kappa": -2}, {"beta": -5}, {"outliers": 1}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        jm.filter(SWING, 0.05, np.zeros((2, 2)), method=jm.UKF(**settings))


@pytest.mark.slow
def test_detect_rejects_a_right_model_through_the_ekf_and_not_through_the_ukf():
    model = jm.StateSpaceModel(lambda p, x, u: 0.7 * x, lambda p, x, u: x + p * x**2, 0.5, 1.0, 0.0, 1.0)
    series = [jm.simulate(model, 0.2, 10_000, key=jax.random.key(seed)).observations for seed in range(20)]
    extended, unscented = (
        sum(bool(jm.detect(model, 0.2, y, method=method).misspecified) for y in series)
        for method in (None, jm.UKF())
    )
    assert extended >= 15 and unscented <= 6
