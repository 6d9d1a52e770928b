"""A reading with no noise adds nothing if it was known, and is named if it differs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxmisspec as jm
from tests.reference import identity, static_model

TOTAL = np.array([[1.0, 0.0], [0.0, 1.0], [0.3, 0.7]])


def linear_model(transition_cov, observation_cov, states=2, start=1.0):
    return jm.StateSpaceModel(_move, _read, transition_cov, observation_cov, np.zeros(states), start)


def _move(p, x, u):
    return p["A"] @ x


def _read(p, x, u):
    return p["H"] @ x


def test_a_constant_read_exactly_counts_once():
    result = jm.filter(static_model(observation_cov=0.0), {}, [2.0, 2.0, 2.0])
    assert_allclose(result.means[:, 0], 2)
    assert_allclose(result.standardized[:, 0], [2, 0, 0])
    assert result.log_likelihood == pytest.approx(norm.logpdf(2))
    with pytest.warns(jm.NumericalWarning, match="channel 'level' in row 2 contradicts"):
        result = jm.filter(static_model(observation_cov=0.0), {}, pd.Series([2, 2, 2.001], name="level"))
    assert jax.tree.leaves(result.status) == [jm.StatusCode.CONTRADICTION, 2]
    assert "'level'" in result.status.message and result.log_likelihood == -np.inf


@pytest.mark.slow
def test_a_noise_that_is_zero_by_its_parameter_and_a_filter_of_outliers():
    model = static_model(observation_cov=lambda p, x, u: p)
    assert_allclose(jm.smooth(model, 0.0, [2.0, 2.0, 2.0]).means, 2)
    doubtful = jm.filter(
        static_model(observation_cov=0.0), {}, np.full(400, 0.7), method=jm.EKF(outliers=0.01)
    )
    assert doubtful.means[-1, 0] == pytest.approx(0.7) and not doubtful.status.failed


@pytest.mark.slow
@pytest.mark.parametrize("noise", [[0.0, 0.0], [0.1, 0.3]], ids=["exact parts", "noisy parts"])
@pytest.mark.parametrize(("start", "method"), [(1e4, jm.EKF()), ("diffuse", jm.EKF()), (1.0, jm.UKF())])
def test_an_exact_total_adds_nothing_to_its_parts(noise, start, method):
    parts, whole = (linear_model(1.0, cov, 3, start) for cov in (noise, TOTAL @ np.diag(noise) @ TOTAL.T))
    for seed in range(10):
        random = np.random.default_rng(seed)
        params = {"A": 0.9 * np.linalg.qr(random.normal(size=(3, 3)))[0], "H": random.normal(size=(2, 3))}
        y = random.normal(size=(30, 2))
        arguments = (whole, params | {"H": TOTAL @ params["H"]}, y @ TOTAL.T)
        ours, expected = jm.filter(*arguments, method=method), jm.filter(parts, params, y)
        assert_allclose(ours.means, expected.means, atol=1e-7)
        assert_allclose(ours.standardized, np.pad(expected.standardized, ((0, 0), (0, 1))), atol=1e-7)
        assert ours.log_likelihood == pytest.approx(float(expected.log_likelihood), abs=1e-6)


@pytest.mark.slow
def test_an_exact_sum_of_constants_counts_once_beside_noisy_readings():
    for seed in range(20):
        random = np.random.default_rng(seed)
        model = linear_model(0.0, [0, 0.01, 0.01], 3, 10.0 ** (seed % 7))
        params = {"A": np.eye(3), "H": random.normal(size=(3, 3))}
        y = random.normal(size=3) + random.normal(size=(400, 3)) * [0, 0.1, 0.1]
        once = np.where((np.arange(400) > 0)[:, None] & [True, False, False], np.nan, y)
        assert_allclose(*(jm.filter(model, params, rows).log_likelihood for rows in (y, once)), atol=1e-4)


@pytest.mark.slow
def test_a_test_and_a_fit_ignore_the_total_and_name_it_when_it_is_wrong():
    def model(mix):
        def noise(p, x, u):
            return mix @ jnp.diag(p["r"] * np.array([1.0, 2.0])) @ mix.T

        return jm.StateSpaceModel(
            lambda p, x, u: p["a"] * x, lambda p, x, u: mix @ x, 1.0, noise, [0, 0], 1.0
        )

    parts, whole, params = model(np.eye(2)), model(TOTAL), {"a": 0.8, "r": 0.5}
    y = np.asarray(jm.simulate(parts, params, 200, key=jax.random.key(0)).observations)
    frame = pd.DataFrame(y @ TOTAL.T, columns=["a", "b", "total"])
    ours, expected = jm.detect(whole, params, frame), jm.detect(parts, params, y)
    assert_allclose([ours.p_value, ours.degrees_of_freedom], [expected.p_value, expected.degrees_of_freedom])
    ours, expected = (
        jm.correct(m, params, z, objective="likelihood") for m, z in ((whole, frame), (parts, y))
    )
    assert_allclose(ours.to_frame(), expected.to_frame(), atol=1e-4)
    assert ours.log_likelihood == pytest.approx(expected.log_likelihood)
    frame.loc[17, "total"] += 0.01
    with pytest.warns(jm.NumericalWarning, match="channel 'total' in row 17"):
        assert jm.detect(whole, params, frame).status.failed


@pytest.mark.slow
def test_settled_gains_records_and_batches_see_a_contradiction():
    mix = np.vstack([np.eye(10), np.ones(10)])
    model = jm.StateSpaceModel(identity, lambda p, x, u: mix @ x, 1.0, 0.0, np.zeros(10), 1.0)
    steps = np.random.default_rng(0).normal(size=(300, 10))
    y = steps.cumsum(axis=0) @ mix.T
    expected = norm.logpdf(steps[0], scale=2**0.5).sum() + norm.logpdf(steps[1:]).sum()
    assert jm.filter(model, {}, y).log_likelihood == pytest.approx(expected)
    y[250, 10] += 1
    with pytest.warns(jm.NumericalWarning, match="channel 10 in row 250"):
        jm.filter(model, {}, y)
    constant, batch = static_model(observation_cov=0.0), np.array([[2.0, 2.0], [2.0, 3.0]])
    status = jax.vmap(lambda y: jm.filter(constant, {}, y).status)(batch)
    assert_allclose(jax.tree.leaves(status), [[0, jm.StatusCode.CONTRADICTION], [-1, 1]])
    with pytest.warns(jm.NumericalWarning, match="in row 1 contradicts"):
        assert jm.filter(constant, {}, jm.Records(list(batch)))[0].status.ok
