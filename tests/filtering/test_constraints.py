"""A constraint holds everywhere. A wrap only renames a state, while a projection moves it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmisspec as jm
from tests.reference import first_state, identity

TURN = np.array([[1.0, 1.0], [0.0, 0.9]])


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def wrap_first(x):
    return jnp.array([wrap(x[0]), x[1]])


def test_smoothing_a_heading_across_the_seam():
    options = {"constraint": lambda p, x: wrap(x), "residual": lambda y, h: wrap(y - h)}
    model = jm.StateSpaceModel(identity, identity, 1.0, 1.0, 3.1, 1.0, **options)
    assert jm.smooth(model, {}, [3.1, -3.1]).means[0, 0] == pytest.approx(3.120796, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transition", "start", "iterations"),
    [(lambda p, x, u: TURN @ x, "diffuse", 1), (lambda p, x, u: wrap_first(TURN @ x), 1.0, 2)],
    ids=["diffuse", "iterated, with a transition that wraps"],
)
def test_a_wrapped_heading_equals_the_unwrapped_one(transition, start, iterations):
    y = np.pi + np.sin(np.arange(60) / 3) + 0.3 * np.random.default_rng(0).normal(size=60)
    y[20:24] = np.nan
    plain = jm.StateSpaceModel(lambda p, x, u: TURN @ x, lambda p, x, u: x[0], 0.05, 0.1, [3.0, 0.0], start)
    wrapped = dataclasses.replace(
        plain,
        transition=transition,
        constraint=lambda p, x: wrap_first(x),
        residual=lambda y, h: wrap(y - h),
        method=jm.EKF(iterations),
    )
    ours, expected = jm.smooth(wrapped, {}, wrap(y)), jm.smooth(plain, {}, y)
    assert_allclose(ours.means, wrap_first(expected.means.T).T, atol=1e-9)
    assert_allclose(ours.covs, expected.covs, atol=1e-9)


@pytest.mark.slow
def test_a_clip_counts_as_a_move_and_a_prediction_beyond_it_says_less():
    def constraint(x):
        return jnp.array([wrap(x[0]), jnp.maximum(x[1], 0)])

    drift = np.array([0.0, -0.2])
    options = {"constraint": lambda p, x: constraint(x), "residual": lambda y, h: wrap_first(y - h)}
    model = jm.StateSpaceModel(
        lambda p, x, u: TURN @ x + drift, identity, 0.1, 0.1, [3.0, 0.0], 1.0, **options
    )
    y = np.random.default_rng(0).normal([3.0, 0.0], 0.5, (30, 2))
    filtered = jm.filter(model, {}, y)
    expected = np.array(filtered.means)
    for row in reversed(range(len(y) - 1)):
        push = np.diag([0, min((TURN @ filtered.means[row] + drift)[1], 0) ** 2])
        gain = filtered.covs[row] @ TURN.T @ np.linalg.inv(filtered.predicted_covs[row + 1] + push)
        distance = wrap_first(expected[row + 1] - filtered.predicted_means[row + 1])
        expected[row] = constraint(expected[row] + gain @ distance)
    assert_allclose(jm.smooth(model, {}, y).means, expected, atol=1e-9)


def floor(p, x):
    return jnp.maximum(x, 0)


def unit(p, x):
    return x / jnp.linalg.norm(x)


FALL = jm.StateSpaceModel(lambda p, x, u: x - 1, identity, 0.01, 0.04, 5.0, 1.0, constraint=floor)
READINGS = np.array([4.0, 3.0, 2.0, 1.0])
FILTERS = pytest.mark.parametrize(
    "method", [jm.EKF(), jm.EKF(2), jm.UKF()], ids=["extended", "iterated", "unscented"]
)


@FILTERS
@pytest.mark.slow
def test_a_falling_state_stops_at_its_floor_and_its_past_stays(method):
    ahead = jm.forecast(FALL, {}, READINGS, steps=4, method=method)
    assert_allclose([ahead.means, ahead.observation_means], 0, atol=1e-12)
    y, path = np.r_[READINGS, np.full(4, np.nan)], [4, 3, 2, 1, 0, 0, 0, 0]
    assert_allclose(jm.smooth(FALL, {}, y, method=method).means[:, 0], path, atol=1e-12)
    assert_allclose(jm.validate(FALL, {}, y, horizon=2, method=method).predictions[:, 0], path, atol=1e-12)


@pytest.mark.slow
def test_at_a_floor_the_smoother_is_no_worse_than_the_filter():
    def errors(key):
        run = jm.simulate(FALL, {}, 12, key=key)
        return [
            jnp.mean((f(FALL, {}, run.observations).means - run.states) ** 2) for f in (jm.filter, jm.smooth)
        ]

    filtered, smoothed = jax.jit(jax.vmap(errors))(jax.random.split(jax.random.key(0), 50))
    assert smoothed.mean() < filtered.mean() < 0.04 / 2


@pytest.mark.slow
@FILTERS
def test_a_forecast_wraps(method):
    options = {"constraint": lambda p, x: wrap(x), "residual": lambda y, h: wrap(y - h), "method": method}
    model = jm.StateSpaceModel(lambda p, x, u: x + 1, identity, 0.01, 0.04, 0.0, 0.1, **options)
    ahead = jm.forecast(model, {}, [1.0, 2.0], steps=9)
    assert_allclose(
        [ahead.means[:, 0], ahead.observation_means[:, 0]], [wrap(np.arange(3, 12))] * 2, atol=1e-9
    )


@FILTERS
@pytest.mark.slow_except("extended")
def test_the_covariance_of_two_shares_follows_their_sum(method):
    options = {"constraint": lambda p, x: x + (1 - x.sum()) / 2, "method": method}
    model = jm.StateSpaceModel(identity, first_state, 0.0, 0.01, [0.5, 0.5], 0.04, **options)
    result, precision = jm.filter(model, {}, np.full(10, 0.8)), 1 / 0.02 + 10 / 0.01
    share = (0.5 / 0.02 + 0.8 * 10 / 0.01) / precision
    assert_allclose(result.means[-1], [share, 1 - share])
    assert_allclose(result.covs[-1] * precision, [[1, -1], [-1, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.04, "diffuse"])
def test_shares_that_grow_and_are_normalised_equal_a_model_of_one_share(start):
    y = np.random.default_rng(0).normal(0.6, 0.1, 20)
    y[[0, 7, 8]] = np.nan
    options = {"constraint": lambda p, x: x / x.sum()}
    both = jm.StateSpaceModel(lambda p, x, u: 2 * x, first_state, 0.0, 0.01, [0.5, 0.5], start, **options)
    one = jm.StateSpaceModel(identity, identity, 0.0, 0.01, 0.5, start if start == "diffuse" else start / 2)
    ours, expected = jm.smooth(both, {}, y), jm.smooth(one, {}, y)
    assert_allclose(ours.means[:, 0], expected.means[:, 0])
    assert_allclose(ours.covs[:, 1, 1], expected.covs[:, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("method", [jm.EKF(), jm.UKF()], ids=["extended", "unscented"])
@pytest.mark.parametrize(
    ("constraint", "rank"),
    [
        (floor, 3),
        (lambda p, x: x - jnp.maximum(x[0] - x[1] - 1, 0) * np.array([0.5, -0.5, 0]), 3),
        (lambda p, x: floor(p, x) / floor(p, x).sum(), 2),
        (lambda p, x: floor(p, x).at[2].set(0.0), 2),
    ],
    ids=["clip", "half-space", "simplex", "pinned"],
)
def test_a_bound_freezes_nothing(constraint, rank, method):
    model = jm.StateSpaceModel(identity, identity, 0.0, 1.0, [1.0, 0.0, 0.0], 0.1, constraint=constraint)
    cov = jm.filter(model, {}, np.tile([1.3, -0.1, -0.2], (30, 1)), method=method).covs[-1]
    variances = np.linalg.eigvalsh(cov)[::-1]
    assert variances[:rank].min() > 0.9 / (1 / 0.1 + 30) and np.all(variances[rank:] < 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "cov"), [([-1.0, 0, 0, 0], 1.0), ([0.0] * 4, "diffuse")])
def test_a_quaternion_has_honest_errors_along_its_sphere_from_any_start(mean, cov):
    def spin(p, x, u):
        return jnp.cos(p) * x + jnp.sin(p) * jnp.array([-x[1], x[0], x[3], -x[2]])

    truth = jm.StateSpaceModel(spin, identity, 1e-3, 0.01, [1.0, 0, 0, 0], 0.01, constraint=unit)
    run, model = (
        jm.simulate(truth, 0.1, 600, key=jax.random.key(0)),
        dataclasses.replace(truth, initial_mean=mean, initial_cov=cov),
    )
    for function in (jm.filter, jm.smooth):
        result = function(model, 0.1, run.observations)
        errors, covs = np.asarray(result.means - run.states), np.asarray(result.covs)
        assert_allclose(np.einsum("tij,tj->ti", covs, result.means), 0, atol=1e-12)
        squares = np.einsum("ti,tij,tj->t", errors, np.linalg.pinv(covs, 1e-8), errors)
        # χ² on 3 degrees, whose mean over about 150 independent rows has an sd of 0.2.
        assert squares.mean() == pytest.approx(3, abs=0.6) and squares[:5].max() < 25


@pytest.mark.slow
def test_a_norm_at_a_start_of_zeros_spoils_no_gradient():
    options = {"constraint": lambda p, x: x / jnp.maximum(1, jnp.linalg.norm(x) / p)}
    model = jm.StateSpaceModel(lambda p, x, u: p * x, identity, 0.01, 0.1, [0.0, 0.0], 1.0, **options)
    y = np.random.default_rng(0).normal(0.6, 0.3, (12, 2))
    loss = jax.jit(lambda p: jm.loss(model, p, y, objective="likelihood"))
    assert_allclose(jax.grad(loss)(0.9), (loss(0.9 + 1e-6) - loss(0.9 - 1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_settled_gains_and_wide_batches_keep_to_the_constraint():
    for states, series in ((10, 1), (2, 64)):
        model = jm.StateSpaceModel(
            lambda p, x, u: 0.5 * x - 0.3, identity, 0.1, 0.1, np.zeros(states), 1.0, constraint=floor
        )
        y = np.random.default_rng(0).normal(0.5, 0.5, (series, 300, states))
        mean, variance, expected = np.zeros_like(y[:, 0]), 1.0, []
        for row in y.swapaxes(0, 1):
            mean, variance = np.maximum(0.5 * mean - 0.3, 0), variance / 4 + 0.1
            expected.append(mean)
            gain = variance / (variance + 0.1)
            mean, variance = np.maximum(mean + gain * (row - mean), 0), 0.1 * gain

        def predicted(y, model=model):
            return jm.filter(model, {}, y).predicted_means

        ours = jax.vmap(predicted)(y) if series > 1 else predicted(y[0])[None]
        assert_allclose(ours, np.stack(expected, 1), atol=1e-10)
